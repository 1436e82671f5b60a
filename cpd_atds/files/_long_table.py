"""Read one long table: a header, a column per mode and a column of values."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._labelled import LabelledTensor
from ..numerics._typing import Array
from ..support._bad_files import BadFileError, check_size, format_shape, option
from ._cells import is_missing, is_number, is_text, natural_key, to_labels, to_values
from ._text import Table, read_table

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    cells: Sequence[str]
    distinct: list[str]

    @property
    def is_numeric(self) -> bool:
        sample = self.distinct[:1000]
        return sum(map(is_number, sample)) > sum(map(is_text, sample))

    @property
    def looks_measured(self) -> bool:
        """An index repeats its entries; a measurement seldom does."""
        return self.is_numeric and 2 * len(self.distinct) > len(self.cells)


def read_long_table(
    path: Path, variable: str | None, encoding: str | None, decimal: str | None
) -> LabelledTensor:
    table = read_table(path, encoding)
    value, modes = _assign_columns(table, _columns(table), variable)
    lines = table.lines[1:]
    shown = decimal or any("," in cell or "." in cell for cell in value.distinct)
    mark = decimal or table.decimal(value.cells, 1, 1)
    numbers = to_values(value.cells, mark, path, lines.__getitem__)
    axes = [
        _axis(table, mode, mark if shown else table.decimal(mode.cells, 1, 1)) for mode in modes
    ]

    shape = tuple(len(labels) for labels, _ in axes)
    names = tuple(mode.name for mode in modes)
    what = f"the tensor that columns {', '.join(names)} imply ({format_shape(shape)})"
    check_size(path, what, shape, 8)
    if len(shape) > 32:
        raise BadFileError(f"{len(shape)} columns are too many to be a mode each.", path)
    positions = np.ravel_multi_index([indices for _, indices in axes], shape)
    _, first, inverse = np.unique(positions, return_index=True, return_inverse=True)
    if len(first) < len(positions):
        row = int((first[inverse] != np.arange(len(positions))).argmax())
        entry = ", ".join(f"{mode.name}={mode.cells[row]}" for mode in modes)
        raise BadFileError(
            f"this row is a duplicate of line {lines[first[inverse[row]]]} ({entry}). Remove or "
            f"average the repeats or, if {value.name!r} is not the value column, choose it with "
            f"{option('variable')}.",
            path,
            lines[row],
        )
    values = np.full(shape, np.nan)
    values.flat[positions] = numbers
    return LabelledTensor(values, tuple(labels for labels, _ in axes), names)


def _columns(table: Table) -> list[_Column]:
    names, *rows = table.rows
    # pandas and R write row numbers under an empty name.
    start = 0 if names[0] and names[0] != "Unnamed: 0" else 1
    fault = None
    if len(names) - start < 4 or any(map(is_number, names)):
        fault = (
            "a single text file must be a long table, whose header names 3 or more index columns "
            "and a value column. For one matrix per sample, give the folder instead."
        )
    elif not all(names[start:]) or len(set(names)) < len(names):
        fault = "a column's name is empty or repeated. Give each column its own name."
    elif not rows:
        fault = "no rows follow the header. Check that the file is whole."
    if fault:
        raise BadFileError(fault, table.path, table.lines[0])
    cells = {names[index]: [row[index] for row in rows] for index in range(start, len(names))}
    columns = [_Column(name, column, list(dict.fromkeys(column))) for name, column in cells.items()]
    # The same remark or unit on every row says nothing about the tensor.
    telling = [column for column in columns if len(column.distinct) > 1 or column.is_numeric]
    return telling if len(telling) >= 4 else columns


def _assign_columns(
    table: Table, columns: list[_Column], variable: str | None
) -> tuple[_Column, list[_Column]]:
    """Split the columns into the values and the modes, leaving out other measurements."""

    def refuse(problem: str, choices: list[_Column]) -> BadFileError:
        listing = ", ".join(column.name for column in choices)
        mend = f"Choose the value column with {option('variable')} from: {listing}."
        return BadFileError(f"{problem}. {mend}", table.path, table.lines[0])

    numeric = [column for column in columns if column.is_numeric]
    measured = [column for column in columns if column.looks_measured]
    if variable is not None:
        named = [column for column in columns if column.name == variable]
        if not named:
            raise refuse(f"there is no column {variable!r}", numeric or columns)
    else:
        named = [column for column in columns if column.name.lower() in ("value", "values")]
    if named:
        value = named[0]
    elif columns[-1] in measured or (columns[-1].is_numeric and not measured):
        value = columns[-1]
    elif len(numeric) == 1:
        value = numeric[0]
    elif len(measured) == 1 and _is_grid([other for other in columns if other not in measured]):
        value = measured[0]
    elif not numeric:
        value = columns[-1]
    else:
        raise refuse("the last column does not look like the values", numeric)

    modes = [column for column in columns if column is not value]
    extras = _extra_columns(modes)
    if extras and variable is None:
        listing = ", ".join(column.name for column in extras)
        problem = f"not all other columns are modes; naming the values leaves out {listing}"
        raise refuse(problem, [column for column in numeric if column is value or column in extras])
    return value, [column for column in modes if column not in extras]


def _is_grid(modes: list[_Column]) -> bool:
    """Whether these columns give each row its own entry and fill over half of their tensor."""
    count = len(modes[0].cells)
    size = math.prod(len(mode.distinct) for mode in modes)
    rows = zip(*(mode.cells for mode in modes), strict=True)
    return count <= size < 2 * count and len(set(rows)) == count


def _extra_columns(columns: list[_Column]) -> list[_Column]:
    """The columns that describe a row instead of placing it in the tensor."""
    extras = [column for column in columns if column.looks_measured]
    modes = [column for column in columns if column not in extras]
    whole = any(all(cell.lstrip("-").isdigit() for cell in column.distinct) for column in extras)
    if len(modes) < 3 or (whole and not _is_grid(modes)):
        extras, modes = [], columns
    for column in reversed(modes):
        rest = [mode for mode in modes if mode is not column]
        if len(rest) >= 3 and len(column.distinct) > 1 and _is_grid(rest):
            return [*extras, column]
    return extras


def _axis(table: Table, column: _Column, decimal: str) -> tuple[Array, Array]:
    """The sorted labels of a mode, and each row's index among them."""
    counts = Counter(column.cells)
    words = [cell for cell in counts if is_text(cell)]
    numeric = column.is_numeric
    for cell, count in counts.items():
        # Among words, NA may well be a name.
        if not cell or (is_missing(cell) and not words):
            fault = "is missing"
        elif count == 1 and numeric and is_text(cell):
            fault = f"is {cell[:40]!r} here but a number elsewhere"
        elif count == 1 and cell == column.cells[-1] and cell.lower() in _SUMMARIES:
            fault = f"is {cell!r}, so this row looks like a summary"
        else:
            continue
        raise BadFileError(
            f"the index {column.name!r} {fault}. Correct it, or remove the row.",
            table.path,
            table.lines[1 + column.cells.index(cell)],
        )
    labels, inverse = np.unique(to_labels(column.distinct, decimal), return_inverse=True)
    if labels.dtype.kind == "U":
        order = sorted(range(len(labels)), key=lambda index: natural_key(labels[index]))
        labels, inverse = labels[order], np.argsort(order)[inverse]
    index_of = dict(zip(column.distinct, inverse.tolist(), strict=True))
    return labels, np.array([index_of[cell] for cell in column.cells])
