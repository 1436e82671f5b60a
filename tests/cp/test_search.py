"""The search: its starts and their record, a given start, and the choice of a sound fit."""

import dask.array as da
import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal

import cpd_atds as ca
from cpd_atds.cp.search import _halving, _race, _surrogate
from cpd_atds.cp.solve._soundness import Judge
from cpd_atds.experiments import cp_problem
from cpd_atds.sources import _array
from cpd_atds.sources._dataset import open_dataset


def stage(model, name):
    return next((each.choice for each in model.stages if each.name == name), None)


def structured(shape=(30, 40, 20), seed=0):
    """Non-negative, and far from low rank plus white noise: ever weaker components."""
    rng = np.random.default_rng(seed)
    return tl.cp_to_tensor((0.85 ** np.arange(25), [rng.random((side, 25)) ** 4 for side in shape]))


@pytest.fixture(scope="module")
def il2():
    return tl.datasets.load_IL2data().tensor


@pytest.mark.parametrize("seed", range(5))
def test_measured_data_reaches_its_best_known_error(il2, seed):
    model = ca.cpd(il2, 4, nonnegative=True, random_state=seed)
    assert_allclose(model.relative_error, 0.227655, rtol=1e-5)
    assert model.n_starts > model.n_agreeing > 1
    assert f"{model.n_starts} starts, of which {model.n_agreeing} " in stage(model, "restarts")
    assert (model.method == "atds") == ("kept start 1 " in stage(model, "restarts"))


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_race_on_a_core_ends_as_low_as_many_runs_of_tensorly(nonnegative):
    tensor = structured((35, 45, 25))
    model = ca.cpd(tensor, 3, nonnegative=nonnegative)
    assert "core of 14 x 14 x 14" in stage(model, "race")
    peer = tl.decomposition.non_negative_parafac_hals if nonnegative else tl.decomposition.parafac
    fits = [peer(tensor, 3, 100, init="random", random_state=seed) for seed in range(4)]
    errors = [np.linalg.norm(tensor - tl.cp_to_tensor(fit)) for fit in fits]
    assert model.relative_error * np.linalg.norm(tensor) <= min(errors) * (1 + 1e-6)


@pytest.mark.parametrize("gaps", [0, 0.01, 0.2])
def test_a_tensor_in_blocks_gets_the_same_search(gaps, monkeypatch):
    tensor = structured()
    tensor[np.random.default_rng(0).random(tensor.shape) < gaps] = np.nan
    expected = ca.cpd(tensor, 3, nonnegative=True)
    monkeypatch.setattr(_array, "HELD_ENTRIES", 0)
    for stored in (tensor, da.from_array(tensor, chunks=(15, 40, 20))):
        model = ca.cpd(stored, 3, nonnegative=True)
        assert_allclose(model.relative_error, expected.relative_error, rtol=1e-5)
        # The generations ran on a core, so the passes are far fewer than the starts' sweeps.
        assert model.n_starts >= 16 and sum(each.passes for each in model.stages) < 150


@pytest.mark.parametrize("count", [1, 2, 5, 16, 17, 40])
def test_n_starts_is_obeyed_even_where_the_first_would_do(count):
    model = ca.cpd(cp_problem((8, 9, 10), 2, snr=30).tensor, 2, n_starts=count)
    assert model.n_starts == count and 1 + (count > 2) <= model.n_agreeing <= count
    assert model.method == "atds"


def test_a_fit_that_was_reached_only_once_says_so():
    tensor = np.random.default_rng(0).random((12, 12, 12)) ** 8
    model = ca.cpd(tensor, 6, nonnegative=True, n_starts=3)
    assert model.n_agreeing == 1 and "only once" in stage(model, "restarts")
    assert "reached only once in 3 starts" in repr(model)


def test_gaps_are_filled_from_the_fit_so_that_one_start_can_be_accepted():
    # Means in a whole band are far from white noise, and would fail the fit.
    problem = cp_problem((25, 25, 25), 3, snr=40)
    model = ca.cpd(problem.tensor, 3, mask=np.abs(np.arange(25)[:, None] - np.arange(25)) > 2)
    assert (model.n_starts, model.n_agreeing, model.method) == (1, 1, "atds")
    assert ca.factor_match_score(model, problem.truth) > 0.9999


