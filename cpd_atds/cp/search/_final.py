"""The final: the best fits of a race move from the core to the tensor, and are compared there."""

import math
from dataclasses import replace
from typing import NamedTuple

from .._plan import Plan
from .._stages import StageLog
from ..solve._iterate import Fit, Stop
from ..solve._representation import SAME_ERROR, Representation
from ._candidate import Candidate, error_to_beat, join, same_models, squared_error
from ._refine import record, refine

# A fit gains a little when it moves from the core to the tensor. The next one is moved too if it is
# behind by less than this share of that gain. On measured tensors the gains differ by a fifth.
_GAIN_SPREAD = 0.5
# A sound fit is preferred to an unsound one unless its error is more than a fifth larger. On
# measured tensors it is a few percent larger; far beyond that it has missed a part of the data, and
# the user is better served by the warning.
_SOUND_PREMIUM = 1.2**2


class Final(NamedTuple):
    """`passed_over` is the squared error of a less sound fit, if it was below the winner's."""

    winner: Candidate
    passed_over: float | None


def run_final(
    survivors: list[Candidate],
    data: Representation,
    tensor: Representation,
    incumbent: Candidate | None,
    plan: Plan,
    log: StageLog,
) -> Final:
    """`survivors` are fits to `data`, the sound ones first and then by their error.

    The `incumbent` is a fit to the tensor from before the race, which is kept if it is still the
    best. A core can rank fits otherwise than the tensor does.
    """
    finalists = list(survivors)
    if data.finer is not None:
        finalists, data = _qualify(finalists, data, data.finer, plan), data.finer
        if (leader := _best(finalists)).soundness.clear:
            refine(leader, data, plan.final, "refine", log)
    if data is not tensor and len(finalists) == 1:
        _leave(finalists[0], data)
    elif data is not tensor:
        finalists = _qualify(finalists, data, tensor, plan)
        best = _best(finalists)
        record(best, tensor, "final", f"best of {len(finalists)} on the tensor: {best.fit}", log)
    polished: list[Candidate] = []
    # A fit can turn out unsound only now, if it was on its way there slowly.
    while (winner := _best(finalists)) not in polished:
        if winner.fit.stop is not Stop.DIVERGING:
            refine(winner, tensor, plan.final, "polish", log)
        polished.append(winner)
    if incumbent and (1 + SAME_ERROR) * squared_error(incumbent) < squared_error(winner):
        winner = _best([winner, incumbent])
        finalists.append(incumbent)
    least = min(map(squared_error, finalists))
    lower = (1 + SAME_ERROR) * least < winner.fit.squared_error
    return Final(winner, least if lower else None)


def _qualify(
    survivors: list[Candidate], data: Representation, finer: Representation, plan: Plan
) -> list[Candidate]:
    """Refine on `finer` data the sound fits that are close to the best, and the lowest of all."""
    goal = plan.brief
    lowest = min(survivors, key=squared_error)
    finalists: list[Candidate] = []
    reach = math.inf
    for candidate in survivors:
        on_core = candidate.fit.squared_error
        hopeful = on_core <= reach and candidate.soundness.sound
        if not (hopeful or candidate is lowest):
            continue
        _leave(candidate, data)
        candidate.fit = replace(candidate.fit, factors=finer.enter(candidate.fit.factors))
        refine(candidate, finer, goal._replace(to_beat=error_to_beat(candidate, finalists, finer)))
        if candidate.soundness.sound and reach == math.inf:
            gain = abs(on_core - candidate.fit.squared_error)
            reach = on_core + (data.doubt * on_core if data.filling else _GAIN_SPREAD * gain)
        join(candidate, finalists, finer)
    return finalists


def _leave(candidate: Candidate, data: Representation) -> None:
    """Give a fit on the core the factors of the full tensor.

    If the gaps were filled from a model and the fit is only a less exact copy of it, the model
    itself is taken, which saves passes over the tensor.
    """
    fit = Fit(data.leave(candidate.fit.factors), candidate.fit.squared_error)
    if data.filling and data.biased and same_models([fit, Fit(data.filling)])[0, 1]:
        fit = Fit(data.filling, fit.squared_error)
    candidate.fit = fit


def _best(fits: list[Candidate]) -> Candidate:
    return min(
        fits, key=lambda each: squared_error(each) * (1 if each.soundness.clear else _SOUND_PREMIUM)
    )
