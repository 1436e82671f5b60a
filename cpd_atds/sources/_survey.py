"""The first reading of a tensor, which makes a `Source` of its store."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..numerics._linalg import binary_scale, squared_norm
from ..numerics._typing import Array
from ._base import Block, Decoding, Source, Store, Sums
from ._sigma import decoded_with, survey_sigma
from ._sparse import SparseStore

_NameSlices: TypeAlias = Callable[[int, Array], str]


def survey(store: Store, name_slices: _NameSlices | None) -> Source:
    """Find the norm, the gaps and a safe scale. Ordinary complete data takes one pass.

    A slice with nothing observed is refused, in the words of `name_slices`. Without that function
    it is a gap like any other.
    """
    if isinstance(store, SparseStore):
        return _survey_listed(store)
    decoding, n_observed = Decoding(store.dtype), store.size
    energy = math.nan if store.masked else store.accumulate(decoding, block_energy).total
    if not math.isfinite(energy):
        with_gaps = replace(decoding, gaps=True)
        (energy, infinite), counts = store.accumulate(with_gaps, _census)
        if infinite:
            raise ValueError(
                f"tensor contains infinity ({int(infinite)} entries); replace it with a number, "
                "or with NaN to treat it as missing"
            )
        blank = _blank_slices(counts, store, name_slices)
        n_observed = int(counts[0].sum())
        if n_observed < store.size:
            decoding = replace(with_gaps, blank=blank) if blank else with_gaps
        if blank:
            rest = math.prod(
                side - len(each) for side, each in zip(store.shape, blank, strict=True)
            )
            n_observed += store.size - rest
    if not 1e-40 < energy < 1e40:
        # Squares may have left the floating-point range: measure again at a trial scale.
        trial = 1.0 if 1e-200 < energy < 1e200 else 2.0**-600 if energy < 1 else 2.0**600
        if trial != 1:
            energy = store.accumulate(replace(decoding, scale=trial), block_energy).total
        if not math.sqrt(energy) * trial < 1e305:
            raise ValueError("tensor has a norm above 1e305; divide it by a constant")
        scale = binary_scale(math.sqrt(energy) * trial)
        decoding = replace(decoding, scale=scale)
        energy = energy * (trial / scale) * (trial / scale)
    source = Source(store, decoding, n_observed, float(energy), float(energy), n_observed)
    return survey_sigma(source) if store.has_sigma else source


def _survey_listed(store: SparseStore) -> Source:
    sizes = np.abs(store.nonzeros(Decoding(store.dtype)).values)
    if store.tensor.missing and not len(sizes):
        raise ValueError("tensor has no observed entry: none is listed")
    if not (largest := float(sizes.max(initial=0))) < 1e300:
        raise ValueError("tensor contains infinity, or a number above 1e300; replace it")
    scale = 1.0 if 1e-15 < (largest or 1) < 1e15 else binary_scale(largest)
    blank = Source(store, Decoding(store.dtype), 0, 0, 0, 0)
    return decoded_with(blank, scale=scale, gaps=store.tensor.missing)


def block_energy(block: Block, _: list[Array]) -> Sums:
    return Sums(squared_norm(block.values), {})


def _census(block: Block, _: list[Array]) -> Sums:
    assert block.observed is not None
    energy = squared_norm(block.values)
    infinite = 0 if math.isfinite(energy) else np.isinf(block.values).sum()
    # Capped, so that the sum over blocks cannot overflow.
    total = np.array([energy if energy < 1e250 else 1e250, infinite])
    return Sums(total, slice_sums(block.observed))


def slice_sums(array: Array) -> dict[int, Array]:
    """For each mode, the sum over every slice."""
    sums = {}
    for mode in range(array.ndim):
        sums[mode] = array.reshape(len(array), -1).sum(axis=1)
        array = array.sum(axis=0)
    return sums


def _blank_slices(
    counts: dict[int, Array], store: Store, name_slices: _NameSlices | None
) -> tuple[Array, ...]:
    """The slices that the mask leaves out whole. One that is empty for lack of data is refused."""
    if not counts[0].any():
        raise ValueError("tensor has no observed entry: all are NaN or masked (True = observed)")
    if name_slices is None:
        return ()
    empty = tuple(np.flatnonzero(counts[mode] == 0) for mode in range(len(counts)))
    for mode, indices in enumerate(empty):
        if store.mask is not None:
            regions = [list(store.everything) for _ in indices]
            for region, index in zip(regions, indices, strict=True):
                region[mode] = slice(index, index + 1)
            indices = indices[[np.asarray(store.mask[tuple(each)]).any() for each in regions]]
        if len(indices):
            raise ValueError(
                f"tensor has nothing observed in {name_slices(mode, indices)}, so the "
                "factors are undetermined there; remove each such slice, as preprocess does"
            )
    return empty if any(map(len, empty)) else ()
