"""Levenberg-Marquardt for a CP model. The same loop refines the core and polishes on the tensor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg import unit_columns
from .._threads import single_thread
from .._typing import Array
from ..diagnostics._degeneracy import DivergenceWatch
from ..sources._base import Source
from ._objective import Objective
from ._step import Stepper

# Damping is relative to the mean diagonal entry of JᴴJ.
COLD = 1e-4
_LEAST_DAMPING = 1e-11
_MOST_DAMPING = 1e10
ELIM=True
SEC=.05
DOWN=.1

@dataclass(frozen=True)
class Fit:
    """`status` is "converged", "diverging" or "iteration limit"."""

    factors: list[Array]
    squared_error: float
    status: str
    n_iter: int
    damping: float


def refine(
    source: Source,
    factors: Sequence[Array],
    tol: float,
    max_iter: int,
    nonnegative: bool = False,
    damping: float = COLD,
    outside: float = 0.0,
) -> Fit:
    """Iterate until the next step promises to lower the error by less than the fraction `tol`.

    `outside` is squared error that counts toward that fraction but lies outside `source`.
    """
    objective = Objective(source, eliminate=ELIM and not nonnegative)
    stepper = Stepper(objective.rows, source.n_observed / source.size, nonnegative)
    point = objective.at(np.concatenate(balance(factors)))
    watch = DivergenceWatch()
    n_iter, raise_by, last_fall, probed, status = 0, 4.0, math.inf, False, "converged"
    while point.squared_error > 1e-31 * point.energy and damping < _MOST_DAMPING:
        unit = float(point.cofactors.trace(axis1=1, axis2=2).real.mean()) / len(point.grams[0])
        if unit == 0:
            break
        with single_thread(source.whole is None and len(point.grams[0]) <= 32):
            step, promise, held_back = stepper.propose(point, damping * unit)
        enough = max(2 * tol * (point.squared_error + outside), objective.resolution(point))
        if abs(promise) <= enough:
            if stepper.forget() and promise <= 0:
                continue
            # A small step proves nothing while the damping is what keeps it small.
            if probed or held_back <= 0.05 * promise or damping <= _LEAST_DAMPING:
                break
            probed, damping = True, max(damping * 1e-4, _LEAST_DAMPING)
            continue
        if n_iter == max_iter:
            status = "iteration limit"
            break
        fall = -math.inf
        if 0 < promise < math.inf:
            n_iter += 1
            trial = objective.at(point.stacked + step)
            fall = point.squared_error - trial.squared_error
        if not fall > 0:
            if not stepper.forget():
                damping, raise_by = damping * raise_by, raise_by * 2
            continue

        agreement = min(fall / promise, 1.0)
        damping = max(damping * max(DOWN, 1 - (2 * agreement - 1) ** 3), _LEAST_DAMPING)
        slow = fall > SEC * last_fall and fall < 0.01 * point.squared_error
        if slow or not source.complete:
            stepper.remember(point, trial)
        elif fall >= 0.01 * point.squared_error:
            stepper.forget()
        point, raise_by, last_fall = trial, 4.0, fall
        probed = probed and fall <= 10 * enough
        if watch.diverges(point.grams, point.squared_error):
            status = "diverging"
            break
    return Fit(point.factors, max(point.squared_error, 0.0), status, n_iter, min(damping, COLD))


def balance(factors: Sequence[Array]) -> list[Array]:
    """The same model with each component's scale shared equally among its columns."""
    units, lengths = zip(*map(unit_columns, factors), strict=True)
    share = np.prod(lengths, axis=0) ** (1 / len(factors))
    return [unit * share for unit in units]
