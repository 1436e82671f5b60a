import warnings
from itertools import combinations, islice, permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import cpd_atds as ca
from cpd_atds.diagonalization import _atds, _jacobi, _nullspace, cadzow, xi
from cpd_atds.experiments import jevd_problem
from cpd_atds.experiments._paper import errors

METHODS = ["atds", "shrt", "jdtm", "eig", "jdte", "rjea"]


def median_error(draws, method, **options):
    problems = [jevd_problem(random_state=seed, **options) for seed in range(draws)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ca.ConvergenceWarning)
        return np.median([errors(p, ca.jevd(p.matrices, method=method))[1] for p in problems])


@pytest.mark.parametrize("n", [1, 2, 5, 6])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_an_exact_tuple(method, n):
    problem = jevd_problem(n, 7, condition=3, snr=None)
    problem.matrices.flags.writeable = False
    out = ca.jevd(problem.matrices, method=method)
    assert max(errors(problem, out)) < 1e-14
    assert out.converged and out.method == method and len(out.history) == out.n_iter + 1
    assert_allclose(np.linalg.norm(out.diagonalizer, axis=0), 1)


@pytest.mark.parametrize("scale", [1e-170, 1e150])
@pytest.mark.parametrize("method", METHODS)
def test_scaling_the_input_only_scales_the_answer(method, scale):
    matrices = jevd_problem(condition=3).matrices
    plain, scaled = (ca.jevd(matrices * each, method=method) for each in (1, scale))
    assert_allclose(scaled.approximation / scale, plain.approximation, atol=1e-6)


def test_atds_on_the_papers_problem():
    problems = [jevd_problem(random_state=seed) for seed in range(50)]
    found = np.array([errors(p, ca.jevd(p.matrices))[1] for p in problems])
    assert (found <= 1e-4).mean() >= 0.98
    assert np.median(found) < 1.5e-5


@pytest.mark.parametrize("n", [4, 10])
def test_a_plain_step_removes_one_nth_of_the_distance_only_for_a_unitary_diagonalizer(n):
    def share_removed(condition):
        steps = cadzow(jevd_problem(n, condition=condition).matrices, accelerate=False)
        (_, before), (_, after) = islice(steps, 50, 52)
        return 1 - after / before

    assert_allclose(share_removed(1), 1 / n, rtol=0.01)
    assert share_removed(50) < 0.3 / n


def test_acceleration_saves_steps_and_costs_no_accuracy():
    problem = jevd_problem()
    fast, plain = (
        ca.jevd(problem.matrices, accelerate=each, refine=False) for each in (True, False)
    )
    assert 10 * fast.n_iter < plain.n_iter
    assert errors(problem, fast)[1] < 1.5 * errors(problem, plain)[1]


@pytest.mark.parametrize(
    ("method", "condition", "expected"),
    [("shrt", 50, 1e-2), ("jdtm", 50, 1.3e-3), ("shrt", 5, 3e-6), ("jdtm", 5, 8e-7)],
)
def test_the_baselines_have_their_known_accuracy(method, condition, expected):
    assert expected / 2.5 < median_error(25, method, condition=condition) < 2.5 * expected


@pytest.mark.parametrize("n", [4, 9])
def test_complex_noisy_tuples(n):
    assert median_error(3, "atds", n=n, condition=5, complex=True) < 1e-6


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("solver", [_nullspace._by_cholesky, _nullspace._by_conjugate_gradients])
def test_iterative_solvers_find_the_lowest_singular_vectors_of_xi(solver, complex):
    n = 7
    x = jevd_problem(n, 4, condition=5, snr=35, complex=complex).matrices
    x -= np.trace(x, axis1=1, axis2=2)[:, None, None] * np.eye(n) / n
    lowest = np.linalg.svd(xi(x))[2][-n:].conj().reshape(n, n, n).mT.reshape(n, -1).T
    found = solver(x, None, 1e-12)
    assert_allclose(found @ found.conj().T, lowest @ lowest.conj().T, atol=1e-5)


