"""How coarsely the smallest values of a tensor were recorded.

Values below a detection limit, thin counts and coarsely rounded data leave many entries at one
lowest value, mostly zero. A model can fit those exactly, but each only says that the truth is
somewhere short of the next value that was recorded.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums

# The variance of such an entry, as a share of the squared step to the next value. It is 1/12 for
# rounding, and up to 1/3 below a detection limit. On planted data 1/3 lost much of what
# weights gain on counts, and 1/12 did harm where most values were below the limit.
_SHARE = 1 / 8


class Resolution(NamedTuple):
    """The `lowest` magnitude, and the `step` from it to the next one."""

    lowest: float
    step: float

    @property
    def variance(self) -> float:
        """That of an entry of the lowest magnitude, whatever its residual."""
        return _SHARE * self.step**2


def resolution_of(source: Source) -> Resolution:
    """The step is zero if the lowest magnitude occurs only once, as in continuous data."""
    if (listed := source.listed) is None:
        tally = source.accumulate(_lowest).total.counts
    else:
        zeros = Counter({0.0: source.n_observed - len(listed.values)})
        tally = zeros + _lowest(Block(listed.values), []).total.counts
    lowest, following, *_ = [*sorted(tally), math.inf]
    tied = tally[lowest] > 1 and math.isfinite(following)
    return Resolution(lowest, following - lowest if tied else 0.0)


@dataclass(frozen=True)
class _Tally:
    """The two lowest magnitudes of each block, with their counts. A pass adds these up from 0."""

    counts: Counter[float]

    def __add__(self, other: "_Tally | int") -> "_Tally":
        return _Tally(self.counts + other.counts) if isinstance(other, _Tally) else self

    __radd__ = __add__


def _lowest(block: Block, _: list[Array]) -> Sums:
    sizes = np.abs(block.values if block.observed is None else block.values[block.observed])
    lowest = float(sizes.min(initial=math.inf))
    following = float(sizes.min(initial=math.inf, where=sizes > lowest))
    return Sums(_Tally(Counter({lowest: int((sizes == lowest).sum()), following: 1})), {})
