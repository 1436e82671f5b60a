"""cross_validate and bootstrap."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds import plots
from cpd_atds.experiments import cp_problem
from cpd_atds.sources._dataset import open_dataset
from cpd_atds.sources._folds import without_each_fold


def planted(seed=0, shape=(24, 12, 8), rank=2, noise=0.2):
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(1.0, size=(side, rank)) for side in shape]
    signal = np.einsum("ir,jr,kr->ijk", *factors)
    return signal + noise * rng.normal(size=shape), factors


def seen_in_folds(tensor, folds, tied=()):
    source, rng = open_dataset(tensor).source, np.random.default_rng(0)
    return [part.gather().observed for part in without_each_fold(source, folds, tied, rng)]


@pytest.mark.parametrize("seed", range(20))
def test_no_entry_is_held_out_twice_and_no_slice_whole(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 7, size=rng.integers(3, 5))
    tensor = ca.preprocess(1 + rng.random(shape), mask=rng.random(shape) < 0.6).values
    parts = seen_in_folds(tensor, int(rng.integers(2, 9)))
    assert np.max(sum(~part & ~np.isnan(tensor) for part in parts)) <= 1
    for part in parts:
        assert not part[np.isnan(tensor)].any()
        for mode, side in enumerate(part.shape):
            assert np.moveaxis(part, mode, 0).reshape(side, -1).any(axis=1).all()


def test_mirror_images_are_held_out_together():
    parts = seen_in_folds(np.ones((6, 7, 7)), 5, (1, 2))
    assert all((part == part.swapaxes(1, 2)).all() for part in parts)
    assert (sum(~part for part in parts) == 1).all()


def test_the_error_is_that_of_masked_fits():
    tensor, errors, squares = planted()[0], [], 0
    for seen in seen_in_folds(tensor, 4):
        misfit = (tensor - ca.cpd(tensor, 2, mask=seen, nonnegative=True).to_tensor())[~seen]
        errors.append(np.linalg.norm(misfit) / np.linalg.norm(tensor[~seen]))
        squares += misfit @ misfit
    result = ca.cross_validate(tensor, 2, 4, nonnegative=True)
    assert_allclose([row.error for row in result], errors, rtol=1e-3)
    assert_allclose(result.error, np.sqrt(squares) / np.linalg.norm(tensor), rtol=1e-3)
    assert_allclose(result.spread, np.std(errors, ddof=1), rtol=1e-2)
    assert sum(row.entries for row in result) == tensor.size


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refine": False},
        {"sigma": "auto", "ridge": "auto", "n_starts": 1},
        {"loss": "huber", "n_starts": 1},
        {"init": planted()[1], "constraints": {1: "fixed"}},
    ],
    ids=lambda options: "-".join(options),
)
def test_held_out_entries_have_no_part_in_the_fit(options):
    tensor = planted()[0]
    spoiled = np.where(seen_in_folds(tensor, 2)[0], tensor, 40 - tensor)
    clean, other = (ca.cross_validate(each, 2, 2, **options).rows[0] for each in (tensor, spoiled))
    assert clean.fitted_error == other.fitted_error and clean.error < other.error


def test_noise_is_not_predicted_and_exact_data_is():
    noise = np.random.default_rng(0).normal(size=(9, 9, 9))
    assert ca.cross_validate(noise, 1).error > 1
    exact = cp_problem((8, 7, 6), 2, complex=True).tensor
    assert ca.cross_validate(exact, 2).error < 1e-6


def test_cross_validation_refuses_what_it_cannot_judge():
    tensor, factors = planted()
    with pytest.raises(ValueError, match="init may have seen"):
        ca.cross_validate(tensor, 2, init=factors)
    with pytest.raises(ValueError, match="folds must be from 2 to 100"):
        ca.cross_validate(tensor, 2, 1)
    with pytest.raises(TypeError, match="cpd has no option 'nonneg'"):
        ca.cross_validate(tensor, 2, nonneg=True)
    for nothing in (np.zeros((4, 4, 4)), np.ones((1, 1, 5))):
        with pytest.raises(ValueError, match="too few observed entries"):
            ca.cross_validate(nothing, 1)


def test_the_widths_are_those_of_fits_to_fresh_noise():
    tensor, factors = planted()
    model, rng = ca.cpd(tensor, 2), np.random.default_rng(1)
    signal = np.einsum("ir,jr,kr->ijk", *factors)
    fits = [ca.cpd(signal + 0.2 * rng.normal(size=signal.shape), 2, init=model) for _ in range(60)]
    bands = ca.bootstrap(tensor, model, n_resamples=60)
    for mode in range(3):
        scale = [fit.weights / model.weights if mode == 0 else 1 for fit in fits]
        spread = np.std([f.factors[mode] * s for f, s in zip(fits, scale, strict=True)], axis=0)
        ratio = np.mean((bands.upper[mode] - bands.lower[mode]) / spread) / (2 * 1.96)
        assert 0.85 < ratio < 1.35
    assert bands.unstable == () and not bands.few_samples
    narrow = ca.bootstrap(tensor, model, level=0.5, n_resamples=60)
    assert_allclose((narrow.upper[1] - narrow.lower[1]) * 3, bands.upper[1] - bands.lower[1], 0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"nonnegative": True},
        {"loss": "cauchy"},
        {"ridge": 3.0},
        {"sigma": np.linspace(1, 4, 24)[:, None, None]},
        {"mask": np.random.default_rng(0).random((24, 12, 8)) < 0.7},
        {"constraints": {1: "orthogonal"}},
        {"constraints": {1: "fixed"}, "init": planted()[1]},
        {"constraints": {0: "fixed"}, "init": planted()[1]},
    ],
    ids=lambda options: "-".join(options),
)
def test_refits_are_made_as_the_model_was(options):
    tensor = planted(noise=0.01)[0]
    model = ca.cpd(tensor, 2, **options)
    given = {name: options[name] for name in ("mask", "sigma") if name in options}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        bands = ca.bootstrap(tensor, model, n_resamples=20, **given)
    misspecified = "ridge" in options or "orthogonal" in model.constraints.values()
    for mode, factor in enumerate(model.factors):
        low, high = bands.lower[mode], bands.upper[mode]
        assert (low <= factor + 1e-12).all() and (factor <= high + 1e-12).all()
        assert np.median(high - low) < (0.3 if misspecified else 0.005)
        if model.constraints.get(mode) == "fixed":
            assert_allclose(low, high, atol=1e-12)
    assert "nonnegative" not in options or min(each.min() for each in bands.lower) >= 0


def test_learned_noise_narrows_the_loadings_and_widens_a_noisy_sample():
    tensor = planted(noise=0.02)[0]
    tensor[5] += np.random.default_rng(0).normal(size=(12, 8))
    plain, learned = (
        ca.bootstrap(tensor, ca.cpd(tensor, 2, sigma=sigma), n_resamples=30)
        for sigma in (None, "auto")
    )
    assert learned.rows[0].width < plain.rows[0].width / 3
    widths = (learned.upper[0] - learned.lower[0])[:, 0]
    assert widths[5] > 15 * np.median(widths)


def test_a_component_of_one_sample_is_unstable_and_gets_no_band():
    tensor, rng = planted(noise=0.05)[0], np.random.default_rng(0)
    tensor[3] += 6 * np.outer(rng.random(12) ** 3, rng.random(8) ** 3)
    model = ca.cpd(tensor, 3, nonnegative=True)
    with pytest.warns(UserWarning, match="often lack component 3"):
        bands = ca.bootstrap(tensor, model, n_resamples=40)
    assert bands.unstable == (2,) and 0.4 < bands.rows[2].reappeared < 0.85
    assert (bands.lower[1][:, 2] == 0).all() and (bands.upper[1][:, 2] == 1).all()
    first = plots.plot_factors(model, plots.blank_axes(3), intervals=bands).axes[0]
    assert len(first.collections) == 2
    assert first.get_legend().get_texts()[2].get_text() == "3 (unstable)"
    drawn = first.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(
        [drawn.min(), drawn.max()], [bands.lower[0][:, 0].min(), bands.upper[0][:, 0].max()]
    )


def test_few_samples_are_named():
    tensor = planted(shape=(12, 5, 8), rank=1)[0]
    with pytest.warns(UserWarning, match="5 samples are too few"):
        bands = ca.bootstrap(tensor, ca.cpd(tensor, 1), mode=1, n_resamples=20)
    assert bands.few_samples and "too few" in repr(pickle.loads(pickle.dumps(bands)))


def test_a_slice_that_one_sample_holds_does_not_stop_the_resampling():
    tensor = planted(noise=0.05)[0]
    tensor[1:, 4] = np.nan
    bands = ca.bootstrap(tensor, ca.cpd(tensor, 2), n_resamples=20)
    assert bands.unstable == () and np.median(bands.upper[1] - bands.lower[1]) < 0.02
    assert np.isfinite(bands.upper[1]).all()


def test_complex_data_and_every_storage(tmp_path):
    problem = cp_problem((12, 6, 5), 2, snr=30, complex=True)
    model = ca.cpd(problem.tensor, 2)
    np.save(tmp_path / "x.npy", problem.tensor)
    expected = ca.bootstrap(problem.tensor, model, n_resamples=20)
    widths = (expected.upper[0] - expected.lower[0]).view(float)
    assert 0 < widths.min() < widths.max() < 0.1
    for stored in (np.load(tmp_path / "x.npy", "r"), da.from_array(problem.tensor)):
        bands = ca.bootstrap(stored, model, n_resamples=20)
        assert_allclose(bands.upper[1], expected.upper[1], atol=1e-3)


def test_bootstrap_refuses_by_name():
    tensor, factors = planted()
    model = ca.cpd(tensor, 2)
    for error, message, arguments, options in [
        (TypeError, "what cpd returns", (tensor, factors), {}),
        (ValueError, "tensor and the mask that were fitted", (tensor + 1, model), {}),
        (ValueError, "leave out sigma", (tensor, model), {"sigma": np.ones(8)}),
        (ValueError, "between 0 and 1", (tensor, model), {"level": 95}),
        (ValueError, "from 20 to 10,000", (tensor, model), {"n_resamples": 10**9}),
        (
            ValueError,
            "'orthogonal' ties",
            (tensor, ca.cpd(tensor, 2, constraints={0: "orthogonal"})),
            {},
        ),
    ]:
        with pytest.raises(error, match=message):
            ca.bootstrap(*arguments, **options)


def test_of_a_given_model_the_folds_use_only_the_fixed_factors():
    tensor, (scores, loadings, last) = planted()
    options = {"constraints": {1: "fixed"}, "n_starts": 1, "max_iter": 1}
    seen, other = (
        ca.cross_validate(tensor, 2, 2, init=[first, loadings, last], **options).error
        for first in (scores, scores[::-1])
    )
    assert seen == other


def test_a_degenerate_component_gets_no_band_however_often_it_reappears():
    tensor = planted(noise=0.05)[0]
    model = ca.cpd(tensor, 2)
    model.degenerate = (1,)
    with pytest.warns(UserWarning, match="component 2"):
        bands = ca.bootstrap(tensor, model, n_resamples=20)
    assert bands.unstable == (1,) and bands.rows[1].reappeared == 1
    assert (bands.lower[1][:, 1] == -1).all() and (bands.upper[1][:, 1] == 1).all()
