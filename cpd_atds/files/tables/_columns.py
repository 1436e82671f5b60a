"""The columns of a table with a header, in little more memory than their numbers take."""

import math
import re
from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from ...numerics._typing import Array
from ...support._bad_files import BadFileError
from ._cells import (
    check_decoded,
    fold,
    guess_numbers,
    has_identifier,
    is_count,
    is_fraction,
    is_missing,
    is_number,
    is_text,
)
from ._order import by_value
from ._table import TableReader

# Distinct cells that a table keeps as text, at about 150 bytes each. Columns of numbers that pass
# their share are converted as they come, and read again if they turn out to be keys.
_KEPT_CELLS = 2**17
# Up to this many different words among numbers are taken for slips.
_FEW_WORDS = 10
_COMPLEX = re.compile(r"\(?(?:[-+]?[\d.]+(?:e[-+]?\d+)?[-+][\d.]+(?:e[-+]?\d+)?[ij]|-?[\d.]+j)\)?")


class Column:
    """Either its distinct cells and each row's code among them, or else each row's number."""

    def __init__(self, place: int, table: TableReader, logs_events: bool) -> None:
        """In a table that `logs_events`, rows may repeat their keys."""
        self.name, self._place = table.first[place], place
        self._table, self._logs_events = table, logs_events
        self._start(max(_KEPT_CELLS // len(table.first), 64))

    def _start(self, room: float) -> None:
        self._room = room
        self._code_of: dict[str, int] = defaultdict(count().__next__)
        self._codes = array("H")
        self._numbers: array[float] | None = None
        self._spoilt: tuple[str, int] | None = None  # the first cell that is no number, and its row
        self._n_words, self._empty_rows = 0, array("q")

    def keep_spellings(self) -> None:
        """Read the column again as text, if it was converted. As numbers, labels could merge."""
        if self._numbers is not None:
            self._start(math.inf)
            for name in ("_cells", "is_numeric", "n_distinct"):
                vars(self).pop(name, None)
            for cells in self._table.body_again():
                self.extend(cells[self._place :: len(self._table.first)])

    def extend(self, cells: Sequence[str]) -> None:
        if self._numbers is not None:
            self._add_numbers(cells)
            return
        codes = list(map(self._code_of.__getitem__, cells))
        if len(self._code_of) > 2**16 and self._codes.typecode == "H":
            self._codes = array("I", self._codes)
        self._codes.fromlist(codes)
        if len(self._code_of) > self._room:
            self._room *= 2
            distinct = list(self._code_of)
            if _mostly_numbers(distinct) and not has_identifier(distinct):
                self._numbers = array("d")
                self._add_numbers([distinct[code] for code in self._codes])
                self._code_of, self._codes = {}, array("H")

    def _add_numbers(self, cells: Sequence[str]) -> None:
        assert self._numbers is not None
        done = len(self._numbers)
        numbers = self._table.notation.numbers(cells, lambda row: self._table.lines[done + row])
        if self._spoilt is None and (bad := np.isinf(numbers)).any():
            self._spoilt = cells[int(bad.argmax())].strip(), done + int(bad.argmax())
        self._n_words += int(np.isinf(numbers).sum())
        gaps = np.flatnonzero(np.isnan(numbers)).tolist()
        self._empty_rows.extend(done + row for row in gaps if not cells[row].strip())
        self._numbers.frombytes(numbers.tobytes())

    def __len__(self) -> int:
        return len(self._table.lines)

    @cached_property
    def _cells(self) -> list[str]:
        return [cell.strip() for cell in self._code_of]

    @cached_property
    def is_numeric(self) -> bool:
        return self._numbers is not None or _mostly_numbers(self._cells)

    @cached_property
    def is_empty(self) -> bool:
        return self._numbers is None and all(map(is_missing, self._cells))

    @cached_property
    def n_distinct(self) -> int:
        if self._numbers is None:
            return len(set(self._cells))
        ordered = np.sort(np.frombuffer(self._numbers))
        return int(np.count_nonzero(ordered[1:] > ordered[:-1])) + 1

    @property
    def looks_measured(self) -> bool:
        """A key repeats its entries; a measurement, or the name of a row, seldom does."""
        return 2 * self.n_distinct > len(self)

    @property
    def counts_rows(self) -> bool:
        if not self.is_numeric or self.n_distinct < len(self):
            return False
        numbers = guess_numbers(self._cells) if self._numbers is None else self._numbers
        return numbers[-1] <= len(self) and is_count(np.asarray(numbers))

    @property
    def holds_its_name(self) -> bool:
        return self.name in self._cells

    def empty_rows(self) -> Array:
        """Those whose cell is empty, and does not say NA or the like."""
        if self._numbers is not None:
            return np.asarray(self._empty_rows)
        return np.flatnonzero(np.array([not cell for cell in self._cells])[np.asarray(self._codes)])

    def values(self) -> Array:
        """Each row's number, or NaN."""
        notation, lines = self._table.notation, self._table.lines
        if self._spoilt is not None:
            raise notation.not_a_value(self._spoilt[0], lines[self._spoilt[1]])
        if self._numbers is not None:
            return np.frombuffer(self._numbers)
        return notation.values(self._cells, self._line_of)[np.asarray(self._codes)]

    def cell(self, row: int) -> str:
        return self._cells[self._codes[row]] if self._numbers is None else f"{self._numbers[row]:g}"

    def _line_of(self, code: int) -> int:
        return self._table.lines[self._codes.index(code)]

    def check_as_key(self) -> None:
        """Refuse a key that is missing, is a stray word among numbers, or is a complex number."""
        self.keep_spellings()
        path, words = self._table.path, list(filter(is_text, self._cells))
        if any("+" in word for word in words) and all(map(_COMPLEX.fullmatch, words)):
            mend = "Text cannot hold them: load a pandas frame, or give each part a column."
            raise BadFileError(f"column {self.name!r} holds complex numbers. {mend}", path)
        rows = np.bincount(self._codes)
        for code, cell in enumerate(self._cells):
            # Among words, NA may well be a name.
            absent = not cell or (is_missing(cell) and not words)
            stray = words and self.is_numeric and rows[code] == 1 and is_text(cell)
            # Many such words are labels in their own right.
            if absent or (stray and len(words) <= _FEW_WORDS):
                fault = f"is {cell[:40]!r} here but a number elsewhere"
                raise BadFileError(
                    f"the index {self.name!r} {'is missing' if absent else fault}. Correct it, or "
                    "remove the row.",
                    path,
                    self._line_of(code),
                )
            if not cell.isascii() and not cell.isprintable():
                check_decoded(cell, path, self._line_of(code))

    def levels(self, merge_all: bool) -> "Levels":
        """Spellings of one number, or that differ in case or spaces, are one level.

        That holds for all of them, or else only for the rare ones.
        """
        self.keep_spellings()
        codes, table = np.asarray(self._codes), self._table
        cells = [cell.encode(errors="backslashreplace").decode() for cell in self._cells]
        rows, typed = np.bincount(codes).tolist(), table.notation.labels(cells, self._line_of)
        if typed.dtype.kind != "U" and len(np.unique(typed)) < len(set(cells)):
            rare = _merge(cells, typed.tolist(), rows, merge_all=False)
            twins = _merge(cells, typed.tolist(), rows, merge_all=True)
            if len(rare) < len(twins) and self._are_codes(twins, merge_all):
                typed = np.array(cells)
        if typed.dtype.kind == "U":
            merged = _merge(typed.tolist(), list(map(fold, typed.tolist())), rows, merge_all)
            typed = np.array([merged.get(name, name) for name in typed.tolist()])
            order = by_value(list(dict.fromkeys(typed.tolist())))
            labels, doubtful = np.array(order.labels), order.doubtful
        else:
            labels, doubtful = np.unique(typed), False
        if ranks := table.declared_order(self.name):
            rank_of = dict(
                zip(typed.tolist(), (ranks.get(c, math.inf) for c in cells), strict=True)
            )
            labels, doubtful = np.array(sorted(labels.tolist(), key=rank_of.__getitem__)), False
        sorter = np.argsort(labels, kind="stable")
        indices = sorter[np.searchsorted(labels, typed, sorter=sorter).clip(max=len(labels) - 1)]
        merged = _merge(cells, indices.tolist(), rows, merge_all=True)
        return Levels(
            labels, indices.astype(np.min_scalar_type(len(labels)))[codes], merged, doubtful
        )

    def _are_codes(self, twins: dict[str, str], merge_all: bool) -> bool:
        """Whether spellings of one number, such as 1.1 and 1.10, are different labels.

        Where each entry has one row, they are if merging them would give one two. A log cannot
        show that. There they are, unless they are whole numbers, or most numbers are spelled twice.
        """
        if not self._logs_events:
            return not merge_all
        fractions = all(map(is_fraction, (*twins, *twins.values())))
        return fractions and len(twins) <= max(1, len(set(self._cells)) / 3)


@dataclass(frozen=True, eq=False)
class Levels:
    """A column as a mode: its sorted labels, and each row's index among them."""

    labels: Array
    indices: Array
    merged: dict[str, str]  # other spellings, with the one that each gave way to
    doubtful_order: bool


def read_columns(table: TableReader, logs_events: bool) -> list[Column]:
    columns = [Column(place, table, logs_events) for place in range(len(table.first))]
    for cells in table.body():
        for index, column in enumerate(columns):
            column.extend(cells[index :: len(columns)])
    for column in columns:
        if 2 * column._n_words > len(column):
            column.keep_spellings()
    return columns


def _mostly_numbers(cells: list[str]) -> bool:
    numbers = guess_numbers(cells)
    sure = np.count_nonzero(np.isfinite(numbers))
    unsure = [cells[at].strip() for at in np.flatnonzero(np.isinf(numbers))]
    return bool(sure + sum(map(is_number, unsure)) > sum(map(is_text, unsure)))


def _merge(
    spellings: list[str], kinds: list[Any], rows: list[int], merge_all: bool
) -> dict[str, str]:
    """For each spelling that gives way, the commonest one of its kind."""
    if len(set(kinds)) == len(set(spellings)):
        return {}
    groups: dict[Any, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for spelling, kind, own in zip(spellings, kinds, rows, strict=True):
        groups[kind][spelling] += own
    merged = {}
    for group in groups.values():
        usual = max(group, key=group.__getitem__)
        for spelling, own in group.items():
            if spelling != usual and (merge_all or 2 * own < group[usual]):
                merged[spelling] = usual
    return merged
