"""Where a tensor has a negative entry."""

import numpy as np

from ..numerics._typing import Array
from ._base import Block, Source, Sums


def first_negative(source: Source) -> list[int]:
    """Its position, or an empty list if there is none."""
    place: list[int] = []
    if (listed := source.listed) is not None:
        place = listed.coords[:, listed.values < 0][:, :1].ravel().tolist()
    else:
        # Each pass narrows the search to one slice of a further mode.
        chosen = [np.ones(side, bool) for side in source.shape]
        for mode, flags in enumerate(chosen):
            found = np.flatnonzero(source.accumulate(_negatives, chosen).per_mode[mode])
            if not len(found):
                break
            place.append(int(found[0]))
            flags[:] = np.arange(len(flags)) == found[0]
    return place


def _negatives(block: Block, chosen: list[Array]) -> Sums:
    sums = {mode: np.zeros(len(flags), int) for mode, flags in enumerate(chosen)}
    if block.values.min() < 0:
        coords = np.nonzero(block.values < 0)
        wanted = np.all([flags[at] for flags, at in zip(chosen, coords, strict=True)], axis=0)
        for mode, at in enumerate(coords):
            sums[mode][at[wanted]] = 1
    return Sums(0, sums)
