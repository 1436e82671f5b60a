"""Scores for new samples, against general-purpose solvers."""

import copy
import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares, lsq_linear

import cpd_atds as ca
from cpd_atds.experiments import cp_problem

EMISSION, EXCITATION = np.arange(3, 17), np.arange(250.0, 295, 5)


def spectra(seed=0, samples=12):
    rng = np.random.default_rng(seed)
    scores = rng.random((samples, 3)) * (rng.random((samples, 3)) > 0.3)
    values = np.einsum("ir,jr,kr->ijk", scores, rng.random((14, 3)) ** 2, rng.random((9, 3)) ** 2)
    return values + 0.01 * rng.normal(size=values.shape)


def labelled(values):
    return ca.LabelledTensor(values, (None, EMISSION, EXCITATION), ("sample", "em", "ex"))


def design(model):
    return np.einsum("jr,kr->jkr", *model.factors[1:]).reshape(-1, model.rank)


@pytest.mark.parametrize("mode", [0, 1, 2])
@pytest.mark.parametrize("loss", ["squared", "huber", "cauchy"])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_fitted_samples_get_their_own_scores(mode, loss, weighted):
    rng, values = np.random.default_rng(1), spectra()
    values[rng.random(values.shape) < 0.02] += 0.3
    known = {"mask": rng.random(values.shape) > 0.1}
    known["sigma"] = rng.uniform(50, 200, values.shape[1:]) if weighted else None
    model = ca.cpd(values, 3, nonnegative=True, loss=loss, tol=1e-12, n_starts=1, **known)
    scores = ca.project(values, model, mode, **known)
    assert_allclose(scores, model.factors[mode] * model.weights, atol=2e-4)
    expected = ca.residual_per_slice(values, model, mode=mode, mask=known["mask"])
    assert_allclose(scores.residuals, expected, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_each_sample_is_its_own_bounded_regression(seed):
    rng, values = np.random.default_rng(seed), spectra(seed, 30)
    model, new = ca.cpd(values[:12], 3, nonnegative=True), values[12:]
    new[rng.random(new.shape) < 0.4] = np.nan
    sigma = rng.uniform(0.2, 5, new.shape)
    scores = ca.project(new, model, sigma=sigma)
    assert (scores == 0).any()
    for sample, spread, found in zip(new, sigma, scores, strict=True):
        seen = ~np.isnan(sample.ravel())
        rows = (design(model) / spread.reshape(-1, 1))[seen]
        best = lsq_linear(rows, (sample / spread).ravel()[seen], (0, np.inf), "bvls", tol=1e-14)
        assert_allclose(found, best.x, atol=1e-10)
        assert_allclose(ca.project(sample, model, sigma=spread), found, atol=1e-13)


@pytest.mark.parametrize(("loss", "width"), [("huber", 1.345), ("cauchy", 2.385)])
def test_robust_scores_minimise_the_models_loss(loss, width):
    values = spectra(samples=13)
    model, new = ca.cpd(values[:12], 3, loss=loss), values[12].copy()
    new[2, :4] += 5
    start = np.linalg.lstsq(design(model), values[12].ravel())[0]
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "f_scale": width * model.loss_scale}
    best = least_squares(lambda x: design(model) @ x - new.ravel(), start, loss=loss, **tight)
    assert_allclose(ca.project(new, model), best.x, atol=1e-6)


def test_a_foreign_sample_is_seen_at_any_scale():
    values = spectra(samples=20)
    values[17] += 0.2 * np.outer(np.sin(EMISSION), np.cos(EXCITATION))
    for unit in (1e-200, 1, 1e200):
        model = ca.cpd(values[:14] * unit, 3)
        scores = ca.project(values[14:] * unit, model)
        assert np.flatnonzero(scores.misfit).tolist() == [3]
        actual = np.sqrt(np.mean((values[:14] - model.to_tensor() / unit) ** 2))
        assert_allclose(scores.fitted_residual / unit, actual, rtol=1e-4)
    misfit = values[17].ravel() - design(model) @ scores[3] / unit
    assert_allclose(scores.relative_errors[3], np.linalg.norm(misfit) / np.linalg.norm(values[17]))


def test_labels_align_the_data_with_its_mask_and_sigma():
    values, rng = spectra(), np.random.default_rng(0)
    mask, sigma = rng.random(values.shape) > 0.2, rng.uniform(1, 3, values.shape)
    model = ca.cpd(labelled(values).drop("em", labels=[3, 9]), 3)
    kept = ~np.isin(EMISSION, [3, 9])
    expected = ca.project(values[:, kept], model, mask=mask[:, kept], sigma=sigma[:, kept])
    new = labelled(values).to_xarray().assign_coords(sample=list("abcdefghijkl"))[:, ::-1]
    scores = ca.project(new, model, "sample", mask=mask[:, ::-1], sigma=sigma[:, ::-1])
    assert_allclose(scores, expected)
    assert scores.labels[1] == "b"
    one = ca.project(new[1], model, mask=mask[1:2, ::-1], sigma=sigma[1, ::-1])
    assert_allclose(one, expected[1])
    assert_allclose(one.residuals, expected.residuals[1])


