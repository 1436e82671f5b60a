"""The ridge, given and chosen."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import cpd_atds as ca
from cpd_atds.experiments import cp_problem


def compose(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def positive(shape, rank, noise, seed=0):
    rng = np.random.default_rng(seed)
    signal = compose([rng.gamma(1.0, size=(side, rank)) for side in shape])
    return signal + noise * signal.std() * rng.normal(size=shape), rng


def without_a_best_fit():
    """Rank 3, and the limit of tensors of rank 2."""
    rng = np.random.default_rng(0)
    (a, b), (c, d), (e, f) = (np.linalg.qr(rng.normal(size=(n, 2)))[0].T for n in (12, 11, 10))
    tensor = compose(np.transpose(each) for each in ([b, a, a], [c, d, c], [e, e, f]))
    return tensor + 2e-3 * rng.normal(size=tensor.shape)


@pytest.mark.parametrize("ridge", [0.1, 5.0])
def test_one_component_shrinks_as_the_formula_says(ridge):
    tensor = positive((6, 5, 4), 1, 0)[0]
    size, rms = np.sqrt(tensor.size), np.sqrt(np.mean(tensor**2))
    # The loss is (size − w)² + 3 ridge w^(2/3).
    weight = brentq(lambda w: w - size + ridge * w ** (-1 / 3), size / 2, size)
    model = ca.cpd(tensor, 1, ridge=ridge, tol=1e-12)
    assert model.ridge == ridge
    assert_allclose(model.weights, weight * rms, rtol=1e-5)
    assert_allclose(model.relative_error, 1 - weight / size, rtol=1e-3)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("kept", [1, 0.6])
def test_the_fit_is_the_minimum_that_scipy_finds(nonnegative, kept):
    tensor, rng = positive((7, 6, 5), 2, 0.3)
    mask = rng.random(tensor.shape) < kept
    rms = np.sqrt(np.mean(tensor[mask] ** 2))

    def loss(entries):
        rest = tensor / rms - compose(np.split(entries.reshape(-1, 2), [7, 13]))
        return np.sum(rest[mask] ** 2) + 0.3 * entries @ entries

    model = ca.cpd(tensor, 2, mask=mask, nonnegative=nonnegative, ridge=0.3)
    ours = loss((np.concatenate(model.factors) * np.cbrt(model.weights / rms)).ravel())
    bounds = [(0 if nonnegative else None, None)] * 36
    least = min(minimize(loss, rng.random(36), bounds=bounds).fun for _ in range(3))
    assert_allclose(ours, least, rtol=1e-5)
    misfit = np.linalg.norm((tensor - model.to_tensor())[mask]) / np.linalg.norm(tensor[mask])
    assert_allclose(model.relative_error, misfit)
    scores = model.factors[0] * model.weights
    assert_allclose(ca.project(tensor, model, mask=mask), scores, atol=3e-3 * scores.max())


@pytest.mark.parametrize("ridge", [0.5, "auto"])
def test_units_do_not_matter(ridge):
    tensor = positive((10, 9, 8), 3, 0.5)[0]
    small, large = (ca.cpd(unit * tensor, 3, ridge=ridge) for unit in (1e-90, 7e120))
    assert small.ridge == large.ridge
    assert_allclose(small.weights * 1e90, large.weights / 7e120, rtol=5e-3)


@pytest.mark.filterwarnings("ignore::cpd_atds.DegeneracyWarning")
@pytest.mark.filterwarnings("ignore::cpd_atds.ConvergenceWarning")
def test_auto_predicts_unseen_entries_about_as_well_as_the_best_ridge():
    def errors(seed):
        tensor, rng = positive((18, 16, 15), 3, 0.4, seed)
        seen = rng.random(tensor.shape) < 0.12
        models = (
            ca.cpd(tensor, 4, mask=seen, ridge=r, n_starts=2) for r in ("auto", 0, 0.1, 0.3, 1, 3)
        )
        return [np.linalg.norm((tensor - model.to_tensor())[~seen]) for model in models]

    auto, none, *given = np.transpose([errors(seed) for seed in range(5)])
    assert np.median(auto / np.min(given, axis=0)) < 1.1 and np.median(auto / none) < 0.9


def test_the_warning_suggests_auto_which_gives_a_sound_fit():
    tensor = without_a_best_fit()
    with pytest.warns(ca.DegeneracyWarning, match="ridge='auto'"):
        plain = ca.cpd(tensor, 2)
    model = ca.cpd(tensor, 2, ridge="auto")
    assert model.converged and model.ridge > 0 and model.relative_error < 0.3
    assert model.weights[0] < 2 * np.linalg.norm(tensor) < plain.weights[0]


def test_auto_leaves_exact_data_exact():
    model = ca.cpd(cp_problem((9, 8, 7), 2).tensor, 2, ridge="auto")
    assert model.ridge == 0 and model.relative_error < 1e-9


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_huge_ridge_gives_the_zero_model(nonnegative):
    model = ca.cpd(positive((6, 5, 4), 2, 0.1)[0], 2, nonnegative=nonnegative, ridge=1e9)
    assert not model.weights.any() and model.relative_error == 1
    assert_allclose([np.linalg.norm(factor, axis=0) for factor in model.factors], 1)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": {0: "orthogonal"}},
        {"constraints": {1: "unimodal"}},
        {"constraints": {(1, 2): "symmetric"}},
        {"loss": "huber"},
        {"sigma": np.linspace(1, 3, 7)},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::cpd_atds.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::cpd_atds.DegeneracyWarning")
def test_it_shrinks_the_model_under_every_option(options):
    tensor = positive((8, 7, 7), 2, 0.2)[0]
    plain = ca.cpd(tensor, 2, **options)
    slight, strong = (ca.cpd(tensor, 2, ridge=r, init=plain, **options) for r in (1e-6, 3))
    assert_allclose(slight.relative_error, plain.relative_error, rtol=1e-2)
    assert np.sum(strong.weights ** (2 / 3)) < 0.98 * np.sum(plain.weights ** (2 / 3))
    assert strong.constraints == plain.constraints and strong.relative_error < 0.9


def test_complex_data_in_dask_gets_the_same_ridge_and_fit():
    tensor = cp_problem((8, 7, 6), 2, snr=3, complex=True).tensor
    here, there = (
        ca.cpd(each, 2, ridge="auto", n_starts=1) for each in (tensor, da.from_array(tensor, 7))
    )
    assert here.ridge == there.ridge > 0
    assert_allclose(here.weights, there.weights, rtol=1e-3)


@pytest.mark.parametrize("value", [-1, np.nan, np.inf, 1e13, "Auto", "0.1", None, True, [1], 1j])
def test_wrong_values_are_refused_with_the_right_ones(value):
    with pytest.raises((ValueError, TypeError), match="ridge must be 'auto' or a number from 0"):
        ca.cpd(np.ones((3, 3, 3)), 1, ridge=value)


def test_halves_are_shrunk_as_the_whole_is():
    rng = np.random.default_rng(0)
    half = np.einsum("ir,jr,kr->ijk", *(rng.random((side, 3)) ** 2 for side in (10, 15, 12)))
    tensor = np.concatenate([half, half])
    halves = ca.split_half(tensor, 3, split="contiguous", ridge=10)
    whole = ca.cpd(tensor, 3, ridge=10)
    np.testing.assert_allclose(halves.models[0].weights * 2**0.5, whole.weights, rtol=1e-2)


def test_the_ridge_suits_the_learned_weights_and_not_the_noisiest_samples():
    ratios = []
    for seed in range(4):
        tensor, rng = positive((20, 10, 9), 3, 0.02, seed)
        tensor[:5] += 3 * tensor.std() * rng.normal(size=(5, 10, 9))
        learned, plain = (
            ca.cpd(tensor, 3, nonnegative=True, ridge="auto", sigma=sigma)
            for sigma in ("auto", None)
        )
        ratios.append(learned.ridge / plain.ridge)
    assert np.median(ratios) < 0.2
