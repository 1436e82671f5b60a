"""Read a table of curves over one axis, such as spectra over their wavelengths."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..numerics._typing import Array
from ..support._bad_files import BadFileError
from ._folder import open_sheet
from ._options import ReadOptions
from .tables._cells import is_number
from .tables._table import TableReader


class Curves(NamedTuple):
    """`values` has a column for each curve, and `names` is None if there is no header."""

    axis: Array
    values: Array
    names: list[str] | None


def read_curves(path: Path, options: ReadOptions) -> Curves:
    table = TableReader(open_sheet(path, options), options.decimal)
    width, headed = len(table.first), not is_number(table.first[0])
    if width < 2:
        raise BadFileError("this needs a column of wavelengths, and one of values.", path)
    cells = [cell for some in table.body() for cell in some]
    numbers = table.notation.values(cells, lambda index: table.lines[index // width])
    if not headed:
        numbers = np.append(table.notation.values(table.first, lambda _: table.line), numbers)
    rows = numbers.reshape(-1, width)
    return Curves(rows[:, 0], rows[:, 1:], table.first[1:] if headed else None)
