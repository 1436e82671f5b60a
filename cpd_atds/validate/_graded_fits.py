"""The components of the fits at one rank after another, each graded when it is first asked for.

A component is real if it passes two tests. It must lower the loss by more than one that fits noise,
which a part of a split component does not. And it must replicate in halves of the samples, which
one that describes a few odd samples does not.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..cp._model import CPModel
from ..cp._noise import is_even
from ..cp._request import Request
from ..interpret._match import all_cosines, best_pairing
from ..interpret._pairs import Pair
from ..interpret._twins import Twins, twins_of
from ..interpret._unique import not_unique
from ..numerics._typing import Array
from ..support._workers import Workers
from ._likelihood import is_uneven
from ._ranked_fits import CLEAR_GAIN, LEAST_GAIN, Progress, RankedFits, refined
from ._refit import afresh, held_request
from ._replication import Replication, is_lone, replicate
from ._splits import Splitter

Grade: TypeAlias = Literal["precise", "real", "chance"]

# Higher ranks are tried until this many in a row have a component that is not real. One is too few,
# as a single rank can be spent on an odd sample, or on any of several equally strong components.
PATIENCE = 2
# An analysis seldom has more fits to run at once than this, so further workers would only wait.
MOST_TASKS = 8
# A surplus component that fits the noisiest entries gained up to 4.2 times what chance does.
_BEYOND_UNEVEN_NOISE = 6.0


class Grading(NamedTuple):
    """The grades of one model's components. `needed` says which pass the test of the loss.

    `split_mode` and `replication` are None if no mode could be halved. A component that is needed
    then has no grade.
    """

    grades: tuple[Grade | None, ...]
    needed: Array
    split_mode: int | None = None
    replication: Replication | None = None

    def having(self, *grades: Grade | None) -> list[int]:
        return [column for column, grade in enumerate(self.grades) if grade in grades]

    @property
    def real(self) -> list[int]:
        """The columns that no test has rejected."""
        return self.having("precise", "real", None)

    @property
    def all_real(self) -> bool:
        return not self.having("chance")


class GradedFits(RankedFits):
    """The fits, with the grades of their components."""

    def __init__(
        self, request: Request, splitter: Splitter, workers: Workers, progress: Progress
    ) -> None:
        super().__init__(request, workers, progress)
        self.splitter = splitter
        self.gradings: dict[int, Grading] = {}
        self._replications: dict[int, Replication | None] = {}
        self._uneven: dict[int, bool] = {}
        self._second_gains: dict[int, float] = {}
        self._with_noise: dict[int, tuple[CPModel, CPModel]] = {}
        self._twins: dict[int, tuple[CPModel, list[Twins]]] = {}

    def _forget_fit(self, rank: int) -> None:
        super()._forget_fit(rank)
        self._replications.pop(rank, None)
        self._uneven.pop(rank, None)

    def _forget_gain(self, rank: int) -> None:
        super()._forget_gain(rank)
        self.gradings.pop(rank, None)
        self._second_gains.pop(rank, None)

    def gain(self, rank: int) -> float:
        """The first measure, unless a second one under learned noise found no gain."""
        second = self._second_gains.get(rank, math.inf)
        return second if second <= LEAST_GAIN else super().gain(rank)

    def adds_beyond_noise(self, rank: int) -> bool:
        """As `adds`, after a check that the gain does not come from fitting uneven noise.

        A surplus component settles on the noisiest entries. Halves find it there again, and its
        residuals no longer show that noise. The residuals of the rank below do. So a modest gain is
        measured again, with weights learned from them, which costs two further fits.
        """
        if rank not in self._second_gains and LEAST_GAIN < self.gain(rank) < _BEYOND_UNEVEN_NOISE:
            self._second_gains[rank] = self._second_gain(rank)
        return self.adds(rank)

    def gains_clearly(self, rank: int) -> bool:
        """Whether the gain is well above chance, as fitted or when measured again."""
        second = self._second_gains.get(rank, math.inf)
        return self.gain(rank) > CLEAR_GAIN or CLEAR_GAIN < second < math.inf

    def _second_gain(self, rank: int) -> float:
        """Infinite if there is no uneven noise to learn."""
        if rank > 1 and not self.reaches(rank - 1):
            return math.inf
        if rank == 1:
            return self._with_learned_noise.gain(1) if self.is_uneven(1) else math.inf
        lower, noise = self.fit(rank - 1), self.fit(rank).noise
        if noise is not None and not is_even(noise):
            return self.gain_in_noise_of(lower)
        if not self.is_uneven(rank):
            return math.inf
        return self.gain_in_noise_of(self.with_learned_noise_from(lower))

    def grading(self, rank: int, sought: int = 0) -> Grading:
        """With `sought`, the splits only probe whether so many components are real."""
        if rank not in self.gradings:
            self.gradings[rank] = self._grade(rank, sought)
        return self.gradings[rank]

    def regrade(self, rank: int) -> Grading:
        """Grade this rank in full, also if it was probed before."""
        if (found := self.grading(rank).replication) and found.cut_short:
            self.gradings[rank] = self._grade(rank, 0)
        return self.gradings[rank]

    def with_learned_noise_from(self, model: CPModel) -> CPModel:
        """The nearest fit with learned noise, which is much sooner than a search for the best."""
        if self._with_noise.get(model.rank, [None])[0] is not model:
            request = self._with_learned_noise.request.hurried()
            found = refined(request, model)
            self._with_noise[model.rank] = model, found
        return self._with_noise[model.rank][1]

    def twins(self, model: CPModel) -> list[Twins]:
        # The model is kept with them, so that no other can get its id.
        if id(model) not in self._twins:
            self._twins[id(model)] = model, twins_of(model, self.splitter.mode)
        return self._twins[id(model)][1]

    def richer_ranks(self, rank: int, highest: int) -> Iterator[int]:
        """Each higher rank that has more real components than this one and all those between."""
        count, last = rank, rank
        for higher in itertools.takewhile(self.reaches, range(rank + 1, highest + 1)):
            if higher > last + PATIENCE and higher > max(self.gradings, default=0):
                return
            if not self.adds_beyond_noise(higher):
                if higher + 1 not in self.fits:
                    return
            elif len(real := self.grading(higher, count + 1).real) > count:
                count, last = len(real), higher if len(real) == higher else last
                yield higher

    def reweighted(self, rank: int) -> "GradedFits | None":
        """The same series of fits with learned noise, if the residuals at this rank are uneven.

        Least squares spends components on the noisiest entries before it finds a faint real one.
        """
        return self._with_learned_noise if self.is_uneven(rank) else None

    def is_uneven(self, rank: int) -> bool:
        if rank not in self._uneven:
            model = self.model(rank)
            self._uneven[rank] = is_uneven(Pair.of(self.request.data, model), model)
        return self._uneven[rank]

    @cached_property
    def _with_learned_noise(self) -> "GradedFits":
        request = afresh(self.request)
        request = request._replace(spec=replace(request.spec, weighting="learned"))
        progress = Progress(lambda step: self.progress.step(f"{step}, learning the noise"))
        return GradedFits(request, self.splitter, self.workers, progress)

    def lone_sample(self, rank: int) -> int | None:
        """The sample that holds most of the component that this rank adds, if one does."""
        model = self.model(rank)
        column = unmatched(model, self.model(rank - 1), range(rank))[0] if rank > 1 else 0
        scores = np.abs(model.factors[self.splitter.mode][:, column])
        return int(scores.argmax()) if is_lone(model, self.splitter.mode)[column] else None

    def _needed(self, rank: int) -> Array:
        """Which components pass the test of the loss.

        If this rank gains too little, those pass that match a component of the highest lower rank
        that gains enough.
        """
        model, supported = self.model(rank), rank
        while supported and not self.adds_beyond_noise(supported):
            supported = supported - 1 if self.reaches(supported - 1) else 0
        needed = (model.weights > 0) & bool(supported)
        if 0 < supported < rank:
            needed[unmatched(model, self.model(supported), range(rank))] = False
        return needed

    def _grade(self, rank: int, sought: int) -> Grading:
        model, needed = self.model(rank), self._needed(rank)
        held = held_request(self.request.data, model, self.request.plan)
        passed = needed & ~np.isin(np.arange(rank), [*model.degenerate, *not_unique(model)])
        splitter = self.splitter.or_another(held.data, held.spec)
        found = self._replications.get(rank)
        if splitter is not None and (found is None or found.cut_short):
            self.progress.step(f"testing rank {rank} on halves")
            found = replicate(held, model, splitter, self.workers, sought, found)
            self._replications[rank] = found
        if splitter is None or found is None:
            return Grading(tuple(None if each else "chance" for each in passed), needed)
        grades = np.where(passed & found.real, np.where(found.precise, "precise", "real"), "chance")
        return Grading(tuple(grades.tolist()), needed, splitter.mode, found)


def unmatched(model: CPModel, lower: CPModel, among: Iterable[int]) -> list[int]:
    """Those of these columns that match no component of the lower model."""
    columns = list(among)
    likeness = all_cosines(model.factors, lower.factors).prod(axis=0)
    paired = best_pairing((likeness * (model.weights > 0)[:, None])[columns])[0]
    return [column for place, column in enumerate(columns) if place not in paired]
