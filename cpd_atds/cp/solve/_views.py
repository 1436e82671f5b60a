"""How a sweep sees the data: as the equations of one mode after another.

With weights w, or gaps as weights of zero, entry i of the first mode has the right-hand side
Σ_jk w x conj(z) and the Gram matrix Σ_jk w conj(z) zᵀ, where z = b_j ∘ c_k. The first is the usual
product with w ∘ X. The second is the same product with w, for factors that have a column for each
pair of components.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from ...numerics import _compiled
from ...numerics._multilinear import contract_all_but_one
from ...numerics._typing import Array
from ...sources._base import Adjustment, Block, Source, Sums
from ._contraction import Contraction, sweep_order
from ._equations import Batch, Equations, as_batch, member, pulls
from ._mode_terms import INTERIOR, PASSES, STRIDE
from ._objective import CANCELLATION, weighted_error
from ._weights import Weights

# Single precision holds these squared norms with room to spare for their products.
_SINGLE_RANGE = 1e-12, 1e24


class State(NamedTuple):
    """Models, those of one sweep before, and how many sweeps in a row have improved each."""

    batch: Batch
    before: Batch
    streaks: Array


class PlainTerms(NamedTuple):
    """Which modes are non-negative, the ridge, and the least weight that a ridge leaves."""

    bounded: list[bool]
    ridge: float
    least_weight: float


class View(ABC):
    """`squared_norm` is that of the weighted data, and `work` the products in a sweep of a model.

    `source` is the tensor itself if the view shows that, and None if it shows a stand-in.
    It is `thin` if it shows counts that are nearly all zero.
    """

    source: Source | None
    squared_norm: float
    work: float
    thin = False

    @abstractmethod
    def equations(self, batch: Batch) -> Iterator[Equations]:
        """For every mode in turn. The caller may replace that mode's factor in `batch`."""

    def sweep_in_c(self, state: State, errors: Array, terms: PlainTerms) -> int:
        """The sweeps of `Sweeper`, in place, as far as there is a loop in C for them. Their number.

        `errors` has a row for the models as they are, and gets one for each sweep.
        """
        return 0

    def keep(self, indices: list[int]) -> None:
        """Drop the data of the other models, if each has its own."""
        return

    def of_mode(self, factors: list[Array], mode: int) -> Equations:
        """The equations of one mode of one model."""
        return next(each for each in self.equations(as_batch([factors])) if each.mode == mode)

    @cached_property
    def in_single(self) -> "View | None":
        """The same in single precision, where that is safe."""
        return None

    def errors(self, batch: Batch, last: Equations) -> Array:
        """Each model's squared error, given the equations of the mode that came last."""
        errors = np.asarray(self.squared_norm + last.value(batch[last.mode]))
        # Errors that are too small to be found by subtraction are measured again.
        for index in (errors < CANCELLATION * self.squared_norm).nonzero()[0].tolist():
            if self.source is None:
                errors[index] = max(errors[index], CANCELLATION**2 * self.squared_norm)
            else:
                errors[index] = weighted_error(self.source, member(batch, index))
        return errors


class MemoryView(View):
    """Of w ∘ X in memory, whole or as a Tucker model, and of w if there are weights."""

    def __init__(
        self,
        core: Array,
        bases: Sequence[Array | None],
        weights: Weights | None,
        squared_norm: float,
        rank: int,
        source: Source | None = None,
    ) -> None:
        self.source, self.squared_norm, self._bases = source, squared_norm, bases
        self._core, self._rank, self.work = core, rank, rank * core.size
        if weights is not None:
            self.work += rank * (rank + 1) / 2 * weights.core.size
        self._order = sweep_order(core.shape)
        self._data = Contraction(core, bases, self._order)
        self._weights = None if weights is None else (weights, weights.contraction(self._order))

    def equations(self, batch: Batch) -> Iterator[Equations]:
        if self.source is not None:
            self.source.store.count_pass()
        products = self._data.sweep(lambda mode: _rows(self._counted(mode, batch[mode])).conj())
        grams = self._shared_grams(batch) if self._weights is None else self._own_grams(batch)
        for mode, right, gram in zip(self._order, products, grams, strict=True):
            if (basis := self._bases[mode]) is not None:
                right = right @ basis.T
            yield Equations(mode, right.reshape(batch[mode].shape), gram)

    def sweep_in_c(self, state: State, errors: Array, terms: PlainTerms) -> int:
        dtype, (count, rank, _) = self._core.dtype, state.batch[0].shape
        least = CANCELLATION * self.squared_norm
        suits = errors[0].min() >= least and all(f.dtype == dtype for f in state.batch)
        if not (suits and _compiled.sweeps(self._core, rank, count)):
            return 0
        cores, per_mode = self._for_kernel
        modes = [
            (state.batch[n], state.before[n], basis, groups, PASSES * terms.bounded[n])
            for n, basis, groups in per_mode
        ]
        sizes = self.squared_norm, least, terms.ridge, terms.least_weight
        settings = *sizes, *pulls(dtype.char == "f"), STRIDE, INTERIOR
        made: int = _compiled.kernels.sweep(*cores, modes, rank, state.streaks, errors, *settings)
        if self.source is not None:
            self.source.store.count_pass(made)
        return made

    @cached_property
    def _for_kernel(self) -> tuple[list[tuple[Array, int]], list[tuple[int, Array | None, Array]]]:
        """Both cores with their splits, and each mode with its basis and its groups of rows."""
        dtype, per_mode = self._core.dtype, []
        weights = (np.ones((1,) * self._core.ndim, dtype), 1)
        if self._weights is not None:
            weights = self._weights[1].core, self._weights[1].split
        for mode in self._order:
            if (basis := self._bases[mode]) is not None:
                basis = np.ascontiguousarray(basis, dtype)
            length = self._core.shape[mode] if basis is None else len(basis)
            groups = np.zeros(length) if self._weights is None else self._weights[0].groups[mode]
            groups = np.arange(length) if groups is None else groups
            per_mode.append((mode, basis, groups.astype(np.int32)))
        return [(self._data.core, self._data.split), weights], per_mode

    @cached_property
    def in_single(self) -> View | None:
        least, most = _SINGLE_RANGE
        if not least < self.squared_norm < most:
            return None
        bases = [basis if basis is None else basis.astype(np.float32) for basis in self._bases]
        core, weights = (
            self._core.astype(np.float32),
            self._weights and self._weights[0].in_single(),
        )
        return MemoryView(core, bases, weights, self.squared_norm, self._rank)

    def _counted(self, mode: int, rows: Array) -> Array:
        """An (S, K, I_n) array with each slice's entries as often as that slice counts."""
        return rows

    def _shared_grams(self, batch: Batch) -> Iterator[Array]:
        def gram(mode: int) -> Array:
            return self._counted(mode, batch[mode]).conj() @ batch[mode].mT

        grams = {mode: gram(mode) for mode in self._order[1:]}
        for mode in self._order:
            grams.pop(mode, None)
            first, *rest = grams.values()
            yield math.prod(rest, start=first)
            if mode != self._order[-1]:
                grams[mode] = gram(mode)

    def _own_grams(self, batch: Batch) -> Iterator[Array]:
        assert self._weights is not None
        weights, contraction = self._weights
        sums = contraction.sweep(
            lambda mode: _rows(self._counted(mode, pair_products(batch[mode])))
        )
        for mode, pairs in zip(self._order, sums, strict=True):
            gram, groups = unpair(pairs, batch[mode]), weights.groups[mode]
            if gram.shape[3] == 1:
                yield gram[..., 0]
            else:
                yield gram if groups is None else gram.take(groups, axis=3)


