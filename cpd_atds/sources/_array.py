"""A tensor that can be sliced on this machine: in memory, memory-mapped, or in a chunked file."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ..numerics._linalg import squared_norm
from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ._base import BLOCK_ENTRIES, Block, Decoding, Region, Source, Sums, Task, slabs

# Up to this size the decoded blocks are kept. Above, each pass decodes them again, which costs
# nothing for C-ordered doubles and spares a copy of the tensor for everything else.
_KEPT_ENTRIES = 2**21
_MAX_THREADS = 8
# With fewer blocks than this for each, starting the threads costs more than they save.
_BLOCKS_PER_THREAD = 4


class ArraySource(Source):
    def __init__(self, stored: Any, dtype: np.dtype, mask: Any = None) -> None:
        super().__init__(tuple(stored.shape), dtype)
        self._stored, self._mask = stored, mask
        fortran = isinstance(stored, np.ndarray) and stored.flags.fnc and self.size > _KEPT_ENTRIES
        self._regions = list(slabs(self.shape, fortran))
        self._kept: dict[int, tuple[Decoding, Block]] = {}

    @classmethod
    def of_core(cls, core: Array) -> "ArraySource":
        source = cls(core, core.dtype)
        source.squared_norm = squared_norm(core)
        return source

    @property
    def whole(self) -> Block | None:
        return self._block(0) if self.size <= BLOCK_ENTRIES else None

    def gather(self) -> Block:
        return self.decoding(self._stored[...], self._mask)

    def _run(self, task: Task) -> Sums:
        def part(index: int) -> Sums:
            return task.on_block(self._regions[index], self._block(index))

        def parts(threads: int) -> Iterator[tuple[Region, Sums]]:
            count = len(self._regions)
            threads = min(threads, _MAX_THREADS, count // _BLOCKS_PER_THREAD)
            for index, sums in enumerate(_in_order(part, count, threads)):
                if self.on_progress:
                    self.on_progress(index / count)
                yield self._regions[index], sums

        with single_thread() as threads:
            return task.add_up(parts(threads))

    def _block(self, index: int) -> Block:
        decoding, block = self._kept.get(index, (None, None))
        if block is None or decoding is not self.decoding:
            region = self._regions[index]
            mask = None if self._mask is None else self._mask[region]
            block = self.decoding(self._stored[region], mask)
            if self.size <= _KEPT_ENTRIES:
                self._kept[index] = self.decoding, block
        return block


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
