"""Which modes of the core become the slices, the rows and the columns of a matrix tuple.

The start needs square, invertible slices, so it reaches at most the smaller of the row and column
ranks. A core of order four or more has its modes merged into these three groups.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...numerics._linalg import squared_norms
from ...numerics._multilinear import unfold
from ...numerics._typing import Array

Groups = tuple[tuple[int, ...], ...]

# Directions weaker than this, relative to the strongest, are rounding error.
_NEGLIGIBLE = 1e-9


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


def arrangements(strengths: list[Array], rank: int) -> list[Arrangement]:
    """The arrangements with the greatest reach, the most promising first.

    The slices are inverted, so the rows and the columns should be the best-conditioned groups.
    """
    spread = [float(s[-1] / s[0]) for s in strengths]
    scored = []
    for groups in _partitions(len(strengths)):
        depth, rows, columns = (math.prod(len(strengths[m]) for m in group) for group in groups)
        reach = min(rank, rows, columns)
        weakest = [max(spread[m] for m in group) for group in groups]
        score = (min(depth, 2), weakest[1] * weakest[2], min(depth, rank), weakest[2])
        scored.append((reach, score, groups))
    scored.sort(reverse=True)
    best = scored[0][0]
    return [Arrangement(groups, reach) for reach, _, groups in scored if reach == best]


@lru_cache(maxsize=16)
def _partitions(order: int) -> list[Groups]:
    """Every way to fill the three groups, or a fixed sample of them for a high order."""
    if order <= 5:
        choices = list(itertools.product(range(3), repeat=order))
    else:
        choices = [tuple(row) for row in np.random.default_rng(0).integers(3, size=(300, order))]
    return [
        tuple(tuple(m for m in range(order) if choice[m] == group) for group in range(3))
        for choice in dict.fromkeys(choices)
        if len(set(choice)) == 3
    ]
