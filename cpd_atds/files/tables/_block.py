"""Find the block of numbers among a sheet's first rows, and the header that belongs to it.

The rows that hold most of the numbers give the block's columns. Above it may stand titles and
settings, then a header, then rows of units and notes. A row that might be data is never passed
over: it is left in the block, where it is read or refused.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ...numerics._typing import Array
from ._cells import (
    count_values,
    guess_numbers,
    is_count,
    is_missing,
    is_monotonic,
    is_number,
    is_text,
    wavelengths_in,
)
from ._text import Row

_SAMPLE = 24  # rows that stand for all those of their length
_UNIT = re.compile(r"[(\[].*[)\]]|.{0,4}")


@dataclass(frozen=True)
class BlockLayout:
    """What the rows of the block look like."""

    length: int  # cells in a row, margins included
    columns: range
    numeric: list[int]  # the columns that hold numbers
    words: dict[int, set[str]]  # some of what each other column holds
    sparse: float  # a row with no more values than this may be something else
    has_axis: bool  # the first column gives each row its own label

    @property
    def starts_with_numbers(self) -> bool:
        return self.columns[0] in self.numeric

    def lead(self, row: Row) -> str:
        return "".join(row[self.columns[0] : self.columns[0] + 1])

    def has_width(self, row: Row) -> bool:
        return len(row) >= self.columns.stop and not any(row[self.length :])

    def count(self, row: Row) -> int:
        return count_values([row[column] for column in self.numeric if column < len(row)])

    def is_misled(self, row: Row) -> bool:
        """Whether the row starts with text where the block has numbers."""
        return self.starts_with_numbers and is_text(self.lead(row))

    def is_solid(self, row: Row) -> bool:
        """Whether the row is surely one of the block's, even if a cell is spoilt."""
        return self.has_width(row) and self.count(row) > self.sparse and not self.is_misled(row)

    def fits(self, row: Row) -> bool:
        """Whether the row could be one of the block's, with values missing."""
        return (
            self.has_width(row)
            and not any(is_text(row[column]) for column in self.numeric)
            and not row[0].startswith("#")
        )

    def shares_a_key(self, row: Row) -> bool:
        return any(
            row[column] in words for column, words in self.words.items() if column < len(row)
        )

    def spans(self, row: Row) -> bool:
        """Whether the row names most columns, or every second one."""
        cells = row[self.columns.start : self.columns.stop]
        paired = len(cells) > 2 and all(cells[::2]) and not any(cells[1::2])
        filled = 2 * sum(map(bool, cells[1:])) > len(self.columns) - 1
        return (paired or filled) and len(cells) >= len(self.columns) - paired


class Top(NamedTuple):
    """Where the block begins, by positions among the rows."""

    first: int  # the header if there is one, or else the first row of data
    notes: set[int]  # rows below it that are not data
    short_header: bool  # the header lacks its corner cell, as R writes it


def find_block(rows: list[Row]) -> BlockLayout | None:
    """`rows` are trimmed and not empty. There is no block if they have no number."""
    by_length = defaultdict(list)
    for row in rows:
        by_length[len(row)].append(row)
    samples = {length: _sample(group) for length, group in by_length.items()}
    counted = {length: list(map(count_values, group)) for length, group in samples.items()}
    length = max(counted, key=lambda n: (np.mean(counted[n]) * len(by_length[n]), n), default=0)
    if not any(counts := counted.get(length, [])):
        return None
    # Half of a median in which rows with few values have little say, however many they are.
    ordered = np.sort(counts)
    say = np.cumsum(ordered**2)
    sparse = float(ordered[np.searchsorted(say, say[-1] / 2)]) / 2
    core = [row for row, count in zip(samples[length], counts, strict=True) if count > sparse]
    if len(core) <= 2:  # a header of numbers, above rows that are mostly gaps
        below = samples[length].index(core[0])
        core = [row for row, n in zip(samples[length][below:], counts[below:], strict=True) if n]

    numeric, words = [], {}
    for column, cells in enumerate(zip(*core, strict=True)):
        filled, values = sum(map(bool, cells)), count_values(cells)
        if values and 2 * values >= filled:
            numeric.append(column)
        elif 2 * filled > len(core) - (not cells[0]):
            # The first row may be a header, whose names are no keys.
            words[column] = set(filter(None, cells[len(core) > 1 :]))
    if not numeric:
        return None
    columns = range(min([*numeric, *words]), max([*numeric, *words]) + 1)
    leads = [row[columns[0]] for row in core[1:]]
    has_axis = len(set(leads)) == len(leads)
    if columns[0] in numeric:
        has_axis = is_monotonic(guess_numbers(list(filter(is_number, leads))))
    sparse = min(sparse, len(numeric) / 2)
    return BlockLayout(length, columns, numeric, words, sparse, has_axis)


def find_top(block: BlockLayout, rows: list[Row]) -> Top:
    first = _first_solid(block, rows)
    header = _choose_header(block, rows, first)
    if header is None:
        # A row of rising numbers beside text labels is the header, if only settings are above.
        labelled = not block.starts_with_numbers and _is_full_ramp(block, rows[first])
        labelled = labelled and all(block.count(row) < 2 for row in rows[:first] if block.fits(row))
        for index in () if labelled else reversed(range(first)):
            if _may_be_data(block, rows[index]):
                first = index
            elif not block.fits(rows[index]):
                break
    else:
        first = header
    below = range(first + 1, len(rows))
    between = list(
        takewhile(lambda i: _is_note(block, rows[i]) or not block.is_solid(rows[i]), below)
    )
    notes = {index for index in between if _is_note(block, rows[index])}
    if block.has_axis:
        # Whatever its numbers, a row with a name is a setting if another follows it.
        notes |= {i for i in between if i < max(notes, default=0) and block.is_misled(rows[i])}
    return Top(first, notes, header is not None and _lacks_corner(block, rows[header]))


