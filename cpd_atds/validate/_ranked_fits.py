"""Fits of one tensor at one rank after another, and how much each gains over the one below."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..cp._fit import fit
from ..cp._given import check_model
from ..cp._model import CPModel
from ..cp._noise import is_even
from ..cp._request import Request
from ..interpret._match import all_cosines
from ..interpret._pairs import Pair
from ..numerics._checks import MAX_RANK
from ..support._workers import Workers
from ._chance import gain_by_chance
from ._refit import held_request, loss_of, steadied

# A component must gain this many times what one gains from noise. A surplus one gains up to 1.1
# times as much in white noise, and more in uneven noise: see `GradedFits.adds_beyond_noise`.
LEAST_GAIN = 1.2
# No surplus component gained this much in even noise, so it counts even without replication.
CLEAR_GAIN = 2.0
# What a component gains in noise varies by a few percent between draws. Unless the gain is this
# many times the first draw's, further ones are made, and the largest counts.
_BEYOND_DOUBT, _DRAWS = 1.5 * CLEAR_GAIN, 3
# The tests of a quick fit hold for the finished one if all their columns have this cosine.
_UNCHANGED = 0.99
# This many sweeps take a fit most of the way to its minimum under other weights.
_NEAR_SWEEPS = 30


def tell_nobody(*_: object) -> None:
    """In place of a function that would be told of progress."""


class Progress(NamedTuple):
    """`step` is told of each step as it begins, and `rank` of each rank's fit and gain."""

    step: Callable[[str], None] = tell_nobody
    rank: Callable[[CPModel, float], None] = tell_nobody


class Fall(NamedTuple):
    """The loss that a rank removes: over that by chance, over the misfit, and over the data."""

    gain: float = 0.0
    of_misfit: float = 0.0
    of_data: float = 0.0


class RankedFits:
    """`request` has the options of every fit. A rank gets a quick search until it is finished.

    The `init` of the request serves only at its own rank.
    """

    def __init__(self, request: Request, workers: Workers, progress: Progress) -> None:
        request.spec.check_sparse_size(request.data, every_slice=True)
        self.request, self.workers, self.progress = request, workers, progress
        self.fits: dict[int, CPModel] = {}
        self.finished: set[int] = set()
        self._ahead: dict[int, CPModel] = {}
        self._sound: dict[int, CPModel] = {}
        self._chances: dict[int, float] = {}
        self._falls: dict[int, Fall] = {}

    def reaches(self, rank: int) -> bool:
        """Whether a model of this rank can be fitted under the constraints."""
        spec = self.request.spec
        if spec.has_fixed or not 1 <= rank <= MAX_RANK:
            return rank == spec.rank
        try:
            replace(spec, rank=rank).check(self.request.data)
            replace(spec, rank=rank).check_sparse_size(self.request.data, every_slice=True)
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
        """Let idle workers fit the next of these ranks in advance.

        Such a fit is used only when it is asked for, so the number of workers changes no result.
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
                self._forget_fit(rank)
        return bool(ranks)

    def verify_gain(self, rank: int) -> bool:
        """Search the rank below in full, if a poor quick fit there could explain this rank's gain.

        Return whether that was done.
        """
        doubtful = self.reaches(rank - 1) and LEAST_GAIN < self.gain(rank) <= CLEAR_GAIN
        if not (doubtful and self.finish([rank - 1])):
            return False
        self._falls.pop(rank, None)
        if not self.adds(rank):
            self._forget_gain(rank)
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

    def has_model(self, rank: int) -> bool:
        """Whether `model` needs no ridge that has not been found yet."""
        return rank in self._sound or rank not in self.fits or not self.fits[rank].degenerate

    def fall(self, rank: int) -> Fall:
        if rank not in self._falls:
            self._falls[rank] = self._measure_fall(rank) if self.fit(rank).weights.any() else Fall()
        return self._falls[rank]

    def gain(self, rank: int) -> float:
        """How many times more the loss falls into this rank than it would by chance."""
        return self.fall(rank).gain

    def adds(self, rank: int) -> bool:
        return self.gain(rank) > LEAST_GAIN

    def _forget_fit(self, rank: int) -> None:
        """Drop all that was measured with this rank's fit."""
        self._forget_gain(rank)
        self._forget_gain(rank + 1)

    def _forget_gain(self, rank: int) -> None:
        """Drop what rests on the step from the rank below to this one."""
        self._falls.pop(rank, None)

    def _request(self, rank: int) -> Request:
        request = self.request
        if rank != request.spec.rank:
            request = request._replace(init=None).at_rank(rank)
        return request if rank in self.finished else request.hurried()

    def _measure_fall(self, rank: int) -> Fall:
        """Both models are judged under the weights and the scale of the higher one."""
        model, lower = self.fit(rank), None
        held, pair = _as_fitted(self.request.hurried(), model)
        if rank > 1 and self.reaches(rank - 1):
            lower = self.fit(rank - 1)
            if lower.noise is not None:
                lower = refined(held, lower)
        fall = _fall(held, pair, model, lower, self._chances.pop(rank, None))
        if lower is None or model.noise is None or is_even(model.noise):
            return fall
        # Learned weights favour the fit that learned them, so the plain error must fall as well.
        plain = 1 - (model.relative_error / (self.fit(rank - 1).relative_error or 1)) ** 2
        return fall._replace(of_misfit=min(fall.of_misfit, max(plain, 0.0)))

    def gain_in_noise_of(self, lower: CPModel) -> float:
        """The gain of the next rank, with both fits under the weights that `lower` has learned."""
        held = held_request(self.request.data, lower, self.request.hurried().plan)
        higher = refined(held, self.fit(lower.rank + 1))
        return _fall(held, _as_fitted(held, higher)[1], higher, lower).gain


