"""Refine one candidate, judge it, and put that on record."""

import math
from dataclasses import replace

from .._plan import Plan
from .._stages import StageLog
from ..solve._iterate import Goal, Stop
from ..solve._representation import Representation, on_tensor
from ..solve._solve import solve
from ._candidate import Candidate

# A robust loss's scale is estimated again until it changes by less than this, which is about the
# sampling error of a median of a few thousand residuals.
_SCALE_TOL = 0.02
# Each round at least halves the scale of an exact fit, which has 30 octaves to fall.
_SCALE_ROUNDS = 40


def refine(
    candidate: Candidate,
    data: Representation,
    goal: Goal,
    stage: str = "",
    log: StageLog | None = None,
    *,
    near: bool = False,
) -> None:
    candidate.advance(solve(data, candidate.fit, goal, near=near))
    candidate.soundness = data.soundness(candidate.fit.factors)
    if candidate.fit.stop is Stop.DIVERGING:
        candidate.soundness = candidate.soundness.strict()
    if log is not None:
        record(candidate, data, stage, f"on {data.name}: {candidate.fit}", log)


def record(
    candidate: Candidate, data: Representation, stage: str, choice: str, log: StageLog
) -> None:
    total, fit = data.problem.source.weighted_norm, candidate.fit
    trace = [(clock, math.sqrt(max(error, 0) / total)) for clock, error in fit.trace]
    log.add(stage, choice, math.sqrt(fit.squared_error / total), trace)


def settle_scale(
    candidate: Candidate, tensor: Representation, plan: Plan, log: StageLog
) -> Representation:
    """Fit a robust loss and estimate its scale in turn. Return the tensor under the last scale."""
    goal, before = plan.rough, candidate.iterations
    trace: list[tuple[float, float]] = []
    for _ in range(_SCALE_ROUNDS):
        refine(candidate, tensor, goal)
        trace += candidate.fit.trace
        problem = tensor.problem.rescaled(candidate.fit.factors)
        if abs(math.log(problem.loss.scale / tensor.problem.loss.scale)) < _SCALE_TOL:
            break
        tensor = on_tensor(problem, tensor.judge)
    candidate.fit = replace(candidate.fit, trace=tuple(trace))
    choice = f"{candidate.iterations - before} sweeps on the tensor, to find the noise's scale"
    record(candidate, tensor, "scale", choice, log)
    return tensor
