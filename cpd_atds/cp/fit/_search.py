"""Finding the best sound fit: heats of starts on a core, then a final on the tensor.

The first heat has the algebraic start and fresh random ones. Later heats add changes to the best
fit so far, and go on until that fit has been reached several times or has long stood unbeaten.
That is evidence of the best fit, not proof.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...numerics._typing import Array
from .._stages import StageLog
from ..start._start import THOROUGH
from ._arena import Arena, for_race, has_few_gaps, on_tensor
from ._entrants import completed, fresh, moved
from ._fit import Fit, Goal, Stop, balance
from ._opening import Opening, open_search
from ._options import LOOSE_TOL, Options
from ._problem import Problem
from ._race import Entrant, bar_for, run_heat, same_models, standing
from ._refine import record, refine, settle_scale
from ._solve import sweep_cost
from ._soundness import Judge

# A basin that a fifth of the starts reach is missed by this many once in 35 times.
_HEAT = 16
# A heat has fewer starts, down to this many, if a sweep of them all would take more products than
# this (about 25 ms), or their factors more entries than this (16 MB).
_LEAST_HEAT, _HEAT_WORK, _HEAT_ENTRIES = 3, 3e8, 2**21
# No heat begins after this many, or after this many products in all (about 5 s).
_MOST_HEATS, _MOST_WORK = 16, 6e10
# The best fit is trusted once this many starts have reached it and one heat has failed to beat
# it, or else once this many heats in a row have failed.
_WITNESSES, _PATIENCE = 3, 4
# Squared errors within this fraction are as good as each other: 0.005% of the error.
_SAME_ERROR = 1e-4
# Up to this many fits of a heat are finished, and go to the final. Unsound ones come on top.
_FINALISTS = 3
# On a filled core, a fit within this fraction of the best squared error may be best on the tensor.
_FILLING_BIAS = 0.02
# A sound fit is preferred to an unsound one unless its error is more than twice as large. Beyond
# that it is no model of the data, and the user is better served by the warning.
_SOUND_PREMIUM = 2.0**2
# How often the race is run again because a new best fit has changed the filling or the weights.
_ROUNDS = 3
# A given model is scaled to the data if it is this many times larger or smaller.
_OFF_SCALE = 1e3


@dataclass(frozen=True)
class Outcome:
    """The fit that was kept, and the problem with its final scale."""

    winner: Entrant
    problem: Problem
    n_starts: int = 1


def search(problem: Problem, options: Options, log: StageLog) -> Outcome:
    opening = open_search(problem, options, log)
    first, tensor = opening.entrant, opening.tensor
    if opening.accepted or options.n_starts == 1:
        if not opening.polished:
            goal = Goal(options.tol, options.max_iter)
            refine(first, tensor, goal, "polish", log, near=opening.accepted)
        return Outcome(first, tensor.problem)
    return _race(opening, options, log)


def search_from(
    problem: Problem, weights: Array, units: list[Array], options: Options, log: StageLog
) -> Outcome:
    """Refine the user's model, and search further only if more starts were asked for."""
    # Factors from another scale, such as unit columns without their weights, are still a start.
    size = math.sqrt(problem.source.squared_norm)
    if weights.max() > 0 and not size / _OFF_SCALE < weights.max() < size * _OFF_SCALE:
        weights = weights / weights.max() * size
    weights = np.where(weights > 0, weights, size / _OFF_SCALE)
    factors = problem.conform(balance([units[0] * weights, *units[1:]]))
    first = Entrant(Fit(factors), "init", 1)
    tensor = on_tensor(problem.rescaled(factors), Judge(problem.source))
    log.add("init", "the given model; no algebraic start")
    if problem.misfit.robust:
        tensor = settle_scale(first, tensor, options, log)
    refine(first, tensor, Goal(options.tol, options.max_iter), "polish", log)
    if options.n_starts in (None, 1):
        return Outcome(first, tensor.problem)
    return _race(Opening(first, tensor, None, accepted=False), options, log)


