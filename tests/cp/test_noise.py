"""sigma="auto": what is learned, what it is worth, and where it must do no harm."""

import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import loadmat
from scipy.optimize import least_squares

import cpd_atds as ca
from cpd_atds import plots
from cpd_atds.experiments import cp_problem
from cpd_atds.sources import _array, _dataset

SHAPE = (24, 20, 12)


def planted(seed, rank=3, shape=SHAPE):
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(1.0, size=(side, rank)) for side in shape]
    return np.einsum("ir,jr,kr->ijk", *factors), factors, rng


def uneven(seed, rank=3, shape=SHAPE):
    """Each sample has its own level."""
    signal, factors, rng = planted(seed, rank, shape)
    levels = 0.3 * rng.lognormal(size=shape[0])
    return signal + levels[:, None, None] * rng.normal(size=shape), factors, levels


def mismatch(model, factors):
    return 1 - ca.factor_match_score(model, factors, skip_mode=0)


def documented_sigma(model):
    noise = model.noise
    growth = (np.abs(model.to_tensor()) / noise.signal + noise.background) ** (noise.exponent / 2)
    return noise.level * np.einsum("i,j,k->ijk", *noise.scales) * growth


@pytest.mark.parametrize("seed", range(3))
def test_the_levels_of_the_samples_are_found_and_serve_as_well_as_the_true_ones(seed):
    tensor, factors, levels = uneven(seed)
    model = ca.cpd(tensor, 3, sigma="auto")
    assert model.noise.exponent == 0 and model.converged and not model.has_sigma
    assert_allclose(model.noise.level * model.noise.scales[0], levels, rtol=0.25)
    assert_allclose(np.concatenate(model.noise.scales[1:]), 1, rtol=0.1)
    told = ca.cpd(tensor, 3, sigma=levels[:, None, None])
    assert mismatch(model, factors) < 1.3 * mismatch(told, factors)
    assert mismatch(model, factors) < mismatch(ca.cpd(tensor, 3), factors) / 4
    misfit = np.linalg.norm(tensor - model.to_tensor()) / np.linalg.norm(tensor)
    assert_allclose(model.relative_error, misfit)


