"""The search for the best sound fit: the opening, then if need be heats on a core, and a final."""

import math
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from ...numerics._typing import Array
from .._stages import StageLog
from ..solve._fit import Fit, balance
from ..solve._problem import Problem
from ..solve._representation import Representation, on_tensor
from ..solve._soundness import Judge
from ._candidate import Candidate
from ._final import run_final
from ._opening import Opening, open_search
from ._options import Options
from ._race import WITNESSES, Race
from ._refine import refine, settle_scale
from ._starts import completed
from ._surrogate import for_race

# How often the race is run again because a new best fit has changed the filling or the weights.
_ROUNDS = 3
# A given model is scaled to the data if it is this many times larger or smaller.
_OFF_SCALE = 1e3


@dataclass(frozen=True)
class Outcome:
    """The fit that was kept, and the problem with its final scale."""

    winner: Candidate
    problem: Problem
    n_starts: int = 1


def search(problem: Problem, options: Options, log: StageLog) -> Outcome:
    opening = open_search(problem, options, log)
    first, tensor = opening.candidate, opening.tensor
    if options.n_starts == 1:
        refine(first, tensor, options.final, "polish", log)
    if opening.accepted or options.n_starts == 1:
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
    first = Candidate(Fit(factors), "init", 1)
    tensor = on_tensor(problem.rescaled(factors), Judge(problem.source))
    log.add("init", "the given model; no algebraic start")
    if problem.misfit.robust:
        tensor = settle_scale(first, tensor, options, log)
    refine(first, tensor, options.final, "polish", log)
    if options.n_starts in (None, 1):
        return Outcome(first, tensor.problem)
    return _race(Opening(first, tensor, None), options, log)


def _race(opening: Opening, options: Options, log: StageLog) -> Outcome:
    leader, tensor, entered = opening.candidate, opening.tensor, 1
    source = tensor.problem.source
    leader.fit = replace(leader.fit, factors=completed(tensor, leader.fit.factors, options.rng))
    for count in range(_ROUNDS):
        holder = copy(leader) if count or opening.starter is None else None
        before, filling = leader, leader.fit.factors
        data = for_race(tensor, filling, options.rng)
        heats = Race(data, opening.starter, options, entered)
        finishers = heats.run(leader)
        entered = heats.entered
        choice = f"{heats.count} heat{'s' * (heats.count != 1)} on {data.name}"
        error = math.sqrt(finishers[0].fit.squared_error / source.weighted_norm)
        log.add("race", choice, error)
        leader, passed_over = run_final(finishers, data, tensor, holder, options, log)
        news = leader not in (before, holder) or heats.cut_short
        if not (data.biased and news) or leader.verdict.strained:
            break
        if tensor.problem.misfit.robust:
            tensor, passed_over = settle_scale(leader, tensor, options, log), None
            refine(leader, tensor, options.final, "polish", log)
        if options.n_starts is not None:
            break
    if leader.witnesses < WITNESSES and any(each.verdict.cancelling for each in finishers):
        leader.verdict = leader.verdict.strict()
    _sum_up(leader, passed_over, entered, tensor, log)
    return Outcome(leader, tensor.problem, entered)


def _sum_up(
    winner: Candidate,
    passed_over: float | None,
    entered: int,
    tensor: Representation,
    log: StageLog,
) -> None:
    total, agreeing = tensor.problem.source.weighted_norm, len(winner.agreeing)
    error = math.sqrt(winner.fit.squared_error / total)
    if passed_over is not None:
        lower = math.sqrt(passed_over / total)
        log.add(
            "soundness",
            f"preferred to a wholly or nearly unsound fit with the lower error {lower:.6g}",
            error,
        )
    reached = f"of which {agreeing} reached this fit"
    if agreeing == 1:
        reached = "and this fit was reached only once, so a better one may exist"
    kept = f"kept start {winner.number} ({winner.origin})"
    if winner.parent is not None:
        kept = f"kept start {winner.number}, a random change to an earlier fit"
    if all(each.number > 1 for each in winner.agreeing):
        kept += "; start 1 did not do as well"
    log.add("restarts", f"{entered} starts, {reached}; {kept}", error)
