"""One heat of the search: many starts are swept together, and most are dropped early.

After each leg of a few sweeps, a start that has come to the same model as another is merged with
it, and one that cannot catch the leader is dropped. At set times the field is also halved.
"""

from dataclasses import dataclass, field

import numpy as np

from ...numerics._typing import Array
from ..solve._constraints import NONNEGATIVE
from ..solve._equations import as_batch, congruences, member
from ..solve._fit import Fit, Stop
from ..solve._representation import SAME_ERROR, Representation
from ..solve._soundness import Verdict
from ..solve._sweeps import Sweeper
from ._options import LOOSE_TOL

_LEG = 8
# The field after so many legs, and the leg that ends the heat. Fresh starts
# show little of their worth before the third leg. Changes to a good fit settle sooner.
FRESH_FIELD = {3: 8, 6: 4, 10: 3, 14: 0}
CHANGED_FIELD = {3: 6, 4: 4, 6: 2, 8: 0}
# A start is dropped if this many more legs like its last would not bring it level.
_HOPE = 12
# When the field is cut, each start is credited with this many more legs like its last.
_OPTIMISM = 1
# A start has finished its heat when a leg gains less than this fraction of its squared error.
_FINISHED = 2e-5
# Two models are one if each component has this congruence with one of the other's. Distinct local
# minima of the measured suite all have a component below it.
_SAME_MODEL = 0.995
# Single precision blurs a squared error by about 1e-7 of the squared norm, which from this share
# of it on is less than `_FINISHED`.
_SINGLE_ERROR = 5e-3
# Starts are compared with this many of the known fits. Those that near the rest are dropped anyway.
_REMEMBERED = 5


@dataclass(eq=False)
class Candidate:
    """A start, and later the fit that came of it. `number` counts the starts from 1.

    `agreeing` has the starts that came to this fit. One made by changing the fit
    of `parent` is no witness for that same fit.
    """

    fit: Fit
    origin: str
    number: int
    parent: "Candidate | None" = None
    iterations: int = 0
    verdict: Verdict = field(default_factory=Verdict)
    agreeing: list["Candidate"] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.agreeing = [self]

    def absorb(self, other: "Candidate") -> None:
        both = self.agreeing + other.agreeing
        self.agreeing = [each for each in both if each.parent not in both]

    def advance(self, fit: Fit) -> None:
        self.fit, self.iterations = fit, self.iterations + fit.sweeps + fit.steps