def test_a_jdtm_sweep_equals_the_pair_updates_one_by_one():
    x = jevd_problem(6, 4, condition=5).matrices
    now, s = x, np.eye(6)
    pairs = [pair for p, q in _jacobi._rounds(6) for pair in zip(p, q, strict=True)]
    assert sorted(pairs) == [(i, j) for i in range(6) for j in range(i + 1, 6)]
    for i, j in pairs:
        for shear in (False, True):
            d = now[:, i, i] - now[:, j, j]
            total, a = now[:, i, j] + now[:, j, i], now[:, i, j] - now[:, j, i]
            if shear:
                t = np.arctanh(-2 * d @ a / (d @ d + a @ a)) / 4
                block = [[np.cosh(t), np.sinh(t)], [np.sinh(t), np.cosh(t)]]
            else:
                t = np.arctan2(2 * d @ total, d @ d - total @ total) / 4
                block = [[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]]
            m = np.eye(6)
            m[np.ix_([i, j], [i, j])] = block
            now, s = np.linalg.solve(m, now @ m), s @ m
    out = ca.jevd(x, method="jdtm", callback=lambda result: result.n_iter == 1)
    assert_allclose(out.diagonalizer, s / np.linalg.norm(s, axis=0), atol=1e-12)


@pytest.mark.parametrize("method", ["shrt", "jdtm"])
def test_the_strong_baselines_solve_example_1(method):
    a = np.array([[1.0, 2], [8, 1]])
    out = ca.jevd([a, 3 * np.eye(2) + 2 * a], method=method)
    assert_allclose(np.sort(out.eigenvalues), [[-3, 5], [-3, 13]], atol=1e-9)


def test_the_iteration_limit_warns():
    with pytest.warns(ca.ConvergenceWarning, match="after 3 Cadzow steps.*raise max_iter"):
        assert not ca.jevd(jevd_problem().matrices, max_iter=3).converged


def test_a_cycle_of_shrt_ends_early_and_warns():
    with pytest.warns(ca.ConvergenceWarning, match="cycles|far from") as caught:
        assert ca.jevd(jevd_problem(snr=0).matrices, method="shrt").n_iter < 500
    assert "cycles" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("matrices", "options", "error", "message"),
    [
        (np.eye(3), {}, ValueError, r"matrices must have shape \(K, n, n\)"),
        (np.ones((2, 3, 4)), {}, ValueError, "stack square"),
        (np.ones((0, 3, 3)), {}, ValueError, "empty"),
        (np.ones((1, 201, 201)), {}, ValueError, "limit of 200"),
        ([[["a"]]], {}, TypeError, "must hold numbers"),
        ([[[np.nan]]], {}, ValueError, "NaN or infinity"),
        ([[[1]]], {"method": "qr"}, ValueError, "atds, shrt, jdtm, eig"),
        ([[[1j]]], {"method": "jdtm"}, ValueError, "'jdtm' takes real input only"),
        ([[[1]]], {"tol": -1}, ValueError, "tol"),
        ([[[1]]], {"callback": 3}, TypeError, "callback"),
    ],
)
def test_bad_input(matrices, options, error, message):
    with pytest.raises(error, match=message):
        ca.jevd(matrices, **options)


@pytest.mark.parametrize("spectrum", ["real", "complex input", "complex pairs"])
def test_a_large_tuple_is_solved_as_the_dense_iteration_solves_it(spectrum, monkeypatch):
    rng, n = np.random.default_rng(0), 14
    basis = np.eye(n) + 0.15 * rng.standard_normal((n, n))
    blocks = rng.standard_normal((6, n, 1)) * np.eye(n)
    if spectrum == "complex input":
        basis = basis + 0.15j * rng.standard_normal((n, n))
    if spectrum == "complex pairs":
        blocks[:, 1, 1], blocks[:, 0, 1] = blocks[:, 0, 0], rng.standard_normal(6)
        blocks[:, 1, 0] = -blocks[:, 0, 1]
    exact = basis @ blocks @ np.linalg.inv(basis)
    noisy = exact + 1e-3 * rng.standard_normal(exact.shape)
    dense = ca.jevd(noisy, refine=False)
    monkeypatch.setattr(_atds, "LARGE_SIDE", 0)
    large = ca.jevd(noisy, refine=False)
    assert (dense.finish, large.finish) == ("pcd", "eigenvectors")
    assert ca.jevd(noisy).residual <= min(dense.residual, large.residual) * (1 + 1e-9)
    assert large.converged and 0.5 < large.history[0] / dense.history[0] < 2
    assert_allclose(large.residual, dense.residual, rtol=0.01)
    ours, theirs = (np.linalg.norm(each.approximation - exact) for each in (large, dense))
    assert ours < 1.05 * theirs < 0.7 * np.linalg.norm(noisy - exact)


