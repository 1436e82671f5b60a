"""Exports whose axes are not at the edges of one matrix."""

import re
from collections import Counter
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from ...numerics._typing import Array
from ...support._bad_files import BadFileError, format_shape
from .._options import ReadOptions
from ._cells import Notation, guess_numbers, is_monotonic, is_text, whole_if_possible
from ._matrix import Matrix, Slice
from ._text import Sheet

_NUMBER = r"\d+(?:[.,]\d+)?"
# Start, end and step, then the axis's name and whether it runs along the columns or the rows.
_RANGE = re.compile(
    rf"({_NUMBER})\s+({_NUMBER})\s+(-?{_NUMBER})[\s;]*([^\d(;]*?)\s*\((column|row)s?\)[\s;]*", re.I
)
# A scan's heading: the sample's name, and then the scan's wavelength.
_SCAN = re.compile(rf"(.+?)[_ ]+(?:(?:E[XM])[_ ]*)?({_NUMBER})(?: ?nm)?", re.I)


def with_range_header(sheet: Sheet, options: ReadOptions) -> Slice | None:
    """Two lines of start, end and step above a bare matrix, as Lumex's Panorama writes it.

    The axis that is marked "(columns)" runs down each column.
    """
    rows = chain.from_iterable(zip(*batch, strict=True) for batch in sheet.batches())
    joiner = sheet.separator or " "
    texts = ((line, text) for line, row in rows if (text := joiner.join(row).strip(" \t" + joiner)))
    head = list(islice(texts, 2))
    # Beside a decimal point, a comma or a semicolon can only separate.
    gaps = "[\\s;,]+" if any("." in text for _, text in head) else "[\\s;]+"
    ranges = [_RANGE.fullmatch(re.sub(gaps, " ", text)) for _, text in head]
    by_kind = {found[5].lower(): found for found in ranges if found}
    if len(by_kind) < 2:
        return None
    notation, axes = Notation(sheet.path, " ", options.decimal), []
    body = [(line, re.split(gaps, text)) for line, text in texts]
    shape = len(body), len(body[0][1]) if body else 0
    for kind, length in zip(("column", "row"), shape, strict=True):
        start, end, step = notation.values(by_kind[kind].groups()[:3], lambda _: head[0][0])
        if not step or abs(abs((end - start) / step) + 1 - length) >= 1 - 1e-6:
            raise BadFileError(
                f"the range from {start:g} to {end:g} by {step:g} does not fit the matrix, which "
                f"is {format_shape(shape)}. Check that the file is whole.",
                sheet.path,
                head[0][0],
            )
        steps = np.arange(length) * np.copysign(step, end - start)
        axes.append(whole_if_possible((start + steps).round(9)))
    for line, cells in (row for row in body if len(row[1]) != shape[1]):
        message = f"this row has {len(cells)} cells where the first has {shape[1]}."
        raise BadFileError(f"{message} Check that the file is whole.", sheet.path, line)
    cells = [cell for _, row in body for cell in row]
    values = notation.values(cells, lambda at: body[at // shape[1]][0]).reshape(shape)
    down, across = (by_kind[kind][4].lower() or None for kind in ("column", "row"))
    labels = axes[0], axes[1]
    return Slice(
        sheet.path, values, labels, head[0][0], lambda at: body[at][0], names=(down, across)
    )


def several_samples(item: Matrix | Slice) -> list[tuple[str, Slice]]:
    """The samples in a file of scans headed like Sample1_EX_250.00, if it has more than one.

    A new sample begins where the name changes, or where a wavelength comes again.
    """
    if isinstance(item, Matrix):
        return []
    headings = [found for title in item.scans if (found := _SCAN.fullmatch(title))]
    if len(headings) < max(len(item.scans), 1):
        return []
    wavelengths = guess_numbers([found[2] for found in headings])
    starts = [0]
    for at, found in enumerate(headings):
        if found[1] != headings[starts[-1]][1] or wavelengths[at] in wavelengths[starts[-1] : at]:
            starts.append(at)
    groups = np.split(np.arange(len(headings)), starts[1:])
    if len(groups) < 2 or min(map(len, groups)) < 2:
        return []
    return [
        (
            headings[own[0]][1],
            replace(
                item,
                values=item.values[:, own],
                labels=(item.labels[0], whole_if_possible(wavelengths[own])),
            ),
        )
        for own in groups
    ]


def axes_beside(items: dict[int, Matrix | Slice]) -> dict[int, tuple[int, Array]]:
    """The files that hold only an axis of the others' bare matrices.

    Each is given with its axis and its labels. Where both axes are as long, emission runs down.
    """
    matrices = {key: item for key, item in items.items() if isinstance(item, Matrix)}
    shapes = {key: (len(item.left) + 1, len(item.top) + 1) for key, item in matrices.items()}
    vectors = [key for key, shape in shapes.items() if min(shape) == 1]
    if not 0 < len(vectors) <= 2 or len(vectors) == len(shapes):
        return {}
    usual = Counter(each for each in shapes.values() if min(each) > 1).most_common(1)[0][0]
    found = {}
    for key in vectors:
        item = matrices[key]
        numbers = guess_numbers(
            [*[item.corner] * (not is_text(item.corner)), *item.left, *item.top]
        )
        fitting = [axis for axis, length in enumerate(usual) if length == len(numbers)]
        if len(fitting) == 2 and (named := re.match(r"(?i)e([mx])", item.path.name)):
            fitting = [int(named[1].lower() == "x")]
        if len(fitting) == 1 and np.isfinite(numbers).all() and is_monotonic(numbers):
            found[key] = fitting[0], whole_if_possible(numbers)
    return found if len({axis for axis, _ in found.values()}) == len(found) else {}
