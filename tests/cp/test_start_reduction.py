"""A rank above two sides of the tensor."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cpd_atds as ca
from cpd_atds.cp.start import _arrange
from cpd_atds.cp.start._reduce import minors_gram, square_slices
from cpd_atds.experiments import cp_problem


def choices(model):
    return {stage.name: stage.choice for stage in model.stages}


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("shape", [(5, 3, 4), (5, 4, 3)])
def test_the_gram_matrix_is_that_of_the_literal_minors(shape, complex):
    basis = square_slices(cp_problem(shape, 9, complex=complex).tensor)[1]
    minors = np.einsum("rij,skl->rsijkl", basis, basis) - np.einsum("ril,skj->rsijkl", basis, basis)
    minors = (minors + minors.swapaxes(0, 1))[np.triu_indices(5)].reshape(15, -1)
    assert_allclose(minors_gram(basis), minors.conj() @ minors.T / 4, atol=1e-13)


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        *((shape, 9) for shape in sorted(set(itertools.permutations((4, 4, 9))))),
        ((3, 3, 20), 4),
        ((3, 10, 30), 12),
        ((6, 6, 30), 20),
        ((3, 3, 3, 40), 12),
    ],
)
def test_exact_tensors_within_the_bound_are_solved_by_the_start(shape, rank, complex):
    problem = cp_problem(shape, rank, complex=complex)
    for model in (ca.cp_init(problem.tensor, rank), ca.cpd(problem.tensor, rank)):
        assert model.method == "atds" and "reduce" in choices(model)
        assert model.relative_error < 1e-9
        assert ca.factor_match_score(model, problem.truth) > 1 - 1e-9


@pytest.mark.parametrize("method", ["atds", "shrt", "jdtm", "eig"])
def test_every_method_gets_the_reduction_and_it_bears_noise(method):
    problem = cp_problem((5, 5, 30), 8, snr=50)
    start = ca.cp_init(problem.tensor, 8, method=method)
    assert start.method == method and ca.factor_match_score(start, problem.truth) > 0.999


def test_a_rank_above_the_true_one_is_reduced_at_the_true_one():
    start = ca.cp_init(cp_problem((4, 4, 30), 6).tensor, 12)
    assert start.method == "atds"
    assert_allclose(start.weights, [1] * 6 + [0] * 6, atol=1e-9)


@pytest.mark.parametrize(
    ("shape", "rank", "reason"),
    [((4, 4, 30), 10, "past the reduction's bound"), ((5, 5, 5), 6, "too few independent slices")],
)
def test_beyond_the_reduction_the_model_says_that_it_was_completed(shape, rank, reason):
    start = ca.cp_init(cp_problem(shape, rank).tensor, rank)
    assert start.method == "atds+random" and reason in choices(start)["complete"]


def test_the_limit_on_memory_is_kept_and_named(monkeypatch):
    monkeypatch.setattr(_arrange, "MAX_REDUCED_RANK", 8)
    start = ca.cp_init(cp_problem((4, 4, 9), 9).tensor, 9)
    assert start.method == "atds+random" and "reduce" not in choices(start)
    assert "limited to rank 8" in choices(start)["complete"]
