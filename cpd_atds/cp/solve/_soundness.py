"""Whether a model can be interpreted, judged from the model alone.

Some tensors have no best fit of a given rank: the error keeps falling while a few components grow
and cancel one another. Collinear components are no sign of that. The sign is a component much
larger than the tensor, or than the sum of the group that it belongs to.

With missing values a component can also fit a few entries and put the rest of its weight where
nothing was measured. A fit with such a *hidden* component often has the lowest error of all.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics._multilinear import contract_all_but_first
from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums
from ._contraction import Contraction
from ._equations import Batch
from ._weights import Weights

# A component this many times larger than the tensor, or than its group's sum, is being cancelled.
# For a pair that is a congruence below -0.98.
_OVERSIZE = 5.0
# In the sound fits of measured tensors, each component has at least 16% of its energy on observed
# entries. One with less than this share is hidden.
_LEAST_SHARE = 0.1
# A component is strained above this share of `_OVERSIZE`. For a pair that is a congruence of -0.85,
# the customary sign of degeneracy.
_STRAINED = 0.365
# Components are grouped by their congruence, at each of these levels: pairs cancel while nearly
# parallel, but three or more can do so at wide angles.
_LEVELS = (0.95, 0.7, 0.3)
# A component below this share of the tensor's norm is as good as absent, and so is never flawed.
_NEGLIGIBLE = 1e-6
# A fit is checked once in this many iterations. It has stalled if its error fell by less than this
# share since the last check.
_WINDOW, _STALLED = 10, 2e-5
# A good fit can pass through unsound models on its way, so growth must last this many checks.
_LOOKS = 10


class Soundness(NamedTuple):
    """The flawed components. `severity` is above 1 if there are any, and grows with them.

    The `strained` ones are cancelled in part, which is the same trouble at an earlier stage.
    """

    cancelling: tuple[int, ...] = ()
    hidden: tuple[int, ...] = ()
    severity: float = 0.0
    strained: tuple[int, ...] = ()

    @property
    def sound(self) -> bool:
        return not (self.cancelling or self.hidden)

    @property
    def clear(self) -> bool:
        return self.sound and not self.strained

    def strict(self) -> "Soundness":
        """With strained components counted as cancelling.

        That is for a fit that is still growing, or where other starts ended in cancellation.
        """
        return self._replace(cancelling=self.strained) if self.sound else self


class Judge:
    """Judges models of one tensor, or with `odds` those of the odds that its entries are 1."""

    def __init__(self, source: Source, odds: bool = False) -> None:
        self._source, self._odds = source, odds
        # Where most entries are missing, even a sound component has little on the observed ones.
        self._thinning = min(1.0, 2 * source.n_observed / source.size)
        self._norm = math.sqrt(source.squared_norm / self._thinning)

    @property
    def observed(self) -> Weights | None:
        """Which entries are observed, if some are not and the tensor is in memory."""
        return self._source.once(_observed)

    def soundness(self, factors: list[Array]) -> Soundness:
        return self.soundness_of_each([factor.T[None] for factor in factors])[0]

    def soundness_of_each(self, batch: Batch, may_read: bool = True) -> list[Soundness]:
        """Without `may_read`, hidden components are not looked for if that would take a pass."""
        overlaps = np.asarray(math.prod(factor.conj() @ factor.mT for factor in batch)).real
        seen = energies = overlaps.diagonal(axis1=1, axis2=2)
        if not self._source.complete and (may_read or self.observed is not None):
            seen = self._observed_energies(batch).reshape(energies.shape)
        if self._odds:
            peaks = np.prod([factor.max(axis=2) for factor in batch], axis=0)
            return list(map(self._judge_odds, peaks, energies, seen))
        return self.of_overlaps(overlaps, seen)

    def _judge_odds(self, peaks: Array, energies: Array, seen: Array) -> Soundness:
        """Odds may be far larger than the data. But n entries cannot show odds above n to 1."""
        excess, hiding = peaks / self._source.n_observed, self._hiding(np.sqrt(energies), seen)
        large, hidden = (tuple(np.flatnonzero(each > 1).tolist()) for each in (excess, hiding))
        return Soundness(large, hidden, float(max(excess.max(), hiding.max())), large)

    def _hiding(self, weights: Array, seen: Array) -> Array:
        """Above 1 for a component with too little of its energy on observed entries."""
        return weights * np.sqrt(_LEAST_SHARE * self._thinning / np.maximum(seen, 1e-300))

    @cached_property
    def _contraction(self) -> Contraction:
        assert self.observed is not None
        return self.observed.contraction(tuple(range(len(self._source.shape))))

    def _observed_energies(self, batch: Batch) -> Array:
        squares = [np.abs(factor.reshape(-1, factor.shape[2])) ** 2 for factor in batch]
        if (listed := self._source.listed) is not None:
            columns = [each.T.copy() for each in squares]
            return (columns[0] * listed.observed_sums(0, columns)).sum(axis=0)
        if self.observed is None:
            return self._source.accumulate(_observed_energy, [each.T for each in squares]).total
        sums, groups = next(self._contraction.sweep(squares.__getitem__)), self.observed.groups[0]
        return np.vecdot(squares[0], sums if groups is None else sums[:, groups])

    def of_overlaps(self, overlaps: Array, seen: Array) -> list[Soundness]:
        """From (S, R, R) inner products of components, and their energies on observed entries."""
        weights = np.sqrt(overlaps.diagonal(axis1=1, axis2=2))
        if not (live := weights > _NEGLIGIBLE * self._norm).all():
            overlaps = np.where(live[:, :, None] & live[:, None], overlaps, np.eye(live.shape[1]))
            weights, seen = np.where(live, weights, 1), np.where(live, seen, 1)
        hiding, excess = live * self._hiding(weights, seen), _group_excess(overlaps, weights)
        # A hidden component can be larger than the tensor without being cancelled.
        alone = np.where(live & (hiding <= 1), weights, 0) / (self._norm or 1)
        excess = np.maximum(excess, alone) / _OVERSIZE
        return [
            Soundness(_above(own, 1), _above(gaps, 1), max(own + gaps), _above(own, _STRAINED))
            for own, gaps in zip(excess.tolist(), hiding.tolist(), strict=True)
        ]


def _observed(source: Source) -> Weights | None:
    block = None if source.complete else source.in_memory
    return None if block is None or block.observed is None else Weights(block.observed)


def _above(values: list[float], limit: float) -> tuple[int, ...]:
    return tuple(place for place, value in enumerate(values) if value > limit)


def _cannot_cancel(congruences: Array) -> bool:
    """Whether no group of components can be so much shorter than its members as to be strained.

    That takes a negative congruence, and a small eigenvalue of the matrix of congruences.
    """
    if congruences.min() >= 0:
        return True
    lowest = np.linalg.eigvalsh(np.nan_to_num(congruences)).min()
    return bool(lowest * (_STRAINED * _OVERSIZE) ** 2 > 1)


def _group_excess(overlaps: Array, weights: Array) -> Array:
    """For each large member of a group: the group's largest weight over the norm of its sum."""
    congruences = overlaps / (weights[:, :, None] * weights[:, None])
    if _cannot_cancel(congruences):
        return np.zeros(weights.shape)
    # At each level and for each model, row r comes to flag the group of component r.
    groups = (np.abs(congruences) > np.reshape(_LEVELS, (-1, 1, 1, 1))).astype(float)
    groups = np.maximum(groups, np.eye(weights.shape[1]))
    while ((wider := np.sign(groups @ groups)) != groups).any():
        groups = wider
    largest = (groups * weights[:, None]).max(axis=3)
    together = np.maximum(np.vecdot(groups @ overlaps, groups), (1e-8 * largest) ** 2)
    named = (groups.sum(axis=3) > 1) & (weights * _OVERSIZE > largest)
    return np.asarray(np.where(named, largest / np.sqrt(together), 0).max(axis=0))


