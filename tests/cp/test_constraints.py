"""Constraints hold exactly and cost nothing on data that obeys them; sigma and robust losses."""

import pickle

import dask.array as da
import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import cpd_atds as ca
from cpd_atds.experiments import cp_problem

SHAPE = (9, 24, 24)
KINDS = {
    "nonnegative": {1: "nonnegative"},
    "unimodal": {0: "nonnegative", 1: "unimodal", 2: "unimodal"},
    "orthogonal": {2: "orthogonal"},
    "two orthogonal": {(1, 2): "orthogonal"},
    "symmetric": {(1, 2): "symmetric"},
    "symmetric and non-negative": {(1, 2): "symmetric", 0: "nonnegative", 2: "nonnegative"},
    "symmetric and orthogonal": {(1, 2): "symmetric", 1: "orthogonal"},
}


def peaks(rng, length, rank):
    centres = (rng.permutation(rank) + rng.uniform(0.3, 0.7, rank)) / rank
    return np.exp(-(((np.linspace(0, 1, length)[:, None] - centres) / 0.2) ** 2))


def per_mode(constraints):
    pairs = [(np.atleast_1d(key), name) for key, name in constraints.items()]
    return {int(mode): name for modes, name in pairs for mode in modes if name != "symmetric"}


def obeying(constraints, seed, noise=0.05):
    rng, names = np.random.default_rng(seed), per_mode(constraints)
    makers = {
        None: lambda side: rng.standard_normal((side, 3)),
        "nonnegative": lambda side: np.maximum(rng.standard_normal((side, 3)) + 0.7, 0),
        "unimodal": lambda side: peaks(rng, side, 3),
        "orthogonal": lambda side: np.linalg.qr(rng.standard_normal((side, 3))).Q,
    }
    factors = [makers[names.get(mode)](side) for mode, side in enumerate(SHAPE)]
    if "symmetric" in constraints.values():
        factors[1] = factors[2] = factors[1 if 1 in names else 2]
    clean = tl.cp_to_tensor((None, factors))
    return clean + noise * clean.std() * rng.standard_normal(SHAPE), clean, factors


def assert_obeys(model):
    for key, name in model.constraints.items():
        factor = model.factors[np.atleast_1d(key)[0]]
        if name == "symmetric":
            assert_array_equal(factor, model.factors[key[1]])
        elif name == "orthogonal":
            assert_allclose(factor.conj().T @ factor, np.eye(model.rank), atol=1e-12)
        elif name != "fixed":
            assert factor.min() >= 0
        for column in factor.T if name == "unimodal" else ():
            steps, peak = np.diff(column), column.argmax()
            assert (steps[:peak] >= 0).all() and (steps[peak:] <= 0).all()


@pytest.mark.parametrize(("seed", "gaps"), [(0, 0), (1, 0.2)])
@pytest.mark.parametrize("kind", KINDS)
def test_on_data_that_obeys_it_the_fit_is_as_good_as_the_truth(kind, seed, gaps):
    tensor, clean, truth = obeying(KINDS[kind], seed)
    mask = np.random.default_rng(seed).random(SHAPE) >= gaps
    model = ca.cpd(tensor, 3, constraints=KINDS[kind], mask=mask)
    assert per_mode(model.constraints).items() >= per_mode(KINDS[kind]).items()
    assert_obeys(model)
    misfit = np.linalg.norm((tensor - model.to_tensor())[mask])
    assert misfit <= np.linalg.norm((tensor - clean)[mask])
    assert_allclose(model.relative_error, misfit / np.linalg.norm(tensor[mask]))
    assert ca.factor_match_score(model, truth) > 0.99


@pytest.mark.parametrize("kind", KINDS)
def test_noiseless_data_that_obeys_it_is_fitted_exactly(kind):
    model = ca.cpd(obeying(KINDS[kind], 2, noise=0)[0], 3, constraints=KINDS[kind])
    assert_obeys(model)
    assert model.relative_error < 1e-10


@pytest.mark.filterwarnings("ignore::cpd_atds.DegeneracyWarning")
@pytest.mark.parametrize("data", ["noise", "zero", "negative"])
@pytest.mark.parametrize("kind", KINDS)
def test_it_holds_on_data_that_does_not_obey_it(kind, data):
    tensor = np.random.default_rng(0).standard_normal((4, 6, 6))
    tensor = {"noise": tensor, "zero": 0 * tensor, "negative": -np.ones_like(tensor)}[data]
    model = ca.cpd(tensor, 2, constraints=KINDS[kind])
    assert_obeys(model)
    misfit = np.linalg.norm(tensor - model.to_tensor())
    assert_allclose(misfit, model.relative_error * np.linalg.norm(tensor), atol=1e-7)
    assert model.relative_error <= 1 + 1e-9


