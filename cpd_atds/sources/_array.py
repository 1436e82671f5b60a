"""A tensor that can be sliced on this machine: in memory, memory-mapped, or in a chunked file."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._linalg import squared_norm
from .._typing import Array
from ._base import BLOCK_ENTRIES, Block, Decoding, Region, Source, Sums, Task, slabs

# Up to this size the decoded blocks are kept. Above, each pass decodes them again, which costs
# nothing for C-ordered doubles and spares a copy of the tensor for everything else.
_KEPT_ENTRIES = 2**21


class ArraySource(Source):
    def __init__(self, stored: Any, dtype: np.dtype, mask: Any = None) -> None:
        super().__init__(tuple(stored.shape), dtype)
        self._stored, self._mask = stored, mask
        self._kept: list[tuple[Region, Block]] = []
        self._kept_for: Decoding | None = None

    @classmethod
    def of_core(cls, core: Array) -> "ArraySource":
        source = cls(core, core.dtype)
        source.squared_norm = squared_norm(core)
        return source

    @property
    def whole(self) -> Block | None:
        return self._keep()[0][1] if self.size <= BLOCK_ENTRIES else None

    def gather(self) -> Block:
        return self.decoding(self._stored[...], self._mask)

    def _run(self, task: Task) -> Sums:
        return task.run(self._keep() if self.size <= _KEPT_ENTRIES else self._read())

    def _keep(self) -> list[tuple[Region, Block]]:
        if self._kept_for is not self.decoding:
            self._kept, self._kept_for = list(self._read()), self.decoding
        return self._kept

    def _read(self) -> Iterator[tuple[Region, Block]]:
        fortran = isinstance(self._stored, np.ndarray) and self._stored.flags.fnc
        regions = list(slabs(self.shape, fortran and self.size > _KEPT_ENTRIES))
        for done, region in enumerate(regions):
            if self.on_progress:
                self.on_progress(done / len(regions))
            mask = None if self._mask is None else self._mask[region]
            yield region, self.decoding(self._stored[region], mask)
