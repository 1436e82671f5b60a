"""The structured gradient and equations against an explicit Jacobian."""

import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_allclose

from cpd_atds.cp.solve import _normal_equations
from cpd_atds.cp.solve._objective import Objective
from cpd_atds.experiments import cp_problem
from cpd_atds.sources._dataset import open_dataset

SHAPES = [(5, 4, 6), (2, 7, 4), (9, 2, 2), (3, 4, 2, 3)]


@pytest.fixture(params=["direct", "iterative"])
def either_solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(_normal_equations, "_DIRECT_UNKNOWNS", 0)
        monkeypatch.setattr(_normal_equations, "_CG_TOL", 1e-24)
        monkeypatch.setattr(_normal_equations, "_CG_STEPS", 200)


def prepare(shape, complex, mask=None, eliminate=False):
    tensor = cp_problem(shape, 3, snr=0, complex=complex).tensor
    objective = Objective(open_dataset(tensor, mask).source)
    factors = cp_problem(shape, 3, complex=complex, random_state=1).truth.factors
    point = objective.at(np.concatenate(factors), eliminate)

    def model(stacked):
        return tl.cp_to_tensor((None, [stacked[rows] for rows in objective.rows])).ravel()

    # The model is linear in each single entry, so these differences are exact.
    units = np.eye(point.stacked.size).reshape(-1, *point.stacked.shape)
    jacobian = np.column_stack([model(point.stacked + u) - model(point.stacked) for u in units])
    return objective, point, jacobian, tensor.ravel() - model(point.stacked)


@pytest.mark.parametrize("eliminate", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_error_and_gradient(shape, complex, gaps, eliminate):
    mask = np.random.default_rng(0).random(shape) > 0.1 * gaps
    objective, point, jacobian, residual = prepare(shape, complex, mask, eliminate)
    residual *= mask.ravel()
    assert_allclose(point.squared_error, np.linalg.norm(residual) ** 2)
    assert_allclose(point.descent.ravel(), jacobian.conj().T @ residual, atol=1e-11)
    assert (np.abs(point.descent[objective.rows[0]]).max() < 1e-2) == eliminate


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_damped_step(shape, complex, either_solver):
    objective, point, jacobian, _ = prepare(shape, complex)
    matrix = jacobian.conj().T @ jacobian + 0.01 * np.eye(point.stacked.size)
    equations = _normal_equations.NormalEquations(point, objective.rows, 0.01)
    expected = np.linalg.solve(matrix, point.descent.ravel())
    assert_allclose(equations.solve(point.descent).ravel(), expected, atol=1e-8)
    assert_allclose(equations.times(point.descent).ravel(), matrix @ point.descent.ravel())


@pytest.mark.parametrize("shape", SHAPES)
def test_the_step_with_fixed_entries(shape, either_solver):
    objective, point, jacobian, _ = prepare(shape, False)
    free = np.random.default_rng(0).random(point.stacked.shape) > 0.3
    columns = jacobian[:, free.ravel()]
    expected = np.linalg.solve(columns.T @ columns + 0.01 * np.eye(free.sum()), point.descent[free])
    equations = _normal_equations.NormalEquations(point, objective.rows, 0.01)
    step = equations.solve_among(free, point.descent)
    assert_allclose(step[free], expected, atol=1e-8)
    assert not step[~free].any()
