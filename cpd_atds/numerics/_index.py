"""An index in any of NumPy's forms, taken apart by mode."""

from typing import Any, NamedTuple

import numpy as np

from ._typing import Array


class _Flags(NamedTuple):
    """One axis of a boolean index."""

    positions: Array
    length: int


def index_per_mode(index: Any, shape: tuple[int, ...]) -> tuple[list[Any], list[Any]]:
    """The index with an item for each mode, and for each mode a range or positions from 0.

    None stays among the items, and so does an ellipsis that stands for no mode, as it parts arrays.
    """
    items: list[Any] = []
    for item in index if isinstance(index, tuple) else (index,):
        if item is None or item is ... or isinstance(item, slice):
            items.append(item)
        elif (array := np.asarray(item)).dtype == bool and array.ndim:
            items += [
                _Flags(at, side) for at, side in zip(array.nonzero(), array.shape, strict=True)
            ]
        elif array.dtype.kind in "iu" or not array.size:
            items.append(array.astype(np.int64))
        else:
            raise IndexError(
                f"a sparse tensor takes integers, slices and flags as indices, not {item!r}"
            )
    dots = [at for at, item in enumerate(items) if item is ...]
    spare = len(shape) + len(dots) - sum(item is not None for item in items)
    if spare < 0 or len(dots) > 1:
        raise IndexError(f"too many indices for a tensor of {len(shape)} modes")
    if spare:
        at = dots[0] if dots else len(items)
        items[at : at + 1] = [slice(None)] * spare
    picks: list[Any] = []
    for at, item in (
        (at, item) for at, item in enumerate(items) if not (item is None or item is ...)
    ):
        side = shape[mode := len(picks)]
        if isinstance(item, _Flags):
            if item.length != side:
                raise IndexError(f"mode {mode} has length {side}, but its flags have {item.length}")
            items[at] = item = item.positions
        if not isinstance(item, slice) and ((item < -side) | (item >= side)).any():
            raise IndexError(f"an index is out of bounds for mode {mode}, of length {side}")
        picks.append(range(side)[item] if isinstance(item, slice) else np.asarray(item % side))
    return items, picks
