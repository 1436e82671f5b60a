"""Read a table as a list of entries: rows may share their keys, and most entries may be absent."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ..._listed import joint_keys
from ...numerics._typing import Array
from ...support._bad_files import BadFileError, check_size, option
from .._entry_list import tensor_of
from .._options import ReadOptions
from ._cells import Notation
from ._columns import Column
from ._grid import Grid
from ._roles import Roles, column_named
from ._table import Lines, TableReader
from ._text import Sheet

# A tensor stays a list from this many entries (128 MB) on, if at most one in so many is listed.
_LARGE, _THIN = 2**24, 16
_HEAD_ROWS = 50


class Log(TableReader):
    """A header and the rows below it, with no need for a number among them."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self.path, self._sheet, self.lines = sheet.path, sheet, Lines()
        head = list(islice(chain.from_iterable(self._filled()), _HEAD_ROWS))
        if not head:
            raise BadFileError("the file is empty. Save it again, or remove it.", self.path)
        # Titles and notes above the header fill fewer cells than it does.
        self.line, header = max(head[: 1 if sheet.separator == "" else None], key=_n_filled)
        self.first = [cell.strip() for cell in header]
        while not self.first[-1]:
            self.first.pop()
        self.notation = Notation(self.path, sheet.separator, decimal, self._cells)

    def body(self) -> Iterator[list[str]]:
        width = len(self.first)
        for batch in self._filled():
            rows = [(line, row) for line, row in batch if line > self.line]
            for line, row in rows:
                if len(row) < width or "".join(row[width:]).strip():
                    message = (
                        f"this row has {len(row)} cells where the header has {len(self.first)}."
                    )
                    raise BadFileError(f"{message} Check that the file is whole.", self.path, line)
            if rows:
                self.lines.extend([line for line, _ in rows])
                check_size(
                    self.path, "the cells of this table", [len(self.lines), len(self.first)], 8
                )
                yield [cell for _, row in rows for cell in row[:width]]

    def _filled(self) -> Iterator[list[tuple[int, list[str]]]]:
        for lines, rows in self._sheet.batches():
            yield [(n, row) for n, row in zip(lines, rows, strict=True) if "".join(row).strip()]

    def _cells(self) -> Iterator[list[str]]:
        return ([cell for _, row in batch for cell in row] for batch in self._filled())


def _n_filled(numbered: tuple[int, list[str]]) -> int:
    return sum(bool(cell.strip()) for cell in numbered[1])


def repeated_roles(table: TableReader, columns: list[Column], options: ReadOptions) -> Roles:
    """Rows that repeat do not show which columns are the keys, so all are unless they are named."""
    chosen = (
        []
        if options.variable is None
        else [column_named(table, columns, options.variable, "variable")]
    )
    if options.keys is not None:
        keys = [column_named(table, columns, name, "keys") for name in options.keys]
    elif chosen or options.repeats == "count":
        keys = [column for column in columns if column not in chosen]
    else:
        keys, chosen = columns[:-1], columns[-1:]
    if options.repeats == "count":
        if chosen:
            raise BadFileError(
                f"counting takes no values, so leave out {option('variable')}.", table.path
            )
        return Roles(keys, [])
    values = chosen or [column for column in columns if column.is_numeric and column not in keys]
    if not values or values[0] in keys:
        raise BadFileError(
            f"{option('keys')} leaves no column for the values.", table.path, table.line
        )
    return Roles(keys, values)


def listed_values(table: TableReader, grid: Grid, roles: Roles, options: ReadOptions) -> Any:
    """After counting or summing an absent row is zero, unless the options say otherwise."""
    coords, shape = (
        np.array([grid.levels(key).indices for key in roles.keys], np.int32),
        grid.shape(roles.keys),
    )
    values = np.concatenate([column.values() for column in roles.values] or [np.ones(grid.rows)])
    if (count := len(roles.values)) > 1:
        # An empty cell of a wide table is what an absent row is in a long one.
        for place, column in enumerate(roles.values if options.absent == "zero" else ()):
            if options.repeats != "mean":
                values[place * grid.rows + column.empty_rows()] = 0
        coords = np.vstack(
            [np.tile(coords, count), np.repeat(np.arange(count, dtype=np.int32), grid.rows)]
        )
        shape = (*shape, count)
    if options.repeats in ("sum", "mean"):
        coords, values = _merged(coords, values, shape, options.repeats == "mean")
    missing = options.absent == "missing" or (options.absent is None and options.repeats == "mean")
    return tensor_of(table.path, coords, values, shape, missing, max(_LARGE, _THIN * len(values)))


def _merged(coords: Array, values: Array, shape: Any, mean: bool) -> tuple[Array, Array]:
    """Empty cells are passed over, and an entry that has no others is missing."""
    _, first, groups = np.unique(joint_keys(coords, shape), return_index=True, return_inverse=True)
    sums, counts = (
        np.bincount(groups, each) for each in (np.nan_to_num(values), ~np.isnan(values))
    )
    return coords[:, first], sums / np.where(counts > 0, counts if mean else 1, np.nan)
