"""What the algebraic start promises."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds.experiments import cp_problem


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
