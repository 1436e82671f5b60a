"""Read a pandas frame or series, or a Parquet file, as the table that it would be in text."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._labelled import LabelledTensor
from .._listed import Listed
from ..support._bad_files import BadFileError, check_size, notify, option, parsing, require
from ..support._quiet import quiet
from ._frame_roles import durations_in_seconds, has_measurements, keys_with, typed
from ._options import ReadOptions
from .tables._events import Log
from .tables._keyed import read_keyed_table
from .tables._text import Batch, Sheet

_CELLS_IN_A_BATCH = 2**15


def is_frame(value: Any) -> bool:
    return hasattr(value, "reset_index") and hasattr(value, "to_csv")


def read_parquet(path: Path, options: ReadOptions) -> LabelledTensor:
    require("pandas", "pandas", "a Parquet file")
    parquet = require("pyarrow.parquet", "pyarrow", "a Parquet file")
    with parsing(path, "Parquet"), path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        check_size(path, "its cells", [file.metadata.num_rows, file.metadata.num_columns], 8)
        frame = file.read(use_pandas_metadata=True).to_pandas()
        described = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
        declared = [c["field_name"] for c in described if (c.get("metadata") or {}).get("ordered")]
        types = {field.name: field.type for field in file.schema_arrow}
    if lost := [name for name in declared if not hasattr(types.get(name), "ordered")]:
        notify(
            f"Parquet keeps a declared order only for text, so {', '.join(lost)} is sorted by "
            "value. Save the categories as text to keep their order.",
            path,
        )
    return read_frame(frame, options, path)


def read_frame(frame: Any, options: ReadOptions, path: Path = Path("the table")) -> LabelledTensor:
    """The levels of a MultiIndex are the keys. Lines count the header, as they would in a file."""
    for name in (name for name in ("labels", "axes") if getattr(options, name) is not None):
        raise BadFileError(f"this is a single table, so leave out {option(name)}.", path)
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name in (None, *frame.index.names) else frame.name)
    if frame.columns.nlevels == 2 and frame.columns.get_level_values(0).nunique() == 1:
        frame = frame.droplevel(0, axis=1)
    if frame.columns.nlevels > 1:
        raise BadFileError(
            "its columns have several levels. Move them to the rows with stack.", path
        )
    index = frame.index
    frame = frame.reset_index(drop=index.nlevels == 1 and index.name is None, allow_duplicates=True)
    frame.columns = [str(name).strip() for name in frame.columns]
    if index.nlevels > 1 and options.keys is None:
        options = replace(options, keys=keys_with(index, frame, options, path))
    if frame.columns.is_unique:
        frame = durations_in_seconds(frame, options, path)
        if parts := [name for name, column in frame.items() if column.dtype.kind == "c"]:
            return _read_complex(frame, parts, options, path)
    return _read_real(frame, options, path)


def sheet_of(frame: Any, path: Path) -> Sheet:
    columns = [(str(name), typed(column)) for name, column in frame.items()]
    orders = {name: partial(_ranks, column) for name, column in columns if _has_order(column)}
    return Sheet(path, "", partial(_batches, columns, len(frame)), orders)


def _read_real(frame: Any, options: ReadOptions, path: Path) -> LabelledTensor:
    sheet = sheet_of(frame, path)
    return read_keyed_table(sheet, options, Log(sheet, "."))


def _read_complex(frame: Any, parts: list[str], options: ReadOptions, path: Path) -> LabelledTensor:
    """As two real tables. `parts` are the complex columns, which are never keys."""
    if options.repeats == "count" or {*parts} & {*(options.keys or ())}:
        return _read_real(frame, options, path)
    if options.keys is None and options.variable is None and not has_measurements(frame):
        others = tuple(name for name in frame if name not in parts)
        options = (
            replace(options, keys=others) if parts[1:] else replace(options, variable=parts[0])
        )
    real = frame.assign(**{name: np.real(frame[name]) for name in parts})
    tensor = _read_real(real, options, path)
    keys = tuple(name for name in tensor.mode_names if name in frame and name not in parts)
    numbers = (n for n, c in frame.items() if n not in keys and c.dtype.kind in "biufc")
    imaginary = frame.assign(**{n: np.imag(frame[n].astype(complex)) for n in numbers})
    if options.variable is not None and options.variable not in parts:
        return tensor
    with quiet(UserWarning):
        other: Any = _read_real(imaginary, replace(options, keys=keys), path).values  # type: ignore[arg-type]
    values: Any = tensor.values
    listed = isinstance(values, Listed)
    both: Any = (
        replace(values, data=values.data + 1j * other.data) if listed else values + 1j * other
    )
    return replace(tensor, values=both)


def _has_order(column: Any) -> bool:
    """Ordered categories, and times, periods and intervals, do not sort as their text does."""
    dtype = getattr(column.dtype, "categories", column).dtype
    spans = str(dtype).startswith(("interval", "period"))
    return bool(getattr(column.dtype, "ordered", False) or dtype.kind in "mM" or spans)


def _ranks(column: Any) -> dict[str, int]:
    distinct = column.dropna().drop_duplicates()
    if hasattr(column.dtype, "categories") and not column.dtype.ordered:
        distinct = distinct.cat.reorder_categories(column.dtype.categories.sort_values())
    return {cell.strip(): at for at, cell in enumerate(_texts(distinct.sort_values()))}


def _texts(column: Any) -> list[str]:
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    cells = ["" if absent else str(cell) for cell, absent in pairs]
    return [cell.removesuffix(" 00:00:00") for cell in cells] if column.dtype.kind == "M" else cells


def _batches(columns: list[tuple[str, Any]], length: int) -> Iterator[Batch]:
    yield [1], [[name for name, _ in columns]]
    step = _CELLS_IN_A_BATCH // max(len(columns), 1) + 1
    for first in range(0, length, step):
        texts = [_texts(column.iloc[first : first + step]) for _, column in columns]
        rows = list(map(list, zip(*texts, strict=True)))
        yield range(first + 2, first + 2 + len(rows)), rows
