"""Which modes of the core become the slices, the rows and the columns of a matrix tuple.

Square, invertible slices reach the smaller of the row and column ranks. Where that falls short, the
reduction may reach the number of independent slices. A core of order four or more has its modes
merged into these three groups.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ...numerics._linalg import squared_norms
from ...numerics._multilinear import unfold
from ...numerics._typing import Array
from ._reduce import MAX_REDUCED_RANK, within_bound

Groups = tuple[tuple[int, ...], ...]

# Directions weaker than this, relative to the strongest, are rounding error.
_NEGLIGIBLE = 1e-9
# Order 5 has 3⁵ = 243 ways to fill three groups. A higher order gets a sample of about as many.
_LISTED_ORDER, _SAMPLE = 5, 300


@dataclass(frozen=True)
class Arrangement:
    """The modes in each of (slices, rows, columns), and the rank that they can reach."""

    groups: Groups
    reach: int

    def __str__(self) -> str:
        slices, rows, columns = ("+".join(map(str, group)) for group in self.groups)
        return f"slices along mode {slices}, rows {rows}, columns {columns}"


def mode_strengths(core: Array, rank: int) -> list[Array]:
    """The singular values of each mode of an ordered core: at most `rank`, none negligible."""
    strengths = [np.sqrt(squared_norms(unfold(core, mode)[:rank])) for mode in range(core.ndim)]
    return [s[: max(1, np.count_nonzero(s > _NEGLIGIBLE * s[0]))] for s in strengths]


def reach_of(rank: int, depth: int, rows: int, columns: int) -> int:
    """The rank that slices with these mode ranks can reach; above a side, by the reduction."""
    square, reduced = min(rank, rows, columns), min(rank, depth)
    reducible = reduced <= MAX_REDUCED_RANK and within_bound(reduced, rows, columns)
    return max(square, reduced) if reducible else square


def shortfall(rank: int, sides: tuple[int, ...]) -> str:
    """In words, why no arrangement of these three mode ranks reaches `rank`."""
    rows, columns, depth = sorted(sides)
    if depth < rank:
        return "the tensor has too few independent slices"
    if within_bound(rank, rows, columns):
        return f"the reduction is limited to rank {MAX_REDUCED_RANK}"
    return f"rank {rank} is past the reduction's bound for slices of {rows} x {columns}"


def arrangements(strengths: list[Array], rank: int) -> list[Arrangement]:
    """The arrangements with the greatest reach, the most promising first.

    The slices are inverted, so the rows and the columns should be the best-conditioned groups.
    The reduction costs more and magnifies the noise, so it serves only where it reaches further.
    """
    spread = [float(s[-1] / s[0]) for s in strengths]
    reach, ways = _furthest_reaching(tuple(map(len, strengths)), rank)

    def score(way: tuple[Groups, int]) -> tuple[Any, ...]:
        groups, depth = way
        rows, columns = (max(spread[m] for m in group) for group in groups[1:])
        return min(depth, 2), rows * columns, min(depth, rank), columns, groups

    return [Arrangement(groups, reach) for groups, _ in sorted(ways, key=score, reverse=True)]


@lru_cache(maxsize=64)
def _furthest_reaching(sides: tuple[int, ...], rank: int) -> tuple[int, list[tuple[Groups, int]]]:
    """The greatest reach, and the groups that have it, each with its number of slices."""
    found: dict[tuple[int, bool], list[tuple[Groups, int]]] = {}
    for groups in _partitions(len(sides)):
        depth, rows, columns = (math.prod(sides[m] for m in group) for group in groups)
        reach = reach_of(rank, depth, rows, columns)
        found.setdefault((reach, reach <= min(rows, columns)), []).append((groups, depth))
    return max(found)[0], found[max(found)]


@lru_cache(maxsize=16)
def _partitions(order: int) -> list[Groups]:
    """Every way to fill the three groups, or a fixed sample of them for a high order."""
    if order <= _LISTED_ORDER:
        choices = list(itertools.product(range(3), repeat=order))
    else:
        choices = list(map(tuple, np.random.default_rng(0).integers(3, size=(_SAMPLE, order))))
    return [
        tuple(tuple(m for m in range(order) if choice[m] == group) for group in range(3))
        for choice in dict.fromkeys(choices)
        if len(set(choice)) == 3
    ]
