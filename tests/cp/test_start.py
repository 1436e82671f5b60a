"""What the algebraic start promises."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose
from tensorly.decomposition import parafac, tucker

import cpd_atds as ca
from cpd_atds.cp.start._compress import Compression, hosvd
from cpd_atds.cp.start._corner import leading_corner
from cpd_atds.cp.start._start import QUICK, THOROUGH, Starter
from cpd_atds.cp.start._whiten import whiten
from cpd_atds.diagonalization._methods import METHODS
from cpd_atds.experiments import cp_problem
from cpd_atds.interpret._match import matched_cosines


def error_of(tensor, model):
    return np.linalg.norm(tensor - tl.cp_to_tensor(model)) / np.linalg.norm(tensor)


@pytest.mark.parametrize(
    ("shape", "rank", "cosines", "snr", "floor"),
    [
        ((10, 10, 10), 8, None, 15, 0.93),
        ((30, 30, 30), 20, None, 15, 0.98),
        ((30, 30, 30), 10, 0.9, 40, 0.997),
        ((20, 20, 20), 5, None, 0, 0.955),
    ],
)
def test_accuracy_of_the_start(shape, rank, cosines, snr, floor):
    problems = [cp_problem(shape, rank, cosines=cosines, snr=snr, random_state=s) for s in range(5)]
    starts = [ca.cp_init(problem.tensor, rank) for problem in problems]
    scores = [ca.factor_match_score(s, p.truth) for s, p in zip(starts, problems, strict=True)]
    assert np.median(scores) > floor
    assert starts[0].n_iter == 0 and not starts[0].converged
    assert_allclose(starts[0].relative_error, error_of(problems[0].tensor, starts[0]))


def decibels_above_the_optimum(problem, start):
    optimum = parafac(problem.tensor, start.rank, init=problem.truth, n_iter_max=300, tol=1e-9)
    ours, best = (np.arccos(matched_cosines(each, problem.truth)) for each in (start, optimum))
    return 10 * np.log10(np.sum(ours**2) / np.sum(best**2))


def starter_for(tensor, rank, method="atds"):
    compression = Compression(*hosvd(tensor, max(tensor.shape)), 0.0, "")
    return Starter(compression, rank, METHODS[method], np.random.default_rng(0))


@pytest.mark.parametrize(
    ("shape", "rank", "cosines", "snr", "complex"),
    [
        ((14, 16, 15), 5, 0.9, 22, False),
        ((12, 10, 11), 8, None, 15, False),
        ((12, 4, 13), 10, None, 30, False),
        ((12, 11, 10), 6, 0.8, 18, True),
        ((7, 8, 6, 7), 4, 0.5, 15, False),
        ((5, 4, 5, 4, 5), 4, None, 10, True),
        ((22, 20, 24), 16, 0.6, 25, False),
        ((20, 21, 8), 14, None, 20, True),
    ],
)
def test_the_start_is_within_a_decibel_of_the_least_squares_fit(shape, rank, cosines, snr, complex):
    gaps = []
    for seed in range(5):
        problem = cp_problem(
            shape, rank, cosines=cosines, snr=snr, complex=complex, random_state=seed
        )
        start = ca.cp_init(problem.tensor, rank)
        assert not {"refine", "polish"} & {stage.name for stage in start.stages}
        gaps.append(decibels_above_the_optimum(problem, start))
    assert np.median(gaps) < 1


@pytest.mark.parametrize(
    ("shape", "cosines", "complex"),
    [((60, 60, 60), None, False), ((66, 64, 12), None, True), ((70, 70, 70), 0.7, False)],
)
def test_above_rank_fifty_it_is_within_two_decibels(shape, cosines, complex):
    problem = cp_problem(shape, 52, cosines=cosines, snr=28, complex=complex)
    start = ca.cp_init(problem.tensor, 52)
    assert start.method == "atds" and decibels_above_the_optimum(problem, start) < 2


@pytest.mark.parametrize("seed", range(24))
def test_an_exact_tensor_is_found_at_any_rank_from_few_slices_or_many(seed):
    rng = np.random.default_rng(seed)
    rank, depth = int(rng.integers(9, 36)), int(rng.choice([2, 3, 5, 12, 40]))
    shape = rng.permutation([rank + rng.integers(8), rank + rng.integers(8), depth])
    cosines = [0.5 * (seed % 3 == 0) or None if side >= rank else None for side in shape]
    problem = cp_problem(shape, rank, cosines=cosines, complex=bool(seed % 2), random_state=rng)
    start = ca.cp_init(problem.tensor, rank)
    assert start.method == "atds" and error_of(problem.tensor, start) < 1e-7


@pytest.mark.parametrize("rank", [6, 15])
def test_columns_that_repeat_in_one_mode_do_not_stop_the_start(rank):
    factors = cp_problem((20, 21, 22), rank).truth.factors
    factors[0][:, 1] = factors[0][:, 0]
    tensor = tl.cp_to_tensor((None, factors))
    assert error_of(tensor, ca.cp_init(tensor, rank)) < 1e-7


@pytest.mark.parametrize(
    ("method", "effort", "rank", "whitening", "solving"),
    [
        ("atds", THOROUGH, 4, "no pivot", "then PCD, on 4 slices, with dense null vectors"),
        ("atds", THOROUGH, 14, "no pivot", "on 14 slices, with rank-1 null vectors from 8 generic"),
        ("atds", QUICK, 14, "no pivot", ", then their common eigenvectors, on 12 slices"),
        ("jdtm", THOROUGH, 4, "pivot condition", "sweeps, on 4 matrices"),
    ],
)
def test_the_stages_say_which_form_ran(method, effort, rank, whitening, solving):
    starter = starter_for(cp_problem((18, 18, 18), rank, snr=30).tensor, rank, method)
    whitened, solved, _ = starter.algebraic(starter.ways[0], effort).stages
    assert whitening in whitened.choice and solving in solved.choice


def test_one_start_is_enough_in_white_noise_but_not_on_measured_data():
    white = [cp_problem((20, 22, 24), 4, snr=20, random_state=seed).tensor for seed in range(9)]
    choices = [ca.cp_init(tensor, 4).stages[-1].choice for tensor in white]
    assert sum("leaves only noise" in choice for choice in choices) >= 6
    measured = ca.cp_init(tl.datasets.load_covid19_serology().tensor, 3)
    assert measured.stages[-1].choice.startswith("best of")


def test_one_matrix_is_not_plural():
    starter = starter_for(cp_problem((8, 8, 1), 2, snr=30).tensor, 2)
    assert starter.algebraic(starter.ways[0], THOROUGH).stages[1].choice.endswith("on 1 matrix")


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("shape", [(8, 7, 6), (5, 4, 3, 6)])
def test_one_component_is_exact_without_a_diagonalization(shape, complex):
    starter = starter_for(cp_problem(shape, 1, complex=complex).tensor, 1)
    start = starter.algebraic(starter.ways[0], THOROUGH)
    assert_allclose(tl.cp_to_tensor((None, start.factors)), starter.compression.core, atol=1e-12)
    assert "diagonal already" in start.stages[0].choice


def test_scaling_the_rows_brings_the_diagonalizer_nearer_to_unitary():
    problem = cp_problem((6, 6, 6), 6, cosines=(0, 0.99, 0))
    core, bases = hosvd(problem.tensor, 6)
    a = bases[1].T @ problem.truth.factors[1]
    matrices = whiten(core, np.random.default_rng(0)).matrices
    vectors = np.linalg.eig(matrices.sum(axis=0)).eigenvectors
    assert_allclose(np.linalg.cond(vectors), np.linalg.cond(a) ** 0.5, rtol=1e-6)


@pytest.mark.parametrize("complex", [False, True])
def test_the_corner_is_tensorlys_tucker_approximation(complex):
    tensor = cp_problem((14, 13, 12), 3, snr=-4, complex=complex).tensor
    core = hosvd(tensor, 14)[0]
    plain, turned = (leading_corner(core, [3, 3, 3], sweeps) for sweeps in (0, 20))
    best = np.linalg.norm(tucker(tensor, [3, 3, 3], tol=1e-10).core)
    assert np.linalg.norm(plain.values) < 0.995 * best
    assert_allclose(np.linalg.norm(turned.values), best, rtol=2e-4)
    projected = tl.tenalg.multi_mode_dot(core, [basis.conj().T for basis in turned.bases])
    assert_allclose(turned.values, projected, atol=1e-13)


@pytest.mark.parametrize("seed", range(40))
def test_awkward_tensors_get_finite_starts_with_their_true_error(seed):
    rng = np.random.default_rng(seed)
    shape, rank = rng.integers(1, 7, size=rng.integers(3, 5)), int(rng.integers(1, 9))
    tensor = [
        rng.standard_normal(shape),
        (rng.random(shape) < 0.2) * 1.0,
        rng.poisson(1, shape) * np.logspace(0, -8, shape[-1]),
        rng.standard_normal(shape) + 1j * rng.integers(2, size=shape),
    ][seed % 4]
    tensor.flat[0] = 1
    starter = starter_for(tensor, rank)
    for start in (starter.algebraic(starter.ways[0], THOROUGH), starter.best()[0]):
        error = error_of(tensor, (None, starter.compression.expand(start.factors)))
        assert_allclose(starter.relative_error(start.squared_error), error, atol=1e-6)


def test_a_high_rank_runs_real_cadzow_steps():
    problem = cp_problem((40, 40, 40), 34, cosines=0.5, snr=40)
    model = ca.cpd(problem.tensor, 34)
    assert ca.factor_match_score(model, problem.truth) > 0.999
    assert "Cadzow step" in model.stages[3].choice and " 0 " not in model.stages[3].choice


def test_a_fallback_is_not_passed_off_as_atds():
    antisymmetric = np.cross(np.eye(3)[:, None], np.eye(3))  # Every mix of its slices is singular.
    start = ca.cp_init(antisymmetric, 3, method="eig")
    assert start.method == "random"
    assert any("fallback" in stage.choice for stage in start.stages)


@pytest.mark.parametrize(("shape", "rank"), [((5, 5, 5), 6), ((3, 3, 20), 5)])
def test_a_rank_beyond_the_algebraic_start(shape, rank):
    model = ca.cpd(cp_problem(shape, rank).tensor, rank)
    assert model.relative_error < 1e-12
    assert "random" in model.method


def test_every_slice_singular():
    tensor = np.zeros((4, 4, 4))
    np.fill_diagonal(tensor, [4, 3, 2, 1])
    assert_allclose(ca.cp_init(tensor, 4).weights, [4, 3, 2, 1])