def _observed_energy(block: Block, squares: list[Array]) -> Sums:
    assert block.observed is not None
    sums = contract_all_but_first(block.observed.astype(float), squares[1:])
    return Sums((sums * squares[0]).sum(axis=0), {})


class DivergenceWatch:
    """Checks a fit as it runs, and tells when going on would only make it less sound.

    A fit that has a minimum reaches it within `patience` iterations. After those, strained
    components are enough to stop.
    """

    def __init__(self, judge: Callable[[], Soundness], patience: float = math.inf) -> None:
        self._judge, self._patience = judge, patience
        self._iterations = self._growing = 0
        self._severity, self._error = math.inf, math.inf

    def diverges(self, squared_error: float, iterations: int = 1) -> bool:
        """After so many more iterations, which must divide those between two checks."""
        self._iterations += iterations
        if self._iterations % _WINDOW:
            return False
        soundness = self._judge()
        if soundness.strained and self._iterations >= self._patience:
            return True
        grew = not soundness.sound and soundness.severity > self._severity * 1.01
        self._growing = self._growing + 1 if grew else 0
        stalled = squared_error > (1 - 2 * _STALLED) * self._error
        self._severity, self._error = soundness.severity, squared_error
        if stalled or not soundness.cancelling:
            # A gap can really hide a peak, so a hidden component is stopped only once its growth no
            # longer lowers the error.
            return stalled and grew
        return self._growing >= _LOOKS
