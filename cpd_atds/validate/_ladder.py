"""Fits of one tensor at one rank after another, each made and tested when it is first asked for.

A component is real if it passes two tests. It must lower the loss by more than one that fits noise,
which a part of a split component does not. And it must replicate in halves of the samples, which
one that describes a few odd samples does not.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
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
from ..support._workers import Workers
from ._chance import gain_by_chance
from ._likelihood import is_uneven
from ._refit import afresh, held_request, steadied
from ._replication import Replication, is_lone, replicate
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
# What a component gains in noise varies by a few percent between draws. Unless the gain is this
# many times the first draw's, further ones are made, and the largest counts.
_BEYOND_DOUBT, _DRAWS = 1.5 * CLEAR_GAIN, 3
# The tests of a quick fit hold for the finished one if all their columns have this cosine.
_UNCHANGED = 0.99
# A ladder seldom has more tasks at hand than this, so further workers would only wait.
MOST_TASKS = 8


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


def tell_nobody(*_: object) -> None:
    """In place of a function that would be told of progress."""


class Progress(NamedTuple):
    """`step` is told of each step as it begins, and `rank` of each rank's fit and gain."""

    step: Callable[[str], None] = tell_nobody
    rank: Callable[[CPModel, float], None] = tell_nobody


class Ladder:
    """`request` has the options of every fit. A rank gets a quick search until it is finished.

    The `init` of the request serves only at its own rank.
    """

    def __init__(
        self, request: Request, splitter: Splitter, workers: Workers, progress: Progress
    ) -> None:
        self.request, self.splitter = request, splitter
        self.workers, self.progress = workers, progress
        self.fits: dict[int, CPModel] = {}
        self.gradings: dict[int, Grading] = {}
        self.finished: set[int] = set()
        self._ahead: dict[int, CPModel] = {}
        self._sound: dict[int, CPModel] = {}
        self._chances: dict[int, float] = {}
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
            self.progress.step(f"fitting rank {rank}")
            ready = rank in self._ahead
            self.fits[rank] = self._ahead.pop(rank) if ready else fit(*self._request(rank))
        return self.fits[rank]

    def prepare(self, ranks: Sequence[int]) -> None:
        """Let the workers fit the first of these ranks and as many more as they have room for.

        Such a fit counts for nothing until it is asked for, so the workers change no result.
        """
        if ranks and self.workers.width > 1 and ranks[0] not in self.fits | self._ahead:
            ranks = [rank for rank in ranks[: 2 * self.workers.width] if rank not in self.fits]
            self.progress.step(f"fitting rank {ranks[0]}")
            tasks = (partial(_fit_with_chance, self._request(rank)) for rank in ranks)
            for rank, found in zip(ranks, list(self.workers.run(tasks)), strict=True):
                self._ahead[rank], self._chances[rank] = found

    def finish(self, ranks: Iterable[int]) -> bool:
        """Give these ranks the full search of `cpd`. False if they all have had it.

        Where that finds another model, what was measured with the quick one is forgotten.
        """
        ranks = [rank for rank in ranks if rank not in self.finished]
        self.finished.update(ranks)
        if ranks:
            self.progress.step(f"searching rank {ranks[-1]} in full")
        tasks = (partial(fit, *self._request(rank)) for rank in reversed(ranks))
        for rank, model in zip(reversed(ranks), list(self.workers.run(tasks)), strict=True):
            quick, self.fits[rank] = self.fits.get(rank), model
            for outdated in (self._sound, self._chances):
                outdated.pop(rank, None)
            if quick is None or not _is_unchanged(quick, model):
                for measured in (self._gains, self._uneven, self.gradings):
                    measured.pop(rank, None)
                for measured in (self._gains, self.gradings):
                    measured.pop(rank + 1, None)
        return bool(ranks)

    def verify_gain(self, rank: int) -> bool:
        """Finish the rank below, if a quick fit's shortfall there could be all of this one's gain.

        False if there was nothing to do.
        """
        doubtful = self.reaches(rank - 1) and _LEAST_GAIN < self.gain(rank) <= CLEAR_GAIN
        if not (doubtful and self.finish([rank - 1])):
            return False
        self._gains.pop(rank, None)
        if not self.adds(rank):
            self.gradings.pop(rank, None)
        return True

    def adopt(self, model: CPModel) -> None:
        """Take a finished fit that was made elsewhere."""
        self.fits[model.rank] = model
        self.finished.add(model.rank)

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

    def grading(self, rank: int, sought: int = 0) -> Grading:
        """If fewer than `sought` components can be real, the others are not looked at closely."""
        if rank not in self.gradings:
            self.gradings[rank] = self._grade(rank, sought)
        return self.gradings[rank]

    def regrade(self, rank: int) -> None:
        """Look closely at every component, if an earlier grading did not."""
        if (
            (grading := self.gradings.get(rank))
            and grading.replication
            and grading.replication.cut_short
        ):
            self.gradings[rank] = self._grade(rank, 0)

    def with_learned_noise_from(self, model: CPModel) -> CPModel:
        """The nearest fit with learned noise, which is much sooner than a search for the best."""
        request = self._with_learned_noise.request.at_rank(model.rank).hurried()
        return fit(*request.planned(n_starts=1)._replace(init=check_model(model)))

    def climb(self, rank: int, highest: int = MAX_RANK) -> Iterator[int]:
        """The higher ranks with more real components than this one has components, and so on."""
        count, last = rank, rank
        for higher in itertools.takewhile(self.reaches, range(rank + 1, highest + 1)):
            if higher > last + PATIENCE and higher > max(self.gradings, default=0):
                return
            if not self.adds(higher):
                if higher + 1 not in self.fits:
                    return
            elif len(real := self.grading(higher, count + 1).real) > count:
                count, last = len(real), higher if len(real) == higher else last
                yield higher

    def reweighted(self, rank: int) -> "Ladder | None":
        """The same fits with learned noise, if this rank takes uneven noise for even.

        Least squares spends components on the noisiest entries before it finds a faint real one.
        """
        return self._with_learned_noise if self.is_uneven(rank) else None

    def is_uneven(self, rank: int) -> bool:
        if rank not in self._uneven:
            model = self.model(rank)
            self._uneven[rank] = is_uneven(Pair.of(self.request.data, model), model)
        return self._uneven[rank]

    @cached_property
    def _with_learned_noise(self) -> "Ladder":
        request = afresh(self.request)
        request = request._replace(spec=replace(request.spec, weighting="learned"))
        progress = Progress(lambda step: self.progress.step(f"{step}, learning the noise"))
        return Ladder(request, self.splitter, self.workers, progress)

    def lone_sample(self, rank: int) -> int | None:
        """The sample that holds most of the component that this rank adds, if one does."""
        model = self.model(rank)
        column = unmatched(model, self.model(rank - 1), range(rank))[0] if rank > 1 else 0
        scores = np.abs(model.factors[self.splitter.mode][:, column])
        return int(scores.argmax()) if is_lone(model, self.splitter.mode)[column] else None

    def _request(self, rank: int) -> Request:
        request = self.request
        if rank != request.spec.rank:
            request = request._replace(init=None).at_rank(rank)
        return request if rank in self.finished else request.hurried()

    def _measure_gain(self, rank: int) -> float:
        """Both models are judged under the weights and the scale of the higher one."""
        model = self.fit(rank)
        held, pair = _as_fitted(self.request.hurried(), model)
        source, loss = pair.source, pair.loss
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
        fall = max(loss.total(source, factors) - loss.total(source, pair.factors), 0) / max(
            added, 1
        )
        chance = self._chances.pop(rank, None) or gain_by_chance(pair, [held.plan.seed, 0])
        if 0 < fall < _BEYOND_DOUBT * chance:
            draws = (gain_by_chance(pair, [held.plan.seed, draw]) for draw in range(1, _DRAWS))
            chance = max(chance, *draws)
        return float(fall / chance)

    def _needed(self, rank: int) -> Array:
        """Which components have a partner in the highest model whose last component adds enough."""
        model, supported = self.model(rank), rank
        while supported and not self.adds(supported):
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
        self.progress.step(f"testing rank {rank} on halves")
        if (
            splitter is None
            or (found := replicate(held, model, splitter, self.workers, sought)) is None
        ):
            return Grading(tuple(None if each else "chance" for each in passed), needed)
        grades = np.where(passed & found.real, np.where(found.precise, "precise", "real"), "chance")
        return Grading(tuple(grades.tolist()), needed, splitter.mode, found)


