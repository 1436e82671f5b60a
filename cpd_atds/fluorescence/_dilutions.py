"""How many times each sample was diluted, in whatever form that was given."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..numerics._typing import Array
from ..support._sample_table import column_of
from ._partners import Samples, by_name


def read_dilutions(given: Any, samples: Samples) -> Array:
    """One number for all, with no dimension, or one for each sample."""
    if isinstance(given, Mapping) or hasattr(given, "to_dict"):
        named = dict(given)
        if isinstance(given, Mapping) or all(isinstance(name, str) for name in named):
            places = by_name(list(map(str, named)), samples, "dilution", "the list of dilutions")
            given = np.array(list(named.values()))[places]
    factors = _column(samples, given) if isinstance(given, str) else np.asarray(given)
    if factors.dtype.kind not in "iuf" or factors.shape not in ((), (len(samples.names),)):
        raise ValueError(
            f"dilution must be a number, or one for each of the {len(samples.names)} samples, but "
            f"is {given if isinstance(given, str) else factors.tolist()!r}"
        )
    each = np.broadcast_to(factors, len(samples.names))
    if len(wrong := np.flatnonzero(~((each > 0) & np.isfinite(each)))):
        raise ValueError(
            f"the dilution is missing or not positive for {samples.listing(wrong.tolist())}"
        )
    return factors.astype(float)


def check_inherited(dilution: float, samples: Samples) -> None:
    """New samples may not take the fitted ones' dilution if their own table gives another."""
    for name in samples.columns_about("dilution"):
        own = column_of(samples.table, name, "dilution")
        if own.dtype.kind != "U" and len(other := np.flatnonzero(np.abs(own - dilution) > 0)):
            raise ValueError(
                f"the fitted samples had a dilution of {dilution:g}, but the column {name!r} gives "
                f"another for {samples.listing(other.tolist())}; say which holds with dilution= "
                "(--dilution)"
            )


def _column(samples: Samples, name: str) -> Array:
    cells = column_of(samples.table, name, "dilution")
    if cells.dtype.kind != "U" or samples.table is None:
        return cells
    if texts := [at for at, cell in enumerate(cells) if not re.fullmatch(r"(\d+\.?\d*)?", cell)]:
        listed = samples.listing(texts, [f" has {cell!r}" for cell in cells.tolist()])
        raise ValueError(f"in {samples.table._source}, a dilution must be a number, but {listed}")
    return np.array([float(cell or "nan") for cell in cells])