@pytest.mark.parametrize(("cosines", "complex"), [(None, False), (0.7, False), (None, True)])
def test_a_high_rank_keeps_the_atds_start(cosines, complex):
    problem = cp_problem((60, 62, 58), 50, cosines=cosines, snr=35, complex=complex)
    model = ca.cpd(problem.tensor, 50)
    assert (model.method, model.n_starts) == ("atds", 1) and "Cadzow step" in stage(model, "jevd")
    assert ca.factor_match_score(model, problem.truth) > 0.999


@pytest.mark.parametrize("form", ["model", "pair", "factors", "tiny"])
def test_init_is_refined_with_no_search(form):
    problem = cp_problem((8, 9, 10), 3, snr=20)
    start = ca.cp_init(problem.tensor, 3)
    init = {
        "model": start,
        "pair": tuple(problem.truth),
        "factors": problem.truth.factors,
        "tiny": [1e-30 * factor for factor in problem.truth.factors],
    }[form]
    kept = start.factors[0].copy()
    model = ca.cpd(problem.tensor, 3, init=init)
    assert (model.method, model.n_starts, stage(model, "compress")) == ("init", 1, None)
    assert_allclose(model.relative_error, ca.cpd(problem.tensor, 3).relative_error, rtol=1e-6)
    assert_array_equal(start.factors[0], kept)


def test_init_stays_in_its_own_basin_unless_more_starts_are_asked_for():
    tensor = np.zeros((3, 3, 3))
    np.fill_diagonal(tensor, [3, 2, 1])
    second = [np.eye(3)[:, 1:2]] * 3
    assert_allclose(ca.cpd(tensor, 1, init=second).weights, 2)
    assert_allclose(ca.cpd(tensor, 1, init=second, n_starts=8).weights, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": [np.ones((3, 2))] * 3}, r"init has shape \(3, 3, 3\), but tensor"),
        ({"init": [np.ones((4, 2))] * 4}, "init has shape"),
        ({"init": [np.ones((4, 3))] * 3}, "init has 3 components, but rank is 2"),
        ({"init": [np.full((4, 2), np.nan)] * 3}, "init contains NaN"),
        ({"init": [np.full((4, 2), 1j)] * 3}, "init is complex"),
        ({"init": "svd"}, "init must be a CP model"),
        ({"init": [np.ones((4, 2))] * 3, "refine": False}, "cannot take init"),
        ({"n_starts": 0}, "n_starts must be a positive integer"),
        ({"n_starts": 2.5}, "n_starts must be a positive integer"),
        ({"n_starts": 10**9}, "above the limit"),
    ],
)
def test_a_wrong_init_or_count_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ca.cpd(np.ones((4, 4, 4)), 2, **options)


def haunted():
    """Two components, of which the larger has 1% of its energy on observed entries."""
    rng = np.random.default_rng(0)
    factors = [rng.random((10, 2)) + 0.5 for _ in range(3)]
    factors[1][:, 1] = factors[2][:, 1] = np.append(np.full(8, 0.05), [2.5, 2.5])
    mask = np.ones((10, 10, 10), bool)
    mask[:, 8:, 8:] = False
    return tl.cp_to_tensor((None, factors)) + 1e-3 * rng.standard_normal(mask.shape), mask, factors


@pytest.mark.parametrize("blocks", [False, True])
def test_the_judge_sees_hidden_components_and_cancellation_in_the_model_alone(blocks):
    tensor, mask, factors = haunted()
    stored = da.from_array(tensor, chunks=5) if blocks else tensor
    judge = Judge(open_dataset(stored, mask).source)
    hidden = tl.cp_to_tensor((None, [factor[:, 1:] for factor in factors])) ** 2
    verdict = judge.soundness(factors)
    assert (verdict.hidden, verdict.cancelling) == ((1,), ())
    assert_allclose(verdict.severity, np.sqrt(0.1 * hidden.sum() / hidden[mask].sum()))

    sound = [factor[:, :1] for factor in factors]
    assert judge.soundness(sound).sound
    # A pair far smaller than the tensor, whose members are twenty times their sum.
    pair = [np.hstack([one, np.ones((10, 2))]) for one in sound]
    pair[0][:, 1:] *= [0.1, -0.095]
    assert judge.soundness(pair).cancelling == (1, 2)