def _race(opening: Opening, options: Options, log: StageLog) -> Outcome:
    leader, tensor, entered = opening.entrant, opening.tensor, 1
    source = tensor.problem.source
    leader.fit = replace(leader.fit, factors=completed(tensor, leader.fit.factors, options.rng))
    for _ in range(_ROUNDS):
        before, filling = leader, leader.fit.factors
        arena = for_race(tensor, filling, options.rng)
        heats = _Heats(arena, opening, options, entered)
        finishers = heats.run(leader)
        entered = heats.entered
        choice = f"{heats.count} heat{'s' * (heats.count != 1)} on {arena.name}"
        error = math.sqrt(finishers[0].fit.squared_error / source.weighted_norm)
        log.add("race", choice, error)
        leader, passed_over = _final(finishers, arena, tensor, options, log)
        biased = arena.filled and (tensor.problem.weighted or not has_few_gaps(source))
        if leader is before or not biased:
            break
        if tensor.problem.misfit.robust:
            tensor = settle_scale(leader, tensor, options, log)
            refine(leader, tensor, Goal(options.tol, options.max_iter), "polish", log)
        if options.n_starts is not None:
            break
    _sum_up(leader, passed_over, entered, tensor, options, log)
    return Outcome(leader, tensor.problem, entered)


class _Heats:
    """The search in one arena. `entered` counts the starts, those of earlier rounds too."""

    def __init__(self, arena: Arena, opening: Opening, options: Options, entered: int) -> None:
        self._arena, self._options, self._starter = arena, options, opening.starter
        self.entered, self.count = entered, 0
        self._known: list[Entrant] = []

    def run(self, first: Entrant) -> list[Entrant]:
        """The distinct fits that the heats ended in, the best first."""
        arena, wanted = self._arena, self._options.n_starts
        first.fit = Fit(arena.enter(first.fit.factors))
        cost = sweep_cost(arena, first.fit, _HEAT)
        entries = sum(factor.size for factor in first.fit.factors)
        width = int(max(_LEAST_HEAT, min(_HEAT, _HEAT_WORK / cost, _HEAT_ENTRIES / entries)))
        entrants, work, idle = [first], 0.0, 0
        while True:
            while len(entrants) < width and self.entered != wanted:
                entrants.append(self._next_entrant(len(entrants)))
            best = self._known[0] if self._known else None
            error = best.fit.squared_error if best else math.inf
            work += cost * self._heat(entrants)
            leader = self._known[0]
            beaten = leader is not best and not _same(leader.fit.squared_error, error)
            idle, entrants = 0 if beaten else idle + 1, []
            if wanted is not None:
                if self.entered == wanted:
                    return self._known
            elif self._settled(width, idle) or work > _MOST_WORK:
                return self._known

    def _heat(self, entrants: list[Entrant]) -> int:
        arena, options = self._arena, self._options
        finishers, sweeps = run_heat(arena, entrants, self._known, options.max_iter)
        self.count += 1
        for entrant in _shortlist(finishers):
            rival = bar_for(entrant, self._known) * (1 + _SAME_ERROR)
            refine(entrant, arena, Goal(max(options.tol, LOOSE_TOL), options.max_iter, rival))
            sweeps += entrant.fit.sweeps
            _join(entrant, self._known, arena)
        return sweeps

    def _settled(self, width: int, idle: int) -> bool:
        best, problem = self._known[0], self._arena.problem
        least = min(each.fit.squared_error for each in self._known)
        if problem.is_exact(least, rough=True) or self.count >= _MOST_HEATS:
            return True
        witnesses = len(best.agreeing) if best.verdict.sound else 0
        return witnesses >= max(width, self.entered) or idle >= (
            1 if witnesses >= _WITNESSES else _PATIENCE
        )

    def _next_entrant(self, place: int) -> Entrant:
        """In later heats: a thorough algebraic start, then three changes to each fresh start."""
        arena, starter, rng = self._arena, self._starter, self._options.rng
        problem, origin, parent = arena.problem, "random", None
        self.entered += 1
        best = self._known[0] if self._known else None
        if best and place == 0 and len(best.agreeing) < _WITNESSES and self.count == 1 and starter:
            start = starter.algebraic(starter.ways[0], THOROUGH)
            factors = arena.enter(problem.conform(starter.compression.expand(start.factors)))
            factors, origin = completed(arena, factors, rng), start.origin
        elif best and place % 4 and best.verdict.sound and problem.rank > 1:
            factors, parent = moved(best.fit.factors, rng), best
        else:
            factors = fresh(arena, rng, problem.rank)
        if problem.tied or problem.fixed:
            factors = problem.conform(factors)
        return Entrant(Fit(factors), origin, self.entered, parent)


def _same(a: float, b: float) -> bool:
    return max(a, b) <= (1 + _SAME_ERROR) * min(a, b)


def _shortlist(ranked: list[Entrant]) -> list[Entrant]:
    """The best sound fits, and the best unsound one."""
    sound = [each for each in ranked if each.verdict.sound]
    unsound = [each for each in ranked if not each.verdict.sound]
    return sound[:_FINALISTS] + unsound[: 1 if sound else 2]