@pytest.mark.parametrize("exponent", [1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_the_exponent_is_found_and_the_formula_standardizes_the_residuals(exponent, seed):
    signal, _, rng = planted(seed)
    tensor = signal + 0.1 * signal ** (exponent / 2) * rng.normal(size=SHAPE)
    model = ca.cpd(tensor, 3, nonnegative=True, sigma="auto")
    assert model.noise.exponent == exponent
    assert_allclose(np.std((tensor - model.to_tensor()) / documented_sigma(model)), 1, atol=0.05)


def test_the_model_is_a_minimum_of_the_squares_under_its_own_noise():
    signal, _, rng = planted(0, 2, (9, 8, 7))
    tensor = signal * (1 + 0.1 * rng.normal(size=signal.shape))
    model = ca.cpd(tensor, 2, sigma="auto")
    sigma = documented_sigma(model)

    def residuals(entries):
        factors = np.split(entries.reshape(-1, 2), [9, 17])
        return ((tensor - np.einsum("ir,jr,kr->ijk", *factors)) / sigma).ravel()

    start = np.concatenate([model.factors[0] * model.weights, *model.factors[1:]]).ravel()
    assert_allclose(2 * least_squares(residuals, start).cost, sum(residuals(start) ** 2), rtol=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_white_noise_is_called_even_and_gets_the_least_squares_fit(seed):
    signal, _, rng = planted(seed)
    tensor = signal + 0.5 * rng.normal(size=SHAPE)
    model = ca.cpd(tensor, 3, sigma="auto")
    assert model.noise.exponent == 0 and (np.concatenate(model.noise.scales) == 1).all()
    assert_allclose(model.noise.level, 0.5, rtol=0.05)
    assert_allclose(model.relative_error, ca.cpd(tensor, 3).relative_error, rtol=1e-6)


@pytest.mark.parametrize("unit", [2.0**-400, 1e-3, 1e150])
def test_units_change_only_the_level(unit):
    tensor = uneven(0)[0]
    plain, scaled = (ca.cpd(each, 3, sigma="auto") for each in (tensor, unit * tensor))
    assert_allclose(scaled.weights / unit, plain.weights, rtol=1e-3)
    assert_allclose(scaled.noise.level / unit, plain.noise.level, rtol=1e-2)
    assert_allclose(scaled.noise.scales[0], plain.noise.scales[0], rtol=1e-2)


@pytest.mark.parametrize(
    "options",
    [
        {"mask": np.random.default_rng(0).random(SHAPE) > 0.3},
        {"nonnegative": True, "n_starts": 4},
        {"loss": "huber"},
        {"loss": "cauchy", "nonnegative": True},
        {"ridge": 0.01},
        {"ridge": "auto"},
        {"init": planted(1)[1]},
        {"init": planted(1)[1], "constraints": {2: "fixed"}},
    ],
    ids=lambda options: "-".join(options),
)
def test_it_goes_with_the_other_options(options):
    tensor, factors, levels = uneven(1)
    model = ca.cpd(tensor, 3, sigma="auto", **options)
    assert np.corrcoef(np.log(model.noise.scales[0]), np.log(levels))[0, 1] > 0.98
    assert mismatch(model, factors) < mismatch(ca.cpd(tensor, 3, **options), factors) / 2


def test_a_robust_loss_keeps_spikes_out_of_the_levels():
    tensor, factors, levels = uneven(2)
    tensor[np.random.default_rng(0).random(SHAPE) < 0.01] += 100
    model = ca.cpd(tensor, 3, sigma="auto", loss="cauchy")
    assert_allclose(model.noise.level * model.noise.scales[0], levels, rtol=0.4)
    assert mismatch(model, factors) < 1e-3 and 0.7 < model.loss_scale < 1.3


def test_symmetric_factors_stay_so():
    _, (scores, loadings, _), rng = planted(0, shape=(16, 12, 12))
    levels = 0.3 * rng.lognormal(size=(16, 1, 1))
    tensor = np.einsum("ir,jr,kr->ijk", scores, loadings, loadings)
    tensor += levels * rng.normal(size=tensor.shape)
    model = ca.cpd(tensor, 3, sigma="auto", constraints={(1, 2): "symmetric"})
    assert_allclose(model.factors[1], model.factors[2])
    assert_allclose(model.noise.level * model.noise.scales[0], levels.ravel(), rtol=0.3)


def test_complex_data_of_order_four():
    problem, rng = cp_problem((10, 7, 6, 5), 2, snr=20, complex=True), np.random.default_rng(0)
    clean, levels = problem.truth.to_tensor(), rng.lognormal(size=10)
    tensor = clean + levels[:, None, None, None] * (problem.tensor - clean)
    model = ca.cpd(tensor, 2, sigma="auto")
    assert_allclose(model.noise.scales[0], levels / np.median(levels), rtol=0.2)
    assert mismatch(model, problem.truth) < mismatch(ca.cpd(tensor, 2), problem.truth) / 2


def test_every_kind_of_storage_learns_the_same(tmp_path):
    tensor = uneven(0, 2, (12, 10, 8))[0]
    tensor[0, 0, :3] = np.nan
    np.save(tmp_path / "x.npy", tensor)
    expected = ca.cpd(tensor, 2, sigma="auto", n_starts=1)
    for stored in (np.load(tmp_path / "x.npy", "r"), da.from_array(tensor, (6, 10, 5))):
        model = ca.cpd(stored, 2, sigma="auto", n_starts=1)
        assert_allclose(model.noise.scales[0], expected.noise.scales[0], rtol=0.02)
        assert ca.factor_match_score(model, expected) > 0.9999


@pytest.mark.parametrize("nonnegative", [False, True])
def test_exact_data_stays_exact(nonnegative):
    model = ca.cpd(planted(0)[0], 3, nonnegative=nonnegative, sigma="auto")
    assert model.relative_error < 1e-7 and (np.concatenate(model.noise.scales) == 1).all()


def test_a_tensor_of_zeros_has_no_noise():
    model = ca.cpd(np.zeros((3, 4, 5)), 2, sigma="auto", ridge="auto")
    assert model.noise.level == 0 and not model.weights.any()


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("slice_is", ["zero", "exact", "a component of its own"])
def test_a_slice_without_residuals_gets_no_runaway_weight(slice_is, nonnegative):
    tensor, factors, _ = uneven(3)
    rng, own = np.random.default_rng(0), slice_is == "a component of its own"
    tensor[4] = planted(3)[0][4] * (slice_is == "exact")
    if own:
        tensor[4] = 30 * np.outer(rng.random(20), rng.random(12))
    model = ca.cpd(tensor, 3 + own, nonnegative=nonnegative, sigma="auto")
    assert all(np.isfinite(each).all() for each in (*model.factors, *model.noise.scales))
    assert min(map(min, model.noise.scales)) > 5e-3
    for truth, found in zip(factors[1:], model.factors[1:], strict=True):
        assert (np.abs(truth.T @ found).max(axis=1) > 0.995 * np.linalg.norm(truth, axis=0)).all()


@pytest.mark.filterwarnings("ignore::cpd_atds.DegeneracyWarning")
@pytest.mark.filterwarnings("ignore::cpd_atds.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(12))
def test_tiny_tensors_give_finite_answers(seed):
    rng = np.random.default_rng(seed)
    tensor = rng.poisson(rng.choice([0.3, 5]), size=rng.integers(1, 5, size=3)).astype(float)
    options = {"nonnegative": bool(seed % 2), "ridge": "auto" if seed % 3 else 0, "n_starts": 2}
    model = ca.cpd(tensor, int(rng.integers(1, 4)), sigma="auto", **options)
    assert all(np.isfinite(each).all() for each in (*model.factors, *model.noise.scales))
    assert model.relative_error <= 1 + 1e-9


def test_wrong_values_are_refused_with_the_right_ones():
    tensor = np.ones((3, 3, 3))
    with pytest.raises(ValueError, match=r"'Auto' is unknown.*None, 'auto'.*standard deviations"):
        ca.cpd(tensor, 1, sigma="Auto")
    with pytest.raises(TypeError, match="'auto'"):
        ca.cpd(tensor, 1, sigma=True)
    with pytest.raises(ValueError, match="refine=False"):
        ca.cpd(tensor, 1, sigma="auto", refine=False)
    with pytest.raises(ValueError, match="needs a model that was fitted with it"):
        ca.project(tensor, ca.cpd(tensor, 1), sigma="auto")
    with pytest.raises(ValueError, match="sigma='auto'"):
        plots.plot_noise(ca.cpd(tensor, 1))


def test_the_noise_is_saved_and_pickled(tmp_path):
    tensor = uneven(0)[0]
    model = ca.cpd(tensor, 3, sigma="auto", ridge=0.5)
    model.save(tmp_path / "m.npz")
    for again in (ca.load_model(tmp_path / "m.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal(vars(again.noise), vars(model.noise))
        np.testing.assert_equal(vars(again) | {"noise": 0}, vars(model) | {"noise": 0})
    model.save(tmp_path / "m.mat")
    saved = loadmat(tmp_path / "m.mat", simplify_cells=True)
    assert saved["ridge"] == 0.5 and saved["noise"]["level"] == model.noise.level
    assert_allclose(saved["noise"]["scales"][0], model.noise.scales[0])


def test_project_weighs_new_samples_by_the_learned_noise():
    signal, _, rng = planted(0)
    levels = 0.3 * rng.lognormal(size=(20, 1))
    tensor, new = signal + levels * rng.normal(size=(2, *SHAPE))
    model = ca.cpd(tensor, 3, sigma="auto")
    sigma = np.outer(*model.noise.scales[1:]).ravel()
    design = np.einsum("jr,kr->jkr", *model.factors[1:]).reshape(-1, 3) / sigma[:, None]
    expected = np.linalg.lstsq(design, (new.reshape(24, -1) / sigma).T)[0].T
    assert model.noise.exponent == 0
    assert_allclose(ca.project(new, model), expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True, "ridge": 1.0}])
def test_the_fitted_samples_project_on_their_own_scores(options):
    signal, _, rng = planted(0)
    tensor = signal * (1 + 0.2 * rng.normal(size=SHAPE))
    model = ca.cpd(tensor, 3, sigma="auto", **options)
    scores = model.factors[0] * model.weights
    assert np.linalg.norm(ca.project(tensor, model) - scores) < 0.02 * np.linalg.norm(scores)


def test_the_diagnostics_trust_a_noisy_sample_less():
    signal, _, rng = planted(0)
    tensor = signal + 0.1 * rng.normal(size=SHAPE)
    tensor[7] += 60 * rng.normal(size=SHAPE[1:])
    model = ca.cpd(tensor, 3, sigma="auto")
    bare = model.weights, model.factors
    assert ca.leverage(model)[7] < 1e-3 * ca.leverage(bare)[7]
    assert ca.core_consistency(tensor, model) > 99.9 > ca.core_consistency(tensor, bare)
    assert ca.split_half(tensor, 3, sigma="auto").validated
    panels = plots.plot_noise(model, plots.blank_axes(3)).axes
    assert panels[0].get_legend_handles_labels()[1][-1] == "noisiest: 7"


@pytest.mark.parametrize("seed", range(3))
def test_no_slice_is_given_up_to_ease_an_orthogonal_mode(seed):
    rng = np.random.default_rng(seed)
    clean = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 3)) ** 2 for n in (20, 15, 12)))
    tensor = clean + 0.05 * clean.std() * rng.normal(size=clean.shape)
    plain = ca.cpd(tensor, 3, constraints={1: "orthogonal"})
    model = ca.cpd(tensor, 3, constraints={1: "orthogonal"}, sigma="auto")
    assert (model.noise.scales[1] == 1).all()
    assert model.relative_error < 1.5 * plain.relative_error


