"""The one operation that the pipeline needs from a tensor: a sum over its blocks.

A kernel sees one block, and the rows of some thin matrices that belong to it. It returns a part
that is summed over all blocks, and for any mode a part with one row per index of the block, which
is summed into its place. Norms, Tucker projections and CP gradients all have this form.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from ..numerics._multilinear import compose_tensor
from ..numerics._typing import Array
from ._held_out import HeldOut
from ._nonzeros import Nonzeros

BLOCK_ENTRIES = 2**19

Region: TypeAlias = tuple[slice, ...]
_Result = TypeVar("_Result")


class Block(NamedTuple):
    """C-ordered entries, zero where missing, and where they are observed (None: everywhere).

    `weights` says how much each entry counts, if that differs, and is zero in the gaps.
    """

    values: Array
    observed: Array | None = None
    weights: Array | None = None

    @property
    def precision(self) -> Array | None:
        """The weights, or the gaps as weights; None if all entries count alike."""
        return self.observed if self.weights is None else self.weights


class Sums(NamedTuple):
    total: Any
    per_mode: dict[int, Array]


Kernel: TypeAlias = Callable[[Block, list[Array]], Sums]


class Adjustment(NamedTuple):
    """A change to each block before a kernel sees it, given the block's rows of a CP model."""

    change: Callable[[Block, list[Array]], Block]
    model: Sequence[Array]


# A bare CP model stands in for the gaps.
Fill: TypeAlias = Adjustment | Sequence[Array] | None


@dataclass(frozen=True, eq=False)
class Decoding:
    """How stored entries become a block: converted, divided by `scale`, gaps found.

    An entry whose standard deviation is `typical_sigma` gets the weight 1. `blank` lists, for each
    mode, the slices that the mask leaves out whole. They count as measured zeros, which gives them
    loadings of zero and leaves the rest of the fit as it would be without them.

    For any region, `deviations` stands in for a stored sigma, and `kept` is a further mask.
    Entries are gaps too where `ignored`, which has the tensor's shape, is True.
    """

    dtype: np.dtype
    scale: float = 1.0
    gaps: bool = False
    typical_sigma: float = 1.0
    blank: tuple[Array, ...] = ()
    deviations: Callable[[Region], Array] | None = None
    kept: HeldOut | None = None
    ignored: Array | None = None

    def __call__(self, region: Region, stored: Any, mask: Any = None, sigma: Any = None) -> Block:
        values = np.asarray(stored, self.dtype, order="C")
        if np.ma.is_masked(stored):
            # A lazy array shows its mask only block by block.
            values = np.where(stored.mask, np.nan, values)
        observed = None
        if self.gaps:
            observed = ~np.isnan(values)
            if mask is not None:
                observed &= np.asarray(mask, bool)
            if self.kept is not None:
                observed &= self.kept(region)
            if self.ignored is not None:
                observed &= ~self.ignored[region]
            values = np.where(observed, values, 0)
        if self.scale != 1:
            values = (values.view(float) / self.scale).view(self.dtype)
        weights, sigma = None, sigma if self.deviations is None else self.deviations(region)
        if sigma is not None:
            with np.errstate(over="ignore"):
                weights = np.ascontiguousarray((self.typical_sigma / np.asarray(sigma)) ** 2)
            weights = weights if observed is None else np.where(observed, weights, 0)
        for mode, indices in enumerate(self.blank):
            inside = indices[(indices >= region[mode].start) & (indices < region[mode].stop)]
            for array in (observed, weights):
                if array is not None:
                    np.moveaxis(array, mode, 0)[inside - region[mode].start] = 1
        return Block(values, observed, weights)


@dataclass(frozen=True)
class Task:
    """One pass."""

    kernel: Kernel
    matrices: Sequence[Array]
    adjustment: Adjustment | None
    decoding: Decoding
    shape: tuple[int, ...]

    def on_block(self, region: Region, block: Block) -> Sums:
        if self.adjustment is not None:
            block = self.adjustment.change(block, _rows(self.adjustment.model, region))
        return self.kernel(block, _rows(self.matrices, region))

    def add_up(self, parts: Iterable[tuple[Region, Sums]]) -> Sums:
        total: Any = 0
        per_mode: dict[int, Array] = {}
        for region, sums in parts:
            total = total + sums.total
            for mode, part in sums.per_mode.items():
                if mode not in per_mode:
                    per_mode[mode] = np.zeros((self.shape[mode], *part.shape[1:]), part.dtype)
                per_mode[mode][region[mode]] += part
        return Sums(total, per_mode)


