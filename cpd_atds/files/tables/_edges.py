"""Decide whether the first row and the first column of the samples' matrices are labels.

Text is a label. Numbers are labels when the corner cell marks them so, or when they run one way
and repeat in files that otherwise differ. Whatever is left in doubt is put to the user.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...support._bad_files import BadFileError, option
from ._cells import guess_numbers, is_missing, is_monotonic, is_number, is_text
from ._matrix import Matrix


def find_labels(files: list[Matrix]) -> tuple[bool, bool]:
    """Return whether the first row, and whether the first column, holds labels."""
    if 2 * sum(file.short_header for file in files) > len(files):
        return True, True
    corners = [file.corner for file in files]
    # One odd file among many is refused by name later, and must not cast doubt on the others.
    numbered = list(filter(is_number, corners))
    bare = not numbered or (len(numbered) == 1 and sum(map(is_text, corners)) > 1)
    blank = all(map(is_missing, corners))
    fixed = bare or len(set(corners)) == 1
    varied = any(not np.array_equal(file.inner, files[0].inner, equal_nan=True) for file in files)
    top = _judge([file.top for file in files], fixed, varied)
    left = _judge([file.left for file in files], fixed, varied)
    verdicts = {top, left}

    if blank and "text" in verdicts and "mixed" not in verdicts:
        return True, True
    if bare and verdicts <= ({"axis", "unsure"} if blank else {"axis", "unsure", "data"}):
        return True, True
    # A missing corner beside one axis is neither a label of that axis nor clearly a value.
    if not verdicts & {"unsure", "mixed"} and not (blank and "axis" in verdicts):
        return top != "data", left != "data"

    first = files[0]
    doubt = ["data", "text", "axis", "unsure", "mixed"].index
    in_row = doubt(top) >= doubt(left)
    edge, cells = ("row", first.top) if in_row else ("column", first.left)
    shown = [first.corner, *cells[:3]]
    shown += [cell for cell in cells[3:] if is_text(cell)][:1]
    raise BadFileError(
        f"the first {edge} (with {', '.join(map(repr, shown))}) may be labels or data. Say where "
        f"the labels are with {option('labels')}: both, first-row, first-column or none.",
        first.path,
        first.line,
    )


def _judge(edges: list[Sequence[str]], fixed_corner: bool, varied: bool) -> str:
    """Class one edge, given from each file, as text, mixed, axis, unsure or data."""
    numbers = list(map(guess_numbers, edges))
    worded = [edge for edge, values in zip(edges, numbers, strict=True) if np.isinf(values).any()]
    if 2 * len(worded) > len(edges):
        return "text" if 2 * sum(map(is_text, worded[0])) >= len(worded[0]) else "mixed"
    complete = [edge for edge in numbers if edge.size and np.isfinite(edge).all()]
    if not complete:
        return "data"
    commonest, count = Counter(edge.tobytes() for edge in complete).most_common(1)[0]
    usual = np.frombuffer(commonest)
    if varied and 2 * count > len(edges):
        if len(usual) >= 3 and is_monotonic(usual):
            return "axis"
        if 2 * len(set(usual)) > len(usual):
            return "unsure"
    ordered = 2 * sum(map(is_monotonic, complete)) >= len(edges) + (len(complete) == len(edges))
    return "unsure" if fixed_corner and ordered else "data"
