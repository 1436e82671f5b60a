"""Fits of one tensor at one rank after another, each made and tested when it is first asked for.

A component is real if it passes two tests. It must lower the loss by more than one that fits noise,
which a part of a split component does not. And it must replicate in halves of the samples, which
one that describes a few odd samples does not.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..cp._fit import fit
from ..cp._given import check_model
from ..cp._model import CPModel
from ..cp._request import Request
from ..cp.solve._constraints import FIXED
from ..interpret._match import all_cosines, best_pairing
from ..interpret._pairs import Pair
from ..interpret._unique import not_unique
from ..numerics._checks import MAX_RANK
from ..numerics._typing import Array
from ._chance import gain_by_chance
from ._likelihood import is_uneven
from ._refit import afresh, held_request, steadied
from ._replication import QUICK_HEATS, Replication, is_lone, replicate
from ._splits import Splitter

Grade: TypeAlias = Literal["precise", "real", "chance"]

# A component must gain this many times what one gains in the noise. A surplus one gains up to 1.1
# times as much in white noise. In uneven noise it can gain more, but then it seldom replicates.
_LEAST_GAIN = 1.2
# No surplus component of planted tensors gained this much, so it counts even without replication.
CLEAR_GAIN = 2.0
# The climb ends after this many ranks in a row whose components are not all real. The next rank
# alone can be spent on an odd sample, or on any of several components that are equally strong.
PATIENCE = 2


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


class Ladder:
    """`request` has the options of every fit. Its `init` serves only at its own rank.

    `announce` is told of each step as it begins.
    """

    def __init__(
        self, request: Request, splitter: Splitter, announce: Callable[[str], None] = lambda _: None
    ) -> None:
        self.request, self.splitter, self.announce = request, splitter, announce
        self.fits: dict[int, CPModel] = {}
        self.gradings: dict[int, Grading] = {}
        self._sound: dict[int, CPModel] = {}
        self._gains: dict[int, float] = {}
        self._uneven: dict[int, bool] = {}

    def reaches(self, rank: int) -> bool:
        """Whether a model of this rank can be fitted under the constraints."""
        spec = self.request.spec
        if FIXED in spec.constraints or not 1 <= rank <= MAX_RANK:
            return rank == spec.rank
        try:
            replace(spec, rank=rank).check(self.request.data)
        except ValueError:
            return False
        return True

    def fit(self, rank: int) -> CPModel:
        """The fit that was asked for, which may be degenerate."""
        if rank not in self.fits:
            self.announce(f"fitting rank {rank}")
            self.fits[rank] = fit(*self._request(rank))
        return self.fits[rank]

    def model(self, rank: int) -> CPModel:
        """The one that is graded: that fit, or a sound one under a small ridge in its place."""
        if rank not in self._sound:
            self._sound[rank] = steadied(self._request(rank), self.fit(rank)) or self.fit(rank)
        return self._sound[rank]

    def gain(self, rank: int) -> float:
        """How many times more the loss falls into this rank than it would by chance."""
        if rank not in self._gains:
            self._gains[rank] = self._measure_gain(rank) if self.fit(rank).weights.any() else 0.0
        return self._gains[rank]

    def adds(self, rank: int) -> bool:
        return self.gain(rank) > _LEAST_GAIN

    def grading(self, rank: int) -> Grading:
        if rank not in self.gradings:
            self.gradings[rank] = self._grade(rank)
        return self.gradings[rank]

    def climb(self, rank: int, highest: int = MAX_RANK) -> Iterator[int]:
        """The higher ranks with more real components than this one has components, and so on."""
        count, last = rank, rank
        for higher in itertools.takewhile(self.reaches, range(rank + 1, highest + 1)):
            if higher > last + PATIENCE and higher > max(self.gradings, default=0):
                return
            if not self.adds(higher):
                if higher + 1 not in self.fits:
                    return
            elif len(real := self.grading(higher).real) > count:
                count, last = len(real), higher if len(real) == higher else last
                yield higher

    def reweighted(self, rank: int) -> "Ladder | None":
        """The same fits with learned noise, if this rank takes uneven noise for even.

        Least squares spends components on the noisiest entries before it finds a faint real one.
        """
        if rank not in self._uneven:
            model = self.model(rank)
            self._uneven[rank] = is_uneven(Pair.of(self.request.data, model), model)
        return self._with_learned_noise if self._uneven[rank] else None

    @cached_property
    def _with_learned_noise(self) -> "Ladder":
        request = self.request.planned(max_heats=QUICK_HEATS, seeks_buried=False)
        request = afresh(request)._replace(spec=replace(request.spec, weighting="learned"))
        return Ladder(
            request, self.splitter, lambda step: self.announce(f"{step}, learning the noise")
        )

    def lone_sample(self, rank: int) -> int | None:
        """The sample that holds most of the component that this rank adds, if one does."""
        model = self.model(rank)
        column = unmatched(model, self.model(rank - 1), range(rank))[0] if rank > 1 else 0
        scores = np.abs(model.factors[self.splitter.mode][:, column])
        return int(scores.argmax()) if is_lone(model, self.splitter.mode)[column] else None

    def _request(self, rank: int) -> Request:
        if rank == self.request.spec.rank:
            return self.request
        # A component that is buried in noise would not pass the tests, so none is sought.
        return self.request._replace(init=None).at_rank(rank).planned(seeks_buried=False)

    def _measure_gain(self, rank: int) -> float:
        """Both models are judged under the weights and the scale of the higher one."""
        model = self.fit(rank)
        held = held_request(self.request.data, model, self.request.plan)
        pair = replace(Pair.of(held.data, model), noise=None)
        source, loss = pair.source, pair.loss.rescaled(pair.source, pair.factors)
        factors, added = loss.baseline(source), int(np.count_nonzero(model.weights))
        if rank > 1 and self.reaches(rank - 1):
            lower = self.fit(rank - 1)
            if lower.noise is not None:
                refit = held._replace(init=check_model(lower)).at_rank(rank - 1).planned(n_starts=1)
                lower = fit(*refit)
            factors, added = (
                Pair.of(held.data, lower).factors,
                added - int(np.count_nonzero(lower.weights)),
            )
        fall = loss.total(source, factors) - loss.total(source, pair.factors)
        chance = gain_by_chance(replace(pair, loss=loss), held.plan.seed)
        return float(max(fall, 0) / max(added, 1) / chance)

    def _needed(self, rank: int) -> Array:
        """Which components have a partner in the highest model whose last component adds enough."""
        model, supported = self.model(rank), rank
        while supported and not self.adds(supported):
            supported = supported - 1 if self.reaches(supported - 1) else 0
        needed = (model.weights > 0) & bool(supported)
        if 0 < supported < rank:
            needed[unmatched(model, self.model(supported), range(rank))] = False
        return needed

    def _grade(self, rank: int) -> Grading:
        model, needed = self.model(rank), self._needed(rank)
        held = held_request(self.request.data, model, self.request.plan)
        passed = needed & ~np.isin(np.arange(rank), [*model.degenerate, *not_unique(model)])
        splitter = self.splitter.or_another(held.data, held.spec)
        self.announce(f"testing rank {rank} on halves")
        if splitter is None or (found := replicate(held, model, splitter)) is None:
            return Grading(tuple(None if each else "chance" for each in passed), needed)
        grades = np.where(passed & found.real, np.where(found.precise, "precise", "real"), "chance")
        return Grading(tuple(grades.tolist()), needed, splitter.mode, found)


def unmatched(model: CPModel, lower: CPModel, among: Iterable[int]) -> list[int]:
    """Those of these columns that are left when the lower model's have found their partners."""
    columns = list(among)
    likeness = all_cosines(model.factors, lower.factors).prod(axis=0)
    paired = best_pairing((likeness * (model.weights > 0)[:, None])[columns])[0]
    return [column for place, column in enumerate(columns) if place not in paired]
