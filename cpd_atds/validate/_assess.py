"""What further fits say about one model: its grades, what it lacks, and what would help."""

from dataclasses import dataclass
from typing import NamedTuple

from ..cp._model import CPModel
from ..interpret._match import matched_cosines
from ..interpret._pairs import Pair
from ..interpret._shares import shares
from ..numerics._checks import MAX_RANK
from ..numerics._typing import Array
from ._graded_fits import GradedFits, Grading, unmatched
from ._order import Order
from ._ranked_fits import CLEAR_GAIN
from ._recommend import why_not_halved
from ._steps import Step, further_step, has_room, step_to


class Further(NamedTuple):
    """A model of higher rank, with the column of a real component that the lower one lacks.

    `lost` is the share of the sum of squares that is lost without it. If it is `reweighted`, it was
    found only with learned noise. `step` is None in the pickle of an earlier release.
    """

    model: CPModel
    column: int
    replication: float | None
    lost: float
    reweighted: bool
    step: Step | None = None


class NoiseTrial(NamedTuple):
    """A fit with learned noise beside one without.

    `cosines` has each component's lowest with its partner there, in the modes of the loadings.
    `cure` is the lowest replication there, if that fit has no chance component and the other has.
    """

    cosines: Array
    cure: float | None


@dataclass(frozen=True)
class Assessment:
    """`complete` is None if no higher rank can be fitted, and `next_gain` is that rank's gain.

    `lone_sample` is the position of a sample that accounts for a gain above chance.
    `not_halved` says why the halves are not those of the samples, if they are not.
    """

    grading: Grading
    not_halved: str
    complete: bool | None
    next_gain: float | None
    lone_sample: int | None
    further: Further | None
    noise_trial: NoiseTrial | None


def assess(graded: GradedFits, rank: int, order: Order) -> Assessment:
    """The fits are of the samples in this `order`, and the result is of the given ones."""
    graded.prepare(list(filter(graded.reaches, (rank + 1, rank - 1))))
    graded.verify_gain(rank)
    model, grading, other = graded.model(rank), graded.regrade(rank), graded.reweighted(rank)
    further, tried = _further(graded, model, False), graded.reaches(rank + 1)
    clear = tried and graded.gain(rank + 1) > CLEAR_GAIN
    # Uneven noise hides no component if it is slight, and spoils neither this rank nor the gain.
    harmless = clear and grading.all_real and not has_room(graded, rank)
    if other and not (further or harmless):
        further = _further(other, model, True)
    lone = graded.lone_sample(rank + 1) if clear else None
    return Assessment(
        grading,
        why_not_halved(graded, rank),
        further is None if tried else None,
        graded.gain(rank + 1) if tried else None,
        None if lone is None else int(order.positions[lone]),
        further and further._replace(model=order.undone(further.model)),
        _try_learned_noise(graded, other, rank) if other else None,
    )


def _further(graded: GradedFits, model: CPModel, reweighted: bool) -> Further | None:
    # Learned weights let no rank be spent on an odd sample, so the next one is enough.
    highest = model.rank + 1 if reweighted else MAX_RANK
    if (higher := next(graded.richer_ranks(model.rank, highest), None)) is None:
        return None
    above, grading = graded.model(higher), graded.grading(higher)
    column, found = unmatched(above, model, grading.real)[0], grading.replication
    lost = shares(Pair.of(graded.request.data, above), graded.splitter.mode)[1][column]
    if graded.reaches(model.rank + 2) and step_to(graded, model.rank + 1).kind == "needed":
        # The next rank may yet show it to be a twin.
        graded.fit(model.rank + 2)
    replication, step = (
        found and float(found.product[column]),
        further_step(graded, model.rank, higher),
    )
    return Further(above, column, replication, float(lost), reweighted, step)


def _try_learned_noise(graded: GradedFits, other: GradedFits, rank: int) -> NoiseTrial | None:
    """None if that fit is degenerate, and so no alternative."""
    model, all_real = graded.model(rank), graded.grading(rank).all_real
    # A chance component may be there for the noise alone, and only a fresh search can replace it.
    trial = graded.with_learned_noise_from(model) if all_real else other.fit(rank)
    if trial.degenerate:
        return None
    cosines, cure = matched_cosines(model, trial, graded.splitter.mode).min(axis=0), None
    if not all_real and other.adds(rank):
        grading = other.grading(rank)
        if grading.all_real and grading.replication is not None:
            cure = float(grading.replication.product.min())
    return NoiseTrial(cosines, cure)
