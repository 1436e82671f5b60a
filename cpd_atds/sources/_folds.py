"""A tensor with some of its entries held out.

Each slice has a number, and an entry's fold is the sum of its slices' numbers. That spreads every
fold over every slice, and leaves the few patterns of gaps that sweeps are quick with.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from ..numerics._typing import Array
from ._base import Block, Region, Source, Sums
from ._open import slice_sums
from ._sigma import decoded_with


def without_each_fold(
    source: Source,
    folds: int,
    tied: Sequence[int],
    rng: np.random.Generator,
    enough: float = math.inf,
) -> Iterator[Source]:
    """One fold after another is missing, until `enough` entries have been. An empty one is skipped.

    The `tied` modes are numbered alike, as an entry's mirror image would give it away. A slice
    whose observed entries all lie in one fold keeps them, so they are never held out.
    """
    # Two folds in a checkerboard could not tell a component from one with alternating signs.
    period, held = 6 if folds == 2 else folds, 0
    numbers = [rng.permutation(side) % period for side in source.shape]
    for mode in tied:
        numbers[mode] = numbers[tied[0]]
    count, positions = partial(_measured, source.decoding.blank), [*map(np.arange, source.shape)]
    for fold in range(folds):
        kept = partial(
            _kept, source.decoding.kept, numbers, np.arange(period) * folds // period != fold
        )
        decoding = replace(source.decoding, gaps=True, kept=partial(kept, None))
        counts = source.store.accumulate(decoding, count, positions).per_mode
        spared = [counts[mode] == 0 for mode in range(len(numbers))]
        for mode in tied:
            spared[mode] = np.any([spared[each] for each in tied], axis=0)
        part = decoded_with(source, gaps=True, kept=partial(kept, spared))
        if part.squared_norm and part.n_observed < source.n_observed:
            yield part
            if (held := held + source.n_observed - part.n_observed) >= enough:
                return


def _kept(
    before: Callable[[Region], Array] | None,
    numbers: list[Array],
    outside: Array,
    spared: list[Array] | None,
    region: Region,
) -> Array:
    own = (each[rows].astype(np.int16) for each, rows in zip(numbers, region, strict=True))
    kept = outside[reduce(np.add.outer, own) % len(outside)]
    for mode, flags in enumerate(spared or ()):
        np.moveaxis(kept, mode, 0)[flags[region[mode]]] = True
    return kept if before is None else kept & before(region)


def _measured(blank: tuple[Array, ...], block: Block, positions: list[Array]) -> Sums:
    """Each slice's observed entries, without those of blank slices, which only count as such."""
    assert block.observed is not None
    observed = block.observed.copy()
    for mode, indices in enumerate(blank):
        np.moveaxis(observed, mode, 0)[np.isin(positions[mode], indices)] = False
    return Sums(0, slice_sums(observed))
