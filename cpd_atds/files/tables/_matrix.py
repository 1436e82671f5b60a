"""Read one sample's matrix. Whether its edges are labels is decided later, among all samples."""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...numerics._typing import Array
from ...support._bad_files import BadFileError, notify, option
from .._options import ReadOptions
from ._cells import (
    Notation,
    count_values,
    guess_numbers,
    is_missing,
    is_text,
    wavelengths_in,
    whole_if_possible,
)
from ._scans import Scans, by_coordinates, one_below_another, side_by_side
from ._table import SUMMARIES, Lines, TableReader
from ._text import Sheet


@dataclass
class Slice:
    """A sample's values and labels, and where they stood.

    `scans` has the heading of each column, if the file has a pair of columns for each.
    """

    path: Path
    values: Array
    labels: tuple[Array | None, Array | None]
    first_line: int
    line_of: Callable[[int], int]
    empty_rows: tuple[int, ...] = ()
    margins: tuple[int, int] = (0, 0)
    names: tuple[str | None, str | None] = (None, None)
    scans: Sequence[str] = ()


@dataclass
class Matrix:
    """The first row and column as text, and the rest as numbers."""

    path: Path
    line: int
    corner: str
    top: tuple[str, ...]
    left: tuple[str, ...]
    inner: Array
    lines: Lines
    notation: Notation
    short_header: bool
    empty_lines: list[int]
    margins: tuple[int, int]

    def cut(self, top: bool, left: bool) -> Slice:
        """Take the first row, the first column or both for labels, and the rest for values."""
        if self.short_header and not (top and left):
            raise BadFileError(
                "this row is one cell shorter than the others. Add the cell or, if it is a header "
                f"with no corner cell, use {option('labels', 'both')}.",
                self.path,
                self.line,
            )
        first_line, lines, values = self.line, self.lines, self.inner

        def line_of(row: int) -> int:
            return lines[row - (not top)] if top or row else first_line

        across = list(self.top) if left else [self.corner, *self.top]
        down = list(self.left) if top else [self.corner, *self.left]
        if not left:
            values = np.column_stack([self.notation.values(self.left, lines.__getitem__), values])
        if not top:
            values = np.vstack([self.notation.values(across, lambda _: first_line), values])
        if not values.size:
            raise BadFileError("there are labels but no values. Is the file whole?", self.path)
        if left and _ends_in_total(down, values):
            notify("the last row is the sum of the others, and is left out.", self.path)
            down, values = down[:-1], values[:-1]
        row_labels = self._axis(down, line_of, "row") if left else None
        column_labels = self._axis(across, lambda _: first_line, "column") if top else None
        below = [line for line in self.empty_lines if line > first_line or not top]
        empty = tuple(bisect(range(len(values)), line, key=line_of) for line in below)
        labels = row_labels, column_labels
        return Slice(self.path, values, labels, first_line, line_of, empty, self.margins)

    def as_scans(self) -> Slice | None:
        """The sample, if this is a list of scans and not yet a matrix."""
        header = [self.corner, *self.top]
        announced = len(header) > 3 and (not any(header[1::2]) or len(set(header[::2])) == 1)
        headed = 2 * count_values(header) < len(header) or (announced and is_text(self.corner))
        if len(header) > 3 and (len(header) % 2 or not (headed or announced)):
            return None
        if self.left and is_text(self.left[0]) and len(header) > 2:
            return None
        numbers = np.column_stack([guess_numbers(self.left), self.inner])
        if not headed:
            numbers = np.vstack([guess_numbers(header), numbers])
        scans = side_by_side(numbers, announced and headed) or one_below_another(numbers)
        scans = scans or by_coordinates(numbers)
        if scans is None or np.isinf(scans.values).any():
            return None
        # Each scan below another ends where the others do, unless the file was cut.
        if len(header) == 2 and abs(scans.axis - numbers[-1, 0]).argmin() < len(scans.axis) - 1:
            message = "the last scan ends before the others. Check that the file is whole."
            raise BadFileError(message, self.path, self.lines[len(self.lines) - 1])
        titles = header[::2] if headed and len(header) == 2 * scans.values.shape[1] else []
        names = self._scan_names(header if headed else [], scans)
        line, labels = self.line, (whole_if_possible(scans.axis), names)
        return Slice(self.path, scans.values, labels, line, lambda _: line, scans=titles)

    def _scan_names(self, header: list[str], scans: Scans) -> Array | None:
        if scans.positions is not None:
            return whole_if_possible(scans.positions)
        for names in (header[1::2], header[::2]):
            if all(names) and len(set(names)) == scans.values.shape[1]:
                return self._axis(names, lambda _: self.line, "column")
        return None

    def _axis(self, names: list[str], line_of: Callable[[int], int], kind: str) -> Array | None:
        words = [name for name in names if is_text(name)]
        if kind == "column" and len(words) == len(names) > 1 and len(set(words)) == 1:
            return None
        if len(words) == len(names):
            names = wavelengths_in(names) or names
        labels, seen = self.notation.axis(names, line_of), set()
        for index, (name, label) in enumerate(zip(names, labels.tolist(), strict=True)):
            if not name or (is_missing(name) and not words):
                fault = "label is missing"
            elif label in seen:
                fault = f"label {name!r} is a duplicate"
            else:
                seen.add(label)
                continue
            mend = f"Give each {kind} its own, or say where the labels are with {option('labels')}."
            raise BadFileError(f"the {kind} {fault}. {mend}", self.path, line_of(index))
        return labels


def read_matrix(sheet: Sheet, options: ReadOptions) -> Matrix | Slice:
    table = TableReader(sheet, options.decimal)
    width, left, parts = len(table.first), list[str](), []
    for cells in table.body():
        leads = cells[::width]
        del cells[::width]
        part = table.notation.values(cells, lambda i: table.lines[len(left) + i // (width - 1)])
        parts.append(part.reshape(len(leads), width - 1))
        left.extend(map(str.strip, leads))
    inner = np.concatenate(parts) if parts else np.empty((0, width - 1))
    # Without the way back to the sheet, which would keep its text in memory.
    notation = replace(table.notation, all_cells=list)
    matrix = Matrix(
        *(
            table.path,
            table.line,
            table.first[0],
            tuple(table.first[1:]),
            tuple(left),
            inner,
            table.lines,
        ),
        *(notation, table.short_header, table.empty_lines, table.margins),
    )
    return (options.labels is None and matrix.as_scans()) or matrix


def _ends_in_total(labels: list[str], values: Array) -> bool:
    # Spreadsheets round what they show, so the sums agree only roughly.
    return (
        len(labels) > 2
        and labels[-1].lower() in SUMMARIES
        and np.allclose(np.nansum(values[:-1], axis=0), values[-1], rtol=1e-3)
    )
