"""A tensor without one fold of its entries after another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..numerics._typing import Array
from ._base import Block, Source, Sums
from ._held_out import HeldOut
from ._sigma import decoded_with
from ._survey import slice_sums


def without_each_fold(
    source: Source,
    folds: int,
    tied: Sequence[int],
    rng: np.random.Generator,
    enough: float = math.inf,
    by_size: bool = False,
    only: int | None = None,
) -> Iterator[Source]:
    """Until `enough` entries have been held out, not counting a sparse tensor's zeros.

    The `tied` modes are numbered alike, as an entry's mirror image would give it away. A slice
    whose observed entries all lie in one fold keeps them. A fold with nothing left is skipped.
    With `by_size` the slices are numbered in the order of their norms, so that the same entries are
    held out however the slices are arranged. `only` asks for that one fold, counting from 0.
    """
    # Two folds in a checkerboard could not tell a component from one with alternating signs.
    period, held = 6 if folds == 2 else folds, 0
    numbers = [rng.permutation(side) % period for side in source.shape]
    if by_size:
        numbers = [each[places] for each, places in zip(numbers, _places(source), strict=True)]
    for mode in tied:
        numbers[mode] = numbers[tied[0]]
    for fold in range(folds) if only is None else [only]:
        kept = HeldOut(numbers, np.arange(period) * folds // period != fold, source.decoding.kept)
        spared = [counts == 0 for counts in _kept_counts(source, kept)]
        for mode in tied if spared else ():
            spared[mode] = np.any([spared[each] for each in tied], axis=0)
        part = decoded_with(source, gaps=True, kept=replace(kept, spared=spared))
        if part.squared_norm and part.n_observed < source.n_observed:
            yield part
            if (held := held + source.n_stored - part.n_stored) >= enough:
                return


def _places(source: Source) -> list[Array]:
    """For each mode, each slice's place in the order of their norms."""
    modes = range(len(source.shape))
    if (listed := source.listed) is None:
        energies = source.accumulate(_slice_energies).per_mode
    else:
        energies = {mode: listed.per_slice(mode, np.abs(listed.values) ** 2) for mode in modes}
    # In single precision, norms that differ only by rounding are equal.
    shares = ((energies[mode] / source.squared_norm).astype(np.float32) for mode in modes)
    return [np.argsort(np.argsort(each, kind="stable")) for each in shares]


def _slice_energies(block: Block, _: list[Array]) -> Sums:
    return Sums(0, slice_sums(np.abs(block.values) ** 2))


def _kept_counts(source: Source, kept: HeldOut) -> list[Array]:
    """For each slice. None are needed for a sparse tensor, whose zeros are in every fold."""
    decoding, modes = replace(source.decoding, gaps=True, kept=kept), range(len(source.shape))
    if (nonzeros := source.store.nonzeros(decoding)) is not None:
        return [nonzeros.counts(mode) for mode in modes if nonzeros.missing]
    count, positions = partial(_measured, decoding.blank), [*map(np.arange, source.shape)]
    counts = source.store.accumulate(decoding, count, positions).per_mode
    return [counts[mode] for mode in modes]


def _measured(blank: tuple[Array, ...], block: Block, positions: list[Array]) -> Sums:
    """Each slice's observed entries, without those of blank slices, which only count as such."""
    assert block.observed is not None
    observed = block.observed.copy()
    for mode, indices in enumerate(blank):
        np.moveaxis(observed, mode, 0)[np.isin(positions[mode], indices)] = False
    return Sums(0, slice_sums(observed))