def test_slices_that_the_mask_blanked_count_as_missing():
    values, mask = spectra(), (EMISSION > 4)[:, None]
    values[:, :2] = 50
    with pytest.warns(UserWarning, match="leaves nothing"):
        model = ca.cpd(labelled(values), 3, mask=mask)
    expected = ca.project(values, model, mask=mask)
    assert not expected.misfit.any()
    for new in (values, labelled(values), labelled(values).drop("em", labels=[3, 4])):
        assert_allclose(ca.project(new, model).residuals, expected.residuals)


def test_a_signal_where_the_model_found_none_is_a_misfit():
    values = spectra()
    values[:, :2] = -1e-3
    model = ca.cpd(values, 3, nonnegative=True)
    assert not model.factors[1][:2].any()
    values[4, :2] = 1
    assert np.flatnonzero(ca.project(values, model).misfit).tolist() == [4]


def test_an_undetermined_sample_is_named_and_spares_the_rest():
    values = spectra()
    model = ca.cpd(values, 3)
    values[2], values[5].flat[2:] = np.nan, np.nan
    with pytest.warns(UserWarning, match="scores are NaN: 2, 5"):
        scores = ca.project(values, model)
    assert np.flatnonzero(np.isnan(scores).any(axis=1)).tolist() == [2, 5]
    assert scores.misfit[[2, 5]].all()


def test_constraints_that_join_samples_are_named():
    values = spectra()
    for name, least in (("unimodal", 0), ("orthogonal", -np.inf)):
        model = ca.cpd(values, 2, constraints={0: name}, n_starts=1, tol=1e-3)
        with pytest.warns(UserWarning, match=name):
            scores = ca.project(-values[0], model)
        best = lsq_linear(design(model), -values[0].ravel(), (least, np.inf), "bvls")
        assert_allclose(scores, best.x, atol=1e-10)
    covariances = values.mT @ values
    model = ca.cpd(covariances, 1, constraints={(1, 2): "symmetric"})
    assert_allclose(ca.project(covariances, model), model.factors[0] * model.weights, rtol=1e-3)
    with pytest.raises(ValueError, match="'symmetric'"):
        ca.project(covariances, model, 1)


def test_complex_factors_of_order_four_and_empty_components():
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(n, 3, 2)) @ [1, 1j] for n in (3, 4, 5, 6)]
    factors = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
    weights = np.array([2.0, 0, 3])
    tensor = np.einsum("r,ir,jr,kr,lr->ijkl", weights, *factors)
    assert_allclose(ca.project(tensor, (weights, factors), 2), factors[2] * weights, atol=1e-12)
    assert not ca.project(np.ones((2, 3, 3)), ca.cpd(np.zeros((3, 3, 3)), 2)).any()


def test_negative_weights_keep_the_sign_of_the_given_factors():
    factors = [f / np.linalg.norm(f, axis=0) for f in cp_problem((4, 5, 6), 2).truth[1]]
    weights = np.array([2.0, -3])
    tensor = np.einsum("r,ir,jr,kr->ijk", weights, *factors)
    for mode in range(3):
        assert_allclose(ca.project(tensor, (weights, factors), mode), factors[mode] * weights)


def test_samples_on_disk_or_in_dask(tmp_path):
    values = spectra()
    model = ca.cpd(values, 3)
    np.save(tmp_path / "x.npy", values)
    for new in (np.load(tmp_path / "x.npy", "r"), da.from_array(values, 5)):
        assert_allclose(ca.project(new, model, sigma=EXCITATION).residuals, 0.01, rtol=0.25)
        assert_allclose(ca.project(new[3], model), ca.project(values, model)[3])


def test_scores_behave_as_an_array():
    values = spectra()
    scores = ca.project(values, ca.cpd(values, 3))
    assert {type(x) for x in (scores[:2], scores * 2, scores.mean(axis=0))} == {np.ndarray}
    for again in (pickle.loads(pickle.dumps(scores)), copy.deepcopy(scores), scores.copy()):
        assert_array_equal(again, scores)
        assert_array_equal(again.residuals, scores.residuals)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign_coords(ex=EXCITATION + 1), "lacks the labels 250.0, 255.0"),
        (lambda x: x[:, 1:], "lacks the labels 3 in mode 1"),
        (lambda x: np.ones((2, 30, 9)), "30 slices in mode 1"),
        (lambda x: x.transpose("sample", "ex", "em"), "not in the order"),
        (lambda x: x[0, 0], "or 2 for a single sample"),
        (lambda x: xr.where(x > 0.3, np.inf, x), "infinity"),
        (lambda x: x * 1j, "complex"),
    ],
)
def test_data_that_does_not_match_is_refused(change, message):
    data = labelled(spectra())
    with pytest.raises(ValueError, match=message):
        ca.project(change(data.to_xarray()), ca.cpd(data, 1, nonnegative=True))
