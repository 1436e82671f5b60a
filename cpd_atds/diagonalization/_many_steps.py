"""The Gauss-Newton steps of `_tangent` for many small tuples, along a leading axis.

Each tuple has no traces and the norm 1. The damping follows a fixed plan, so the misfit may rise on
the way, which takes a step across a curved valley.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..numerics._compiled import tuple_steps
from ..numerics._linalg import adjoint, inverses
from ..numerics._typing import Array

# The steps end when one could lower the squared misfit by less than this share of it, or when that
# misfit is rounding error.
_TOL, _ROUNDING = 2e-5, 1e-27
# However exact the fit, a tuple is taken to have noise of this variance.
_LEAST_VARIANCE = 1e-24
# A start is given up if, after so many steps, its squared misfit is so many times a known one.
_GRACE, _BEHIND = 6, 2.0


class Pace(NamedTuple):
    """The most `steps`. The damping begins at the noise's variance, and falls by `easing`."""

    steps: int
    easing: float


class Point(NamedTuple):
    """For each tuple, with unit columns in `basis`. The unknowns are the off-diagonal ones of Z."""

    basis: Array
    values: Array
    misfits: Array
    variances: Array
    slope: Array
    matrix: Array

    def angle_variances(self) -> Array:
        """The mean squared angle by which noise as large as the misfit turns each column."""
        n, p = self.basis.shape[1], adjoint(self.basis) @ self.basis
        rows, columns = (each.reshape(n, -1) for each in _off_diagonal(n))
        blocks = np.einsum("bjajc->bjac", inverses(self.matrix).reshape(-1, n, n - 1, n, n - 1))
        own = p[:, rows, columns]
        across = p[:, rows[:, :, None], rows[:, None]] - own[..., None] * own.conj()[:, :, None]
        return np.asarray(self.variances[:, None] * (across * blocks.mT).sum(axis=(2, 3)).real)


def descend(
    stack: Array, at: Array, starts: Array, pace: Pace, to_beat: Array | None = None
) -> tuple[Array, Array]:
    """From a start for each of the tuples `at` these places: the minima, and their squared misfits.

    A misfit is infinite if no minimum was reached, or if it stayed far above that `to_beat`.
    """
    found, least = starts.copy(), np.full(len(at), np.inf)
    basis, running = starts, np.arange(len(at))
    for count in range(pace.steps):
        if not len(running):
            break
        moved, misfits, gains = step(stack, at[running], basis, pace.easing**count)
        ended = (np.abs(gains) <= _TOL * misfits) | (misfits <= _ROUNDING * stack.shape[2] ** 2)
        found[running[ended]], least[running[ended]] = basis[ended], misfits[ended]
        going = ~ended & np.isfinite(gains)
        if to_beat is not None and count >= _GRACE:
            going &= misfits < _BEHIND * to_beat[running]
        basis, running = moved[going], running[going]
    return found, least


def step(stack: Array, at: Array, basis: Array, damping: float) -> tuple[Array, Array, Array]:
    """The moved bases, the squared misfits before the step, and what it promises to gain."""
    if (compiled := tuple_steps(stack, at, basis, damping, _LEAST_VARIANCE)) is not None:
        return compiled
    point, change = point_at(stack[at], basis, damping), np.zeros_like(basis)
    solved = (inverses(point.matrix) @ point.slope[..., None])[..., 0]
    change[:, *_off_diagonal(basis.shape[1])] = solved
    return point.basis + point.basis @ change, point.misfits, np.vecdot(point.slope, solved).real


def point_at(stack: Array, basis: Array, damping: float) -> Point:
    """`damping` is in units of the noise's variance."""
    count, members, n, _ = stack.shape
    rows, columns = _off_diagonal(n)
    basis = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    duals, flat = inverses(basis), stack.reshape(count, members, n * n)
    p, q = adjoint(basis) @ basis, duals @ adjoint(duals)
    # Row c is the projector on column c, so that one product serves all the matrices.
    projectors = (basis.mT[..., None] * duals[:, :, None]).reshape(count, n, n * n)
    c_inverse = inverses(p * q.mT)
    values = flat @ adjoint(projectors) @ c_inverse.mT
    rest = flat - values @ projectors
    misfits = np.vecdot(rest, rest).real.sum(axis=1)
    # The slope needs only the residual's products with each column of the eigenvalues.
    mixed = (adjoint(values) @ rest).reshape(count, n, n, n)
    left = (adjoint(basis)[:, :, None] @ mixed)[:, :, 0] @ adjoint(duals)
    right = adjoint(basis) @ (mixed @ duals.conj()[..., None])[..., 0].mT
    gaps, w = values[..., columns] - values[..., rows], p[:, :, rows] * q.mT[:, :, columns]
    matrix = p[:, rows][..., rows] * q.mT[:, columns][..., columns] - adjoint(w) @ c_inverse @ w
    matrix *= adjoint(gaps) @ gaps
    variances = np.maximum(misfits / ((members - 1) * len(rows)), _LEAST_VARIANCE)
    np.einsum("bii->bi", matrix)[...] += damping * variances[:, None]
    return Point(basis, values, misfits, variances, (right - left)[:, rows, columns], matrix)


@cache
def _off_diagonal(n: int) -> tuple[Array, Array]:
    """The rows and the columns of those entries, column by column."""
    columns, rows = np.nonzero(~np.eye(n, dtype=bool))
    return rows, columns
