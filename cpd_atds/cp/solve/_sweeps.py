"""Sweeps: each factor in turn is fitted while the others are held (ALS, or HALS under bounds).

A sweep starts not from the last model but from a point beyond it, along the last move. That point
goes further as long as the error falls (Nesterov's sequence), and a sweep that raises the error is
undone and the sequence begun again.
"""

import math
import time
from functools import reduce

import numpy as np

from ...numerics._typing import Array
from ._equations import Batch, Equations, as_batch, member
from ._iterate import Fit, Goal, Stop
from ._penalty import LEAST_WEIGHT
from ._problem import Problem
from ._representation import Representation
from ._soundness import DivergenceWatch
from ._views import PlainTerms, State, View

# The rate of convergence comes from the gains in the last two windows of sweeps. A window has this
# many sweeps, or this share of all so far, which evens out the restarts of the extrapolation.
_WINDOW, _WINDOW_SHARE = 3, 1 / 8
# The rate is taken to be at most this, so that the predicted gains have a finite sum.
_SLOWEST_RATE = 0.9
# A fit is at rest if two sweeps gain less than this share of the tolerance. At that pace it would
# take a hundred sweeps to gain the tolerance itself.
_AT_REST = 0.02
# A fit is given up if even this many times its predicted gain would not reach `Goal.to_beat`.
_GAIN_MARGIN = 10
# The squared error of a model that is right to the last digit or two, relative to the data's.
_ROUNDING = 1e-30
# A sweep of fewer multiplications than the second number takes no longer than it does to decide
# whether to stop. So the first number of them are made at once.
_AT_ONCE, _CHEAP = 5, 2e5
# A step is shortened at most this many times. Beyond that, rounding hides its gain.
_MOST_DAMPING = 1e6


class Sweeper:
    """Sweeps a batch of models together. No model's error ever rises."""

    def __init__(self, problem: Problem, view: View, batch: Batch) -> None:
        self._problem, self._view = problem, view
        self._damped = bool(problem.tied) or problem.loss.is_deviance
        self._penalty, self._norm = problem.penalty, math.sqrt(problem.source.squared_norm)
        batch = [
            f if m in problem.fixed else problem.keeping_known(m, problem.loss.interior(f), f)
            for m, f in enumerate(batch)
        ]
        # A start may hold all of its size in one factor, where a penalty would wipe it out.
        batch = self._penalty.normalized(batch, self._norm) if self._penalty else batch
        self.batch, self._before = ([f.copy() for f in batch] for _ in range(2))
        self._plain_terms = None
        simple = all(each.simple for each in problem.constraints)
        if simple and not problem.loss.is_deviance and self._penalty.diagonal is None:
            bounded = [each.nonnegative for each in problem.constraints]
            least = LEAST_WEIGHT * self._norm
            self._plain_terms = PlainTerms(bounded, self._penalty.curvature, least)
        self.errors = np.full(len(batch[0]), np.inf)
        self._streaks = np.zeros(len(batch[0]))
        self._damping = np.ones(len(batch[0]))

    @property
    def backtracking(self) -> bool:
        """Whether a damped step has just failed, and a shorter one is yet to be tried."""
        return self._damped and bool((self._damping[self._streaks == 0] < _MOST_DAMPING).any())

    def keep(self, indices: list[int]) -> None:
        self.batch, self._before = ([f[indices] for f in b] for b in (self.batch, self._before))
        self.errors, self._streaks, self._damping = (
            each[indices] for each in (self.errors, self._streaks, self._damping)
        )

    def sweep(self, count: int = 1) -> Array:
        """Return the errors after each of so many sweeps."""
        errors, made = np.empty((count + 1, len(self.errors))), 0
        errors[0] = self.errors
        if self._plain_terms:
            state = State(self.batch, self._before, self._streaks)
            made = self._view.sweep_in_c(state, errors, self._plain_terms)
            self.errors = errors[made]
        for row in errors[made + 1 :]:
            self._sweep_in_numpy()
            row[:] = self.errors
        return errors[1:]

    def _sweep_in_numpy(self) -> None:
        penalty, reach = self._penalty, np.maximum(self._streaks - 1, 0) / (self._streaks + 2)
        trial, errors = self._swept(reach)
        if penalty:
            errors, trial = errors + penalty.values(trial), penalty.normalized(trial, self._norm)
        better = errors <= self.errors
        if not better.all():
            keep = better[:, None, None]
            trial = [np.where(keep, new, old) for new, old in zip(trial, self.batch, strict=True)]
            errors = np.where(better, errors, self.errors)
        if self._damped:
            easing = 0.9 if self._problem.tied else 0.5
            change = np.where(better, easing, np.where(self._streaks > 1, 1, 4))
            self._damping = np.clip(self._damping * change, 1, _MOST_DAMPING)
        self._streaks = (self._streaks + 1) * better
        self._before, self.errors = self.batch, errors
        self.batch = list(map(np.ascontiguousarray, trial))

    def _swept(self, reach: Array) -> tuple[Batch, Array]:
        """The models after a sweep from the extrapolated point, and their errors."""
        problem, reach = self._problem, reach[:, None, None].astype(self.batch[0].real.dtype)
        ahead = [f + reach * (f - old) for f, old in zip(self.batch, self._before, strict=True)]
        trial = [problem.bounded(n, f, self.batch[n]) for n, f in enumerate(ahead)]
        if problem.tied:
            self._update_tied(trial)
        for equations in self._view.equations(trial):
            if (mode := equations.mode) not in problem.tied:
                own = self._penalty.added_to(equations, trial)
                if problem.loss.is_deviance and (self._damping > 1).any():
                    own = own.damped(trial[mode], self._damping - 1)
                trial[mode] = problem.updated(trial, own)
        return trial, self._view.errors(trial, equations)

    def _update_tied(self, batch: Batch) -> None:
        """One step for the factor that k modes share, from the sum of their equations.

        Each mode's equations take the others for fixed, so the full step would count its effect
        only once. k G bounds the Gauss-Newton matrix; more is added after a failed step.
        """
        tied, penalty = self._problem.tied, self._penalty
        parts = [penalty.added_to(e, batch) for e in self._view.equations(batch) if e.mode in tied]
        factor, signs = batch[tied[1]], np.ones((*batch[0].shape[:2], 1), batch[0].real.dtype)
        if self._problem.ties_up_to_sign:
            signs[np.vecdot(batch[0], factor) < 0] = -1
            parts = [each.turned(signs) if each.mode == 0 else each for each in parts]
        if mirrored := self._problem.constraints[tied[0]].conjugates:
            factor = batch[tied[0]]
            parts = [each.conjugated() if each.mode == tied[1] else each for each in parts]
        grams = [each.gram for each in parts]
        if not all(each.shared for each in parts):
            grams = [gram[..., None] if gram.ndim == 3 else gram for gram in grams]
        mode = tied[not mirrored]
        total = Equations(mode, reduce(np.add, (p.right for p in parts)), reduce(np.add, grams))
        total = total.damped(factor, self._damping * (len(tied) - 1))
        factor = self._problem.updated(batch, total, len(tied))
        for mode in tied:
            batch[mode] = factor * signs if mode == 0 else factor
        if mirrored:
            batch[tied[1]] = factor.conj()


