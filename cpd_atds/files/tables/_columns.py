"""The columns of a table with a header, in little more memory than their numbers take."""

from array import array
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from ...numerics._typing import Array
from ...support._bad_files import BadFileError
from ._cells import (
    check_decoded,
    fold,
    guess_numbers,
    has_identifier,
    is_count,
    is_missing,
    is_number,
    is_text,
    natural_key,
    whole_if_possible,
)
from ._table import TableReader

# Distinct cells that a table keeps as text, at about 150 bytes each. Columns of numbers that pass
# their share are converted as they come.
_KEPT_CELLS = 2**17


class Column:
    """Either its distinct cells and each row's code among them, or else each row's number."""

    def __init__(self, name: str, table: TableReader) -> None:
        self.name, self._table = name, table
        self._room = max(_KEPT_CELLS // len(table.first), 64)
        self._code_of: dict[str, int] = defaultdict(count().__next__)
        self._codes = array("H")
        self._numbers: array[float] | None = None
        self._spoilt: tuple[str, int] | None = None  # the first cell that is no number, and its row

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

    def equal_numbers(self) -> list[str]:
        """Two cells that are one label only as numbers, if there are any."""
        if not (self.is_numeric and (cells := self._cells)):
            return []
        labels = self._table.notation.labels(cells, self._line_of)
        seen: dict[float, str] = {}
        for cell, label in zip(cells, labels, strict=True):
            if not isinstance(label, str) and seen.setdefault(label, cell) != cell:
                return [seen[label], cell]
        return []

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
        """Refuse a key that is missing, or is a stray word among numbers."""
        path, lines = self._table.path, self._table.lines
        if self._spoilt is not None:
            cell, line = self._spoilt[0], lines[self._spoilt[1]]
        elif self._numbers is not None:
            gaps = np.isnan(np.frombuffer(self._numbers))
            if not gaps.any():
                return
            cell, line = "", lines[int(gaps.argmax())]
        else:
            words = list(filter(is_text, self._cells))
            for code, cell in enumerate(self._cells):
                # Among words, NA may well be a name.
                absent = not cell or (is_missing(cell) and not words)
                if absent or (self.is_numeric and is_text(cell) and self._codes.count(code) == 1):
                    break
                if not cell.isascii() and not cell.isprintable():
                    check_decoded(cell, path, self._line_of(code))
            else:
                return
            line = self._line_of(code)
        fault = (
            "is missing" if is_missing(cell) else f"is {cell[:40]!r} here but a number elsewhere"
        )
        raise BadFileError(
            f"the index {self.name!r} {fault}. Correct it, or remove the row.", path, line
        )

    def levels(self, merge_all: bool) -> "Levels":
        """Spellings that differ in case or spaces are one level: all, or only the rare ones."""
        if self._numbers is not None:
            labels, indices = np.unique(np.frombuffer(self._numbers), return_inverse=True)
            plain = whole_if_possible(labels) if np.isfinite(labels).all() else labels
            return Levels(plain, indices.astype(np.min_scalar_type(len(labels))), {})
        codes = np.asarray(self._codes)
        readable = [cell.encode(errors="backslashreplace").decode() for cell in self._cells]
        spellings = self._table.notation.labels(readable, self._line_of)
        merged: dict[str, str] = {}
        if spellings.dtype.kind == "U":
            merged = _merge(spellings.tolist(), codes, merge_all)
            names = [merged.get(name, name) for name in spellings.tolist()]
            index_of = {name: i for i, name in enumerate(sorted(set(names), key=natural_key))}
            labels, indices = np.array(list(index_of)), np.array([index_of[n] for n in names])
        else:
            labels, indices = np.unique(spellings, return_inverse=True)
        return Levels(labels, indices.astype(np.min_scalar_type(len(labels)))[codes], merged)


@dataclass(frozen=True, eq=False)
class Levels:
    """A column as a mode: its sorted labels, and each row's index among them."""

    labels: Array
    indices: Array
    merged: dict[str, str]  # other spellings, with the label that each became


def read_columns(table: TableReader) -> list[Column]:
    columns = [Column(name, table) for name in table.first]
    for cells in table.body():
        for index, column in enumerate(columns):
            column.extend(cells[index :: len(columns)])
    return columns


def _mostly_numbers(cells: list[str]) -> bool:
    sample = [cell.strip() for cell in cells[:200]]
    return sum(map(is_number, sample)) > sum(map(is_text, sample))


def _merge(spellings: list[str], codes: Array, merge_all: bool) -> dict[str, str]:
    """For each spelling that gives way, the commoner one that takes its place."""
    if len(set(map(fold, spellings))) == len(set(spellings)):
        return {}
    groups: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
    for spelling, rows in zip(spellings, np.bincount(codes).tolist(), strict=True):
        groups[fold(spelling)][spelling] += rows
    merged = {}
    for group in groups.values():
        usual = max(group, key=group.__getitem__)
        for spelling, rows in group.items():
            if spelling != usual and (merge_all or 2 * rows < group[usual]):
                merged[spelling] = usual
    return merged