def refined(request: Request, model: CPModel) -> CPModel:
    """The model under other weights."""
    near = request._replace(init=check_model(model)).at_rank(model.rank)
    return fit(*near.planned(n_starts=1, max_iter=min(request.plan.max_iter, _NEAR_SWEEPS)))


def _fall(
    held: Request, pair: Pair, model: CPModel, lower: CPModel | None, chance: float | None = None
) -> Fall:
    """For each added component. `chance` is what one gains by chance, if that is known."""
    source, loss = pair.source, pair.loss
    added = int(np.count_nonzero(pair.weights))
    whole = source.weighted_norm if loss.quadratic else loss.total(source, loss.baseline(source))
    before = whole
    if lower is not None:
        before = loss_of(lower, held.data, loss)
        added -= int(np.count_nonzero(lower.weights))
    fall = max(before - loss_of(model, held.data, loss), 0) / max(added, 1)
    chance = chance or gain_by_chance(pair, held.spec, [held.plan.seed, 0])
    if 0 < fall < _BEYOND_DOUBT * chance:
        draws = (
            gain_by_chance(pair, held.spec, [held.plan.seed, draw]) for draw in range(1, _DRAWS)
        )
        chance = max(chance, *draws)
    # What takes no more than chance does takes no share, as where the fit below was exact.
    shares = (float(fall / (each or 1) * (fall > chance)) for each in (before, whole))
    return Fall(float(fall / chance), *shares)


def _as_fitted(request: Request, model: CPModel) -> tuple[Request, Pair]:
    """The model's own request, and the model on that data with its loss at its own scale."""
    held = held_request(request.data, model, request.plan)
    pair = Pair.of(held.data, model)
    return held, replace(pair, noise=None, loss=pair.loss.rescaled(pair.source, pair.factors))


def _fit_with_chance(request: Request) -> tuple[CPModel, float]:
    if not (model := fit(*request)).weights.any():
        return model, 0.0
    return model, gain_by_chance(
        _as_fitted(request, model)[1], request.spec, [request.plan.seed, 0]
    )


def _is_unchanged(quick: CPModel, full: CPModel) -> bool:
    """Whether both are sound, and have the same components in the same order."""
    cosines = all_cosines(quick.factors, full.factors).diagonal(axis1=1, axis2=2)
    alike = quick._strengths == full._strengths
    alike &= np.array_equal(quick.weights > 0, full.weights > 0)
    return alike and cosines.min() > _UNCHANGED and not (quick.degenerate or full.degenerate)
