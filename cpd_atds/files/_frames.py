"""Read a pandas frame or series, or a Parquet file, as the table that it would be in text."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._labelled import LabelledTensor, kept_labels
from ..support._bad_files import BadFileError, check_size, option, parsing, require
from ..support._labels import labels_of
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
    return read_frame(frame, options, path)


def read_frame(frame: Any, options: ReadOptions, path: Path = Path("the table")) -> LabelledTensor:
    """The levels of a MultiIndex are the keys. Lines count the header, as they would in a file."""
    if options.labels is not None:
        raise BadFileError(f"this is a single table, so leave out {option('labels')}.", path)
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name in (None, *frame.index.names) else frame.name)
    if frame.columns.nlevels > 1:
        raise BadFileError(
            "its columns have several levels. Move them to the rows with stack.", path
        )
    levels = frame.index.nlevels
    frame = frame.reset_index(drop=levels == 1 and frame.index.name is None, allow_duplicates=True)
    if levels > 1 and options.keys is None:
        options = replace(options, keys=tuple(str(name).strip() for name in frame.columns[:levels]))
    sheet = sheet_of(frame, path)
    tensor = read_keyed_table(sheet, options, Log(sheet, "."))
    for name, column in frame.items():
        if (name := str(name).strip()) in tensor.mode_names:
            tensor = _in_own_order(tensor, tensor.mode_names.index(name), column)
    return tensor


def sheet_of(frame: Any, path: Path) -> Sheet:
    return Sheet(path, "", partial(_batches, frame))


def _in_own_order(tensor: LabelledTensor, mode: int, column: Any) -> LabelledTensor:
    """Ordered categories and durations do not sort as their text does."""
    if not (getattr(column.dtype, "ordered", False) or column.dtype.kind == "m"):
        return tensor
    ranks = {
        str(each).strip(): at for at, each in enumerate(column.drop_duplicates().sort_values())
    }
    labels = map(str, labels_of(tensor, mode, 0))
    order = np.argsort([ranks.get(label, len(ranks)) for label in labels], kind="stable")
    return replace(tensor._take(mode, order), labels=kept_labels(tensor.labels, mode, order))


def _batches(frame: Any) -> Iterator[Batch]:
    def texts(column: Any) -> list[str]:
        column = column.astype("Int8") if column.dtype.kind == "b" else column
        pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
        cells = ["" if absent else str(cell) for cell, absent in pairs]
        return (
            [cell.removesuffix(" 00:00:00") for cell in cells]
            if column.dtype.kind == "M"
            else cells
        )

    yield [1], [list(map(str, frame.columns))]
    step = _CELLS_IN_A_BATCH // max(frame.shape[1], 1) + 1
    for first in range(0, len(frame), step):
        columns = [texts(column) for _, column in frame.iloc[first : first + step].items()]
        rows = list(map(list, zip(*columns, strict=True)))
        yield range(first + 2, first + 2 + len(rows)), rows
