"""From the tests of each rank to one rank, the range that they allow, and the reason.

The rank is where the gains end in noise. If they do not end, it is the last whose component is
needed. Either way it has no twins, and is lowered until all its components are real.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..interpret._unique import not_unique
from ..numerics._modes import mode_title
from ._graded_fits import GradedFits, Grading
from ._ranked_fits import CLEAR_GAIN
from ._steps import MUCH, SOME, further_step, has_room, leaves_noise, step_to, twinned

_HIGHER = " Rank {} is the highest tried: try higher ranks too."
_FURTHER = {
    "needed": "takes much of the misfit or changes the others",
    "twin": "only splits one in two",
    "minor": "is minor",
}


class Choice(NamedTuple):
    """`allowed` has the lowest and the highest rank that the evidence allows."""

    rank: int
    reason: str
    allowed: tuple[int, int]
    weak: bool


def recommend(graded: GradedFits, ranks: list[int]) -> Choice:
    """Among these rising ranks."""
    if len(ranks) == 1:
        return Choice(ranks[0], "It is the only rank tried.", (ranks[0], ranks[0]), True)
    while True:
        adding, choice = list(filter(graded.adds, ranks)), _from_these_fits(graded, ranks)
        # Testing a rank can show that its gain was only uneven noise. The choice is then made
        # again.
        if all(map(graded.adds, adding)):
            break
    # Fits with learned noise are slow, so they are tried only if some rank gains little. If the
    # misfit is too small to hide a large component, only the next rank counts.
    nearby = [rank for rank in ranks if has_room(graded, choice.rank) or rank <= choice.rank + 1]
    other = not all(map(graded.gains_clearly, nearby)) and graded.reweighted(choice.rank)
    if (
        not other
        or not _can_halve(graded, choice.rank)
        or (rank := _other_firm_rank(other, choice.rank, ranks)) is None
    ):
        return choice
    reason = (
        f'The evidence is weak. The noise is uneven. With sigma="auto" {rank} components are real, '
        f"and a further one gains no more than noise gives. "
        f"Without it, {choice.rank} would be chosen."
    )
    return Choice(rank, reason, (min(rank, choice.rank), max(rank, choice.rank)), True)


def _other_firm_rank(graded: GradedFits, chosen: int, ranks: list[int]) -> int | None:
    """The nearest rank that gains more than noise while the next does not.

    None if that is the `chosen` one, or if it is not all real.
    """
    graded.prepare([each for each in ranks if each >= chosen - 1])
    rank = chosen
    while rank in ranks and not graded.adds_beyond_noise(rank):
        rank -= 1
    while rank + 1 in ranks and graded.adds_beyond_noise(rank + 1):
        rank += 1
    firm = rank != chosen and rank in ranks and rank + 1 in ranks and not twinned(graded, rank)
    return rank if firm and graded.grading(rank).all_real and not _untested(graded, rank) else None


def _from_these_fits(graded: GradedFits, ranks: list[int]) -> Choice:
    first, last = ranks[0], ranks[-1]

    def eligible(rank: int) -> bool:
        return graded.adds(rank) and not twinned(graded, rank)

    large = (rank for rank in reversed(ranks) if graded.fall(rank).of_misfit >= MUCH)
    wanted = sure = next(filter(eligible, large), first)
    for rank in (rank for rank in ranks if rank > sure):
        if not eligible(rank) or step_to(graded, rank).kind != "needed":
            break
        wanted = rank
    ends = (rank for rank in reversed(ranks) if rank >= wanted and leaves_noise(graded, rank))
    end = next((rank for rank in ends if eligible(rank) and _is_end(graded, rank, wanted)), None)
    # Rank 2 is always worth a look, even where the halves give only its rough shape.
    sure = max(sure, 2)
    lower = [rank for rank in reversed(ranks) if rank <= wanted and eligible(rank)]
    # A component that takes little of the misfit is large only beside the data. In noisy data such
    # components never end, so it must be precise.
    slight = [rank for rank in lower if rank > sure and graded.fall(rank).of_misfit < SOME]
    below = (rank for rank in lower if _is_confirmed(graded, rank, precise=rank in slight))
    if (chosen := end or next(below, None)) is None:
        high = max((rank for rank in ranks if graded.gain(rank) > CLEAR_GAIN), default=first)
        reason = f"At no rank tried are all the components real.{_untested(graded, wanted)}"
        reason += " Try lower ranks too." * (first > 1) + _HIGHER.format(last) * (high == last)
        return Choice(min(wanted, high), f"The evidence is weak. {reason}", (first, high), True)

    high, doubt = _beyond(graded, chosen, last)
    high = max(high, wanted)
    low = chosen if end or high == chosen < last else min(chosen, sure)
    doubt += _untested(graded, chosen)
    if (found := graded.grading(chosen).replication) and found.borderline.any():
        doubt += " The case is borderline, as the random halves disagree."
    reason = f"All {chosen} components are real" if chosen > 1 else "Its component is real"
    if not graded.grading(chosen).all_real or found is None:
        reason = "Each component gains more than noise gives"
    if low == high < last and not doubt:
        what = "does not replicate"
        what = what if graded.adds(chosen + 1) else "gains no more than fitting noise would"
        return Choice(chosen, f"{reason}, and a further one {what}.", (low, high), False)
    reason = f"The evidence is weak. {reason}.{doubt}"
    reason += f" It allows ranks {low} to {high}." * (low < high)
    return Choice(chosen, reason + _HIGHER.format(last) * (high == last), (low, high), True)


def _is_end(graded: GradedFits, rank: int, wanted: int) -> bool:
    """In uneven noise, only halves of the samples can vouch for components that are not needed."""
    blind = rank > wanted and not _can_halve(graded, rank) and graded.is_uneven(rank)
    return not blind and _is_confirmed(graded, rank)


def _can_halve(graded: GradedFits, rank: int) -> bool:
    return graded.splitter.suits(graded.request.at_rank(rank).spec)


def _is_confirmed(graded: GradedFits, rank: int, precise: bool = False) -> bool:
    """Whether all its components are real, or even `precise`.

    If the samples cannot be halved, a clear gain will do.
    """
    if not graded.adds_beyond_noise(rank):
        return False
    if not (precise or _can_halve(graded, rank)) and graded.gain(rank) > CLEAR_GAIN:
        return not (graded.model(rank).degenerate or not_unique(graded.model(rank)))

    def passes(grading: Grading) -> bool:
        if grading.replication is None:
            return grading.all_real and graded.gain(rank) > CLEAR_GAIN
        return grading.all_real and not (precise and grading.having("real"))

    return passes(graded.grading(rank, sought=rank)) and passes(graded.regrade(rank))


def _beyond(graded: GradedFits, rank: int, last: int) -> tuple[int, str]:
    """The highest rank to allow, and why it is above this one."""
    if (higher := next(graded.richer_ranks(rank, last), None)) is not None:
        step = further_step(graded, rank, higher)
        text = f" A further one is real too, and {_FURTHER[step.kind]}."
        if step.twins and step.twins.moving:
            text += f" {advice_on_shifts(step.twins.mode, graded.request.data.mode_names)}"
        return len(graded.grading(higher).real), text
    if rank < last and graded.gain(rank + 1) > CLEAR_GAIN:
        # A component can be there and fail to replicate, since a half has less data.
        return rank + 1, f" Rank {rank + 1} gains more than noise gives, but does not replicate."
    return rank, ""


def advice_on_shifts(mode: int, names: Sequence[str | None], form: str = "shift={!r}") -> str:
    title, option = mode_title(mode, tuple(names)), form.format(names[mode] or mode)
    return f"That looks like a peak that moves along {title} between samples: try {option}."


def _untested(graded: GradedFits, rank: int) -> str:
    """Why the samples could not be halved at this rank, as sentences. Empty if they could."""
    if graded.reaches(2) and 2 in graded.fits and rank == 1 and not_unique(graded.fits[2]):
        return " A model of higher rank is not unique, so the rank cannot be tested."
    why = why_not_halved(graded, rank)
    return why and f" The rank cannot be tested on the samples: {why}."


def why_not_halved(graded: GradedFits, rank: int) -> str:
    """Empty if the halves at this rank were those of the samples."""
    splitter, names, cut = (
        graded.splitter,
        graded.request.data.mode_names,
        graded.grading(rank).split_mode,
    )
    if cut == splitter.mode:
        return ""
    spec, count = graded.request.at_rank(rank).spec, len(splitter.groups)
    if term := spec.constraints[splitter.mode].joining:
        why = f"the constraint {term!r} ties them together"
    elif splitter.suits(spec):
        why = "the gaps or the fixed factors leave nothing to compare"
    else:
        groups = "" if splitter.n_groups == count else f" in {splitter.n_groups} groups"
        why = f"{count} sample{'s' * (count > 1)}{groups} cannot be halved at rank {rank}"
    return why if cut is None else f"{why}, so the halves are of {mode_title(cut, names)}"
