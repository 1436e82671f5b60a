"""From the many things that users pass as a tensor or a mask to something that can be sliced."""

from typing import Any

import numpy as np

from .._labelled import LabelledTensor, Labels, ModeNames
from ..numerics._checks import as_array
from ..numerics._typing import Array
from ._base import slabs


def unwrap(value: Any, name: str) -> tuple[Any, Labels, ModeNames]:
    """The entries, unread if they are lazy, with the labels of a loaded file or a DataArray."""
    if isinstance(value, LabelledTensor):
        return value.values, value.labels, value.mode_names
    if hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "data"):
        axes = [np.asarray(value.coords[d]) if d in value.coords else None for d in value.dims]
        labels = tuple(a if a is None or a.dtype.kind in "iuf" else _as_text(a) for a in axes)
        return value.data, labels, tuple(str(dim) for dim in value.dims)
    if isinstance(value, np.ndarray) or (hasattr(value, "chunks") and hasattr(value, "dtype")):
        return value, (), ()
    if isinstance(value, str) or hasattr(value, "__fspath__"):
        raise TypeError(f"{name} must be an array, not a path; read the file with cpd_atds.load")
    return as_array(value, name), (), ()


def _as_text(axis: Array) -> Array:
    if axis.dtype.kind == "M":
        return np.datetime_as_string(axis, unit="auto")
    return np.array([str(label) for label in axis])


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def check_mask(value: Any, shape: tuple[int, ...]) -> Any:
    mask = unwrap(value, "mask")[0]
    if tuple(mask.shape) != shape:
        raise ValueError(f"mask must have the tensor's shape, {shape}, but has {mask.shape}")
    kind = np.dtype(mask.dtype).kind
    numeric = kind in "iuf" and isinstance(mask, np.ndarray)
    binary = (((mask[region] == 0) | (mask[region] == 1)).all() for region in slabs(shape))
    if kind != "b" and not (numeric and all(binary)):
        raise ValueError(
            "mask must be True (or 1) where an entry is observed and False (or 0) where it is "
            "missing; pass a boolean array"
        )
    return mask