def test_a_symmetric_fit_is_a_minimum_even_if_the_data_is_not_symmetric():
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((5, 2)), rng.standard_normal((4, 2))
    tensor = tl.cp_to_tensor((None, [a, b, b + 0.3 * rng.standard_normal((4, 2))]))
    model = ca.cpd(tensor, 2, constraints={(1, 2): "symmetric"})

    def misfit(x):
        scores, shared = x[:10].reshape(5, 2), x[10:].reshape(4, 2)
        return (tensor - tl.cp_to_tensor((None, [scores, shared, shared]))).ravel()

    start = np.append(model.factors[0] * model.weights, model.factors[1])
    best = np.linalg.norm(least_squares(misfit, start).fun) / np.linalg.norm(tensor)
    assert_allclose(model.relative_error, best, rtol=1e-5)


@pytest.mark.parametrize("complex", [False, True])
def test_the_first_mode_can_be_one_of_the_symmetric_pair(complex):
    a, _, c = cp_problem((7, 7, 5), 3, complex=complex).truth.factors
    model = ca.cpd(tl.cp_to_tensor((None, [a, a, c])), 3, constraints={(0, 1): "symmetric"})
    assert_obeys(model)
    assert_allclose(model.to_tensor(), tl.cp_to_tensor((None, [a, a, c])), atol=1e-9)


@pytest.mark.parametrize("n_starts", [None, 6])
def test_a_fixed_mode_is_kept_up_to_scale_and_order(n_starts):
    tensor, clean, truth = obeying({}, 0)
    init = [np.ones((9, 3)), -2 * truth[1], np.random.default_rng(5).random((24, 3))]
    kept = [factor.copy() for factor in init]
    model = ca.cpd(tensor, 3, init=init, constraints={1: "fixed"}, n_starts=n_starts)
    cosines = model.factors[1].T @ (init[1] / np.linalg.norm(init[1], axis=0))
    assert_allclose(cosines.max(axis=0), 1, atol=1e-14)
    assert np.linalg.norm(tensor - model.to_tensor()) <= np.linalg.norm(tensor - clean)
    np.testing.assert_equal(init, kept)


