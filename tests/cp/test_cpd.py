"""What `cpd` and `cp_init` promise for ordinary tensors."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
import tensorly as tl
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import parafac

import cpd_atds as ca
from cpd_atds.cp.start._start import Starter
from cpd_atds.experiments import cp_problem


def error_of(tensor, model):
    return np.linalg.norm(tensor - tl.cp_to_tensor(model)) / np.linalg.norm(tensor)


def als_from_truth(problem):
    rank = problem.truth.rank
    return error_of(problem.tensor, parafac(problem.tensor, rank, init=problem.truth, tol=1e-10))


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        *((shape, 6) for shape in itertools.permutations((2, 9, 8))),
        ((5, 6, 7), 1),
        ((40, 35, 30), 12),
        ((90, 80, 80), 4),
        ((5, 6, 7, 4), 5),
        ((3, 3, 3, 3, 3), 6),
        ((3,) * 7, 4),
    ],
)
def test_exact_tensors_come_back_to_rounding_error(shape, rank, complex):
    problem = cp_problem(shape, rank, complex=complex)
    start, model = ca.cp_init(problem.tensor, rank), ca.cpd(problem.tensor, rank)
    assert error_of(problem.tensor, start) < 1e-9 and start.relative_error < 1e-9
    assert error_of(problem.tensor, model) < 1e-13 and model.relative_error < 1e-13
    assert ca.factor_match_score(model, problem.truth) > 1 - 1e-12
    assert model.converged and model.method == "atds"
    assert all(np.iscomplexobj(factor) == complex for factor in model.factors)


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_end_where_als_ends_from_the_truth(seed):
    rng = np.random.default_rng(seed)
    rank = rng.integers(2, 9)
    problem = cp_problem(
        rng.integers(rank, 41, size=3),
        rank,
        cosines=rng.choice([0, 0.5, 0.9], size=3),
        snr=rng.uniform(30, 60),
        complex=seed % 5 == 0,
        random_state=rng,
    )
    model = ca.cpd(problem.tensor, rank)
    assert model.relative_error <= als_from_truth(problem) * (1 + 1e-6)
    assert_allclose(model.relative_error, error_of(problem.tensor, model), rtol=1e-7)


@pytest.mark.parametrize("method", ["atds", "shrt", "jdtm", "eig"])
def test_each_method_runs_and_is_recorded(method):
    problem = cp_problem((40, 30, 30), 4, cosines=0.5, snr=40)
    model = ca.cpd(problem.tensor, 4, method=method)
    names = [stage.name for stage in model.stages]
    assert names == ["check", "compress", "whiten", "jevd", "recover", "refine", "polish"]
    assert model.method == method and model.stages[3].choice.startswith(method)
    assert_allclose(model.relative_error, als_from_truth(problem), rtol=1e-6)


def test_a_failed_cheap_start_is_noticed(monkeypatch):
    problem = cp_problem((12, 12, 12), 3, cosines=0, snr=40)
    algebraic, calls = Starter.algebraic, itertools.count()

    def lose_a_component_once(*arguments):
        start = algebraic(*arguments)
        factors = [factor * [1, 1, 0] for factor in start.factors]
        return start if next(calls) else replace(start, factors=factors)

    monkeypatch.setattr(Starter, "algebraic", lose_a_component_once)
    model = ca.cpd(problem.tensor, 3)
    assert "discarded" in [stage.name for stage in model.stages] and model.method == "atds"
    assert_allclose(model.relative_error, als_from_truth(problem), rtol=1e-6)


@pytest.mark.parametrize("complex", [False, True])
def test_standard_form(complex):
    weights, factors = ca.cpd(cp_problem((7, 8, 9), 4, snr=20, complex=complex).tensor, 4)
    assert np.isrealobj(weights) and (np.diff(weights) <= 0).all() and weights[-1] > 0
    for factor in factors:
        assert_allclose(np.linalg.norm(factor, axis=0), 1)
    for factor in factors[1:]:
        assert_allclose(factor[np.abs(factor).argmax(axis=0), range(4)], np.abs(factor).max(axis=0))


def test_the_model_goes_into_tensorly():
    tensor = cp_problem((7, 8, 9), 3, snr=20).tensor
    start = ca.cp_init(tensor, 3)
    assert_allclose(tl.cp_to_tensor(start), start.to_tensor(), atol=1e-14)
    assert error_of(tensor, parafac(tensor, 3, init=start)) < start.relative_error
    assert pickle.loads(pickle.dumps(start)).stages == start.stages


def test_the_same_call_gives_the_same_result_and_leaves_no_trace(capsys):
    tensor = np.random.default_rng(0).standard_normal((6, 7, 8))
    kept, threads = tensor.copy(), threadpoolctl.threadpool_info()
    first, second = ca.cpd(tensor, 2), ca.cpd(tensor, 2)
    for a, b in zip(first.factors, second.factors, strict=True):
        assert_array_equal(a, b)
    assert_array_equal(tensor, kept)
    assert threadpoolctl.threadpool_info() == threads
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e-30, 1e150, 1e300])
@pytest.mark.parametrize("gap", [1, np.nan])
def test_scaling_the_input_only_scales_the_answer(scale, gap):
    tensor = cp_problem((6, 7, 8), 3, snr=30).tensor
    tensor[0, 0, 0] *= gap
    plain, scaled = ca.cpd(tensor, 3), ca.cpd(tensor * scale, 3)
    assert_allclose(scaled.weights / scale, plain.weights, rtol=1e-5)
    assert_allclose(scaled.relative_error, plain.relative_error, rtol=1e-7)


def test_the_iteration_limit_warns():
    tensor = np.random.default_rng(0).standard_normal((10, 10, 10))
    with pytest.warns(ca.ConvergenceWarning, match="raise max_iter") as caught:
        assert not ca.cpd(tensor, 3, max_iter=1).converged
    assert caught[0].filename == __file__