def test_residuals_are_judged_by_the_noise_of_their_entries():
    """One sample is off where the others are quiet, by far less than the noise elsewhere."""
    signal, _, rng = planted(0)
    levels = np.where(np.arange(SHAPE[1]) < 3, 3.0, 0.02)[:, None]
    tensor = signal + levels * rng.normal(size=SHAPE)
    tensor[7, 3:] += 0.2 * rng.normal(size=tensor[7, 3:].shape)
    model = ca.cpd(tensor, 3, sigma="auto")
    standardized = (tensor - model.to_tensor()) / documented_sigma(model)
    expected = np.sqrt((standardized**2).mean(axis=(1, 2))) * model.noise.scales[0]
    assert_allclose(ca.residual_per_slice(tensor, model), expected * model.noise.level)
    scores = ca.project(tensor, model)
    assert_allclose(scores.residuals, expected * model.noise.level, rtol=1e-2)
    assert np.flatnonzero(scores.misfit).tolist() == [7]
    assert "high residual: 7" in repr(ca.review(tensor, model))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-160, 1e200])
def test_the_analyses_of_learned_noise_do_not_depend_on_the_units(unit):
    def analysed(tensor):
        model = ca.cpd(tensor, 3, sigma="auto")
        scores = ca.project(tensor, model)
        upper = ca.bootstrap(tensor, model, n_resamples=20).upper[1]
        return upper, scores.residuals / scores.fitted_residual

    tensor = uneven(0)[0]
    for ours, theirs in zip(analysed(tensor * unit), analysed(tensor), strict=True):
        assert_allclose(ours, theirs, atol=1e-2)


