"""Recognize a matrix that was written scan by scan, with its axis repeated beside the values."""

from typing import NamedTuple

import numpy as np

from ...numerics._typing import Array
from ._cells import is_monotonic

# Fewer points than this run one way by chance.
_LEAST_POINTS = 3


class Scans(NamedTuple):
    axis: Array
    values: Array  # a column for each scan, with NaN outside its range
    positions: Array | None = None  # of the scans, if the numbers give them


def side_by_side(numbers: Array, announced: bool) -> Scans | None:
    """Pairs of columns, each an axis and its values.

    Unless the header has `announced` the pairs, only axes that agree can show them.
    """
    if numbers.shape[1] < 4 or numbers.shape[1] % 2:
        return None
    axes, values = numbers[:, ::2], numbers[:, 1::2]
    known = np.isfinite(axes)
    if np.isinf(axes).any():
        return None
    if not announced and ((axes != axes[:, :1]) & known).any():
        return None
    if np.isfinite(values[~known]).any():
        return None
    return _join([(x[at], y[at]) for x, y, at in zip(axes.T, values.T, known.T, strict=True)])


def one_below_another(numbers: Array) -> Scans | None:
    """Two columns, in which the axis starts again with each scan.

    A scan may have a title, such as "Ex" and its position, whose text is infinity here.
    """
    titles = np.isinf(numbers[:, 0])
    if numbers.shape[1] != 2 or np.isnan(numbers[:, 0]).any():
        return None
    positions, numbers = numbers[titles, 1], numbers[~titles]
    steps = np.sign(np.diff(numbers[:, 0]))
    starts = np.flatnonzero(steps != steps[:1]) + 1
    if not 0 < len(starts) <= len(numbers) // _LEAST_POINTS:
        return None
    scans = _join([(scan[:, 0], scan[:, 1]) for scan in np.split(numbers, starts)])
    if scans is None or not titles.any():
        return scans
    titled = np.array_equal(np.flatnonzero(titles) - np.arange(len(positions)), [0, *starts])
    return scans._replace(positions=positions) if titled and is_monotonic(positions) else None


def by_coordinates(numbers: Array) -> Scans | None:
    """Three columns: a row's label, a column's label and the value, in the order of either."""
    if numbers.shape[1] != 3 or not np.isfinite(numbers[:, :2]).all():
        return None
    (axis, rows), (positions, columns) = (np.unique(c, return_inverse=True) for c in numbers.T[:2])
    shape = len(axis), len(positions)
    if min(shape) < 2 or max(shape) < _LEAST_POINTS or shape[0] * shape[1] >= 2 * len(numbers):
        return None
    runs = [np.count_nonzero(np.diff(indices)) + 1 for indices in (rows, columns)]
    in_order = runs[0] == shape[0] or runs[1] == shape[1]
    if not in_order or len(np.unique(rows * shape[1] + columns)) < len(numbers):
        return None
    values = np.full(shape, np.nan)
    values[rows, columns] = numbers[:, 2]
    return Scans(axis, values, positions)


def _join(scans: list[tuple[Array, Array]]) -> Scans | None:
    """Put scans on one axis, if they share most of it."""
    longest = max((x for x, _ in scans), key=len)
    if not all(is_monotonic(x) for x, _ in scans):
        return None
    # An instrument may report where it really stood, a little off the same point in other scans.
    slack = abs(np.diff(longest)).min(initial=np.inf) / 4
    near = [len(x) == len(longest) and (abs(x - longest) < slack).all() for x, _ in scans]
    scans = [(longest if same else x, y) for (x, y), same in zip(scans, near, strict=True)]
    axis, counts = np.unique(np.concatenate([x for x, _ in scans]), return_counts=True)
    shared = np.count_nonzero(counts > 1)
    if shared < _LEAST_POINTS or (2 * shared <= len(axis) and len(axis) > len(longest)):
        return None
    values = np.full((len(axis), len(scans)), np.nan)
    for column, (x, y) in enumerate(scans):
        values[np.searchsorted(axis, x), column] = y
    step = 1 if longest[0] < longest[-1] else -1
    return Scans(axis[::step], values[::step])
