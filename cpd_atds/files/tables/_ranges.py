"""A bare matrix whose axes are given above it, each as a start, an end and a step."""

import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise, takewhile

import numpy as np

from ...numerics._typing import Array
from ...support._bad_files import BadFileError, format_shape
from .._options import ReadOptions
from ._cells import Notation, count_values, guess_numbers, whole_if_possible
from ._matrix import Slice
from ._text import Sheet

_NUMBER = r"\d+(?:[.,]\d+)?"
# Start, end and step, then the axis's name and whether it runs along the columns or the rows.
_RANGE = re.compile(
    rf"({_NUMBER}) ({_NUMBER}) (-?{_NUMBER}) ?(?=\D)([^\d(]*?) ?(?:\((column|row)s?\))?", re.I
)
# The ranges are looked for among this many lines, and above any that has more characters than this.
_HEAD_LINES, _LONGEST_SETTING = 50, 200


def with_range_header(sheet: Sheet, options: ReadOptions) -> Slice | None:
    """Two lines of start, end and step above a bare matrix, as Lumex's Panorama writes it.

    The axis that is marked "(columns)" runs down each column. Without marks, the shape must tell.
    """
    head = takewhile(lambda each: len(each[1]) <= _LONGEST_SETTING, _lines(sheet))
    found = ((line, _RANGE.fullmatch(" ".join(_cells(text)))) for line, text in head)
    pairs = pairwise(islice(found, _HEAD_LINES))
    pair = next(((first, a, last, b) for (first, a), (last, b) in pairs if a and b), None)
    if pair is None or options.labels not in (None, "none"):
        return None
    top, one, bottom, other = pair
    rows = ((line, _cells(text)) for line, text in _lines(sheet) if line > bottom)
    # A log below the matrix begins with a line that is mostly words.
    body = list(takewhile(lambda row: 2 * count_values(row[1]) > len(row[1]), rows))
    shape = len(body), len(body[0][1]) if body else 0
    spans = {each: guess_numbers(each.groups()[:3]) for each in (one, other)}
    orders = [(one, other), (other, one)]
    if marked := [
        o for o in orders if [(each[5] or "").lower() for each in o] == ["column", "row"]
    ]:
        for each, length in zip(marked[0], shape, strict=True):
            # With a row or a column more, the matrix has labels of its own.
            if body and all(_axis(spans[each], n) is None for n in (length, length - 1)):
                raise BadFileError(
                    "the range from {:g} to {:g} by {:g} does not fit ".format(*spans[each])
                    + f"the matrix, which is {format_shape(shape)}. Check that the file is whole.",
                    sheet.path,
                    top,
                )
    axes = {o: tuple(map(_axis, map(spans.__getitem__, o), shape)) for o in marked or orders}
    fitting = [order for order, own in axes.items() if all(axis is not None for axis in own)]
    if not fitting:
        return None
    if len(fitting) > 1:
        mend = "Write (columns) after the one that runs down the file, and (rows) after the other."
        raise BadFileError(f"either range could run down the matrix. {mend}", sheet.path, top)
    for line, cells in (row for row in body if len(row[1]) != shape[1]):
        message = f"this row has {len(cells)} cells where the first has {shape[1]}."
        raise BadFileError(f"{message} Check that the file is whole.", sheet.path, line)
    cells = [cell for _, row in body for cell in row]
    notation = Notation(sheet.path, " ", options.decimal)
    values = notation.values(cells, lambda at: body[at // shape[1]][0]).reshape(shape)
    down, across = (each[4].lower() or None for each in fitting[0])
    labels = axes[fitting[0]][0], axes[fitting[0]][1]
    return Slice(sheet.path, values, labels, top, lambda at: body[at][0], names=(down, across))


def _lines(sheet: Sheet) -> Iterator[tuple[int, str]]:
    """Those that are not empty, as they stood in the file."""
    rows = chain.from_iterable(zip(*batch, strict=True) for batch in sheet.batches())
    joiner = sheet.separator or " "
    return ((line, text) for line, row in rows if (text := joiner.join(row).strip(" \t" + joiner)))


def _cells(text: str) -> list[str]:
    """A comma separates beside a decimal point, or on a line where nothing else does."""
    commas = "." in text or not re.search(r"\d[\s;]+[-\d]", text)
    return re.split(r"[\s;,]+" if commas else r"[\s;]+", text.rstrip(";"))


def _axis(span: Array, length: int) -> Array | None:
    """None unless the start, the end and the step give so many labels."""
    start, end, step = span
    if not step or abs(abs((end - start) / step) + 1 - length) >= 1 - 1e-6:
        return None
    return whole_if_possible((start + np.arange(length) * np.copysign(step, end - start)).round(9))
