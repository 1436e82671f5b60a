"""A Dask array, on the scheduler that the user has set up.

Each chunk is reduced where it lives and the results are added in a fixed tree, so only thin
matrices travel and the answer does not depend on the order in which tasks finish.
"""

from functools import reduce
from typing import Any

import dask.array
import numpy as np
from dask.array.core import slices_from_chunks
from dask.delayed import delayed

from ._base import Block, Decoding, Region, Store, Sums, Task, slabs
from ._foreign import is_dask

_FAN_IN = 4


class DaskStore(Store):
    def __init__(self, stored: Any, dtype: np.dtype, mask: Any = None, sigma: Any = None) -> None:
        super().__init__(stored, dtype, mask, sigma)
        self.masked |= isinstance(stored._meta, np.ma.MaskedArray)
        places = slices_from_chunks(stored.chunks)
        chunks = [
            [None] * len(places)
            if array is None
            else _in_chunks(array, stored.chunks).to_delayed().ravel()
            for array in self._arrays
        ]
        self._pieces = [
            piece
            for piece in zip(places, *chunks, strict=True)
            if all(rows.stop > rows.start for rows in piece[0])
        ]

    def read(self, region: Region, decoding: Decoding) -> Block:
        parts = (None if array is None else array[region] for array in self._arrays)
        return decoding(region, *dask.compute(*parts))

    def _run(self, task: Task) -> Sums:
        job = delayed(_ChunkJob(task), traverse=False)
        parts = [delayed(_reduce_chunk)(job, *piece) for piece in self._pieces]
        while len(parts) > 1:
            groups = range(0, len(parts), _FAN_IN)
            parts = [delayed(_add)(*parts[first : first + _FAN_IN]) for first in groups]
        return parts[0].compute()


def _in_chunks(array: Any, chunks: Any) -> Any:
    """Any array that can be sliced, as a Dask array with these chunks. Nothing is read."""
    if is_dask(array):
        return array.rechunk(chunks)
    meta = np.empty((0,) * len(chunks), array.dtype)
    return dask.array.from_array(array, chunks, name=False, asarray=False, meta=meta)


class _ChunkJob:
    """What all the chunks of a pass share, as one opaque node of the graph."""

    def __init__(self, task: Task) -> None:
        self.task = task


def _reduce_chunk(job: _ChunkJob, place: Region, *chunks: Any) -> Sums:
    def part(region: Region) -> tuple[Region, Sums]:
        shifted = tuple(
            slice(outer.start + rows.start, outer.start + rows.stop)
            for outer, rows in zip(place, region, strict=True)
        )
        block = job.task.decoding(
            shifted, *(None if chunk is None else chunk[region] for chunk in chunks)
        )
        return shifted, job.task.on_block(shifted, block)

    return job.task.add_up(map(part, slabs(chunks[0].shape)))


def _add(*parts: Sums) -> Sums:
    with np.errstate(over="ignore", invalid="ignore"):
        per_mode = {m: reduce(np.add, (p.per_mode[m] for p in parts)) for m in parts[0].per_mode}
        return Sums(sum(part.total for part in parts), per_mode)
