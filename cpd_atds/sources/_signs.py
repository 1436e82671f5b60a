"""Whether a tensor can hold counts."""

import numpy as np

from ..numerics._typing import Array
from ._base import Block, Source, Sums
from ._open import OpenTensor


def check_counts(source: Source, opened: OpenTensor) -> None:
    """Refuse a negative entry, and say where the first one is."""
    place: list[int] = []
    if (listed := source.listed) is not None:
        place = listed.coords[:, listed.values < 0][:, :1].ravel().tolist()
    else:
        # Each pass narrows the search to one slice of a further mode.
        chosen = [np.ones(side, bool) for side in source.shape]
        for mode, flags in enumerate(chosen):
            found = np.flatnonzero(source.accumulate(_negatives, chosen).per_mode[mode])
            if not len(found):
                return
            place.append(int(found[0]))
            flags[:] = np.arange(len(flags)) == found[0]
    if place:
        pairs = zip(opened.labels, place, strict=True)
        labels = [str(at if axis is None else axis[at]) for axis, at in pairs]
        named = f" ({', '.join(labels)})" * any(axis is not None for axis in opened.labels)
        raise ValueError(
            f"loss 'poisson' needs values of at least 0, but the one at {tuple(place)}{named} is "
            "negative; correct it, or mark it as missing"
        )


def _negatives(block: Block, chosen: list[Array]) -> Sums:
    sums = {mode: np.zeros(len(flags), int) for mode, flags in enumerate(chosen)}
    if block.values.min() < 0:
        coords = np.nonzero(block.values < 0)
        wanted = np.all([flags[at] for flags, at in zip(chosen, coords, strict=True)], axis=0)
        for mode, at in enumerate(coords):
            sums[mode][at[wanted]] = 1
    return Sums(0, sums)
