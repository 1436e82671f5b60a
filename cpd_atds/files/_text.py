"""Read a text file as a rectangle of cells: encoding, separator, title and margins."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from ..support._bad_files import BadFileError, check_size, option
from ._cells import doubtful_decimal, find_decimal, is_number, is_text

Row: TypeAlias = tuple[str, ...]

_BYTES_PER_CELL = 100
_SEPARATORS = "\t;|, "
_FULL_WIDTH = re.compile("[０-９．＋－]+")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Table:
    """Rows of equal length, with the line on which each starts and what was trimmed away."""

    path: Path
    separator: str
    rows: list[Row]
    lines: list[int]
    short_header: bool  # the first row lacked its corner cell, as R writes it
    empty_lines: list[int]  # rows of separators alone
    margins: tuple[int, int]  # empty columns on the left and on the right

    def decimal(self, cells: Sequence[str], first_row: int, per_row: int) -> str:
        """The decimal mark of `cells`, which come `per_row` from each row from `first_row` on."""
        mark, doubt = find_decimal(cells, self.separator)
        if doubt is not None:
            line = self.lines[first_row + doubt // per_row]
            raise doubtful_decimal(cells[doubt], self.path, line)
        return mark or "."


def read_table(path: Path, encoding: str | None) -> Table:
    check_size(path, "the text", [path.stat().st_size], 1)
    text = _decode(path, encoding)
    source = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', source[0]):
        separator, source[0] = declared[1], ""
    else:
        separator = _find_separator(source)
    runs = text.count(separator) - (text.count("  ") if separator == " " else 0)
    check_size(path, "the cells of this text", [runs + len(source)], _BYTES_PER_CELL)

    rows, lines, empty_lines, line = [], [], [], 1
    try:
        for end, row in _split(source, separator):
            if any(row):
                rows.append(row)
                lines.append(line)
            elif len(row) > 1:
                empty_lines.append(line)
            line = end + 1
    except csv.Error as error:
        mend = "Check the quotation marks, and that the file is whole."
        raise BadFileError(f"this is not valid CSV ({error}). {mend}", path, line) from None
    while rows and rows[-1][0].startswith("#") and not any(map(is_number, rows[-1])):
        del rows[-1], lines[-1]
    if not rows:
        raise BadFileError("the file is empty. Save it again, or remove it.", path)

    title = _count_title_rows(rows)
    rows, lines = rows[title:], lines[title:]
    rows[0] = (rows[0][0].removeprefix("# "), *rows[0][1:])
    usual, width = _widths(rows)
    short_header = len(rows[0]) < usual and _extent(rows[0]) == width - 1
    if short_header:
        rows[0] = ("", *rows[0])
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width and (len(row) < width or any(row[width:])):
            raise BadFileError(
                f"this row has {len(row)} cells where others have {width}. Check that the file "
                "is whole, remove any notes, and quote cells that contain the separator.",
                path,
                line,
            )
    left = next(column for column in range(width) if any(row[column] for row in rows))
    rows = [row[left:width] for row in rows]
    return Table(path, separator, rows, lines, short_header, empty_lines, (left, usual - width))


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    marked = next((name for bom, name in _BYTE_ORDER_MARKS.items() if data.startswith(bom)), None)
    if not (marked or encoding):
        # Digits and separators have a zero byte in UTF-16, always on the same side.
        even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
        if max(even, odd) > min(len(data), 4096) / 4 > 4 * min(even, odd):
            marked = "utf-16-be" if even > odd else "utf-16-le"
    encoding = marked or encoding or "utf-8"
    binary = BadFileError(
        "this is not a text file, nor .npy, .npz or .mat (version 5 or 7.3). Save it as one of "
        "those or as CSV.",
        path,
    )
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in data and not marked:
            raise binary from None
        before = data[: error.start].decode(encoding, "replace")
        mend = (
            "The file is cut short or damaged: save it again."
            if marked
            else f"Name its encoding, such as {option('encoding', 'cp1252')} for Western "
            "European Windows, or save it as UTF-8."
        )
        message = f"byte 0x{data[error.start]:02X} is not valid {encoding}. {mend}"
        raise BadFileError(message, path, len(re.split("\r\n?|\n", before))) from None
    if "\0" in text:
        raise binary
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)
    return re.sub("\r{1,2}\n|\r", "\n", text)


def _split(source: Iterable[str], separator: str) -> Iterator[tuple[int, Row]]:
    """Yield each row of trimmed cells with the number of its last line."""
    padding = " \t".replace(separator, "") if separator != " " else None
    reader = csv.reader(
        (line.strip(padding) + "\n" for line in source),
        delimiter=separator,
        skipinitialspace=True,
        strict=True,
    )
    for row in reader:
        yield reader.line_num, tuple(map(str.strip, row))


def _find_separator(source: list[str]) -> str:
    """Take the first separator that sets a number apart on a good share of the lines.

    A comma or a space comes last because either can stand inside a number.
    """
    filled = [line for line in source if line]
    sample = [line[:2000] for line in filled[:: len(filled) // 100 + 1]]
    sample = [
        re.sub(r'"[^"]*"', lambda m: "0" if is_number(m[0][1:-1]) else "x", s) for s in sample
    ]
    scores = [
        sum(
            separator in line.strip() and any(is_number(c.strip()) for c in line.split(separator))
            for line in sample
        )
        for separator in _SEPARATORS
    ]
    return next(s for s, score in zip(_SEPARATORS, scores, strict=True) if 2 * score >= max(scores))


def _extent(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    extent = len(row)
    while extent and not row[extent - 1]:
        extent -= 1
    return extent


def _widths(rows: list[Row]) -> tuple[int, int]:
    """The usual number of cells in a row, and how far the rows of that length are filled."""
    sample = rows[:: len(rows) // 1000 + 1]
    counts = Counter(len(row) for row in sample if any(map(is_number, row)))
    usual = max(counts, key=lambda length: (counts[length] * length, length), default=len(rows[0]))
    if any(len(row) == usual and row[-1] for row in rows):
        return usual, usual
    return usual, max(_extent(row) for row in rows if len(row) == usual)


def _count_title_rows(rows: list[Row]) -> int:
    """Count the leading rows that start with text and do not have the table's width."""
    usual, width = _widths(rows)
    count = 0
    for row in rows[:-1]:
        first = next(filter(None, row))
        if not is_text(first) or (_extent(row) == width and not first.startswith("#")):
            break
        count += 1
    if count == 0:
        return 0
    left = min(row.index(next(filter(None, row))) for row in rows[count : count + 100])
    corner, last = "".join(rows[count][left:][:1]), rows[count][_extent(rows[count]) - 1]
    below = "".join(rows[min(count + 1, len(rows) - 1)][left:][:1])
    if (
        is_text(last)
        or (is_text(below) and not corner)
        or (is_number(below) and not is_number(corner))
    ):
        return count
    # No clear header follows, so these rows may be the header, or data with missing values.
    for index, row in enumerate(rows[:count]):
        prose = _extent(row) > width and (row[0].startswith("#") or not any(map(is_number, row)))
        if prose or sum(map(bool, row)) == 1:
            continue
        if len(row) >= usual - 1 or _extent(row) >= width - 1:
            return index
    return count
