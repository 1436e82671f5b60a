"""loss="poisson": the fit, and the analyses that judge it by its deviance."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import kl_div

import cpd_atds as ca


def compose(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def counts(mean, shape=(14, 12, 10), rank=2, seed=0):
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(0.8, size=(side, rank)) for side in shape]
    factors[0] *= mean / compose(factors).mean()
    return rng.poisson(compose(factors)).astype(float), factors


def deviance(tensor, means):
    return 2 * np.nansum(kl_div(tensor, means))


def fit(tensor, rank=2, **options):
    return ca.cpd(tensor, rank, loss="poisson", **options)


@pytest.mark.parametrize("seed", range(3))
def test_rank_one_is_the_product_of_the_margins(seed):
    tensor = counts(0.3, seed=seed)[0] * 0.37
    tensor[2] = 0
    margins = [tensor.sum(axis=axes)[:, None] for axes in ((1, 2), (0, 2), (0, 1))]
    model = fit(tensor, 1, tol=1e-12)
    assert_allclose(model.to_tensor(), compose(margins) / tensor.sum() ** 2, rtol=1e-4)
    assert model.factors[0][2] == 0 and model.constraints == dict.fromkeys(range(3), "nonnegative")


@pytest.mark.parametrize(
    ("mean", "shape", "kept"), [(5, (6, 5, 4), 1), (5, (6, 5, 4), 0.7), (0.04, (20, 18, 15), 1)]
)
def test_scipy_finds_no_likelier_model(mean, shape, kept):
    tensor, truth = counts(mean, shape)
    tensor[np.random.default_rng(1).random(shape) > kept] = np.nan
    cuts = np.cumsum(shape)[:2]

    def loss(entries):
        a, b, c = factors = np.split(entries.reshape(-1, 2), cuts)
        slope = np.nan_to_num(2 - 2 * tensor / compose(factors))
        parts = [("jr,kr->ir", b, c), ("ir,kr->jr", a, c), ("ir,jr->kr", a, b)]
        gradient = [np.einsum(f"ijk,{form}", slope, *rest) for form, *rest in parts]
        return deviance(tensor, compose(factors)), np.concatenate(gradient).ravel()

    model = fit(tensor)
    assert_allclose(model.deviance, deviance(tensor, model.to_tensor()))
    ours = np.concatenate(model.factors) * np.cbrt(model.weights)
    for start in (np.concatenate(truth), ours):
        found = minimize(loss, start.ravel() + 1e-6, jac=True, bounds=[(1e-9, None)] * start.size)
        assert model.deviance < found.fun * (1 + 1e-5)
    seen = ~np.isnan(tensor)
    misfit = np.linalg.norm((tensor - model.to_tensor())[seen]) / np.linalg.norm(tensor[seen])
    assert_allclose(model.relative_error, misfit)


@pytest.mark.parametrize("unit", [1e-60, 0.01, 1e60])
def test_units_scale_the_weights_and_the_deviance(unit):
    tensor = counts(3)[0]
    plain, scaled = (fit(each, ridge=0.1, n_starts=1) for each in (tensor, unit * tensor))
    assert_allclose(
        [*scaled.weights, scaled.deviance], unit * np.r_[plain.weights, plain.deviance], 1e-2
    )


def test_storage_constraints_and_saving(tmp_path):
    tensor, truth = counts(3)
    model = fit(tensor)
    assert_allclose(fit(da.from_array(tensor, 8), n_starts=1).deviance, model.deviance, rtol=1e-4)
    fixed = fit(tensor, init=truth, constraints={1: "fixed"})
    assert ca.factor_match_score([fixed.factors[1]], [truth[1]]) > 1 - 1e-12
    assert model.deviance < fixed.deviance < deviance(tensor, compose(truth))
    assert fit(tensor, ridge="auto", n_starts=1).deviance < 1.05 * model.deviance
    model.save(tmp_path / "m.npz")
    np.testing.assert_equal(vars(ca.load_model(tmp_path / "m.npz")), vars(model))
    assert fit(0 * tensor).deviance == 0 and ca.cpd(tensor, 2).deviance is None
    even = compose([truth[0], truth[1], truth[1]])
    assert fit(even, constraints={(1, 2): "symmetric"}, n_starts=1).relative_error < 1e-4


@pytest.mark.filterwarnings("ignore::cpd_atds.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::cpd_atds.DegeneracyWarning")
@pytest.mark.parametrize("seed", range(25))
def test_tiny_tensors_keep_their_total(seed):
    rng = np.random.default_rng(seed)
    tensor = rng.poisson(rng.choice([0.2, 4]), size=rng.integers(1, 5, size=rng.integers(3, 5)))
    model = fit(tensor, int(rng.integers(1, 4)), n_starts=3)
    assert_allclose(model.to_tensor().sum(), tensor.sum(), rtol=2e-3)
    assert_allclose(model.deviance, deviance(tensor, model.to_tensor()), atol=1e-6)


def test_what_is_not_a_count_is_refused_by_name():
    tensor = counts(3)[0]
    wrong = tensor.copy()
    wrong[3, 7, 1] = wrong[3, 8, 0] = wrong[5, 0, 0] = -1
    for stored in (wrong, da.from_array(wrong, 5)):
        with pytest.raises(ValueError, match=r"\(3, 7, 1\) is negative"):
            fit(stored)
    assert fit(wrong, mask=wrong >= 0, n_starts=1).converged
    for options in ({"sigma": "auto"}, {"constraints": {0: "orthogonal"}}, {"refine": False}):
        with pytest.raises(ValueError, match=r"poisson|cannot take"):
            fit(tensor, **options)


def test_the_analyses_judge_by_the_deviance():
    tensor = counts(2, (20, 12, 10))[0]
    selection = ca.select_rank(tensor, [1, 2, 3], loss="poisson", n_starts=4)
    model, null = selection.model, deviance(tensor, tensor.mean())
    assert (selection.rank, selection.weak) == (2, False)
    assert_allclose(selection.rows[1].weighted_error ** 2, model.deviance / null)
    folds = ca.cross_validate(tensor, 2, loss="poisson", n_starts=1)
    assert 1 < folds.deviance / (model.deviance / tensor.size) < 1.3 and "deviance" in repr(folds)
    scores = ca.project(tensor, model)
    assert_allclose(scores, model.factors[0] * model.weights, atol=2e-3 * model.weights[0])
    each = np.sqrt(2 * kl_div(tensor, model.to_tensor()).mean(axis=(1, 2)))
    assert_allclose(ca.residual_per_slice(tensor, model), each)
    assert_allclose(scores.residuals, each, rtol=1e-3)
    assert not scores.misfit.any() and ca.project(50 * tensor[0, ::-1], model).misfit
    halves, bands = (
        ca.split_half(tensor, 2, loss="poisson", n_starts=2),
        ca.bootstrap(tensor, model, n_resamples=20),
    )
    text = " ".join(repr(ca.review(tensor, model, halves=halves, intervals=bands)).split())
    assert f"{1 - model.deviance / null:.2%} of the deviance" in text and "vary" not in text
    assert halves.validated and not bands.unstable
    assert "times as much as" in " ".join(repr(ca.review(5 * tensor, fit(5 * tensor))).split())


def test_leverage_is_that_of_the_poisson_regression_for_one_component():
    """A slice's say in the other modes is then its share of the counts."""
    counts = np.random.default_rng(0).poisson(np.arange(1.0, 7)[:, None, None], (6, 5, 4))
    shares = counts.sum(axis=(1, 2)) / counts.sum()
    np.testing.assert_allclose(ca.leverage(ca.cpd(counts, 1, loss="poisson")), shares, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_samples_with_fewer_counts_than_components_get_their_likeliest_scores(seed):
    rng = np.random.default_rng(seed)
    signal = np.einsum("ir,jr,kr->ijk", *(rng.gamma(0.3, size=(side, 5)) for side in (40, 12, 10)))
    model = ca.cpd(rng.poisson(signal / signal.mean()), 5, loss="poisson", n_starts=1)
    new = rng.poisson(0.03 * signal / signal.mean())
    design = np.einsum("jr,kr->jkr", *model.factors[1:]).reshape(-1, 5)
    for sample, scores in zip(new.reshape(40, -1), ca.project(new, model), strict=True):
        slope = design.T @ (1 - sample / np.maximum(design @ scores, 1e-300))
        assert slope.min() > -1e-6 and np.abs(slope * scores).max() < 1e-6


def test_held_out_deviance_finds_the_rank_of_thin_counts():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        mean = np.einsum("ir,jr,kr->ijk", *(rng.gamma(0.3, size=(n, 3)) for n in (40, 30, 25)))
        thin = rng.poisson(0.02 * mean / mean.mean())
        one, three, six = (
            ca.cross_validate(thin, rank, 3, loss="poisson", n_starts=2).deviance
            for rank in (1, 3, 6)
        )
        assert three < min(one, six)