def test_atds_on_matrices_of_side_sixty():
    problem = jevd_problem(60, 8, condition=10, snr=50)
    out = ca.jevd(problem.matrices)
    assert out.converged and errors(problem, out)[1] < 1e-4


def published_jdtm(x, sweeps):
    """As Luciani and Albera do it: pair by pair, with the angles from 2 × 2 eigenproblems."""
    x, n = x.copy(), x.shape[1]
    for _, (i, j) in product(range(sweeps), combinations(range(n), 2)):
        for sign in (1, -1):
            c = np.array([x[:, i, i] - x[:, j, j], x[:, i, j] + sign * x[:, j, i]])
            values, vectors = np.linalg.eig(np.diag([sign, 1]) @ c @ c.T)
            v = vectors[:, values.argmax()]
            if sign == 1:
                t = np.arctan(v[1] / v[0]) / 2
                block = np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]])
            else:
                t = np.arctanh(v[0] / v[1]) / 2
                block = np.array([[np.cosh(t), np.sinh(t)], [np.sinh(t), np.cosh(t)]])
            x[:, :, [i, j]] = x[:, :, [i, j]] @ block
            x[:, [i, j]] = np.linalg.solve(block, x[:, [i, j]])
    return x


def test_jdtm_has_the_published_angles_and_their_limit():
    x = jevd_problem(2, 5, condition=5, snr=20).matrices
    s = ca.jevd(x, method="jdtm", callback=lambda result: result.n_iter == 1).diagonalizer
    ours, theirs = np.linalg.solve(s, x @ s), published_jdtm(x, 1)
    assert_allclose(ours * ours.mT, theirs * theirs.mT)
    x = jevd_problem(34, 2, condition=100, snr=None).matrices
    assert np.linalg.norm(published_jdtm(x, 12) * (1 - np.eye(34))) > 1
    with pytest.warns(ca.ConvergenceWarning, match="diverges, so try atds"):
        assert not ca.jevd(x, method="jdtm").converged


@pytest.mark.parametrize("complex", [False, True])
def test_a_jdte_sweep_is_the_first_order_update_with_the_best_weight(complex):
    x, seen = jevd_problem(4, 5, condition=3, snr=30, complex=complex).matrices, []
    ca.jevd(x, method="jdte", callback=lambda out: seen.append(out.diagonalizer) or len(seen) == 2)
    assert_allclose(seen[0], ca.jevd(x, method="rjea").diagonalizer)
    now, z = np.linalg.solve(seen[0], x @ seen[0]), np.zeros((4, 4), x.dtype)
    for i, j in permutations(range(4), 2):
        z[i, j] = np.linalg.lstsq((now[:, j, j] - now[:, i, i])[:, None], now[:, i, j])[0][0]
    weight = minimize_scalar(
        lambda w: np.linalg.norm((now + w * (now @ z - z @ now)) * (1 - np.eye(4))), bounds=(-1, 1)
    ).x
    s = seen[0] @ (np.eye(4) + weight * z)
    assert_allclose(seen[1], s / np.linalg.norm(s, axis=0), atol=1e-5)


@pytest.mark.parametrize("method", ["jdte", "rjea", "atds"])
def test_a_real_tuple_keeps_its_complex_pair_and_its_real_columns(method):
    rng = np.random.default_rng(0)
    basis, blocks = rng.normal(size=(4, 4)) + 2 * np.eye(4), rng.normal(size=(5, 4, 1)) * np.eye(4)
    blocks[:, 1, 1], blocks[:, 0, 1] = blocks[:, 0, 0], rng.normal(size=5)
    blocks[:, 1, 0] = -blocks[:, 0, 1]
    x = basis @ blocks @ np.linalg.inv(basis) + 1e-6 * rng.normal(size=blocks.shape)
    out = ca.jevd(x, method=method)
    assert out.residual < 1e-4 and (np.abs(out.eigenvalues.imag).max(axis=0) > 1e-9).sum() == 2
