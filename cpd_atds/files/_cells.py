"""Turn the text of cells into numbers and labels."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..numerics._typing import Array
from ..support._bad_files import BadFileError, option

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"}
_SPACERS = " '’\u00a0\u202f"
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(other + _SPACERS))
    for mark, other in (".,", ",.")
}
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+−]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
# Leading zeros, or more digits than a float holds: a name that only looks like a number.
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def natural_key(text: str) -> tuple[list[str | tuple[int, str]], str]:
    """Sort key that puts s2 before s10."""
    parts = re.split(r"0*([0-9]+)", text.casefold())
    return [(len(part), part) if i % 2 else part for i, part in enumerate(parts)], text


def find_decimal(cells: Sequence[str], separator: str) -> tuple[str | None, int | None]:
    """Return the decimal mark that the cells show, or else the index of a cell such as 1,234.

    A point that could group thousands is doubted only beside semicolons, which is where
    spreadsheets that group with points put it.
    """
    doubt = None
    for index, cell in enumerate(cells):
        if "," in cell or "." in cell:
            marks = [mark for mark, number in _NUMBER.items() if number.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0], None
            if marks and doubt is None and ("," in cell or separator == ";"):
                doubt = index
    return None, doubt


def doubtful_decimal(cell: str, path: Path, line: int) -> BadFileError:
    return BadFileError(
        f"the mark in {cell!r} may be a decimal mark or may group thousands. Give the decimal "
        f"mark with {option('decimal', ',')} or {option('decimal', '.')}.",
        path,
        line,
    )


def to_numbers(cells: Sequence[str], decimal: str) -> Array:
    """Convert cells to floats: NaN where missing, and infinity where not a finite number."""
    joined = "".join(cells)
    if "_" not in joined and (decimal == "." or "." not in joined):
        plain = cells if decimal == "." else (cell.replace(",", ".") for cell in cells)
        with suppress(ValueError):
            return np.array([float(cell or "nan") for cell in plain])

    def convert(cell: str) -> float:
        if _NUMBER[decimal].fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[decimal]))
        return np.nan if is_missing(cell) else np.inf

    return np.array([convert(cell) for cell in cells])


def to_values(
    cells: Sequence[str], decimal: str, path: Path, line_of: Callable[[int], int]
) -> Array:
    """Convert cells that must each be a finite number or missing."""
    values = to_numbers(cells, decimal)
    bad = np.isinf(values)
    if bad.any():
        index = int(bad.argmax())
        cell = cells[index]
        mend = "Correct it, or leave it empty or write NA if it is missing."
        if is_number(cell) and not _NUMBER[decimal].fullmatch(cell):
            mend = f"The decimal mark is {decimal!r} here: keep to one, or set {option('decimal')}."
        raise BadFileError(f"{cell[:40]!r} is not a finite number. {mend}", path, line_of(index))
    return values


def to_labels(cells: Sequence[str], decimal: str) -> Array:
    """Convert cells to integers or floats if they all are numbers, and otherwise to text."""
    if not any(map(_IDENTIFIER.fullmatch, cells)):
        for mark in (decimal, "." if decimal == "," else ","):
            numbers = to_numbers(cells, mark)
            if np.isfinite(numbers).all():
                whole = (numbers == numbers.round()).all() and (abs(numbers) < 2**53).all()
                return numbers.astype(np.int64) if whole else numbers
    return np.array([unicodedata.normalize("NFC", " ".join(cell.split())) for cell in cells])
