"""Cut a fitting problem in two: the tensor, and every option that has a value for each entry."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._labelled import LabelledTensor
from ..cp._given import check_model
from ..numerics._checks import check_random_state
from ..numerics._modes import check_mode, check_positions, mode_title
from ..numerics._typing import Array
from ._entries import Entries, open_entries

SPLITS = ("alternate", "contiguous", "random")


class Half(NamedTuple):
    """What ``cpd(half.tensor, rank, **half.options)`` fits, and where in each mode it came from."""

    tensor: LabelledTensor
    options: dict[str, Any]
    positions: tuple[Array, ...]


def cut_in_half(
    tensor: Any, mode: Any, split: Any, options: dict[str, Any]
) -> tuple[int, list[Half]]:
    """The number of the mode, and the two halves. They serve for every rank.

    A slice of another mode that one half never observed is left out of both, so that their factors
    can be compared row by row.
    """
    entries = open_entries(tensor, options.get("mask"), options.get("sigma"))
    names = entries.tensor.mode_names
    mode = check_mode(mode, names)
    if entries.shape[mode] < 2:
        raise ValueError(f"{mode_title(mode, names)} has one slice, so it cannot be split")
    first = _first_half(entries.shape[mode], split, options.get("random_state", 0))
    parts = first, np.delete(np.arange(entries.shape[mode]), first)
    seen = zip(*(entries.take(mode, part).observed_slices() for part in parts), strict=True)
    shared = {n: np.flatnonzero(a & b) for n, (a, b) in enumerate(seen) if n != mode}
    if not all(map(len, shared.values())):
        raise ValueError("the two halves have no observed slices in common; choose another split")
    halves = []
    for part in parts:
        positions = tuple(shared.get(n, part) for n in range(len(names)))
        halves.append(_cut(entries, options, positions))
    return mode, halves


def _first_half(length: int, split: Any, random_state: Any) -> Array:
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
    order = check_random_state(random_state).permutation if split == "random" else np.arange
    return np.sort(order(length)[: (length + 1) // 2])


def _cut(whole: Entries, options: dict[str, Any], positions: tuple[Array, ...]) -> Half:
    part = whole
    for mode, kept in enumerate(positions):
        part = part.take(mode, kept)
    changed = {
        "mask": part.mask,
        "sigma": options.get("sigma") if part.sigma is None else part.sigma,
    }
    if isinstance(ridge := options.get("ridge"), Real) and float(ridge) > 0 and ridge is not True:
        # So that it shrinks each component by the same share as in the whole tensor.
        share = math.prod(part.shape) / math.prod(whole.shape)
        changed["ridge"] = float(ridge) * share ** (1 - 1 / len(positions))
    if options.get("init") is not None:
        weights, factors = check_model(options["init"], "init")
        if (shape := tuple(map(len, factors))) != whole.shape:
            raise ValueError(
                f"init has shape {shape}, but tensor has shape {whole.shape}; pass a model of the "
                "whole tensor"
            )
        changed["init"] = weights, [f[kept] for f, kept in zip(factors, positions, strict=True)]
    return Half(part.tensor, options | changed, positions)
