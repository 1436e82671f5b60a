"""Gaps, bounds, ranks that do not suit the tensor, and fits that do not exist."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls
from tensorly.tenalg import khatri_rao

import cpd_atds as ca
from cpd_atds.experiments import cp_problem


def holes(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def positive_tensor(shape, rank):
    rng = np.random.default_rng(0)
    factors = [np.maximum(rng.standard_normal((side, rank)) + 0.3, 0) for side in shape]
    return tl.cp_to_tensor((None, factors))


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_an_exact_tensor_with_half_missing_is_recovered(seed, complex):
    tensor = cp_problem((10, 9, 8), 3, complex=complex, random_state=seed).tensor
    model = ca.cpd(np.where(holes(tensor.shape, 0.5, seed), np.nan, tensor), 3)
    assert_allclose(model.to_tensor(), tensor, atol=1e-11)


def test_whole_bands_missing():
    tensor = positive_tensor((8, 30, 20), 3)
    band = np.arange(30)[:, None] < np.arange(20) - 2
    model = ca.cpd(tensor, 3, mask=np.broadcast_to(~band, tensor.shape))
    assert_allclose(model.to_tensor(), tensor, atol=1e-9)


def test_the_three_ways_to_mark_gaps_agree_and_the_error_is_over_the_observed():
    problem = cp_problem((20, 15, 12), 4, cosines=0.9, snr=40)
    tensor, gone = problem.tensor, holes((20, 15, 12), 0.3)
    spoiled = np.where(gone, np.inf, tensor)
    models = [
        ca.cpd(np.where(gone, np.nan, tensor), 4),
        ca.cpd(np.ma.array(spoiled, mask=gone), 4),
        ca.cpd(spoiled, 4, mask=~gone),
        ca.cpd(spoiled, 4, mask=1.0 - gone),
    ]
    for model in models[1:]:
        assert_array_equal(model.weights, models[0].weights)
    misfit = np.linalg.norm((tensor - models[0].to_tensor())[~gone])
    assert_allclose(models[0].relative_error, misfit / np.linalg.norm(tensor[~gone]))
    assert ca.factor_match_score(models[0], problem.truth) > 0.999


def test_a_slice_with_nothing_observed_is_named():
    tensor = np.ones((3, 4, 5))
    tensor[:, 2] = np.nan
    with pytest.raises(ValueError, match="nothing observed in mode 1 at index 2"):
        ca.cpd(tensor, 1)


@pytest.mark.parametrize("rank", [4, 5])
def test_a_rank_above_the_true_one_gets_zero_weights(rank):
    for seed in range(30):
        model = ca.cpd(cp_problem((8, 9, 10), 3, random_state=seed).tensor, rank)
        assert_allclose(model.weights, [1, 1, 1, 0, 0][:rank], atol=1e-9)
        assert_allclose([np.linalg.norm(factor, axis=0) for factor in model.factors], 1)


@pytest.mark.filterwarnings("ignore::cpd_atds.ConvergenceWarning")
@pytest.mark.parametrize("noise", [0, 1e-3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nonnegative": True},
        {"n_starts": 8},
        {"mask": np.arange(720).reshape(8, 9, 10) % 7 > 0},
    ],
    ids=lambda options: "-".join(options),
)
def test_no_true_component_is_split_at_too_high_a_rank(options, noise):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        factors = [rng.gamma(1.0, size=(side, 3)) for side in (8, 9, 10)]
        signal = np.einsum("ir,jr,kr->ijk", *factors)
        added = noise * signal.std() * rng.normal(size=signal.shape)
        model = ca.cpd(signal + added, 4, **options)
        assert model.weights[3] < 5 * np.linalg.norm(added) + 1e-6 * model.weights[0]
        assert ca.factor_match_score([f[:, :3] for f in model.factors], factors) > 0.999


def test_true_components_that_are_nearly_parallel_are_not_taken_for_a_split():
    for seed in range(10):
        problem = cp_problem((12, 12, 12), 3, cosines=0.98, snr=70, random_state=seed)
        assert ca.factor_match_score(ca.cpd(problem.tensor, 3), problem.truth) > 0.999


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("value", [0, 1, 2.5])
@pytest.mark.parametrize("shape", [(3, 4, 5), (1, 1, 1), (1, 4, 1, 2)])
def test_constant_tensors(shape, value, nonnegative):
    model = ca.cpd(np.full(shape, value), 3, nonnegative=nonnegative)
    assert_allclose(model.to_tensor(), value, atol=1e-13)
    assert model.relative_error < 1e-13 and model.weights.any() == bool(value)


@pytest.mark.parametrize("mode", range(3))
def test_a_mode_of_length_one_gives_the_truncated_svd(mode):
    for seed in range(40):
        matrix = np.random.default_rng(seed).standard_normal((6, 5))
        values = np.linalg.svd(matrix, compute_uv=False)
        model = ca.cpd(np.expand_dims(matrix, mode), 3)
        assert_allclose(model.relative_error, np.linalg.norm(values[3:]) / np.linalg.norm(values))
        assert model.converged and not model.degenerate and model.n_starts == 1


def test_a_matrix_whose_core_may_miss_a_singular_vector_is_raced():
    matrix = np.random.default_rng(0).standard_normal((200, 130))
    values = np.linalg.svd(matrix, compute_uv=False)
    model = ca.cpd(matrix[:, :, None], 2)
    best = np.linalg.norm(values[2:]) / np.linalg.norm(values)
    assert model.n_starts > 1
    assert_allclose(model.relative_error, best, rtol=1e-4)


@pytest.mark.parametrize("mode", range(3))
def test_repeated_columns_in_one_mode(mode):
    _, factors = cp_problem((6, 7, 8), 3).truth
    factors[mode][:, 1] = factors[mode][:, 0]
    assert ca.cpd(tl.cp_to_tensor((None, factors)), 3).relative_error < 1e-13


@pytest.mark.parametrize("rank", [3, 10])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_nonnegative_fits_satisfy_nnls_in_every_mode(rank, missing):
    tensor = positive_tensor((14, 15, 16), rank)
    tensor += 0.1 * np.random.default_rng(1).standard_normal(tensor.shape)
    observed = ~holes(tensor.shape, missing)
    model = ca.cpd(tensor, rank, mask=observed, nonnegative=True)
    assert all((factor >= 0).all() and (factor == 0).any() for factor in model.factors)
    assert model.relative_error * np.linalg.norm(tensor[observed]) < 0.1 * observed.sum() ** 0.5
    for mode in range(3):
        design = khatri_rao(model.factors, skip_matrix=mode)
        rows = zip(tl.unfold(tensor, mode), tl.unfold(observed, mode), strict=True)
        best = np.linalg.norm([nnls(design[seen], row[seen])[1] for row, seen in rows])
        assert_allclose(model.relative_error, best / np.linalg.norm(tensor[observed]), rtol=1e-6)


def test_a_negative_tensor_has_the_zero_model_as_its_best_nonnegative_fit():
    model = ca.cpd(-np.ones((3, 4, 5)), 2, nonnegative=True)
    assert_allclose(model.relative_error, 1)
    assert_allclose(model.weights, 0, atol=1e-9)


def test_data_far_from_low_rank_takes_few_steps():
    model = ca.cpd(np.random.default_rng(0).standard_normal((10, 10, 10)), 4)
    assert model.converged and model.n_iter < 100


def test_the_kinetic_data_reaches_its_best_known_error():
    data = tl.datasets.load_kinetic()
    model = ca.cpd(data.tensor, 3, mask=~data.missing_values_position.astype(bool))
    assert_allclose(model.relative_error, 0.0347237, rtol=5e-4)


def test_the_serology_data_passes_its_local_minima_and_is_degenerate():
    with pytest.warns(ca.DegeneracyWarning):
        model = ca.cpd(tl.datasets.load_covid19_serology().tensor, 3)
    assert_allclose(model.relative_error, 0.46970, rtol=5e-4)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_border_rank_tensor_warns_and_stops_early(dtype):
    tensor = np.zeros((2, 2, 2), dtype)
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1
    with pytest.warns(ca.DegeneracyWarning, match="components 1 and 2.*Try a lower rank"):
        model = ca.cpd(tensor, 2)
    assert model.degenerate == (0, 1) and not model.converged and model.stages[-1].name == "unsound"
    assert model.n_iter < 400  # sweeps and steps; the limits are 5,000 and 500


def test_three_components_can_cancel_without_being_parallel():
    with pytest.warns(ca.DegeneracyWarning, match="components 1, 2 and 3"):
        ca.cpd(np.cross(np.eye(3)[:, None], np.eye(3)), 3)


def test_a_component_that_diverges_in_a_gap_warns():
    # Rank 1 can fit [[0, 1], [1, ?]] ever better, as the missing entry grows.
    tensor = np.array([[0, 1], [1, np.nan]])[:, :, None] * np.ones(2)
    with pytest.warns(ca.DegeneracyWarning, match="component 1.*missing values"):
        ca.cpd(tensor, 1)


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1)])
@pytest.mark.parametrize(("cosine", "noise"), [(0.9, 1e-3), (0.99, 1e-6), (0.999, 0)])
def test_well_posed_collinear_problems_do_not_warn(cosine, noise, signs):
    factors = cp_problem((10, 10, 10), 3, cosines=cosine).truth.factors
    tensor = tl.cp_to_tensor((np.array(signs, float), factors))
    tensor += noise * np.random.default_rng(1).standard_normal(tensor.shape)
    model = ca.cpd(tensor, 3)
    assert model.converged and not model.degenerate
    assert ca.factor_match_score(model, factors) > 0.99


def test_a_mostly_missing_tensor_always_gets_a_second_opinion():
    problem = cp_problem((20, 20, 20), 2, snr=30)
    model = ca.cpd(problem.tensor, 2, mask=~holes((20, 20, 20), 0.9))
    assert "restarts" in [stage.name for stage in model.stages]
    assert ca.factor_match_score(model, problem.truth) > 0.999


def test_a_real_peak_in_the_gaps_is_recovered_without_a_warning():
    profile = np.exp(np.linspace(-6, 6, 20))
    tensor = np.einsum("i,j,k", profile, profile, profile)
    model = ca.cpd(tensor, 1, mask=tensor < 0.05 * tensor.max())
    assert_allclose(model.weights, np.linalg.norm(tensor), rtol=1e-6)


def test_an_exact_fit_is_not_degenerate_however_it_cancels():
    factors = cp_problem((10, 10, 10), 2, cosines=0.9999).truth.factors
    assert ca.cpd(tl.cp_to_tensor((np.array([1.0, -1]), factors)), 2).converged


@pytest.mark.parametrize("seed", range(4))
def test_a_large_border_rank_tensor_stops_early(seed):
    a, b, c = np.random.default_rng(seed).standard_normal((3, 90, 2))
    factors = [a[:, [0, 0, 1]], b[:, [0, 1, 0]], c[:, [1, 0, 0]]]
    with pytest.warns(ca.DegeneracyWarning):
        polish = ca.cpd(tl.cp_to_tensor((None, factors)), 2).stages[-1]
    assert polish.passes < 300


def test_a_column_pinned_to_zero_causes_no_overflow():
    tensor = np.random.default_rng(2).standard_normal((3, 3, 3))
    tensor[0, 0, 0] = np.nan
    floor = np.sqrt(np.nansum(np.minimum(tensor, 0) ** 2) / np.nansum(tensor**2))
    assert floor <= ca.cpd(tensor, 5, nonnegative=True).relative_error < 1


@pytest.mark.parametrize("seed", range(40))
def test_a_few_lone_entries_get_a_start(seed):
    """The leading corner of such a tensor, or a mix of its slices, can be zero."""
    rng = np.random.default_rng(seed)
    tensor = np.zeros(rng.integers(2, 7, 3))
    tensor.flat[rng.integers(tensor.size, size=rng.integers(1, 9))] = 1
    start = ca.cp_init(tensor, int(rng.integers(1, 5)))
    misfit = np.linalg.norm(tensor - start.to_tensor()) / np.linalg.norm(tensor)
    assert abs(start.relative_error - misfit) < 1e-6
