"""One generation of a race: many starts are swept together, and most are dropped early.

After each round, a start that has reached the same model as another is merged with it, and one that
cannot catch up with the best is dropped. After certain rounds only a set number are kept, as in
successive halving (Jamieson and Talwalkar 2016).
"""

import math

import numpy as np

from ..solve._equations import as_batch, member
from ..solve._iterate import Fit, Stop
from ..solve._representation import Representation
from ..solve._sweeps import Sweeper
from ._candidate import Candidate, error_to_beat, same_models, sort_key, squared_error

# A round has so many sweeps, and twice as many from the second number of components on. It then
# takes longer until the errors of the starts say how they will end.
_SWEEPS_IN_A_ROUND, _HIGH_RANK = 8, 16
# How many starts are kept after which round. The generation ends at the round that keeps none.
# Fresh starts cannot be ranked before the third round, while changed copies of a good fit converge
# sooner.
KEPT_IF_FRESH = {3: 8, 6: 4, 10: 3, 14: 0}
KEPT_IF_CHANGED = {2: 4, 3: 3, 5: 2, 8: 0}
KEPT_IF_QUICK = {2: 5, 3: 3, 4: 2, 6: 0}
# A start is dropped if it would still be behind the best after this many more rounds, each gaining
# as much as its last.
_ROUNDS_TO_CATCH_UP = 12
# Starts are ranked by the error that they would have after this many more such rounds.
_ROUNDS_AHEAD = 1
# A start has converged when a round lowers its squared error by less than this share.
_CONVERGED = 2e-5
# The race ends once this share of the starts has reached the best fit.
MAJORITY = 0.6
# Single precision is used if the squared error is above this share of the data's squared norm. Its
# rounding, about 1e-7 of that norm, is then too small to be mistaken for the gain `_CONVERGED`.
_SINGLE_ERROR = 5e-3


def sweeps_in_a_round(rank: int) -> int:
    return _SWEEPS_IN_A_ROUND * (2 if rank >= _HIGH_RANK else 1)


def run_generation(
    data: Representation,
    candidates: list[Candidate],
    known: list[Candidate],
    kept: dict[int, int],
    max_iter: int,
) -> tuple[list[Candidate], int]:
    """The candidates that stayed to the end, and the sweeps of them all.

    Those that come to a `known` fit are merged into it.
    """
    sweeper = _sweeper_for(data, candidates, known)
    finished: list[Candidate] = []
    thin = data.view(candidates[0].fit.factors).thin
    length = min(sweeps_in_a_round(data.problem.rank), max(max_iter, 2))
    # With non-negative factors, a few starts that descend slowly can end below the fit that most
    # reach at once. So only a quick search, or one without such factors, stops as soon as most
    # starts agree.
    bounded = any(each.nonnegative for each in data.problem.constraints)
    stops_early = not known and (not bounded or kept is KEPT_IF_QUICK)
    quorum = MAJORITY * len(candidates) if stops_early else math.inf
    rounds, spent = min(max(kept), max(max_iter // length, 1)), 0
    for number in range(1, rounds + 1):
        # In single precision a lopsided model can overflow. Its sweep is then undone.
        with np.errstate(over="ignore", invalid="ignore"):
            halfway = sweeper.sweep(length)[length // 2 - 1]
        spent += length * len(candidates)
        falls = 2 * (halfway - sweeper.errors)
        batch = [factor.astype(data.problem.source.dtype, copy=False) for factor in sweeper.batch]
        for index, soundness in enumerate(data.soundness_of_each(batch)):
            error = float(sweeper.errors[index])
            stop = Stop.CONVERGED if falls[index] <= _CONVERGED * error else Stop.LIMIT
            candidates[index].advance(Fit(member(batch, index), error, stop, length))
            candidates[index].soundness = soundness

        running = _merge(candidates, known + finished, thin)
        done = [index for index in running if candidates[index].fit.stop is Stop.CONVERGED]
        finished += [candidates[index] for index in done]
        running = [index for index in running if index not in done]
        # If the lowest known fit is unsound, a running start with a low error is probably heading
        # for it, though it still looks sound. So the others are not dropped for being behind that
        # start.
        unsound_leads = bool(known) and not min(known, key=squared_error).soundness.sound
        others = [*known, *finished, *(candidates[index] for index in running if not unsound_leads)]
        running = [
            index
            for index in running
            if sweeper.errors[index] - _ROUNDS_TO_CATCH_UP * falls[index]
            <= error_to_beat(candidates[index], others, data)
        ]
        prospects = sweeper.errors - _ROUNDS_AHEAD * falls
        running.sort(key=lambda index: (not candidates[index].soundness.sound, prospects[index]))
        leader = sorted(running, key=sweeper.errors.__getitem__)[:1]
        running = sorted({*running[: kept.get(number) or None], *leader})
        candidates = [candidates[index] for index in running]
        best = min(finished + candidates, key=squared_error, default=None)
        if best and best.n_independent >= quorum and best.soundness.clear:
            return [best], spent
        if not candidates:
            break
        sweeper.keep(running)
    return sorted(finished + candidates, key=sort_key), spent


def _sweeper_for(
    data: Representation, candidates: list[Candidate], known: list[Candidate]
) -> Sweeper:
    """In single precision if the error is large and all factors are non-negative."""
    problem, models = data.problem, [candidate.fit.factors for candidate in candidates]
    view, batch = data.view(models[0]), as_batch(models)
    least = known[0].fit.squared_error if known else data.floor
    coarse = least > _SINGLE_ERROR * view.squared_norm
    if coarse and all(c.simple and c.nonnegative for c in problem.constraints) and view.in_single:
        view, batch = view.in_single, [factor.astype(np.float32) for factor in batch]
    return Sweeper(problem, view, batch)


def _merge(candidates: list[Candidate], settled: list[Candidate], thin: bool) -> list[int]:
    """Merge each candidate into the earliest that has its model. Return the places of the rest."""
    everyone = settled + candidates
    same = same_models([each.fit for each in everyone], thin, len(settled))
    kept = list(range(len(settled)))
    for place in range(len(settled), len(everyone)):
        candidate = everyone[place]
        twins = [everyone[other] for other in kept if same[place - len(settled), other]]
        # A start with a lower error than a finished fit is another model, however alike they look.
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