def _as_fitted(request: Request, model: CPModel) -> tuple[Request, Pair]:
    """The model's own request, and the model on that data with its loss at its own scale."""
    held = held_request(request.data, model, request.plan)
    pair = Pair.of(held.data, model)
    return held, replace(pair, noise=None, loss=pair.loss.rescaled(pair.source, pair.factors))


def _fit_with_chance(request: Request) -> tuple[CPModel, float]:
    if not (model := fit(*request)).weights.any():
        return model, 0.0
    return model, gain_by_chance(_as_fitted(request, model)[1], [request.plan.seed, 0])


def _is_unchanged(quick: CPModel, full: CPModel) -> bool:
    """Whether both are sound, and have the same components in the same order."""
    cosines = all_cosines(quick.factors, full.factors).diagonal(axis1=1, axis2=2)
    alike = quick.ridge == full.ridge and np.array_equal(quick.weights > 0, full.weights > 0)
    return alike and cosines.min() > _UNCHANGED and not (quick.degenerate or full.degenerate)


def unmatched(model: CPModel, lower: CPModel, among: Iterable[int]) -> list[int]:
    """Those of these columns that are left when the lower model's have found their partners."""
    columns = list(among)
    likeness = all_cosines(model.factors, lower.factors).prod(axis=0)
    paired = best_pairing((likeness * (model.weights > 0)[:, None])[columns])[0]
    return [column for place, column in enumerate(columns) if place not in paired]
