"""Write CSV that a spreadsheet opens safely."""

import csv
import io
import os
from collections.abc import Iterable
from typing import Any

from ._atomic import atomic_file


def write_csv(path: str | os.PathLike[str], rows: Iterable[Iterable[Any]], overwrite: bool) -> None:
    """Write UTF-8 with a byte-order mark, without which Excel assumes a legacy code page."""
    text = io.StringIO()
    csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
    with atomic_file(path, overwrite) as stream:
        stream.write(text.getvalue().encode("utf-8-sig", errors="backslashreplace"))


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
