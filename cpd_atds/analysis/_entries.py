"""A tensor with its mask and sigma, to be cut and read in parts. What is on disk stays there."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._labelled import LabelledTensor, kept_labels
from .._listed import Listed
from ..numerics._checks import check_numeric_dtype
from ..numerics._modes import mode_title, take, take_shared
from ..numerics._typing import Array
from ..sources._base import Region, slabs
from ..sources._foreign import Lazy, entries_of, is_dask, show_labels
from ..sources._open import open_tensor, slice_sums
from ..sources._sigma import check_sigma, is_auto
from ..sources._unwrap import check_mask, unwrap, with_listed
from ..support._labels import by_position, label_keys, same_labels


@dataclass(frozen=True, eq=False)
class Entries:
    """`mask` and `sigma` are None or have the tensor's shape, perhaps as views of small arrays.

    `origin` has, for each mode that was cut, the positions that its slices had at first.
    """

    tensor: LabelledTensor
    mask: Any = None
    sigma: Any = None
    origin: dict[int, Array] = field(default_factory=dict, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.values.shape)

    def read(self, region: Region | None = None) -> Array:
        """A new array in double precision, with NaN wherever an entry is missing or masked."""
        region = region or (slice(None),) * len(self.shape)
        stored = entries_of(self.tensor.values[region], "tensor")
        values = np.array(np.ma.getdata(stored), check_numeric_dtype(stored.dtype, "tensor"))
        if np.ma.is_masked(stored):
            values[np.ma.getmaskarray(stored)] = np.nan
        if self.mask is not None:
            values[~entries_of(self.mask[region], "mask")] = np.nan
        return values

    def take(self, mode: int, positions: Array) -> Self:
        """Only these slices of a mode, with their labels."""
        if np.array_equal(positions, np.arange(self.shape[mode])):
            return self
        old = self.tensor
        labels = kept_labels(old.labels, mode, positions)
        tensor = LabelledTensor(cut(old.values, mode, positions), labels, old.mode_names)
        beside = (None if a is None else cut(a, mode, positions) for a in (self.mask, self.sigma))
        origin = self.origin[mode][positions] if mode in self.origin else positions
        return type(self)(tensor, *beside, origin=self.origin | {mode: origin})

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
        seen, entries = self.observed_slices(), self
        if not seen[0].any():
            raise ValueError(
                "tensor has no observed entry: all are NaN or masked (True = observed)"
            )
        for mode, flags in enumerate(seen):
            entries = entries.take(mode, np.flatnonzero(flags))
        return entries


def open_entries(tensor: Any, mask: Any = None, sigma: Any = None) -> Entries:
    """Takes and checks whatever `cpd` does. A sigma that is to be learned has no entries."""
    given, mask = with_listed(unwrap(tensor, "tensor"), mask)
    labelled = LabelledTensor(*given)
    open_tensor(labelled)
    mask = None if mask is None else check_mask(mask, given)
    sigma = None if sigma is None or is_auto(sigma) else check_sigma(sigma, given)
    return Entries(labelled, mask, sigma)


def check_dense(entries: Entries, need: str) -> Entries:
    """The same entries, unless they are those of a sparse tensor that is too large to fill in."""
    if isinstance(values := entries.tensor.values, Listed):
        values.check_dense(need)
    return entries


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


def select_like(new: Entries, old: LabelledTensor, samples: int) -> Entries:
    """The slices of `new` that `old` has, in its order, in every mode but that of the samples."""
    shape, names = old.values.shape, old.mode_names
    if len(new.shape) != len(shape):
        raise ValueError(
            f"new has shape {new.shape}, but must have {len(shape)} modes; keep a mode of length 1 "
            "for a single sample"
        )
    for mode, (ours, theirs) in enumerate(zip(old.labels, new.tensor.labels, strict=True)):
        title, name = mode_title(mode, names), new.tensor.mode_names[mode]
        if name and name != names[mode] and name in names:
            raise ValueError(f"new has the modes {new.tensor.mode_names}, not in the order {names}")
        if mode == samples or (
            new.shape[mode] == shape[mode] and by_position(ours, theirs, names[mode], name)
        ):
            continue
        if ours is None:
            raise ValueError(f"new has {new.shape[mode]} slices in {title}, not {shape[mode]}")
        # Dropping slices of an unlabelled mode labels the rest by their positions. Labels of a
        # named mode, such as whole wavelengths, may only look like positions.
        if theirs is None and names[mode]:
            raise ValueError(
                f"new has {new.shape[mode]} slices in {title}, not {shape[mode]}, and no labels "
                "to match them by"
            )
        theirs = np.arange(new.shape[mode]) if theirs is None else theirs
        if not same_labels(ours, theirs):
            new = new.take(mode, positions_of(ours, theirs, title))
    pairs = enumerate(zip(old.labels, new.tensor.labels, strict=True))
    labels = tuple(theirs if n == samples or ours is None else ours for n, (ours, theirs) in pairs)
    return replace(new, tensor=LabelledTensor(new.tensor.values, labels, names))


def positions_of(wanted: Array, axis: Array, title: str) -> Array:
    if {"f"} <= {wanted.dtype.kind, axis.dtype.kind} <= set("iuf"):
        order = np.argsort(axis, kind="stable")
        above = np.searchsorted(axis[order], wanted).clip(max=len(axis) - 1)
        pair = order[[np.maximum(above - 1, 0), above]]
        nearest = np.choose(np.abs(axis[pair] - wanted.astype(float)).argmin(axis=0), pair)
    else:
        places = {str(label): place for place, label in enumerate(label_keys(axis))}
        nearest = np.array([places.get(str(label), 0) for label in label_keys(wanted)])
    if not same_labels(wanted, axis[nearest]):
        lacking = wanted[
            np.not_equal(*(np.array(label_keys(a), str) for a in (wanted, axis[nearest])))
        ]
        raise ValueError(
            f"new lacks the labels {show_labels(lacking)} in {title}; measure or interpolate it at "
            "the labels of the original data"
        )
    return nearest
