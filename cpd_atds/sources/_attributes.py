"""The attributes for gaps and packing that many programs borrow from netCDF for plain HDF5."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..numerics._typing import Array
from ..support._labels import plain_labels

_GAPS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")


def is_encoded(dtype: np.dtype, attributes: Mapping[str, Any]) -> bool:
    return dtype.kind in "iuf" and any(
        name in attributes for name in (*_GAPS, *_PACKING, "_Unsigned")
    )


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
        if unsigned and name in _GAPS and found.dtype.kind == "i":
            # The attributes of such a dataset are stored with a sign, as its values are.
            return np.where(found < 0, found.astype(values.dtype), found.astype(np.uint64))
        return found if found.dtype.kind in "iuf" else np.array(default)

    low, high = given("valid_range", *given("valid_min", -np.inf), *given("valid_max", np.inf))
    fills = np.array([*given("_FillValue"), *given("missing_value")])
    if values.dtype.kind == "f":
        # h5py stores an attribute in double precision, whatever the dataset's.
        with np.errstate(over="ignore"):
            fills, (low, high) = fills.astype(values.dtype), np.array([low, high], values.dtype)
    gaps = np.isin(values, fills) | (values < low) | (values > high)
    if any(name in attributes for name in _PACKING):
        values = values * given("scale_factor", 1.0)[0] + given("add_offset", 0.0)[0]
    if gaps.any():
        values = np.where(gaps, np.nan, values.astype(np.result_type(values, np.float32)))
    return np.asarray(values)
