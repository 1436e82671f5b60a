"""A tensor with its gaps, weights and labels, and its subsets. What is on disk stays there."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..labelled._listed import Listed
from ..labelled._notes import Notes
from ..labelled._tensor import LabelledTensor, Labels, ModeNames, kept_labels, notes_of
from ..numerics._checks import check_numeric_dtype
from ..numerics._modes import mode_title, take, take_shared
from ..numerics._typing import Array
from ._array import HELD_ENTRIES, ArrayStore
from ._base import Region, Source, Store, slabs
from ._foreign import Lazy, entries_of, is_dask, unwrap
from ._sigma import check_sigma, decoded_with, is_auto
from ._sparse import SparseStore, stays_sparse
from ._survey import slice_sums, survey
from ._unwrap import check_mask, with_listed

MAX_ORDER = 12
# A Dask array is computed whole if sweeps would hold a NumPy array of its size whole.
GATHERED_ENTRIES = HELD_ENTRIES


@dataclass(frozen=True, eq=False)
class Dataset:
    """`mask` and `sigma` are None or have the tensor's shape, perhaps as views of small arrays.

    `origin` has, for each mode that was cut, the positions that its slices had at first. A slice
    with nothing observed is refused, unless the data `allows_empty` slices. With `dense`, a
    sparse tensor is filled in.
    """

    tensor: LabelledTensor
    mask: Any = None
    sigma: Any = None
    origin: dict[int, Array] = field(default_factory=dict, kw_only=True)
    allows_empty: bool = field(default=False, kw_only=True)
    dense: bool = field(default=False, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        """Without the store and the source, which hold copies of the entries."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.values.shape)

    @property
    def dtype(self) -> np.dtype:
        """The precision to compute in."""
        return check_numeric_dtype(np.dtype(self.tensor.values.dtype), "tensor")

    @property
    def labels(self) -> Labels:
        return self.tensor.labels

    @property
    def mode_names(self) -> ModeNames:
        return self.tensor.mode_names

    @property
    def notes(self) -> Notes:
        return self.tensor._notes

    @property
    def assumed(self) -> Array | None:
        """True at the zeros that were put in, and not measured."""
        flags = self.notes.assumed
        return None if flags is None else np.broadcast_to(flags, self.shape)

    @property
    def is_sparse(self) -> bool:
        """Whether it is fitted as a list of its entries."""
        values = self.tensor.values
        alone = self.mask is None and self.sigma is None and not self.dense
        return alone and isinstance(values, Listed) and stays_sparse(values)

    @cached_property
    def _arrays(self) -> tuple[Any, Any, Any]:
        """The values, the mask and sigma. A Dask array that is small enough is computed once.

        The search then takes the same path as for a NumPy array, and so finds the same fit.
        """
        arrays = self.tensor.values, self.mask, self.sigma
        if is_dask(arrays[0]) and math.prod(self.shape) <= GATHERED_ENTRIES:
            import dask

            values, mask, sigma = dask.compute(*arrays)
            return values, mask, sigma
        return arrays

    @cached_property
    def store(self) -> Store:
        values, mask, sigma = self._arrays
        if self.is_sparse:
            return SparseStore(values, self.dtype)
        if isinstance(values, Listed):
            beside = {"a mask": mask is not None, "sigma": sigma is not None}
            self.check_dense(" or ".join(filter(beside.get, beside)) or "NaN among zeros")
            if not values._blockwise:
                listing, values = values.missing and mask is None, values[...]
                mask = ~np.isnan(values) if listing else mask
        if is_dask(values):
            from ._dask import DaskStore

            return DaskStore(values, self.dtype, mask, sigma)
        store = ArrayStore(values, self.dtype, mask, sigma)
        store.assumed = self.assumed
        return store

    @cached_property
    def source(self) -> Source:
        """The first use reads the tensor."""
        return survey(self.store, None if self.allows_empty else self.name_slices)

    def with_source(self, source: Source) -> Self:
        """The same labels with a source that lacks some entries. It is fitted, and never cut."""
        part = replace(self)
        vars(part).update(store=source.store, source=source)
        return part

    def as_complex(self) -> Self:
        """The same data, for a fit in complex arithmetic."""
        self.check_dense("a complex model of a real tensor")
        source = replace(self, dense=True).source if self.is_sparse else self.source
        return self.with_source(decoded_with(source, dtype=np.dtype(complex)))

    def with_values(self, values: Any) -> Self:
        tensor = LabelledTensor(values, self.labels, self.mode_names, _notes=self.notes)
        return replace(self, tensor=tensor)

    def with_notes(self, notes: Notes) -> Self:
        return replace(self, tensor=replace(self.tensor, _notes=notes))

    def check_dense(self, need: str) -> None:
        """Refuse a sparse tensor that is too large to fill in."""
        if isinstance(values := self.tensor.values, Listed):
            values.check_dense(need)

    def name_slices(self, mode: int, indices: Array) -> str:
        labels = self.labels[mode]
        listed = [f"{i}" if labels is None else f"{i} ({labels[i]})" for i in indices[:10]]
        more = ", ..." if len(indices) > 10 else ""
        return f"{mode_title(mode, self.mode_names)} at index {', '.join(listed)}{more}"

    def read(self, region: Region | None = None) -> Array:
        """A new array in double precision, with NaN wherever an entry is missing or masked."""
        region = region or (slice(None),) * len(self.shape)
        stored, mask, _ = self._arrays
        stored = entries_of(stored[region], "tensor")
        values = np.array(np.ma.getdata(stored), check_numeric_dtype(stored.dtype, "tensor"))
        if np.ma.is_masked(stored):
            values[np.ma.getmaskarray(stored)] = np.nan
        if mask is not None:
            values[~entries_of(mask[region], "mask")] = np.nan
        return values

    def take(self, mode: int, positions: Array) -> Self:
        """Only these slices of a mode, with their labels."""
        if np.array_equal(positions, np.arange(self.shape[mode])):
            return self
        values = cut(self._arrays[0], mode, positions)
        mask, sigma = (None if a is None else cut(a, mode, positions) for a in self._arrays[1:])
        labels, notes = kept_labels(self.labels, mode, positions), self.notes.take(mode, positions)
        tensor = LabelledTensor(values, labels, self.mode_names, _notes=notes)
        origin = self.origin | {
            mode: self.origin[mode][positions] if mode in self.origin else positions
        }
        return replace(self, tensor=tensor, mask=mask, sigma=sigma, origin=origin)

    def masked(self, keep: Array) -> Self:
        """With a further mask, which broadcasts."""
        old, new = self.mask, np.broadcast_to(keep, self.shape)
        if old is None:
            return replace(self, mask=new)
        both = Lazy(self.shape, new.dtype, lambda at: entries_of(old[at], "mask") & new[at])
        return replace(self, mask=both)

    def observed_slices(self) -> list[Array]:
        """For each mode, whether each slice has an observed entry."""
        if isinstance(values := self.tensor.values, Listed):
            known = ~np.isnan(values.data)
            if self.mask is None and (values.missing or known.all()):
                pairs = zip(values.coords[:, known], self.shape, strict=True)
                return [(np.bincount(at, None, n) > 0) | (not values.missing) for at, n in pairs]
            values.check_dense("a mask, or NaN among zeros,")
        seen = [np.zeros(side, bool) for side in self.shape]
        for region in slabs(self.shape):
            for mode, counts in slice_sums(~np.isnan(self.read(region))).items():
                seen[mode][region[mode]] |= counts > 0
            if all(flags.all() for flags in seen):
                break
        return seen

    def without_empty_slices(self) -> Self:
        seen, data = self.observed_slices(), self
        if not seen[0].any():
            raise ValueError(
                "tensor has no observed entry: all are NaN or masked (True = observed)"
            )
        for mode, flags in enumerate(seen):
            data = data.take(mode, np.flatnonzero(flags))
        return data


