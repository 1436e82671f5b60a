"""The attributes for gaps and packing that many programs borrow from netCDF for plain HDF5."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..numerics._typing import Array
from ._labels import plain_labels

_GAPS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")


def is_encoded(dtype: np.dtype, attributes: Mapping[str, Any]) -> bool:
    return dtype.kind in "iuf" and any(
        name in attributes for name in (*_GAPS, *_PACKING, "_Unsigned")
    )


def read_decoded(stored: Any, index: Any = ...) -> Any:
    """Index any array. One of h5py's gets the gaps and the packing that its attributes declare."""
    from_h5py = type(stored).__module__.startswith("h5py")
    return decoded(stored[index], stored.attrs) if from_h5py else stored[index]


def decoded(values: Array, attributes: Mapping[str, Any]) -> Array:
    """With NaN in the gaps. Integers stay integers if there are none, and no packing."""
    if not is_encoded(values.dtype, attributes):
        return np.asarray(values)
    flag = plain_labels(np.ravel(attributes.get("_Unsigned", "")))[:1].tolist()
    unsigned = values.dtype.kind == "i" and str(flag).lower() in ("['true']", "[1]")
    if unsigned:
        values = values.astype(f"u{values.itemsize}")

    def given(name: str, *default: float) -> Array:
        found = np.ravel(attributes.get(name, default))
        if unsigned and name in _GAPS and found.dtype.kind in "if":
            # The attributes of such a dataset are stored with a sign, as its values are.
            whole = (x % 256**values.itemsize if -np.inf < x < 0 else x for x in found.tolist())
            return np.array(list(whole), np.uint64 if found.dtype.kind == "i" else float)
        return found if found.dtype.kind in "iuf" else np.array(default)

    ends = given("valid_min", -np.inf)[0], given("valid_max", np.inf)[0]
    low, high = span if len(span := given("valid_range")) == 2 else ends
    fills = np.array([*given("_FillValue"), *given("missing_value")])
    if values.dtype.kind == "f":
        # h5py stores an attribute in double precision, whatever the dataset's.
        with np.errstate(over="ignore"):
            fills, (low, high) = fills.astype(values.dtype), np.array([low, high], values.dtype)
    gaps = np.isin(values, fills) | (values < low) | (values > high)
    if any(name in attributes for name in _PACKING):
        scale, offset = given("scale_factor", 1.0)[0], given("add_offset", 0.0)[0]
        values = values * (np.float64(scale) if scale.dtype.kind in "iu" else scale) + offset
    if gaps.any():
        values = np.where(gaps, np.nan, values.astype(np.result_type(values, np.float32)))
    return np.asarray(values)
