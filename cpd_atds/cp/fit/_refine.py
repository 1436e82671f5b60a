"""Levenberg-Marquardt for a CP model. The same loop refines the core and polishes on the tensor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...numerics._linalg import unit_columns
from ...numerics._typing import Array
from ...sources._base import Source
from ._objective import Objective, Point
from ._soundness import DivergenceWatch
from ._step import Proposal, Stepper

# Damping is relative to the mean diagonal entry of JᴴJ.
_FIRST_DAMPING = 1e-5
_LEAST_DAMPING = 1e-11
_MOST_DAMPING = 1e10
# A restart is dropped if, at the pace of its last few steps, this many would not catch the best.
_PACE_STEPS, _PATIENCE = 20, 200


@dataclass(frozen=True)
class Fit:
    """`status` is "start", "converged", "diverging", "behind" or "iteration limit"."""

    factors: list[Array]
    squared_error: float
    status: str
    n_iter: int = 0
    damping: float = _FIRST_DAMPING

    def __str__(self) -> str:
        return f"{self.n_iter} step{'s' * (self.n_iter != 1)}, {self.status}"


def refine(
    source: Source,
    start: Fit,
    tol: float,
    max_iter: int,
    *,
    nonnegative: bool = False,
    outside: float = 0.0,
    rival: float = math.inf,
) -> Fit:
    """Iterate until the next step promises to lower the error by less than the fraction `tol`.

    `outside` is squared error that counts toward that fraction but lies outside `source`. `rival`
    is the squared error, that part included, of the best fit so far.
    """
    objective = Objective(source)
    # Where a pass is dear, a fit that ends in a few steps is better off without elimination.
    eliminate_from = 4 if source.complete and source.whole is None else 0
    eliminate_from = max_iter + 1 if nonnegative else eliminate_from
    stepper = Stepper(objective.rows, source.n_observed / source.size, nonnegative)
    point = objective.at(np.concatenate(balance(start.factors)), eliminate_from == 0)
    damping, errors = _Damping(start.damping), [point.squared_error]
    watch = DivergenceWatch(source.expected_norm)
    n_iter, status, arriving = 0, "converged", False
    while point.squared_error > 1e-31 * point.energy and damping.level < _MOST_DAMPING:
        enough = max(2 * tol * (point.squared_error + outside), objective.resolution(point))
        if arriving:
            proposal, arriving = stepper.reuse(point), False
            if 0 <= proposal.promise <= enough and proposal.undamped:
                break
        proposal = stepper.propose(point, damping.level * _mean_curvature(point))
        if abs(proposal.promise) <= enough:
            # A small step proves nothing while the damping is what keeps it small.
            if proposal.undamped or not damping.probe():
                break
            continue
        if n_iter == max_iter:
            status = "iteration limit"
            break

        fall = -math.inf
        if 0 < proposal.promise < math.inf:
            n_iter += 1
            trial = objective.at(point.stacked + proposal.step, n_iter >= eliminate_from)
            fall = point.squared_error - trial.squared_error
        if not fall > 0:
            damping.reject(proposal)
            if damping.rejections > 1:
                stepper.forget()
            continue
        damping.accept(fall / proposal.promise, progress=fall > 10 * enough)

        # Secants help once convergence is linear, and mislead while the steps are still long.
        short = fall < 0.01 * point.squared_error
        slow = len(errors) > 1 and fall > 0.05 * (errors[-2] - errors[-1])
        if (short and slow) or not source.complete:
            stepper.remember(point, trial)
        elif not short:
            stepper.forget()
        point = trial
        errors.append(point.squared_error)
        arriving = not nonnegative and 0.9 * proposal.promise < fall < 1e4 * enough
        if watch.diverges(point.grams, point.squared_error + outside):
            status = "diverging"
            break
        if len(errors) > _PACE_STEPS:
            pace = (errors[-1 - _PACE_STEPS] - errors[-1]) / _PACE_STEPS
            if errors[-1] + outside - _PATIENCE * pace > rival:
                status = "behind"
                break
    level = min(damping.level, _FIRST_DAMPING)
    return Fit(point.factors, max(point.squared_error, 0.0), status, n_iter, level)


def balance(factors: Sequence[Array]) -> list[Array]:
    """The same model with each component's scale shared equally among its columns."""
    units, lengths = zip(*map(unit_columns, factors), strict=True)
    share = math.prod(lengths) ** (1 / len(factors))
    return [unit * share for unit in units]


def _mean_curvature(point: Point) -> float:
    order, rank, _ = point.grams.shape
    return float(np.einsum("nii->", point.cofactors).real) / (order * rank) or 1.0


class _Damping:
    """Nielsen's rule, with a jump after a failed step to the least level that would shorten it."""

    def __init__(self, level: float) -> None:
        self.level, self.rejections, self._probed = level, 0, False

    def accept(self, agreement: float, progress: bool) -> None:
        change = max(0.2, 1 - (2 * min(agreement, 1.0) - 1) ** 3)
        self.level, self.rejections = max(self.level * change, _LEAST_DAMPING), 0
        self._probed = self._probed and not progress

    def reject(self, proposal: Proposal) -> None:
        self.rejections += 1
        rise = 2.0 ** (1 + self.rejections)
        if 0 < proposal.held_back < proposal.promise < math.inf:
            rise = max(rise, 0.5 * proposal.promise / proposal.held_back)
        self.level *= rise

    def probe(self) -> bool:
        """Lower the level sharply, once for each stall. False if there is nothing left to try."""
        if self._probed or self.level <= _LEAST_DAMPING:
            return False
        self._probed, self.level = True, max(self.level * 1e-4, _LEAST_DAMPING)
        return True