@pytest.mark.parametrize("max_iter", [1, 500])
def test_a_hidden_component_is_named_however_the_solver_stopped(max_iter):
    tensor, mask, factors = haunted()
    with pytest.warns(ca.DegeneracyWarning, match="component 2 .*missing values"):
        model = ca.cpd(tensor, 2, mask=mask, init=factors, max_iter=max_iter)
    assert model.degenerate == (1,) and not model.converged


@pytest.mark.parametrize(
    ("size", "strained", "cancelling"),
    [(1, (), ()), (2, (0,), ()), (4.9, (0,), ()), (5.1, (0,), (0,))],
)
def test_a_component_is_judged_by_its_size_beside_the_tensor(size, strained, cancelling):
    tensor = structured((6, 7, 8))
    source = open_dataset(tensor, None).source
    factors = [np.eye(side, 2) for side in tensor.shape]
    factors[0] *= np.array([size, 0.5]) * source.squared_norm**0.5
    verdict = Judge(source).soundness(factors)
    assert (verdict.strained, verdict.cancelling) == (strained, cancelling)
    assert_allclose(verdict.severity, max(size / 5, 0.1**0.5))
    assert verdict.strict().cancelling == strained


@pytest.mark.parametrize("seed", range(3))
def test_where_every_fit_is_degenerate_the_search_is_short_and_warns(seed):
    # A sum of derivatives of rank-1 terms is a limit of tensors of rank 8, but not one.
    rng = np.random.default_rng(seed)
    pairs = rng.standard_normal((3, 2, 40, 4))
    terms = [[pairs[mode, int(mode == turn)] for mode in range(3)] for turn in range(3)]
    tensor = sum(tl.cp_to_tensor((None, factors)) for factors in terms)
    with pytest.warns(ca.DegeneracyWarning, match="cancel"):
        model = ca.cpd(tensor, 8)
    assert model.n_starts <= 80 and not model.converged
    peer = tl.decomposition.parafac(tensor, 8, 500, init="random", tol=0, random_state=seed)
    assert np.linalg.norm(tensor - model.to_tensor()) <= np.linalg.norm(tensor - peer.to_tensor())


@pytest.mark.parametrize(("kind", "most"), [("entry", 30), ("sample", 30), ("signal", 55)])
def test_sigma_takes_few_passes_and_gives_the_fit_that_it_gives_in_memory(kind, most):
    rng, clean = np.random.default_rng(3), cp_problem((40, 45, 50), 4).tensor
    levels = {
        "entry": rng.uniform(0.5, 2, clean.shape),
        "sample": np.exp(rng.standard_normal((40, 1, 1))),
        "signal": 0.1 + np.abs(clean) / clean.std(),
    }
    sigma = 0.1 * clean.std() * levels[kind]
    tensor = clean + sigma * rng.standard_normal(clean.shape)
    model = ca.cpd(da.from_array(tensor, chunks=25), 4, sigma=sigma)
    assert sum(each.passes for each in model.stages) <= most
    # At the weighted least-squares fit, the weighted residual is orthogonal to every change.
    # The default tolerance leaves up to (2e-7 × size)^½ of a random direction's product.
    slope = (tensor - model.to_tensor()) / sigma**2
    for mode in range(3):
        gradient = tl.tenalg.unfolding_dot_khatri_rao(slope, (None, model.factors), mode)
        assert np.abs(gradient).max() < 0.15 * slope.std()
    assert ca.factor_match_score(model, ca.cpd(tensor, 4, sigma=sigma)) > 1 - 1e-6


def test_a_sound_fit_is_preferred_to_a_lower_unsound_one_and_that_is_recorded():
    # Two diverging components fit the first block exactly, and leave the lone entry. The sound
    # fit takes that entry, and of the block the best rank-1 part, whose squared norm is 4/3.
    tensor = np.zeros((3, 3, 3))
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1
    tensor[2, 2, 2] = 1.4**0.5
    model = ca.cpd(tensor, 2)
    assert model.converged and not model.degenerate
    assert_allclose(model.relative_error**2, (3 - 4 / 3) / 4.4, rtol=1e-6)
    assert f"unsound fit with the lower error {(1.4 / 4.4) ** 0.5:.2}" in stage(model, "soundness")


