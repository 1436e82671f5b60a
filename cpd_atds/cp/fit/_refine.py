"""Refine one entrant, judge it, and put that on record."""

import math
from dataclasses import replace

from .._stages import StageLog
from ._arena import Arena, on_tensor
from ._fit import Goal
from ._options import Options
from ._race import Entrant
from ._solve import solve

# A robust loss's scale is estimated again until it changes by less than this, which is about the
# sampling error of a median of a few thousand residuals.
_SCALE_TOL = 0.02
# Each round at least halves the scale of an exact fit, which has 30 octaves to fall.
_SCALE_ROUNDS = 40


def refine(
    entrant: Entrant,
    arena: Arena,
    goal: Goal,
    stage: str = "",
    log: StageLog | None = None,
    *,
    near: bool = False,
) -> None:
    entrant.advance(solve(arena, entrant.fit, goal, near=near))
    entrant.verdict = arena.verdict(entrant.fit.factors)
    if log is not None:
        record(entrant, arena, stage, f"on {arena.name}: {entrant.fit}", log)


def record(entrant: Entrant, arena: Arena, stage: str, choice: str, log: StageLog) -> None:
    total, fit = arena.problem.source.weighted_norm, entrant.fit
    trace = [(clock, math.sqrt(max(error, 0) / total)) for clock, error in fit.trace]
    log.add(stage, choice, math.sqrt(fit.squared_error / total), trace)


def settle_scale(entrant: Entrant, tensor: Arena, options: Options, log: StageLog) -> Arena:
    """Fit a robust loss and estimate its scale in turn. Return the tensor under the last scale."""
    goal, before = options.glance, entrant.iterations
    trace: list[tuple[float, float]] = []
    for _ in range(_SCALE_ROUNDS):
        refine(entrant, tensor, goal)
        trace += entrant.fit.trace
        problem = tensor.problem.rescaled(entrant.fit.factors)
        if abs(math.log(problem.misfit.scale / tensor.problem.misfit.scale)) < _SCALE_TOL:
            break
        tensor = on_tensor(problem, tensor.judge)
    entrant.fit = replace(entrant.fit, trace=tuple(trace))
    choice = f"{entrant.iterations - before} sweeps on the tensor, to find the noise's scale"
    record(entrant, tensor, "scale", choice, log)
    return tensor