def _join(entrant: Entrant, ranked: list[Entrant], arena: Arena) -> None:
    """Add a fit to a ranked list, or merge it with one that is the same or as good.

    Fits that are as good on a core may differ on the tensor, so there they must agree closely.
    """
    margin = _SAME_ERROR if arena.is_tensor else 2 * LOOSE_TOL
    twins = same_models([entrant, *ranked])[0, 1:]
    for place, other in enumerate(ranked):
        low, high = sorted((entrant, other), key=standing)
        level = high.fit.squared_error <= (1 + margin) * low.fit.squared_error
        if other.verdict.sound == entrant.verdict.sound and (level or twins[place]):
            # The earlier start keeps the credit if it is where the later one is.
            near = high.fit.squared_error <= (1 + 2 * LOOSE_TOL) * low.fit.squared_error
            kept, merged = (high, low) if near and high.number < low.number else (low, high)
            kept.absorb(merged)
            ranked[place] = kept
            break
    else:
        ranked.append(entrant)
    ranked.sort(key=standing)


def _final(
    finishers: list[Entrant], arena: Arena, tensor: Arena, options: Options, log: StageLog
) -> tuple[Entrant, Entrant | None]:
    """The winner on the tensor, polished, and an unsound fit of lower error if there was one."""
    loose = Goal(max(options.tol, LOOSE_TOL), options.max_iter)
    finalists, waiting = ([], list(finishers)) if arena is not tensor else (list(finishers), [])
    reach, tried = math.inf, 0
    unsound = [each for each in finishers if not each.verdict.sound][:1]
    for entrant in waiting:
        on_core, sound = entrant.fit.squared_error, sum(f.verdict.sound for f in finalists)
        if (sound and (on_core > reach or not entrant.verdict.sound)) or tried == 2 * _FINALISTS:
            if not (entrant in unsound and _SOUND_PREMIUM * on_core < reach):
                continue
        elif sound == _FINALISTS:
            continue
        tried += 1
        entrant.fit = replace(entrant.fit, factors=arena.leave(entrant.fit.factors))
        refine(entrant, tensor, loose._replace(rival=bar_for(entrant, finalists)))
        if entrant.verdict.sound and not sound:
            # Fits gain about alike from what the core left out: they differ by a fifth of it.
            gain = abs(on_core - entrant.fit.squared_error)
            bias = _FILLING_BIAS * on_core if arena.filled else gain / 2
            reach = on_core + bias
        _join(entrant, finalists, tensor)
    if tried:
        best = _preferred(finalists)
        record(best, tensor, "final", f"{tried} on the tensor; the best: {best.fit}", log)

    polished: list[Entrant] = []
    # A fit can turn out unsound only now, if it was on its way there slowly.
    while (winner := _preferred(finalists)) not in polished:
        if winner.fit.stop is not Stop.DIVERGING:
            refine(winner, tensor, Goal(options.tol, options.max_iter), "polish", log)
        polished.append(winner)
    lower = [
        each
        for each in {*finalists, *unsound}
        if not each.verdict.sound and each.fit.squared_error < winner.fit.squared_error
    ]
    return winner, min(lower, key=standing) if lower and winner.verdict.sound else None


def _preferred(fits: list[Entrant]) -> Entrant:
    def price(entrant: Entrant) -> float:
        return entrant.fit.squared_error * (1 if entrant.verdict.sound else _SOUND_PREMIUM)

    return min(fits, key=price)


def _sum_up(
    winner: Entrant,
    passed_over: Entrant | None,
    entered: int,
    tensor: Arena,
    options: Options,
    log: StageLog,
) -> None:
    total, agreeing = tensor.problem.source.weighted_norm, len(winner.agreeing)
    error = math.sqrt(winner.fit.squared_error / total)
    if passed_over is not None:
        lower = math.sqrt(passed_over.fit.squared_error / total)
        log.add("soundness", f"preferred to an unsound fit with the lower error {lower:.6g}", error)
    reached = f"of which {agreeing} reached this fit"
    if agreeing == 1:
        reached = "and this fit was reached only once, so a better one may exist"
    kept = f"kept start {winner.number} ({winner.origin})"
    if winner.parent is not None:
        kept = f"kept start {winner.number}, a random change to an earlier fit"
    if winner.origin == "random":
        kept += "; the first start did not reach it"
    log.add("restarts", f"{entered} starts, {reached}; {kept}", error)
