"""The direction of one refinement step: Gauss-Newton, corrected by secants, kept within bounds.

JᴴJ of the complete tensor is the whole Hessian only where the residual is small and nothing is
missing. Otherwise Gauss-Newton converges linearly, so its matrix serves as the first guess of
limited-memory BFGS, and the recent steps supply the curvature that it lacks. That costs no pass
over the tensor.
"""

from collections import deque

import numpy as np

from .._linalg import inner, squared_norm
from .._typing import Array
from ._normal_equations import NormalEquations
from ._objective import Point

_MEMORY = 10
_BOUND_ROUNDS = 3


class Stepper:
    """`coverage` is the observed share of the entries, by which the gaps thin out JᴴJ."""

    def __init__(self, rows: list[slice], coverage: float, nonnegative: bool) -> None:
        self._rows, self._coverage, self._nonnegative = rows, coverage, nonnegative
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)

    def remember(self, before: Point, after: Point) -> None:
        self._secants.append((after.stacked - before.stacked, before.descent - after.descent))

    def forget(self) -> bool:
        """Drop the secants, and say whether there were any."""
        had_some = bool(self._secants)
        self._secants.clear()
        return had_some

    def propose(self, point: Point, damping: float) -> tuple[Array, float, float]:
        """Return a step, the fall of the squared error that it promises, and μ‖step‖²."""
        equations = NormalEquations(point, self._rows, damping)
        weight = damping * self._coverage
        free = (point.stacked > 0) | (point.descent > 0) if self._nonnegative else None

        right, history = point.descent, []
        for move, change in reversed(self._secants):
            change = change + weight * move
            if free is not None:
                move, change = move * free, change * free
            curvature = inner(move, change)
            if curvature > 0:
                share = inner(move, right) / curvature
                right = right - share * change
                history.append((move, change, curvature, share))
        if history and free is None:
            right = equations.without_rescaling(right)
        if self._coverage != 1:
            right = right / self._coverage
        if free is None:
            step = equations.solve(right)
        else:
            step = _bounded_solve(equations, right, point.stacked, free)
        for move, change, curvature, share in reversed(history):
            step += (share - inner(change, step) / curvature) * move

        if free is not None:
            step = np.maximum(step, -point.stacked)
        held_back = weight * squared_norm(step)
        return step, inner(point.descent, step) + held_back, held_back


def _bounded_solve(equations: NormalEquations, right: Array, position: Array, free: Array) -> Array:
    """Solve, pin the entries that would turn negative to zero, and solve again for the rest."""
    step = equations.solve_iteratively(right, free)
    for _ in range(_BOUND_ROUNDS):
        crossing = position + step < 0
        if not crossing.any():
            break
        free = free & ~crossing
        step = np.maximum(step, -position)
        step += equations.solve_iteratively(right - equations.times(step), free)
    return step
