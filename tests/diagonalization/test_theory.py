"""Theorem 1 and Propositions 1 to 3 of the paper, on seeded random tuples."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import khatri_rao

from cpd_atds.diagonalization import (
    cadzow,
    is_simultaneously_diagonalizable,
    jevd,
    pcd,
    project_diagonalized,
    project_low_rank,
    project_preimage,
    project_structured,
    xi,
)
from cpd_atds.experiments import jevd_problem

norm = np.linalg.norm


@pytest.fixture(params=range(8))
def draw(request):
    """Makes tuples of one random size, real for even seeds and complex for odd ones."""
    rng = np.random.default_rng(request.param)
    n, count = rng.integers(2, 6, size=2)

    def make(snr):
        odd = request.param % 2 == 1
        return jevd_problem(n, count, condition=4, snr=snr, complex=odd, random_state=rng)

    return make


def vec(matrix):
    return matrix.ravel(order="F")


def nullity(matrices):
    values = np.linalg.svd(xi(matrices), compute_uv=False)
    return int((values < 1e-10 * values[0]).sum())


def test_xi_lists_the_commutators(draw):
    x, y = draw(0).matrices, draw(0).matrices[0]
    assert_allclose(xi(x) @ vec(y), np.concatenate([vec(m @ y - y @ m) for m in x]), atol=1e-12)


def test_theorem_1a_a_tuple_commutes_exactly_when_xi_annihilates_it(draw):
    exact, noisy = draw(None).matrices, draw(20).matrices
    assert max(norm(xi(exact) @ vec(m)) for m in exact) < 1e-11
    assert max(norm(xi(noisy) @ vec(m)) for m in noisy) > 1e-3


def test_theorem_1b_the_null_space_holds_the_projectors(draw):
    problem = draw(None)
    s = problem.diagonalizer
    assert norm(xi(problem.matrices) @ khatri_rao(np.linalg.inv(s).T, s)) < 1e-11


def test_theorem_1c_the_nullity_is_n_exactly_when_the_diagonalizer_is_unique(draw):
    problem = draw(None)
    s, values = problem.diagonalizer, problem.eigenvalues.copy()
    assert nullity(problem.matrices) == len(s)
    if len(s) > 2:
        values[:, 1] = values[:, 0]
        assert nullity((s * values[:, None]) @ np.linalg.inv(s)) == len(s) + 2


def test_theorem_1d_low_rank_and_diagonalizability_agree(draw):
    for snr in (None, 40):
        x = draw(snr).matrices
        assert (nullity(x) == x.shape[1]) == is_simultaneously_diagonalizable(x) == (snr is None)


def test_theorem_1e_one_member_of_a_low_rank_tuple_diagonalizes_all(draw):
    y = next(y for y, distance in cadzow(draw(30).matrices) if distance < 1e-13)
    s = np.linalg.eig(y[0]).eigenvectors
    assert norm((np.linalg.inv(s) @ y @ s) * (1 - np.eye(len(s)))) < 1e-9 * norm(y)


def test_proposition_1(draw):
    x, y = draw(0).matrices, draw(0).matrices
    n = x.shape[1]
    z = project_preimage(x, xi(y))
    shifts = np.trace(x - y, axis1=1, axis2=2) / n
    assert_allclose(z, y + shifts[:, None, None] * np.eye(n), atol=1e-12)
    assert_allclose(xi(z), xi(y), atol=1e-12)
    assert_allclose(norm(x - z) ** 2, norm(xi(x) - xi(y)) ** 2 / (2 * n))


@pytest.mark.parametrize("accelerate", [False, True])
def test_proposition_2_the_distance_never_rises(draw, accelerate):
    x = draw(10).matrices
    iterates, reported = zip(*islice(cadzow(x, accelerate=accelerate), 12), strict=True)
    literal = np.array([norm(xi(y) - project_low_rank(xi(y))) for y in iterates]) / norm(xi(x))
    assert_allclose(reported, literal, atol=1e-12)
    assert (np.diff(literal) <= 1e-13).all()


def test_proposition_3_an_exact_tuple_is_left_alone_and_diagonalized(draw):
    x = draw(None).matrices
    out = jevd(x)
    assert (out.n_iter, out.finish) == (0, "dodo")
    assert_allclose(out.approximation, x, atol=1e-11)


def test_plain_iterates_are_the_literal_svd_steps(draw):
    x = draw(10).matrices
    stacked = xi(x)
    for iterate, _ in islice(cadzow(x, accelerate=False), 6):
        assert_allclose(iterate, project_preimage(x, stacked), atol=1e-10)
        stacked = project_structured(project_low_rank(stacked))


@pytest.mark.parametrize("count", [3, 12])
def test_jevd_without_acceleration_is_algorithm_2(count):
    x = jevd_problem(3, count, condition=3, snr=20).matrices
    stacked = xi(x)
    for _ in range(4):
        stacked = project_structured(project_low_rank(stacked))
    expected = project_diagonalized(x, pcd(project_preimage(x, stacked), x))
    out = jevd(x, accelerate=False, callback=lambda now: now.n_iter == 4)
    assert_allclose(out.approximation, expected, atol=1e-9)


def test_the_structured_projection_is_least_squares():
    stacked = np.random.default_rng(0).standard_normal((9, 9, 2)) @ [1, 1j]
    basis = np.column_stack([xi([unit]).ravel() for unit in np.eye(9).reshape(9, 3, 3)])
    expected = basis @ np.linalg.lstsq(basis, stacked.ravel())[0]
    assert_allclose(project_structured(stacked).ravel(), expected, atol=1e-12)


def test_the_projection_onto_diagonalized_tuples_is_least_squares(draw):
    x, s = draw(0).matrices, draw(0).diagonalizer
    basis = khatri_rao(np.linalg.inv(s).T, s)
    for matrix, projected in zip(x, project_diagonalized(x, s), strict=True):
        assert_allclose(vec(projected), basis @ np.linalg.lstsq(basis, vec(matrix))[0], atol=1e-11)


def test_pcd_picks_the_member_that_fits_best(draw):
    x, target = draw(20).matrices, draw(20).matrices
    misfits = [norm(target - project_diagonalized(target, np.linalg.eig(m)[1])) for m in x]
    assert_allclose(norm(target - project_diagonalized(target, pcd(x, target))), min(misfits))
