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
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..numerics._multilinear import compose_tensor
from ..numerics._typing import Array

BLOCK_ENTRIES = 2**19

Region: TypeAlias = tuple[slice, ...]


class Block(NamedTuple):
    """C-ordered entries, zero where missing, and where they are observed (None: everywhere)."""

    values: Array
    observed: Array | None = None


class Sums(NamedTuple):
    total: Any
    per_mode: dict[int, Array]


Kernel: TypeAlias = Callable[[Block, list[Array]], Sums]


@dataclass(frozen=True)
class Decoding:
    """How stored entries become a block: converted, divided by `scale`, gaps found."""

    dtype: np.dtype
    scale: float = 1.0
    gaps: bool = False

    def __call__(self, stored: Any, mask: Any = None) -> Block:
        values = np.asarray(stored, self.dtype, order="C")
        if np.ma.is_masked(stored):
            # A lazy array shows its mask only block by block.
            values = np.where(stored.mask, np.nan, values)
        observed = None
        if self.gaps:
            observed = ~np.isnan(values)
            if mask is not None:
                observed &= np.asarray(mask, bool)
            values = np.where(observed, values, 0)
        if self.scale != 1:
            values = (values.view(float) / self.scale).view(self.dtype)
        return Block(values, observed)


@dataclass(frozen=True)
class Task:
    """One pass. With `fill`, the kernel sees that CP model's values in place of the gaps."""

    kernel: Kernel
    matrices: Sequence[Array]
    fill: Sequence[Array] | None
    shape: tuple[int, ...]

    def on_block(self, region: Region, block: Block) -> Sums:
        if self.fill is not None:
            block = Block(filled(block, _rows(self.fill, region)))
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


class Source(ABC):
    """A tensor that is read in passes. The pipeline sees it divided by `decoding.scale`."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape = shape
        self.dtype = dtype
        self.size = self.n_observed = math.prod(shape)
        self.decoding = Decoding(dtype)
        self.squared_norm = 0.0
        self.passes = 0
        self.on_progress: Callable[[float], None] | None = None

    @property
    def complete(self) -> bool:
        return self.n_observed == self.size

    @property
    def expected_norm(self) -> float:
        """The norm that the tensor would have if its gaps were like the observed entries."""
        return math.sqrt(self.squared_norm * self.size / self.n_observed)

    @property
    def whole(self) -> Block | None:
        """The tensor as one block, if it is small and at hand."""
        return None

    def relative_error(self, squared_error: float) -> float:
        return math.sqrt(squared_error / self.squared_norm) if self.squared_norm else 0.0

    def accumulate(
        self, kernel: Kernel, matrices: Sequence[Array] = (), fill: Sequence[Array] | None = None
    ) -> Sums:
        """Sum a kernel over the tensor. `matrices` is empty or has one matrix for each mode."""
        whole = self.whole
        if whole is not None and fill is None:
            sums = kernel(whole, list(matrices))
        else:
            sums = self._run(Task(kernel, matrices, fill, self.shape))
        self.passes += 1
        if self.on_progress:
            self.on_progress(0.0)
        return sums

    @abstractmethod
    def gather(self) -> Block:
        """The tensor as one block in memory, for other libraries. The pipeline never calls it."""

    @abstractmethod
    def _run(self, task: Task) -> Sums: ...


def filled(block: Block, factors: Sequence[Array] | None) -> Array:
    if block.observed is None or factors is None:
        return block.values
    return np.where(block.observed, block.values, compose_tensor(factors))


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