def run_heat(
    data: Representation,
    candidates: list[Candidate],
    known: list[Candidate],
    fields: dict[int, int],
    max_iter: int,
) -> tuple[list[Candidate], int]:
    """The candidates that stayed to the end, and the sweeps of them all.

    Those that come to a `known` fit are merged into it.
    """
    sweeper = _line_up(data, candidates, known)
    finished: list[Candidate] = []
    length = min(_LEG, max(max_iter, 2))
    legs, spent = min(max(fields), max(max_iter // length, 1)), 0
    for leg in range(1, legs + 1):
        for count in range(length):
            if count == length // 2:
                halfway = sweeper.errors
            # In single precision a lopsided model can overflow. Its sweep is then undone.
            with np.errstate(over="ignore", invalid="ignore"):
                sweeper.sweep()
        spent += length * len(candidates)
        falls = 2 * (halfway - sweeper.errors)
        batch = [factor.astype(data.problem.source.dtype, copy=False) for factor in sweeper.batch]
        for index, verdict in enumerate(data.verdicts(batch)):
            error = float(sweeper.errors[index])
            stop = Stop.CONVERGED if falls[index] <= _FINISHED * error else Stop.LIMIT
            candidates[index].advance(Fit(member(batch, index), error, stop, length))
            candidates[index].verdict = verdict

        running = _merge(candidates, known[:_REMEMBERED] + finished)
        done = [index for index in running if candidates[index].fit.stop is Stop.CONVERGED]
        finished += [candidates[index] for index in done]
        running = [index for index in running if index not in done]
        # Where unsound fits lie lowest, a leader that looks sound is likely on its way to one.
        treacherous = bool(known) and not min(known, key=squared_error).verdict.sound
        rivals = [*known, *finished, *(candidates[index] for index in running if not treacherous)]
        running = [
            index
            for index in running
            if sweeper.errors[index] - _HOPE * falls[index]
            <= bar_for(candidates[index], rivals, data)
        ]
        prospects = sweeper.errors - _OPTIMISM * falls
        running.sort(key=lambda index: (not candidates[index].verdict.sound, prospects[index]))
        leader = sorted(running, key=sweeper.errors.__getitem__)[:1]
        running = sorted({*running[: fields.get(leg) or None], *leader})
        candidates = [candidates[index] for index in running]
        if not candidates:
            break
        sweeper.keep(running)
    return sorted(finished + candidates, key=standing), spent


def _line_up(data: Representation, candidates: list[Candidate], known: list[Candidate]) -> Sweeper:
    """Non-negative components cannot cancel, so with a large error single precision will do."""
    problem, models = data.problem, [candidate.fit.factors for candidate in candidates]
    view, batch = data.view(models[0]), as_batch(models)
    least = known[0].fit.squared_error if known else data.floor
    coarse = least > _SINGLE_ERROR * view.squared_norm
    if coarse and set(problem.constraints) == {NONNEGATIVE} and not problem.tied and view.in_single:
        view, batch = view.in_single, [factor.astype(np.float32) for factor in batch]
    return Sweeper(problem, view, batch)


def squared_error(candidate: Candidate) -> float:
    return candidate.fit.squared_error


def standing(candidate: Candidate) -> tuple[bool, float]:
    """Sound fits come first, and then lower errors."""
    return not candidate.verdict.sound, candidate.fit.squared_error


def bar_for(candidate: Candidate, others: list[Candidate], data: Representation) -> float:
    """The squared error to reach. A sound fit need not beat an unsound one."""
    rivals = [each for each in others if each.verdict.sound or not candidate.verdict.sound]
    least = min((each.fit.squared_error for each in rivals), default=np.inf)
    return least * (1 + data.doubt)


def _merge(candidates: list[Candidate], settled: list[Candidate]) -> list[int]:
    """Merge each candidate into the earliest that has its model. Return the places of the rest."""
    everyone = settled + candidates
    same = same_models(everyone)
    kept = list(range(len(settled)))
    for place in range(len(settled), len(everyone)):
        candidate = everyone[place]
        twins = [everyone[other] for other in kept if same[place, other]]
        # One that has got below a finished fit has something that the likeness does not show.
        twins = [
            twin
            for twin in twins
            if twin in candidates or twin.fit.squared_error <= candidate.fit.squared_error
        ]
        if twins:
            twins[0].absorb(candidate)
        else:
            kept.append(place)
    return [place - len(settled) for place in kept[len(settled) :]]


def same_models(candidates: list[Candidate]) -> Array:
    """For each pair, whether they have the same components."""
    batch = as_batch([each.fit.factors for each in candidates])
    worst = congruences(batch).max(axis=3).min(axis=1)
    return np.minimum(worst, worst.T) > _SAME_MODEL


def join(candidate: Candidate, ranked: list[Candidate], data: Representation) -> None:
    """Add a fit to a ranked list, or merge it with one that is the same or as good.

    Fits that are as good on a core may differ on the tensor, so there they must agree closely.
    """
    margin = SAME_ERROR if data.is_tensor else 2 * LOOSE_TOL
    twins = np.flatnonzero(same_models([candidate, *ranked[:_REMEMBERED]])[0, 1:])
    for place, other in enumerate(ranked):
        low, high = sorted((candidate, other), key=standing)
        level = high.fit.squared_error <= (1 + margin) * low.fit.squared_error
        if other.verdict.sound == candidate.verdict.sound and (level or place in twins):
            # The earlier start keeps the credit if it is where the later one is.
            near = high.fit.squared_error <= (1 + 2 * LOOSE_TOL) * low.fit.squared_error
            kept, merged = (high, low) if near and high.number < low.number else (low, high)
            kept.absorb(merged)
            ranked[place] = kept
            break
    else:
        ranked.append(candidate)
    ranked.sort(key=standing)