def with_an_artefact(seed):
    """Two components are alike, and four slices hold an artefact that least squares prefers."""
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(1.0, size=(side, 3)) for side in (12, 40, 16)]
    for factor in factors[1:]:
        factor[:, 2] = 0.7 * factor[:, 1] + 0.3 * factor[:, 2]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.03 * rng.normal(size=(12, 40, 16))
    artefact = np.einsum("i,j,k->ijk", rng.random(12), factors[1][:, 0], rng.random(4))
    tensor[:, :, :4] += 10 * artefact + 0.5 * rng.normal(size=artefact.shape)
    return tensor, factors


@pytest.mark.parametrize("held", [True, False])
def test_no_component_stays_spent_on_the_noisy_slices(held, monkeypatch):
    if not held:
        monkeypatch.setattr(_array, "HELD_ENTRIES", 0)
    found = []
    for seed in range(10, 22):
        tensor, factors = with_an_artefact(seed)
        model = ca.cpd(tensor, 3, nonnegative=True, sigma="auto")
        found.append(ca.factor_match_score(model, factors, skip_mode=2) > 0.95)
    # Of 40 draws, 31 succeed. A tensor too large to hold races on a filled core, and 20 do.
    assert sum(found) >= (6 if held else 3)


@pytest.mark.parametrize("seed", range(10, 13))
def test_a_small_dask_array_ends_in_the_same_one_of_several_minima(seed, monkeypatch):
    monkeypatch.setattr(_dataset, "GATHERED_ENTRIES", _array.HELD_ENTRIES)
    tensor = with_an_artefact(seed)[0]
    here, there = (
        ca.cpd(each, 3, nonnegative=True, sigma="auto")
        for each in (tensor, da.from_array(tensor, 9))
    )
    assert_allclose(there.to_tensor(), here.to_tensor(), rtol=1e-9)


@pytest.mark.parametrize("kind", ["below a limit", "half the limit", "thin counts", "rounded"])
def test_entries_at_the_lowest_value_are_not_taken_for_precise(kind):
    ratios = []
    for seed in range(4):
        signal, factors, rng = planted(seed)
        noisy = signal + 0.1 * signal.std() * rng.normal(size=SHAPE)
        limit = np.quantile(noisy, 0.6)
        tensor = {
            "below a limit": np.where(noisy > limit, noisy, 0),
            "half the limit": np.where(noisy > limit, noisy, limit / 2),
            "thin counts": rng.poisson(0.2 * signal / signal.mean()),
            "rounded": np.round(noisy / signal.std()),
        }[kind]
        learned, plain = (ca.cpd(tensor, 3, nonnegative=True, sigma=s) for s in ("auto", None))
        ratios.append(mismatch(learned, factors) / mismatch(plain, factors))
    assert max(ratios) < 2 and np.median(ratios) < 1.3