def open_dataset(tensor: Any, mask: Any = None, sigma: Any = None) -> Dataset:
    """Check the types and shapes of what a user passed. No entry of the tensor is read.

    A sigma that is to be learned is no part of the data, but it needs the dense tensor.
    """
    given, mask = with_listed(unwrap(tensor, "tensor"), mask)
    check_numeric_dtype(np.dtype(given.stored.dtype), "tensor")
    shape = tuple(given.stored.shape)
    if not 3 <= len(shape) <= MAX_ORDER:
        advice = "stack your matrices with numpy.stack" if len(shape) < 3 else "merge some modes"
        if hasattr(tensor, "reset_index") and hasattr(tensor, "to_csv"):
            advice = "make a tensor of a long table or a MultiIndex with cpd_atds.load"
        raise ValueError(
            f"tensor must have 3 to {MAX_ORDER} modes, but has shape {shape}; {advice}"
        )
    if any(math.isnan(side) for side in shape):
        raise ValueError("tensor has chunks of unknown size; call its compute_chunk_sizes() first")
    if 0 in shape:
        raise ValueError(f"tensor is empty (shape {shape}); every mode needs at least one entry")
    mask = None if mask is None else check_mask(mask, given)
    learns = is_auto(sigma)
    sigma = None if sigma is None or learns else check_sigma(sigma, given)
    return Dataset(LabelledTensor(*given, _notes=notes_of(tensor)), mask, sigma, dense=learns)


def compact(array: Array) -> Array:
    """A broadcast view as the small array behind it, with length 1 where it repeats."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def cut(array: Any, mode: int, positions: Array) -> Any:
    """Some slices of any array. One on disk stays there, and a broadcast one stays small."""
    shape = (*array.shape[:mode], len(positions), *array.shape[mode + 1 :])
    if isinstance(array, Listed):
        return array.take(mode, positions)
    if type(array) is np.ndarray and 0 in array.strides:
        return np.broadcast_to(take_shared(compact(array), mode, positions), shape)
    if is_dask(array) or (isinstance(array, np.ndarray) and not isinstance(array, np.memmap)):
        return take(array, mode, positions)

    def read(region: Region) -> Array:
        wanted = positions[region[mode]]
        span = slice(int(wanted.min()), int(wanted.max()) + 1)
        block = entries_of(array[(*region[:mode], span, *region[mode + 1 :])], "tensor")
        return take(block, mode, wanted - span.start)

    return Lazy(shape, np.dtype(array.dtype), read)
