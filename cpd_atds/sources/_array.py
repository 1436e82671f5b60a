"""A tensor that can be sliced on this machine: in memory, memory-mapped, or in a chunked file."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np

from ..numerics._linalg import squared_norm
from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ._base import BLOCK_ENTRIES, Block, Decoding, Region, Source, Store, Sums, Task, slabs

# Up to this size the decoded blocks are kept. Above, each pass decodes them again, which costs
# nothing for C-ordered doubles and spares a copy of the tensor for everything else.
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
        self._kept: dict[int, tuple[Decoding, Block]] = {}

    @cached_property
    def _regions(self) -> list[Region]:
        stored = self._arrays[0]
        fortran = isinstance(stored, np.ndarray) and stored.flags.fnc and self.size > _KEPT_ENTRIES
        return list(slabs(self.shape, fortran))

    def whole(self, decoding: Decoding) -> Block | None:
        return self._block(0, decoding) if self.size <= BLOCK_ENTRIES else None

    def in_memory(self, decoding: Decoding) -> Block | None:
        if self.size > HELD_ENTRIES:
            return None
        return self.whole(decoding) or self.read(self.everything, decoding)

    def _run(self, task: Task) -> Sums:
        def part(index: int) -> Sums:
            return task.on_block(self._regions[index], self._block(index, task.decoding))

        def parts(threads: int) -> Iterator[tuple[Region, Sums]]:
            count = len(self._regions)
            threads = min(threads, _MAX_THREADS, count // _BLOCKS_PER_THREAD)
            for index, sums in enumerate(_in_order(part, count, threads)):
                if self.on_progress:
                    self.on_progress(index / count)
                yield self._regions[index], sums

        with single_thread() as threads:
            return task.add_up(parts(threads))

    def _block(self, index: int, decoding: Decoding) -> Block:
        kept_for, block = self._kept.get(index, (None, None))
        if block is None or kept_for is not decoding:
            block = self.read(self._regions[index], decoding)
            if self.size <= _KEPT_ENTRIES:
                self._kept[index] = decoding, block
        return block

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