def test_a_slice_that_the_mask_leaves_out_gets_zeros_and_changes_nothing_else():
    tensor = structured((8, 12, 10))
    mask = np.arange(12)[:, None] > np.arange(10) / 2 + 1
    for stored in (tensor, da.from_array(tensor, chunks=(8, 1, 10))):
        with pytest.warns(UserWarning, match="leaves nothing in mode 1 at index 0, 1"):
            model = ca.cpd(stored, 2, mask=mask, nonnegative=True)
        assert not model.factors[1][:2].any()
        without = ca.cpd(tensor[:, 2:], 2, mask=mask[2:], nonnegative=True)
        assert_allclose(model.to_tensor()[:, 2:], without.to_tensor(), atol=2e-3)
    with pytest.raises(ValueError, match="constraint 'unimodal' cannot pass over"):
        ca.cpd(tensor, 2, mask=(np.arange(12) != 5)[:, None], constraints={1: "unimodal"})


def test_n_starts_is_obeyed_for_an_exact_tensor_with_gaps():
    mask = np.random.default_rng(0).random((8, 9, 10)) > 0.1
    assert ca.cpd(cp_problem((8, 9, 10), 2).tensor, 2, mask=mask, n_starts=5).n_starts == 5


@pytest.mark.parametrize("seed", range(3))
def test_more_starts_never_end_above_the_given_one(seed):
    tensor = structured(seed=seed)
    best = ca.cpd(tensor, 5, nonnegative=True)
    again = ca.cpd(tensor, 5, nonnegative=True, init=best, n_starts=4)
    assert again.relative_error <= best.relative_error * (1 + 1e-4)


@pytest.mark.filterwarnings("ignore::cpd_atds.DegeneracyWarning")
@pytest.mark.parametrize(("snr", "races"), [(0, True), (30, False)])
def test_a_component_that_is_buried_in_noise_calls_for_a_race(snr, races):
    tensor = cp_problem((12, 14, 13), 4, cosines=0.9, snr=snr).tensor
    assert (ca.cpd(tensor, 4).n_starts > 1) == races


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_majority_cuts_only_a_free_generation_short(nonnegative, monkeypatch):
    """Under constraints the slow starts are heard out, since one of them can end lowest."""
    sweeps, run_generation = [], _race.run_generation

    def counted(*arguments):
        sweeps.append((found := run_generation(*arguments))[1])
        return found

    monkeypatch.setattr(_race, "run_generation", counted)
    tensor = np.random.default_rng(0).gamma(2, size=(12, 11, 10))
    for majority in (0.01, 2):
        monkeypatch.setattr(_halving, "MAJORITY", majority)
        ca.cpd(tensor, 3, nonnegative=nonnegative, n_starts=16)
    assert (sweeps[0] == sweeps[1]) == nonnegative


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_large_tensor_holds_its_final_with_the_smooth_mode_compressed(nonnegative, monkeypatch):
    rng, along = np.random.default_rng(0), np.linspace(0, 1, 70)[:, None]
    spectra = np.exp(-(((along - np.linspace(0.1, 0.9, 6)) / 0.15) ** 2))
    images = rng.gamma(0.5, size=(2, 40, 6)) * 0.6 ** np.arange(6)
    tensor = np.einsum("ir,jr,kr->ijk", images[0], spectra, images[1])
    tensor *= 1 + 0.2 * rng.normal(size=(40, 1, 40))
    plain = ca.cpd(tensor, 3, nonnegative=nonnegative)
    monkeypatch.setattr(_surrogate, "_LARGE_ENTRIES", 1000)
    model = ca.cpd(tensor, 3, nonnegative=nonnegative)
    assert any("a core of 40 x 14 x 40" in stage.choice for stage in model.stages)
    error = np.linalg.norm(tensor - model.to_tensor()) / np.linalg.norm(tensor)
    np.testing.assert_allclose([error, model.relative_error], plain.relative_error, 1e-5)
