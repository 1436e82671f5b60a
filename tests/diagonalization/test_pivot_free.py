"""Ξ₂ and its step against their literal forms, and what the steps add up to."""

from itertools import islice

import numpy as np
import pytest
import scipy.linalg
import tensorly as tl
from numpy.testing import assert_allclose
from tensorly.decomposition import parafac

from cpd_atds.diagonalization import xi
from cpd_atds.diagonalization._generic import first_factors, generic_null_vectors
from cpd_atds.diagonalization._pivot_free import (
    Effort,
    atds_without_pivot,
    balance,
    denoising_steps,
)
from cpd_atds.diagonalization._rank_one import RankOneNullSpace, Residuals
from cpd_atds.diagonalization._xi2 import DenseNullSpace, Xi2
from cpd_atds.experiments import cp_problem

both_fields = pytest.mark.parametrize("complex", [False, True])


def stacked(slices):
    """Between the orders (slice, row, column) and (row, slice, column)."""
    return slices.swapaxes(0, 1).copy()


def literal(slices):
    """The blocks of Ξ₂ that act on vec V and on vec W, with vec stacking rows."""
    identity = np.eye(slices.shape[1])
    on_v = np.vstack([np.kron(s, identity) for s in slices])
    return on_v, np.vstack([-np.kron(identity, s.T) for s in slices])


def literal_null_vectors(slices):
    """The n pairs with the least ‖Ξ₂(V, W)‖ / ‖S V‖, by a dense generalized eigenproblem."""
    n = slices.shape[1]
    on_v, on_w = literal(slices)
    best_w = -np.linalg.pinv(on_w) @ on_v
    rest = on_v + on_w @ best_w
    v = scipy.linalg.eigh(rest.conj().T @ rest, on_v.conj().T @ on_v)[1][:, :n]
    return v.T.reshape(n, n, n), (best_w @ v).T.reshape(n, n, n)


def squared_residual(slices, v, w):
    on_v, on_w = literal(slices)
    return np.linalg.norm(on_v @ v.reshape(len(v), -1).T + on_w @ w.reshape(len(w), -1).T) ** 2


@both_fields
@pytest.mark.parametrize(("count", "n"), [(2, 3), (5, 4), (3, 7)])
def test_exact_slices_have_nullity_n_and_a_diagonalizes_every_w(count, n, complex):
    problem = cp_problem((count, n, n), n, complex=complex)
    slices, a = problem.tensor, problem.truth.factors[1]
    assert np.linalg.matrix_rank(np.hstack(literal(slices))) == 2 * n * n - n
    operator = Xi2(stacked(slices))
    v = operator.null_vectors(None)
    w = operator.gradient(v)[2]
    assert squared_residual(slices, v, w) < 1e-18
    diagonals = np.linalg.solve(a, w @ a)
    assert_allclose(diagonals * (1 - np.eye(n)), 0, atol=1e-7)
    assert np.linalg.matrix_rank(np.einsum("jii->ji", diagonals)) == n


def test_with_v_equal_to_w_it_is_the_papers_operator():
    slices, v = np.split(np.random.default_rng(0).standard_normal((4, 3, 3)), [3])
    ours = sum(literal(slices)) @ v.ravel()
    assert_allclose(ours.reshape(3, 3, 3), (xi(slices) @ v[0].T.ravel()).reshape(3, 3, 3).mT)


@both_fields
@pytest.mark.parametrize("n", [3, 7])
def test_the_null_vectors_are_the_literal_ones(n, complex):
    slices = cp_problem((n, n, n), n, cosines=0.3, snr=40, complex=complex).tensor
    operator = Xi2(stacked(slices))
    expected = literal_null_vectors(slices)[0].reshape(n, -1)
    cold = operator.null_vectors(None)
    for v in (cold, operator.null_vectors(cold)):
        flat = v.reshape(n, -1)
        assert_allclose(flat.T @ flat.conj(), expected.T @ expected.conj(), atol=1e-4)


@both_fields
def test_the_first_step_is_the_literal_gradient_step_in_the_data(complex):
    slices = cp_problem((3, 4, 4), 4, cosines=(None, 0.8, 0.5), snr=30, complex=complex).tensor
    left, right = balance(stacked(slices), 0.5)
    v, w = literal_null_vectors(left @ slices @ right)

    def cost(data):
        return squared_residual(left @ data @ right, v, w)

    # The cost is quadratic, so central differences are exact.
    gradient = np.zeros_like(slices)
    for unit in np.eye(slices.size).reshape(-1, *slices.shape):
        for each in (unit, 1j * unit)[: 1 + complex]:
            gradient += each * (cost(slices + each) - cost(slices - each)) / 4
    length = cost(slices) / np.linalg.norm(gradient) ** 2
    first, second = islice(denoising_steps(stacked(slices), left, right, DenseNullSpace()), 2)
    assert_allclose(first[1], (cost(slices) / 4) ** 0.5)
    assert_allclose(stacked(second[0]) - slices, -length * gradient, atol=1e-9)