class Store(ABC):
    """Where a tensor's entries are, with its mask and sigma. It counts the passes over them.

    It is `masked` if it has a mask, or if the entries are a masked array. `assumed` is True at
    zeros that were put in, and not measured.
    """

    assumed: Array | None = None

    def __init__(self, stored: Any, dtype: np.dtype, mask: Any = None, sigma: Any = None) -> None:
        self.shape, self.dtype, self.size = tuple(stored.shape), dtype, math.prod(stored.shape)
        self._arrays, self.mask, self.has_sigma = (stored, mask, sigma), mask, sigma is not None
        self.masked = mask is not None
        self.passes = 0
        self.on_progress: Callable[[float], None] | None = None

    def accumulate(
        self, decoding: Decoding, kernel: Kernel, matrices: Sequence[Array] = (), fill: Fill = None
    ) -> Sums:
        whole = self.whole(decoding)
        if whole is not None and fill is None:
            sums = kernel(whole, list(matrices))
        else:
            sums = self._run(Task(kernel, matrices, _as_adjustment(fill), decoding, self.shape))
        self.count_pass()
        return sums

    @property
    def everything(self) -> Region:
        return tuple(slice(0, side) for side in self.shape)

    def count_pass(self, passes: int = 1) -> None:
        self.passes += passes
        if self.on_progress:
            self.on_progress(0.0)

    def whole(self, decoding: Decoding) -> Block | None:
        """The tensor, if it is no more than one block and at hand."""
        return None

    def in_memory(self, decoding: Decoding) -> Block | None:
        """The tensor as one array, if it is at hand and a copy of it is affordable."""
        return None

    def nonzeros(self, decoding: Decoding) -> Nonzeros | None:
        """The entries of a tensor that stays sparse."""
        return None

    @abstractmethod
    def read(self, region: Region, decoding: Decoding) -> Block:
        """A region as one array, whatever that takes."""

    @abstractmethod
    def _run(self, task: Task) -> Sums: ...


@dataclass(frozen=True)
class Source:
    """A surveyed tensor, which is read in passes. It is seen divided by `decoding.scale`.

    `weighted_norm` is the squared norm with each entry's weight, if there is a sigma, and
    `total_weight` the sum of those weights.
    """

    store: Store
    decoding: Decoding
    n_observed: int
    squared_norm: float
    weighted_norm: float
    total_weight: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.store.shape

    @property
    def dtype(self) -> np.dtype:
        return self.decoding.dtype

    @property
    def size(self) -> int:
        return self.store.size

    @property
    def complete(self) -> bool:
        return self.n_observed == self.store.size

    @property
    def weighted(self) -> bool:
        return self.store.has_sigma or self.decoding.deviations is not None

    @property
    def even(self) -> bool:
        """Whether all entries count alike, with neither gaps nor weights."""
        return self.complete and not self.weighted

    @property
    def whole(self) -> Block | None:
        return self.store.whole(self.decoding)

    @cached_property
    def in_memory(self) -> Block | None:
        return self.store.in_memory(self.decoding)

    @cached_property
    def listed(self) -> Nonzeros | None:
        return self.store.nonzeros(self.decoding)

    def once(self, function: Callable[["Source"], _Result]) -> _Result:
        """What this function makes of the source. It is kept, as many fits of a tensor need it."""
        if function not in (kept := vars(self).setdefault("_results", {})):
            kept[function] = function(self)
        return cast(_Result, kept[function])

    @property
    def n_stored(self) -> int:
        """The observed entries, without a sparse tensor's zeros."""
        return self.n_observed if self.listed is None else len(self.listed.values)

    def gather(self) -> Block:
        return self.store.read(self.store.everything, self.decoding)

    def relative_error(self, squared_error: float) -> float:
        return math.sqrt(squared_error / self.squared_norm) if self.squared_norm else 0.0

    def accumulate(self, kernel: Kernel, matrices: Sequence[Array] = (), fill: Fill = None) -> Sums:
        """Sum a kernel over the tensor. `matrices` is empty or has one matrix for each mode."""
        return self.store.accumulate(self.decoding, kernel, matrices, fill)


def filled(block: Block, fill: Fill) -> Array:
    adjustment = _as_adjustment(fill)
    return (
        block if adjustment is None else adjustment.change(block, list(adjustment.model))
    ).values


def _as_adjustment(fill: Fill) -> Adjustment | None:
    return fill if fill is None or isinstance(fill, Adjustment) else Adjustment(fill_gaps, fill)


def fill_gaps(block: Block, factors: list[Array]) -> Block:
    if block.observed is None:
        return block
    model = compose_tensor(factors)
    model = model.astype(np.result_type(model, block.values), copy=False)
    np.copyto(model, block.values, where=block.observed)
    return Block(model)


def slabs(shape: Sequence[int], fortran: bool = False) -> Iterator[Region]:
    """Cover a tensor with regions of at most `BLOCK_ENTRIES`, each contiguous in storage."""
    room, cuts = BLOCK_ENTRIES, []
    for side in shape if fortran else reversed(shape):
        step = math.ceil(side / math.ceil(side / room))
        cuts.append([slice(first, min(first + step, side)) for first in range(0, side, step)])
        room = max(1, room // side)
    for region in itertools.product(*reversed(cuts)):
        yield region[::-1] if fortran else region


def _rows(matrices: Sequence[Array], region: Region) -> list[Array]:
    return [matrix[rows] for matrix, rows in zip(matrices, region, strict=False)]