def test_modes_can_be_named_and_the_model_keeps_all_of_it(tmp_path):
    data = ca.LabelledTensor(obeying(KINDS["symmetric"], 0)[0], (None,) * 3, ("s", "x", "y"))
    given = {("y", "x"): "symmetric", "s": "orthogonal"}
    model = ca.cpd(data, 2, constraints=given, loss="huber", n_starts=2)
    assert model.constraints == {0: "orthogonal", (1, 2): "symmetric"} and model.loss == "huber"
    model.save(tmp_path / "m.npz")
    for again in (ca.load_model(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal(vars(again), vars(model))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": {0: "smooth"}}, "'smooth' is unknown; choose one of nonnegative"),
        ({"constraints": ["nonnegative"]}, "constraints must map modes"),
        ({"constraints": {3: "nonnegative"}}, "mode in constraints"),
        ({"constraints": {"time": "nonnegative"}}, "time"),
        ({"constraints": {1: "symmetric"}}, "one pair of different modes"),
        ({"constraints": {(0, 1): "symmetric"}}, "modes of one length"),
        ({"constraints": {1: "fixed"}}, "must come from init"),
        ({"constraints": {0: "orthogonal"}}, "a rank above 2"),
        ({"constraints": {1: "orthogonal"}, "nonnegative": True}, "with nonnegative=True"),
        (
            {"constraints": {(1, 2): "symmetric", 1: "orthogonal", 2: "unimodal"}},
            "both 'orthogonal' and 'unimodal'",
        ),
        ({"constraints": {1: "unimodal"}, "refine": False}, "cannot take constraints"),
        ({"loss": "huber", "refine": False}, "cannot take loss"),
        ({"sigma": 2.0, "refine": False}, "cannot take sigma"),
        ({"loss": "l1"}, "loss 'l1' is unknown"),
        ({"sigma": np.zeros(4)}, "sigma must be positive"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"sigma": np.full(4, np.nan)}, "sigma is NaN at 32 observed"),
        ({"sigma": np.ones(3)}, "sigma must have the tensor's shape"),
        ({"sigma": 1j}, "sigma must hold"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ca.cpd(np.ones((2, 4, 4)), 3, **options)


def minimum_near(model, misfit, **options):
    """SciPy's least cost from this model on, over the cost at the model."""
    sides = np.cumsum(model.shape)[:-1]

    def residuals(x):
        return misfit(tl.cp_to_tensor((None, np.split(x.reshape(-1, model.rank), sides)))).ravel()

    start = np.vstack([model.factors[0] * model.weights, *model.factors[1:]]).ravel()
    here = least_squares(residuals, start, max_nfev=1, **options).cost
    return least_squares(residuals, start, **options).cost / here


@pytest.mark.parametrize("shape", [(6, 7, 8), (7, 8), (6, 1, 1)])
def test_sigma_gives_weighted_least_squares(shape):
    rng, problem = np.random.default_rng(0), cp_problem((6, 7, 8), 2)
    sigma = 0.004 * np.exp(1.2 * rng.standard_normal(shape))
    tensor = problem.tensor + sigma * rng.standard_normal((6, 7, 8))
    tensor[0, 0, :3] = np.nan
    model, plain = ca.cpd(tensor, 2, sigma=sigma), ca.cpd(tensor, 2)
    gains = [
        minimum_near(m, lambda fit: np.nan_to_num((tensor - fit) / sigma)) for m in (model, plain)
    ]
    assert gains[0] > 1 - 1e-5 and gains[1] < 0.99
    misfit = np.sqrt(np.nansum((tensor - model.to_tensor()) ** 2) / np.nansum(tensor**2))
    assert_allclose(model.relative_error, misfit)
    assert_allclose(ca.cpd(tensor, 2, sigma=1e30 * sigma).weights, model.weights, rtol=1e-3)


def spiked(tensor, seed):
    rng = np.random.default_rng(seed)
    spikes = (rng.random(tensor.shape) < 0.02) * rng.uniform(-30 * (seed % 2), 30, tensor.shape)
    return tensor + tensor.std() * spikes


@pytest.mark.parametrize(("loss", "width"), [("huber", 1.345), ("cauchy", 2.385)])
def test_a_robust_fit_minimises_scipys_loss_at_the_noises_scale(loss, width):
    noise = 0.003 * np.random.default_rng(0).standard_normal((9, 10, 11))
    tensor = spiked(cp_problem((9, 10, 11), 2).tensor + noise, 1)
    model = ca.cpd(tensor, 2, loss=loss)
    assert_allclose(model.loss_scale, 0.003, rtol=0.15)
    options = {"loss": loss, "f_scale": width * model.loss_scale}
    assert minimum_near(model, lambda fit: tensor - fit, **options) > 1 - 1e-5


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("seed", range(4))
def test_spikes_do_not_move_a_robust_fit(seed, loss):
    constraints = {} if seed < 2 else KINDS["unimodal"]
    tensor, _, truth = obeying(constraints, seed)
    mask = np.random.default_rng(0).random(SHAPE) > 0.1 * (seed % 2)
    model = ca.cpd(spiked(tensor, seed), 3, loss=loss, nonnegative=bool(constraints), mask=mask)
    assert ca.factor_match_score(model, truth) > 0.995


def test_noiseless_data_with_spikes_is_recovered():
    problem = cp_problem((12, 12, 12), 2)
    model = ca.cpd(spiked(problem.tensor, 1), 2, loss="cauchy")
    assert_allclose(model.to_tensor(), problem.tensor, atol=1e-7)


def test_all_of_it_at_once_in_blocks():
    tensor = spiked(obeying(KINDS["unimodal"], 0)[0], 0)[:, ::2, ::2]
    options = {
        "constraints": {1: "unimodal"},
        "sigma": np.linspace(1, 2, 12),
        "mask": ~np.eye(12, dtype=bool),
        "loss": "huber",
        "n_starts": 1,
        "tol": 1e-5,
    }
    lazy = ca.cpd(da.from_array(tensor, chunks=(9, 6, 12)), 3, **options)
    assert ca.factor_match_score(lazy, ca.cpd(tensor, 3, **options)) > 0.9999


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("order", "tied", "unit"), [(3, 3, 1), (3, 3, 1j), (4, 4, 1), (4, 4, 1j), (4, 3, 1)]
)
def test_any_number_of_modes_can_be_symmetric(order, tied, unit, seed):
    """The weights have both signs, as the cumulants of real sources do."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(6, 3)) + unit * rng.normal(size=(6, 3))
    factors = [shared] * tied + [rng.normal(size=(5, 3))] * (order - tied)
    terms = (x for mode, factor in enumerate(factors) for x in (factor, [mode, 9]))
    signal = np.einsum(np.array([1, -1, 0.7]), [9], *terms, range(order))
    tensor = signal + 0.01 * signal.std() * rng.normal(size=signal.shape)
    model = ca.cpd(tensor, 3, constraints={tuple(range(tied)): "symmetric"})
    assert np.linalg.norm(tensor - model.to_tensor()) <= np.linalg.norm(tensor - signal)
    assert ca.factor_match_score(model, factors) > 0.99
    signs = np.vecdot(model.factors[0].T, model.factors[1].T).real.round(9)
    assert sorted(signs) == [-1 if (tied, unit) == (4, 1) else 1, 1, 1]
    for factor in model.factors[1:tied]:
        np.testing.assert_allclose(factor, model.factors[0] * signs, atol=1e-12)
