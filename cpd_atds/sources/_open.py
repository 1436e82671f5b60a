"""The door: check what a user passed as a tensor, once, and make a `Source` of it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._labelled import Labels, ModeNames
from .._listed import Listed
from ..numerics._checks import check_numeric_dtype
from ..numerics._linalg import binary_scale, squared_norm
from ..numerics._typing import Array
from ._array import ArrayStore
from ._base import Block, Decoding, Source, Store, Sums
from ._sigma import check_sigma, decoded_with, is_auto, survey_sigma
from ._sparse import SparseStore, stays_sparse
from ._unwrap import check_mask, is_dask, unwrap, with_listed

MAX_ORDER = 12


class OpenTensor(NamedTuple):
    store: Store
    labels: Labels
    mode_names: ModeNames
    has_mask: bool
    mask: Any
    learns_noise: bool


def open_tensor(tensor: Any, mask: Any = None, sigma: Any = None) -> OpenTensor:
    """Check the types and shapes. No entry is read until `survey`."""
    given, mask = with_listed(unwrap(tensor, "tensor"), mask)
    stored, labels, names = given
    dtype = check_numeric_dtype(np.dtype(stored.dtype), "tensor")
    shape = tuple(stored.shape)
    if not 3 <= len(shape) <= MAX_ORDER:
        mend = "stack your matrices with numpy.stack" if len(shape) < 3 else "merge some modes"
        if hasattr(tensor, "reset_index") and hasattr(tensor, "to_csv"):
            mend = "make a tensor of a long table or a MultiIndex with cpd_atds.load"
        raise ValueError(f"tensor must have 3 to {MAX_ORDER} modes, but has shape {shape}; {mend}")
    if any(math.isnan(side) for side in shape):
        raise ValueError("tensor has chunks of unknown size; call its compute_chunk_sizes() first")
    if 0 in shape:
        raise ValueError(f"tensor is empty (shape {shape}); every mode needs at least one entry")
    if mask is not None:
        mask = check_mask(mask, given)
    learns = is_auto(sigma)
    sigma = None if sigma is None or learns else check_sigma(sigma, given)
    if isinstance(stored, Listed):
        beside = {"a mask": mask is not None, "sigma": sigma is not None or learns}
        needs = [name for name, needed in beside.items() if needed]
        if not needs and stays_sparse(stored):
            return OpenTensor(SparseStore(stored, dtype), labels, names, False, None, False)
        stored.check_dense(" or ".join(needs) or "NaN among zeros")
        if not stored._blockwise:
            listing, stored = stored.missing and mask is None, stored[...]
            mask = ~np.isnan(stored) if listing else mask
    if is_dask(stored):
        from ._dask import DaskStore

        store: Store = DaskStore(stored, dtype, mask, sigma)
        masked = isinstance(stored._meta, np.ma.MaskedArray)
    else:
        store, masked = ArrayStore(stored, dtype, mask, sigma), np.ma.is_masked(stored)
    return OpenTensor(store, labels, names, masked or mask is not None, mask, learns)


def survey(opened: OpenTensor, allow_empty: bool = False) -> Source:
    """Find the norm, the gaps and a safe scale. Ordinary complete data takes one pass.

    With `allow_empty`, a slice with nothing observed is a gap like any other.
    """
    store = opened.store
    if isinstance(store, SparseStore):
        return _survey_listed(store)
    decoding, n_observed = Decoding(store.dtype), store.size
    energy = math.nan if opened.has_mask else store.accumulate(decoding, block_energy).total
    if not math.isfinite(energy):
        with_gaps = replace(decoding, gaps=True)
        (energy, infinite), counts = store.accumulate(with_gaps, _census)
        if infinite:
            raise ValueError(
                f"tensor contains infinity ({int(infinite)} entries); replace it with a number, "
                "or with NaN to treat it as missing"
            )
        blank = () if allow_empty and counts[0].any() else _blank_slices(counts, opened)
        n_observed = int(counts[0].sum())
        if n_observed < store.size:
            decoding = replace(with_gaps, blank=blank)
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


def _blank_slices(counts: dict[int, Array], opened: OpenTensor) -> tuple[Array, ...]:
    """The slices that the mask leaves out whole. One that is empty for lack of data is refused."""
    if not counts[0].any():
        raise ValueError("tensor has no observed entry: all are NaN or masked (True = observed)")
    empty = tuple(np.flatnonzero(counts[mode] == 0) for mode in range(len(counts)))
    for mode, indices in enumerate(empty):
        if opened.mask is not None:
            regions = [list(opened.store.everything) for _ in indices]
            for region, index in zip(regions, indices, strict=True):
                region[mode] = slice(index, index + 1)
            indices = indices[[np.asarray(opened.mask[tuple(each)]).any() for each in regions]]
        if len(indices):
            raise ValueError(
                f"tensor has nothing observed in {name_slices(opened, mode, indices)}, so the "
                "factors are undetermined there; remove each such slice, as preprocess does"
            )
    return empty if any(map(len, empty)) else ()


def name_slices(opened: OpenTensor, mode: int, indices: Array) -> str:
    labels, name = opened.labels[mode], opened.mode_names[mode]
    listed = [f"{i}" if labels is None else f"{i} ({labels[i]})" for i in indices[:10]]
    more = ", ..." if len(indices) > 10 else ""
    return f"mode {mode}{f' ({name})' if name else ''} at index {', '.join(listed)}{more}"
