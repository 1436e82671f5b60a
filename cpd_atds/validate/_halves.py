"""Cut the request for a fit in two."""

from typing import Any, NamedTuple

import numpy as np

from ..cp._request import Request
from ..numerics._modes import check_positions, mode_title
from ..numerics._typing import Array

SPLITS = ("alternate", "contiguous", "random")


class Half(NamedTuple):
    """What to fit, and where in each mode its slices came from."""

    request: Request
    positions: tuple[Array, ...]


def cut_in_half(request: Request, mode: int, split: Any) -> list[Half]:
    """A slice of another mode that one half never observed is left out of both.

    Their factors can then be compared row by row.
    """
    data = request.data
    if data.shape[mode] < 2:
        raise ValueError(
            f"{mode_title(mode, data.mode_names)} has one slice, so it cannot be split"
        )
    first = _first_half(data.shape[mode], split, request.plan.seed)
    parts = first, np.delete(np.arange(data.shape[mode]), first)
    halves = [request.take(mode, part) for part in parts]
    seen = zip(*(half.data.observed_slices() for half in halves), strict=True)
    shared = {n: np.flatnonzero(a & b) for n, (a, b) in enumerate(seen) if n != mode}
    if not all(map(len, shared.values())):
        raise ValueError("the two halves have no observed slices in common; choose another split")
    for n, kept in shared.items():
        halves = [half.take(n, kept) for half in halves]
    return [
        Half(half, tuple(shared.get(n, part) for n in range(len(data.shape))))
        for half, part in zip(halves, parts, strict=True)
    ]


def _first_half(length: int, split: Any, seed: int) -> Array:
    if not isinstance(split, str):
        first = check_positions(split, length, "split")
        if not 0 < len(first) < length:
            raise ValueError("split must list some of the positions, and leave some for the rest")
        return first
    if split not in SPLITS:
        raise ValueError(
            f"split must be one of {', '.join(SPLITS)}, or the positions of the first half, "
            f"but is {split!r}"
        )
    if split == "alternate":
        return np.arange(0, length, 2)
    order = np.random.default_rng(seed).permutation if split == "random" else np.arange
    return np.sort(order(length)[: (length + 1) // 2])
