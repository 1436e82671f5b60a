"""A tensor that can be sliced on this machine: in memory, memory-mapped, or in a chunked file."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..numerics._linalg import squared_norm
from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ._base import BLOCK_ENTRIES, Block, Decoding, Region, Source, Store, Sums, Task, slabs

# Up to this size a tensor is decoded whole, and kept. Above, each pass decodes its blocks again,
# which costs nothing for C-ordered doubles and spares a copy of the tensor for everything else.
_KEPT_ENTRIES = 2**21
# Up to this size (64 MB of doubles) sweeps get the tensor as one array, even if that takes a copy.
HELD_ENTRIES = 2**23
_MAX_THREADS = 8
# With fewer blocks than this for each, starting the threads costs more than they save.
_BLOCKS_PER_THREAD = 4


class ArrayStore(Store):
    def __init__(self, stored: Any, dtype: np.dtype, mask: Any = None, sigma: Any = None) -> None:
        super().__init__(stored, dtype, mask, sigma)
        self.masked |= np.ma.is_masked(stored)

    @cached_property
    def _kept(self) -> WeakKeyDictionary[Decoding, Block]:
        return WeakKeyDictionary()

    @cached_property
    def _regions(self) -> list[Region]:
        stored = self._arrays[0]
        fortran = isinstance(stored, np.ndarray) and stored.flags.fnc and self.size > _KEPT_ENTRIES
        return list(slabs(self.shape, fortran))

    def whole(self, decoding: Decoding) -> Block | None:
        return self.in_memory(decoding) if self.size <= BLOCK_ENTRIES else None

    def in_memory(self, decoding: Decoding) -> Block | None:
        if self.size > HELD_ENTRIES:
            return None
        if self.size > _KEPT_ENTRIES:
            return self.read(self.everything, decoding)
        if decoding not in self._kept:
            self._kept[decoding] = self.read(self.everything, decoding)
        return self._kept[decoding]

    def __getstate__(self) -> dict[str, Any]:
        """A worker decodes the tensor for itself."""
        return {name: each for name, each in vars(self).items() if name != "_kept"}

    def _run(self, task: Task) -> Sums:
        def part(index: int) -> Sums:
            return task.on_block(
                self._regions[index], self._block(self._regions[index], task.decoding)
            )

        def parts(threads: int) -> Iterator[tuple[Region, Sums]]:
            count = len(self._regions)
            threads = min(threads, _MAX_THREADS, count // _BLOCKS_PER_THREAD)
            for index, sums in enumerate(_in_order(part, count, threads)):
                if self.on_progress:
                    self.on_progress(index / count)
                yield self._regions[index], sums

        with single_thread() as threads:
            return task.add_up(parts(threads))

    def _block(self, region: Region, decoding: Decoding) -> Block:
        if self.size > _KEPT_ENTRIES or (whole := self.in_memory(decoding)) is None:
            return self.read(region, decoding)
        return Block(whole.values[region], *(a if a is None else a[region] for a in whole[1:]))

    def read(self, region: Region, decoding: Decoding) -> Block:
        return decoding(
            region, *(None if array is None else array[region] for array in self._arrays)
        )


def core_source(core: Array) -> Source:
    energy = squared_norm(core)
    store = ArrayStore(core, core.dtype)
    return Source(store, Decoding(core.dtype), core.size, energy, energy, core.size)


def _in_order(work: Callable[[int], Sums], count: int, threads: int) -> Iterator[Sums]:
    """Results in the order of their indices, so that sums do not depend on the thread count."""
    if threads <= 1:
        yield from map(work, range(count))
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Sums]] = deque()
        for index in range(count):
            pending.append(pool.submit(work, index))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
