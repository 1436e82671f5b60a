"""What further components do to a model: they are needed, twins, or minor.

Measured data nearly always holds a further component that is real, as artefacts replicate too. So
what it does to the others must decide the rank.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..cp._model import CPModel
from ..interpret._match import all_cosines, best_pairing
from ..interpret._twins import Twins
from ._graded_fits import GradedFits
from ._ranked_fits import CLEAR_GAIN

Kind: TypeAlias = Literal["needed", "twin", "minor"]

# A component is needed if it takes this share of the misfit, or the second share of the data.
MUCH, OF_THE_DATA = 0.5, 0.05
# It is also needed if it takes this share of the misfit, and turns a column by so many degrees.
SOME, _TURNED = 1 / 3, 10.0
# In uneven noise the gains can peter out. They end only where they fall by this factor at once, or
# by its square if the next rank still gains a little.
_DROP = 2.0


class Step(NamedTuple):
    """From one model to another of higher rank.

    `share` is that of the misfit which the last component takes. `turns` has the largest angle,
    in degrees, by which each lower component turns outside the mode of the samples. `split` is the
    lower component that has become `twins`.
    """

    kind: Kind
    share: float
    turns: tuple[float, ...]
    split: int | None = None
    twins: Twins | None = None

    @property
    def turned(self) -> list[int]:
        return [column for column, angle in enumerate(self.turns) if angle >= _TURNED]


def further_step(graded: GradedFits, rank: int, richer: int) -> Step:
    """What one more component does, where the rank `richer` is the first to add a real one.

    The next rank can be spent on an odd sample. A later one counts if it takes much of the misfit.
    """
    step = step_to(graded, rank + 1)
    if step.kind == "minor" and graded.fall(richer).of_misfit >= MUCH:
        return step_to(graded, richer, rank)
    return step


def step_to(graded: GradedFits, rank: int, lower: int | None = None) -> Step:
    """Into this rank, with the turns and the twins seen from the rank below or a `lower` one."""
    lower, samples = rank - 1 if lower is None else lower, graded.splitter.mode
    _, share, of_data = graded.fall(rank)
    if not (lower and graded.reaches(lower)):
        return Step("needed", share, ())
    below, above = graded.model(lower), graded.model(rank)
    cosines = np.delete(all_cosines(below.factors, above.factors), samples, axis=0)
    rows, partners = best_pairing(cosines.prod(axis=0))
    turns = np.degrees(np.arccos(cosines[:, rows, partners].min(axis=0))) * (below.weights > 0)
    step = Step("minor", share, tuple(turns.tolist()))
    shown = twinned(graded, rank)
    twins = graded.twins(shown) if shown else []
    if shown and len(twins) > len(graded.twins(below)):
        likeness = np.delete(all_cosines(below.factors, shown.factors), samples, axis=0).prod(
            axis=0
        )
        partners = best_pairing(likeness)[1]
        # Twins of two added components say nothing about those of the lower model.
        if touching := [each for each in twins if np.isin(each.pair, partners).any()]:
            new = min(touching, key=lambda each: np.isin(each.pair, partners).all())
            split = int(likeness[:, new.pair].sum(axis=1).argmax())
            return step._replace(kind="twin", split=split, twins=new)
    large = share >= MUCH or of_data >= OF_THE_DATA
    needed = large or (share >= SOME and step.turned)
    return step._replace(kind="needed") if needed else step


def twinned(graded: GradedFits, rank: int) -> CPModel | None:
    """The model that shows this rank to have twins: its own, or the next if that has been fitted.

    One component can serve as the twin of two others. The next rank then gives each its own twin,
    and so has fewer distinct components than this one.
    """
    for model in (graded.model(rank), *filter(None, [graded.fits.get(rank + 1)])):
        seconds = {each.pair[1] for each in graded.twins(model)}
        if (
            seconds
            and model.rank - len(seconds) < rank
            and not (model.degenerate and model.rank > rank)
        ):
            return model
    return None


def has_room(graded: GradedFits, rank: int) -> bool:
    """Whether this rank's misfit could hold a component that is needed for its size alone."""
    return graded.fit(rank).relative_error ** 2 >= OF_THE_DATA


def leaves_noise(graded: GradedFits, rank: int) -> bool:
    """Whether the gains end at this rank. It is False unless the next one has been fitted."""
    if rank + 1 not in graded.fits or not graded.adds(rank):
        return False
    here, after = graded.gain(rank), graded.gain(rank + 1)
    if not graded.adds(rank + 1):
        return here >= _DROP * after or not graded.is_uneven(rank)
    return here >= _DROP**2 * after and (
        after <= CLEAR_GAIN or not graded.adds_beyond_noise(rank + 1)
    )
