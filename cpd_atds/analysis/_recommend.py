"""From the evidence for each rank to one rank, with the reason.

Where the data is a CP model plus white noise, the error drops sharply up to the true rank and then
only by what fitting noise gives, and the Bayesian information criterion finds that point even for
collinear factors. Measured data usually has small real structure that lowers the criterion at
every rank. There three signs are weighed, since each can mislead alone: split halves also agree on
small artefacts, core consistency is high for components that fit single entries and low for
collinear ones, and the error has an elbow wherever a large component is followed by a small one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..cp._model import CPModel
from ._consistency import HIGH_CONSISTENCY, LEAST_TELLING_RANK, LOW_CONSISTENCY
from ._split_half import SAME_COSINE

_EXACT = 1e-10
# How many times faster the squared error must fall into a rank than out of it.
_ELBOW, _SHARP_ELBOW = 4.0, 10.0
# The first component of uncentred data always ends a steep fall, so there the test is whether the
# second leaves this share of the squared error. On measured data a second component that
# mattered left 0.82 or less.
_LEFT_BY_SECOND = 0.85
# Halves this unlike refute a rank that the criterion chose. A faint real component can fall short
# of `SAME_COSINE`, but one that fits a few noisy entries falls far lower.
_UNLIKE = 0.5


class Evidence(NamedTuple):
    """`error` is relative, in the measure that was fitted. Calling `halves` takes several fits."""

    model: CPModel
    error: float
    bic: float
    consistency: float | None
    halves: Callable[[], float | None]


class Choice(NamedTuple):
    """`by_signs` says that neither the criterion nor an exact fit settled it."""

    place: int
    reason: str
    weak: bool = False
    by_signs: bool = False


def recommend(rows: list[Evidence]) -> Choice:
    if len(rows) == 1:
        return Choice(0, "It is the only rank tried.", weak=True)
    inexact = [place for place, row in enumerate(rows) if row.error >= _EXACT]
    best = min(inexact, key=lambda place: rows[place].bic, default=0)
    if inexact and _is_elbow(rows, best, _ELBOW) and not _refuted(rows, best):
        return Choice(best, "Further components lower the error no more than fitting noise would.")
    exact = next((place for place in range(len(rows)) if place not in inexact), None)
    if exact is not None and _is_telling(rows[exact].model):
        return Choice(exact, "It is the lowest rank tried that fits the tensor exactly.")
    for place in range(best, -1, -1):
        if _is_supported(rows, place):
            return _explain(rows, _or_firmer(rows, place), best)
    doubts = _list(_signs(rows, 0)[False]) or "nothing supports it"
    advice = "try lower ranks" if rows[0].model.rank > 1 else "judge the models by what you know"
    reason = f"The evidence is weak. It is the lowest rank tried, but {doubts}: {advice}."
    return Choice(0, reason, weak=True, by_signs=True)


def _refuted(rows: list[Evidence], place: int) -> bool:
    if rows[place].model.rank == 1 or _is_elbow(rows, place, _SHARP_ELBOW):
        return False
    agreement = rows[place].halves()
    return agreement is not None and agreement < _UNLIKE


def _is_supported(rows: list[Evidence], place: int) -> bool:
    """The halves are asked last, since they cost the most."""
    row, elbow = rows[place], _is_elbow(rows, place, _ELBOW)
    rank, consistent = row.model.rank, _is_consistent(row)
    if row.model.degenerate:
        return False
    # A real component fails the halves if few samples hold it, so strong signs overrule them.
    if _is_elbow(rows, place, _SHARP_ELBOW) or (elbow and rank == 1):
        return True
    if elbow and consistent:
        return (row.consistency or 0) >= HIGH_CONSISTENCY or _is_stable(row) is not False
    return bool((elbow or consistent or rank < LEAST_TELLING_RANK) and _is_stable(row))


def _or_firmer(rows: list[Evidence], place: int) -> int:
    """A rank with a middling consistency and no elbow yields to a lower one with every sign."""
    if _is_elbow(rows, place, _ELBOW) or (rows[place].consistency or 0) >= HIGH_CONSISTENCY:
        return place
    for lower in range(place - 1, -1, -1):
        row = rows[lower]
        if _is_consistent(row) and _is_elbow(rows, lower, _ELBOW) and _is_stable(row):
            return lower
    return place


def _explain(rows: list[Evidence], place: int, best: int) -> Choice:
    signs, last = _signs(rows, place), place == len(rows) - 1
    reason = f"At this rank {_list(signs[True])}"
    reason += f", but {_list(signs[False])}." if signs[False] else "."
    weak = last or len(signs[True]) < 2 or _is_stable(rows[place]) is False
    if last:
        reason += " It is the highest rank tried: try higher ranks too."
    elif place == best:
        reason += " Further components do not pay for their parameters (BIC)."
    else:
        above = _signs(rows, place + 1)
        reason += (
            f" At rank {rows[place + 1].model.rank}, {_list(above[False]) or 'less speaks for it'}"
        )
        reason += f", though {_list(above[True])}." if above[True] else "."
        weak = weak or (bool(above[True]) and len(signs[True]) < 3)
    return Choice(place, "The evidence is weak. " * weak + reason, weak, by_signs=True)


def _signs(rows: list[Evidence], place: int) -> dict[bool | None, list[str]]:
    """In words: what speaks for this rank (True), and what against it (False)."""
    row = rows[place]
    signs: dict[bool | None, list[str]] = {True: [], False: [], None: []}
    if row.model.degenerate:
        return signs | {False: ["the fit is degenerate"]}
    stable, consistent = _is_stable(row), _is_consistent(row)
    signs[stable].append(f"split halves {'agree' if stable else 'differ'}")
    if row.consistency is not None:
        value = f"{row.consistency:.0f}" if row.consistency >= 0 else "below 0"
        signs[consistent].append(f"core consistency is {value}")
    if _is_elbow(rows, place, _ELBOW):
        signs[True].append("the error levels off")
    elif place < len(rows) - 1:
        signs[False].append("the error shows no elbow")
    return signs


def _is_stable(row: Evidence) -> bool | None:
    agreement = row.halves()
    return None if agreement is None else agreement >= SAME_COSINE


def _is_consistent(row: Evidence) -> bool | None:
    if row.consistency is None or not LEAST_TELLING_RANK <= row.model.rank <= min(row.model.shape):
        return None
    return row.consistency >= LOW_CONSISTENCY


def _is_elbow(rows: list[Evidence], place: int, ratio: float) -> bool:
    """Whether the error falls much faster, per component, into this row than out of it."""

    def fall(before: Evidence, after: Evidence) -> float:
        return (before.error**2 - after.error**2) / (after.model.rank - before.model.rank)

    row = rows[place]
    if place == len(rows) - 1 or row.model.degenerate or rows[place + 1].error < _EXACT:
        return False
    out = fall(row, rows[place + 1])
    if row.model.rank == 1:
        return 1 - row.error**2 > ratio * out and out < (1 - _LEFT_BY_SECOND) * row.error**2
    return place > 0 and fall(rows[place - 1], row) > ratio * out


def _is_telling(exact: CPModel) -> bool:
    """An exact fit means nothing once the model has as many parameters as the tensor entries."""
    spare = count_parameters(exact) < math.prod(exact.shape)
    return not exact.degenerate and (exact.rank == 1 or spare)


def count_parameters(model: CPModel) -> int:
    """A symmetric pair of modes has one factor."""
    twins = [modes[1] for modes in model.constraints if isinstance(modes, tuple)]
    sides = [side for mode, side in enumerate(model.shape) if mode not in twins]
    return model.rank * (sum(sides) - len(sides) + 1)


def _list(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