class ResampledView(MemoryView):
    """Of a resample for each model: model s sees slice i of `mode` `counts[s, i]` times.

    Copies of a slice have the same best row, so each model keeps one row for every slice, and all
    the resamples share one product with the tensor. `energies` has each slice's squared norm.
    """

    def __init__(self, view: MemoryView, mode: int, counts: Array, energies: Array) -> None:
        vars(self).update(vars(view))
        self._mode, self.counts, self._energies = mode, counts, energies

    sweep_in_c = View.sweep_in_c

    def keep(self, indices: list[int]) -> None:
        self.counts = self.counts[indices]

    def _counted(self, mode: int, rows: Array) -> Array:
        return rows * self.counts[:, None] if mode == self._mode else rows

    def errors(self, batch: Batch, last: Equations) -> Array:
        factor = batch[last.mode]
        slope = self._counted(last.mode, last.times(factor) - 2 * last.right)
        return np.asarray(self.counts @ self._energies + np.vecdot(factor, slope).real.sum(axis=1))


class BlockView(View):
    """Of a tensor that is read block by block: a pass for each mode."""

    source: Source

    def __init__(self, source: Source, rank: int, adjustment: Adjustment | None = None) -> None:
        self.source, self._adjustment = source, adjustment
        self.squared_norm = source.weighted_norm
        self._uneven = source.weighted or not source.complete or adjustment is not None
        self.work = len(source.shape) * source.size * rank * (1 + self._uneven * (rank + 1) / 2)

    def equations(self, batch: Batch) -> Iterator[Equations]:
        for mode, factor in enumerate(batch):
            matrices = [each.transpose(2, 0, 1) for each in batch]
            kernel = partial(_mode_sums, mode=mode, uneven=self._uneven)
            sums = self.source.accumulate(kernel, matrices, self._adjustment).per_mode[mode].T
            right, pairs = np.split(sums, [len(factor) * factor.shape[1]])
            if self._uneven:
                gram = unpair(pairs, factor)
            else:
                gram = np.prod([f.conj() @ f.mT for m, f in enumerate(batch) if m != mode], axis=0)
            yield Equations(mode, right.reshape(factor.shape), gram)


def _rows(factor: Array) -> Array:
    return factor.reshape(-1, factor.shape[2])


@cache
def _pair_indices(rank: int, real: bool) -> tuple[Array, Array, Array]:
    """The two components of each pair, and the pair for each entry of a Gram matrix."""
    first, second = np.triu_indices(rank) if real else np.indices((rank, rank)).reshape(2, -1)
    places = np.empty((rank, rank), int)
    places[second, first] = np.arange(len(first))
    places[first, second] = np.arange(len(first))
    return first, second, places


def pair_products(factor: Array) -> Array:
    first, second, _ = _pair_indices(factor.shape[1], factor.dtype.kind != "c")
    return factor.take(first, axis=1).conj() * factor.take(second, axis=1)


def unpair(sums: Array, like: Array) -> Array:
    places = _pair_indices(like.shape[1], like.dtype.kind != "c")[2]
    return sums.reshape(len(like), -1, sums.shape[1]).take(places, axis=1)


def _mode_sums(block: Block, matrices: list[Array], mode: int, uneven: bool) -> Sums:
    batch, weights = [matrix.transpose(1, 2, 0) for matrix in matrices], block.precision
    values = block.values if block.weights is None else block.values * block.weights
    sums = contract_all_but_one(values, [_rows(factor).T.conj() for factor in batch])[mode]
    if uneven:
        assert weights is not None
        pairs = [_rows(pair_products(factor)).T for factor in batch]
        sums = np.hstack([sums, contract_all_but_one(weights.astype(float), pairs)[mode]])
    return Sums(0, {mode: sums})