def _sample(rows: list[Row]) -> list[Row]:
    """Rows from all over, and the fullest, which a long log padded to their length would hide."""
    fullest = sorted(range(len(rows)), key=lambda index: rows[index].count(""))[: _SAMPLE // 3]
    return [rows[i] for i in sorted({*range(0, len(rows), len(rows) // _SAMPLE + 1), *fullest})]


def _first_solid(block: BlockLayout, rows: list[Row]) -> int:
    """Settings padded to the block's width hold numbers too, but seldom in its last column."""
    solid = (index for index, row in enumerate(rows) if block.is_solid(row))
    first = next(solid, None)
    if first is None:
        return next(index for index, row in enumerate(rows) if count_values(row))
    if block.starts_with_numbers or block.shares_a_key(rows[first]):
        return first
    last = block.columns[-1]
    return first if rows[first][last] else next((i for i in solid if rows[i][last]), first)


def _may_be_data(block: BlockLayout, row: Row) -> bool:
    return count_values(row) > (0 if block.fits(row) else max(block.sparse, 1))


def _lacks_corner(block: BlockLayout, row: Row) -> bool:
    cells = row[block.columns.start :]
    while cells and not cells[-1]:
        cells = cells[:-1]
    alike = all(cells) and count_values(cells) in (0, len(cells))
    return len(row) < block.length and len(cells) == len(block.columns) - 1 > 1 and alike


def _names(block: BlockLayout, row: Row) -> list[str]:
    """The filled cells of a would-be header, without its corner."""
    start = block.columns.start + (not _lacks_corner(block, row))
    return list(filter(None, row[start : block.columns.stop]))


def _as_axis(block: BlockLayout, row: Row) -> Array:
    names = _names(block, row)
    return guess_numbers(wavelengths_in(names) or names)


def _is_ramp(block: BlockLayout, row: Row) -> bool:
    """Whether the row is an axis: numbers that run one way, bare or inside text."""
    numbers = _as_axis(block, row)
    enough = len(numbers) > 1 + (len(block.columns) > 3)
    return enough and bool(np.isfinite(numbers).all()) and is_monotonic(numbers)


def _is_full_ramp(block: BlockLayout, row: Row) -> bool:
    return _is_ramp(block, row) and len(_names(block, row)) == len(block.columns) - 1


class _Merit(NamedTuple):
    """What makes one row a better header than another, most telling first."""

    distinct: bool
    variety: int  # of names that repeat, as those of scans do less than their units
    axis: bool
    names: int
    not_units: bool
    place: int  # the upper of two axes, since the other may be data; else the nearer row

    @classmethod
    def of(cls, block: BlockLayout, row: Row, index: int) -> "_Merit":
        names = _names(block, row)
        if _is_ramp(block, row) and not is_count(guess_numbers(names)):
            return cls(True, 0, True, 0, True, -index)
        filled = sum(map(bool, row[block.columns.start : block.length]))
        units = all(map(_UNIT.fullmatch, names))
        distinct = len(set(names)) == len(names)
        return cls(
            distinct, 0 if distinct else max(len(set(names)), 2), False, filled, not units, index
        )


def _choose_header(block: BlockLayout, rows: list[Row], first: int) -> int | None:
    """The best of the rows that name the columns, down to the first solid row."""
    found, near = {}, True
    for index in reversed(range(first)):
        row = rows[index]
        short = _lacks_corner(block, row)
        if block.fits(row) or (block.shares_a_key(row) and not block.has_axis):
            continue
        if short or block.spans(row):
            if _is_ramp(block, row) or (near and (not short or index == first - 1)):
                found[index] = _Merit.of(block, row, index)
        elif not (block.has_width(row) or block.count(row) > block.sparse):
            # Beyond a line of settings, only an axis is surely the header.
            near = near and block.count(row) == 0
    if is_missing(block.lead(row := rows[first])):
        # Below another header, a row of data may lack its first value and rise by chance.
        steps = np.diff(_as_axis(block, row)) if _is_full_ramp(block, row) else None
        axis = steps is not None and (not found or np.allclose(steps, steps[0], rtol=0.1))
        opens = block.has_axis and (axis or not block.starts_with_numbers)
    else:
        repeats = bool(found) and not max(found.values()).distinct
        opens = repeats and not block.starts_with_numbers and _is_full_ramp(block, row)
    if opens:
        found[first] = _Merit.of(block, row, first)
    return max(found, key=found.__getitem__, default=None)


def _is_note(block: BlockLayout, row: Row) -> bool:
    """Whether a row between the header and the data holds units, remarks or settings."""
    lead, names = block.lead(row), row[block.columns.start + 1 : block.columns.stop]
    if block.shares_a_key(row) and not block.has_axis:
        return False
    if not any(map(is_number, row)):
        return not block.fits(row)
    if is_number(lead) or not (block.starts_with_numbers or not lead):
        return False
    if block.has_axis and len(names) > 2 and is_count(guess_numbers(names)):
        return True
    # With a digit in it, the first cell may be a spoilt label.
    setting = block.count(row) <= block.sparse or len(set(names)) == 1
    return setting and is_text(lead) and not re.search(r"\d", lead)
