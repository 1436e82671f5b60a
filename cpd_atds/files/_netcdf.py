"""Read netCDF, and the plain HDF5 files that its library also opens."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._labelled import LabelledTensor
from ..numerics._typing import Array
from ..sources._unwrap import unwrap
from ..support._bad_files import check_size, format_shape, parsing, require
from ..support._npz import Stored
from ._options import Options
from ._variables import choose_name

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")


def read_netcdf(path: Path, options: Options) -> LabelledTensor:
    netcdf = require("netCDF4", "netCDF4", "netCDF or HDF5")
    # Latin-1 passes the bytes of any name through unchanged.
    location = os.fsencode(path.resolve()).decode("latin-1")
    with parsing(path, "netCDF"), netcdf.Dataset(location, encoding="latin-1") as file:
        found = dict(_variables(file))
        arrays = {
            name: Stored(v.shape, np.dtype(v.dtype), v.__array__) for name, v in found.items()
        }
        # The library gives zeros for what a classic file has lost.
        size = sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays.values())
        if file.data_model.startswith("NETCDF3") and size > path.stat().st_size:
            raise EOFError("it ends inside a variable")
        name = choose_name(path, arrays, options.variable)
        variable = found[name]
        check_size(path, f"{name} ({format_shape(variable.shape)})", variable.shape, 8)
        stored, labels, names = unwrap(variable, name)
        values = stored[...]
        if np.ma.is_masked(values):
            values = values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
        dates = [_dates(netcdf, dimension) for dimension in variable.get_dims()]
        labels = tuple(a if d is None else d for a, d in zip(labels, dates, strict=True))
    names = tuple(None if str(name).startswith("phony_dim_") else name for name in names)
    return LabelledTensor(np.asarray(values), labels, names)


def _variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        # A byte has no value to spare, so only one that the file names stands for a gap.
        named = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
        if np.dtype(variable.dtype).itemsize == 1 and named.isdisjoint(variable.ncattrs()):
            variable.set_auto_mask(False)
        yield prefix + name, variable
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")


def _dates(netcdf: Any, dimension: Any) -> Array | None:
    """The dates that a scale in units such as "days since 2020-01-01" stands for."""
    scale = dimension.group().variables.get(dimension.name)
    with suppress(AttributeError, ValueError, TypeError):
        dates = netcdf.num2date(scale[:], scale.units, getattr(scale, "calendar", "standard"))
        return np.array([date.isoformat().removesuffix("T00:00:00") for date in dates])
    return None