@both_fields
def test_full_balance_whitens_both_sides(complex):
    slices = cp_problem((6, 5, 5), 5, cosines=(0, 0.95, 0.95), complex=complex).tensor
    left, right = balance(stacked(slices), 1)
    for stack, low, high in [(slices, 50, np.inf), (left @ slices @ right, 1, 1.5)]:
        for gram in (stack @ stack.conj().mT, stack.conj().mT @ stack):
            assert low <= np.linalg.cond(gram.sum(axis=0)) <= high


@both_fields
@pytest.mark.parametrize("dense_side", [4, 0])
@pytest.mark.parametrize("seed", range(3))
def test_the_denoised_slices_are_the_least_squares_fit(seed, dense_side, complex):
    problem = cp_problem((4, 4, 4), 4, cosines=0.6, snr=50, complex=complex, random_state=seed)
    fit = tl.cp_to_tensor(parafac(problem.tensor, 4, init=problem.truth, n_iter_max=500, tol=0))
    effort = Effort(30, dense_side=dense_side)
    solution, denoised, _ = atds_without_pivot(problem.tensor, effort, np.random.default_rng(0))
    assert solution.converged and len(solution.history) == solution.n_iter + 1
    assert np.linalg.norm(denoised - fit) < 0.07 * np.linalg.norm(problem.tensor - fit)


def test_the_limit_on_the_steps_is_kept_and_recorded():
    noise = np.random.default_rng(0).standard_normal((6, 6, 6))
    solution = atds_without_pivot(noise, Effort(3), np.random.default_rng(0))[0]
    assert solution.n_iter == 3 and not solution.converged


def rank_one_cost(slices, a, b, lengths=None):
    """‖E‖² of the pairs V_j = y_j b_jᵀ and W_j = a_j x_jᵀ, each divided by its ‖d_j‖."""
    x, y = np.linalg.inv(a), np.linalg.inv(b.T)
    if lengths is None:
        lengths = np.linalg.norm(np.einsum("kii->ki", x @ slices @ y), axis=0)
    v, w = np.einsum("ij,kj->jik", y / lengths, b), np.einsum("ij,jk->jik", a / lengths, x)
    return squared_residual(slices, v, w), lengths


@both_fields
@pytest.mark.parametrize("seed", range(3))
def test_the_rank_one_form_is_the_literal_residual(seed, complex):
    problem = cp_problem((6, 5, 5), 5, cosines=0.5, snr=15, complex=complex, random_state=seed)
    slices, (_, a, b) = problem.tensor, problem.truth.factors
    inner = np.linalg.inv(a) @ slices @ np.linalg.inv(b.T)
    off = stacked(inner * (1 - np.eye(5)))
    slope = Residuals(stacked(inner), a, b).slope(off)
    assert_allclose(np.vdot(off, slope), rank_one_cost(slices, a, b)[0])


@both_fields
def test_the_rank_one_null_space_settles_where_the_literal_residual_is_least(complex):
    problem = cp_problem((6, 5, 5), 5, cosines=0.4, snr=50, complex=complex)
    slices, truth = problem.tensor, problem.truth.factors[1:]
    rng = np.random.default_rng(0)
    space = RankOneNullSpace.of(*(f + 0.02 * rng.standard_normal(f.shape) for f in truth))
    space = space.settled(stacked(slices))
    cost = rank_one_cost(slices, *space)[0]
    assert_allclose(space.fitted(stacked(slices))[2], cost, rtol=0.01)
    assert cost < 0.9 * rank_one_cost(slices, *truth)[0]
    for _ in range(20):
        nudged = (f + 1e-3 * rng.standard_normal(f.shape) for f in space)
        assert cost < rank_one_cost(slices, *RankOneNullSpace.of(*nudged))[0]


@both_fields
@pytest.mark.parametrize(("count", "n"), [(8, 8), (4, 14), (20, 13)])
def test_a_few_generic_null_vectors_determine_the_factors(count, n, complex):
    problem = cp_problem((count, n, n), n, cosines=(None, 0.3, 0.3), complex=complex)
    stack, rng = stacked(problem.tensor), np.random.default_rng(0)
    b = problem.truth.factors[2]
    inner = b.T @ generic_null_vectors(stack, 4, rng, 1e-9) @ np.linalg.inv(b.T)
    assert np.linalg.norm(inner * (1 - np.eye(n))) < 1e-3 * np.linalg.norm(inner)
    # They are independent of one another, and of the identity.
    values = np.vstack([np.einsum("jii->ji", inner), np.ones(n)])
    assert np.linalg.cond(values / np.linalg.norm(values, axis=1, keepdims=True)) < 1e3
    for found, true in zip(first_factors(stack, 4, rng), problem.truth.factors[1:], strict=True):
        cosines = np.abs(true.conj().T @ found) / np.linalg.norm(found, axis=0)
        assert cosines.max(axis=1).min() > 0.99