def sweeps(data: Representation, start: Fit, goal: Goal, allowance: float = math.inf) -> Fit:
    """Sweep one model. Stop as `SWAMP` once it would need far more sweeps than `allowance`."""
    view = data.view(start.factors)
    sweeper = Sweeper(data.problem, view, as_batch([start.factors]))
    watch = DivergenceWatch(lambda: data.soundness_of_each(sweeper.batch)[0])
    errors: list[float] = []
    clock: list[float] = []
    stop, at_once = None, _AT_ONCE if view.work < _CHEAP and data.problem.simple else 1
    while stop is None:
        count, began = min(at_once, max(goal.max_iter - len(errors), 1)), time.perf_counter()
        errors += sweeper.sweep(count)[:, 0].tolist()
        pace = (time.perf_counter() - began) / count
        clock += [began + pace * number for number in range(1, count + 1)]
        if errors[-1] <= _ROUNDING * view.squared_norm:
            stop = Stop.EXACT
        elif watch.diverges(errors[-1], count):
            stop = Stop.DIVERGING
        elif not sweeper.backtracking or len(errors) >= goal.max_iter:
            stop = _stop_by_rate(errors, goal, allowance)
    trace = tuple(zip(clock, errors, strict=True))
    return Fit(member(sweeper.batch, 0), errors[-1], stop, sweeps=len(errors), trace=trace)


def sweep_each(
    problem: Problem, view: View, start: Batch, goal: Goal
) -> tuple[Batch, Array, Array, Array]:
    """For a view with other data for each model: the fits, errors, sweeps and which converged."""
    running, sweeper = list(range(len(start[0]))), Sweeper(problem, view, start)
    fits, converged = [factor.copy() for factor in start], np.zeros(len(running), bool)
    errors: list[list[float]] = [[] for _ in running]
    while running:
        sweeper.sweep()
        going, done = list[int](), list[int]()
        for place, (index, error) in enumerate(zip(running, sweeper.errors.tolist(), strict=True)):
            errors[index].append(error)
            exact = error <= _ROUNDING * view.squared_norm
            if stop := Stop.EXACT if exact else _stop_by_rate(errors[index], goal, math.inf):
                converged[index] = stop.converged
            (done if stop else going).append(place)
        if done:
            for whole, own in zip(fits, sweeper.batch, strict=True):
                whole[np.array(running)[done]] = own[done]
            sweeper.keep(going)
            view.keep(going)
            running = [running[place] for place in going]
    last, counts = zip(*((each[-1], len(each)) for each in errors), strict=True)
    return fits, np.array(last), np.array(counts), converged


def _left_to_gain(earlier: float, later: float) -> tuple[float, float]:
    """From the gains in two windows: the sum of all further gains, and their ratio."""
    rate = max(later / earlier, 1e-9) if later < _SLOWEST_RATE * earlier else _SLOWEST_RATE
    return later * max(rate / (1 - rate), 0.5), rate


def _stop_by_rate(errors: list[float], goal: Goal, allowance: float) -> Stop | None:
    # If two sweeps gain next to nothing, the fit has converged whatever its rate.
    if len(errors) > 2 and errors[-3] - errors[-1] <= _AT_REST * goal.tol * errors[-1]:
        return Stop.CONVERGED
    window = max(_WINDOW, int(_WINDOW_SHARE * len(errors)))
    if len(errors) > 2 * window:
        first, middle, last = errors[-1 - 2 * window :: window]
        left, rate = _left_to_gain(first - middle, middle - last)
        enough = 2 * goal.tol * last
        if left <= enough:
            return Stop.CONVERGED
        if last - _GAIN_MARGIN * left > goal.to_beat:
            return Stop.BEHIND
        needed = window * math.log(max(enough / left, 1e-16)) / math.log(rate)
        # Change to Gauss-Newton if finishing by sweeps would cost over twice as much. The rate
        # of the first sweeps says little, so they always get a quarter of the allowance.
        if len(errors) > allowance / 4 and len(errors) + needed > 2 * allowance > 0:
            return Stop.SWAMP
    return Stop.LIMIT if len(errors) >= goal.max_iter else None
