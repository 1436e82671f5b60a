"""From the evidence for each rank to one rank, with the reason. `select_rank` states the rule.

Four signs are counted, since each can mislead alone. The likelihood rewards any small real
structure, split halves also agree on artefacts, core consistency is low for collinear components,
and there is an elbow wherever a large component is followed by a small one.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from ..interpret._consistency import HIGH_CONSISTENCY, LOW_CONSISTENCY
from ._split_half import SAME_COSINE

# How many times faster the squared error must fall into a rank than out of it.
_ELBOW = 4.0
# Without a sign, a rank is enough if it has this share of what any rank gains on held-out entries.
_ENOUGH = 0.75


class Evidence(NamedTuple):
    """`error` is relative, as it was fitted. `criterion` is −2 log L and a charge for the rank.

    `exact` says that a sound fit leaves nothing, though it has fewer parameters than entries.
    `even` says that the noise is, and `learned` that the fit found its weights.
    `consistency` is None at a rank where it tells nothing. Calling `halves` takes several fits.
    """

    rank: int
    sound: bool
    exact: bool
    even: bool
    learned: bool
    error: float
    criterion: float
    held_out: float
    consistency: float | None
    halves: Callable[[], float | None]


class Choice(NamedTuple):
    """`allowed` has the lowest and the highest rank that the evidence allows."""

    place: int
    reason: str
    allowed: tuple[int, int]
    weak: bool = False


def recommend(rows: list[Evidence]) -> Choice:
    def only(place: int, reason: str, weak: bool = False) -> Choice:
        return Choice(place, reason, (rows[place].rank,) * 2, weak)

    if len(rows) == 1:
        return only(0, "It is the only rank tried.", weak=True)
    top = min(range(len(rows)), key=lambda place: rows[place].criterion)
    inner = top < len(rows) - 1 and math.isfinite(rows[top].criterion)
    if inner and rows[top].even and _is_elbow(rows, top):
        return only(top, "Further components lower the error no more than fitting noise would.")
    for place in (place for place, row in enumerate(rows) if row.exact):
        return only(place, "It is the lowest rank tried that fits the tensor exactly.")
    places = [place for place in range(top + 1) if rows[place].sound] or [0]
    if rows[places[0]].rank == 1 and any(rows[p].held_out < rows[0].held_out for p in places):
        places = places[1:]
    place = _best_supported(rows, places, top)
    signs = _signs(rows, place, top) | _halves(rows[place])
    held, failed = ([text for text in signs if signs[text] == each] for each in (True, False))
    reason = f"At this rank {', but '.join(filter(None, [_list(held), _list(failed)]))}."
    if len(held) > 1 and _is_firm(rows, place):
        return only(place, reason)
    if not held and len(places) > 1:
        reason += " It is the lowest that predicts held-out entries nearly as well as any."
    (low, below), (high, above) = _lower_end(rows, places, place), _upper_end(rows, place, top)
    span = f"ranks {low} to {high}" if low < high else f"rank {low}"
    reason = f"The evidence is weak. {reason} It allows {span}: {below}, and {above}."
    advice = " This is the highest rank tried: try higher ranks too." * (place == len(rows) - 1)
    advice += " Try lower ranks too." * (place == 0 and rows[0].rank > 1)
    return Choice(place, reason + advice, (low, high), weak=True)


def _best_supported(rows: list[Evidence], places: list[int], top: int) -> int:
    """The halves cost the most, and are asked only where they could change the choice."""
    for needed, place in itertools.product((2, 1), reversed(places)):
        count = sum(_signs(rows, place, top).values())
        if count >= needed or (count + 1 == needed and any(_halves(rows[place]).values())):
            return place
    first, least = rows[0].held_out ** 2, min(rows[place].held_out for place in places) ** 2
    enough = (p for p in places if first - rows[p].held_out ** 2 >= _ENOUGH * (first - least))
    return next(enough, places[0])


def _is_firm(rows: list[Evidence], place: int) -> bool:
    row = rows[place]
    denied = row.consistency is not None and row.consistency < LOW_CONSISTENCY
    open_above = place == len(rows) - 1 or _may_hide(rows, place)
    return not (denied or open_above) and all(_halves(row).values())


def _may_hide(rows: list[Evidence], place: int) -> bool:
    """Least squares spends components on the noisiest slices before it finds a faint real one."""
    row = rows[place]
    idle = any(b.criterion >= a.criterion for a, b in itertools.pairwise(rows[place:]))
    return idle and not (row.even or row.learned)


def _signs(rows: list[Evidence], place: int, top: int) -> dict[str, bool]:
    """In words, all but the halves, and whether each speaks for this rank."""
    row, signs = rows[place], {}
    if not row.sound:
        return {"the fit is degenerate": False}
    if place < len(rows) - 1:
        if place == top:
            signs["further components gain no more than fitting noise would"] = True
        elbow = _is_elbow(rows, place)
        signs["the error levels off" if elbow else "the error shows no elbow"] = elbow
    if row.consistency is not None:
        value = f"{math.floor(row.consistency + 0.5)}" if row.consistency >= 0 else "below 0"
        signs[f"core consistency is {value}"] = row.consistency >= HIGH_CONSISTENCY
    return signs


def _halves(row: Evidence) -> dict[str, bool]:
    if (agreement := row.halves()) is None:
        return {}
    return (
        {"split halves agree": True} if agreement >= SAME_COSINE else {"split halves differ": False}
    )


def _is_elbow(rows: list[Evidence], place: int) -> bool:
    """Whether the error falls much faster, for each component, into this row than out of it."""

    def fall(before: Evidence, after: Evidence) -> float:
        return (before.error**2 - after.error**2) / (after.rank - before.rank)

    row, above = rows[place], rows[place + 1]
    if not row.sound or above.exact:
        return False
    below = rows[place - 1] if place else row._replace(rank=0, error=1.0)
    return (place > 0 or row.rank == 1) and fall(below, row) > _ELBOW * fall(row, above)


def _lower_end(rows: list[Evidence], places: list[int], place: int) -> tuple[int, str]:
    for lower in (each for each in reversed(places) if each < place):
        if _is_elbow(rows, lower) and _is_firm(rows, lower):
            return rows[lower].rank, f"rank {rows[lower].rank} has an elbow and halves that agree"
    for lower in (each for each in reversed(places) if each <= place):
        if any(_halves(rows[lower]).values()):
            return rows[lower].rank, f"the halves confirm {rows[lower].rank}"
    if places[0] and rows[0].sound:
        return rows[places[0]].rank, "rank 1 predicts held-out entries worse"
    return rows[places[0]].rank, "no lower rank was tried" if rows[0].rank > 1 else "none is lower"


def _upper_end(rows: list[Evidence], place: int, top: int) -> tuple[int, str]:
    if place < len(rows) - 1 and _may_hide(rows, place):
        return rows[-1].rank, "fainter components may lie hidden in the noise"
    for at, (row, above) in enumerate(zip(rows[place:], rows[place + 1 :], strict=False), place):
        for ends, why in (
            (not above.sound, "is degenerate"),
            (at == top, "gains no more than fitting noise would"),
            (above.held_out >= row.held_out, "predicts held-out entries no better"),
        ):
            if ends:
                return row.rank, f"rank {above.rank} {why}"
    return rows[-1].rank, "no higher rank was tried"


def _list(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
