"""When a start is so near the best fit that another could hardly move its factors."""

from collections.abc import Sequence
from math import prod

# In white noise of variance σ², the best fit is σ² per parameter away from the truth, in squared
# norm. This share of that is 0.2 dB in the error of the factors.
_SHARE = 0.05
# What a compression leaves out is a difference of energies, with this relative rounding error.
ENERGY_ROUNDING = 1e-12


def count_parameters(sides: Sequence[int], rank: int) -> int:
    return rank * (sum(sides) - len(sides) + 1)


def fitted_noise(squared_error: float, shape: Sequence[int], rank: int) -> float:
    """The squared error that fitting the noise removes, for a model that leaves this much."""
    return max(squared_error, 0.0) / prod(shape) * rank * sum(shape)


def noise_margin(squared_error: float, shape: Sequence[int], rank: int) -> float:
    """A negligible difference of squared errors, for a model that leaves this much of a tensor."""
    return _SHARE * fitted_noise(squared_error, shape, rank)


def leaves_only_noise(
    inside: float, outside: float, corner: Sequence[int], shape: Sequence[int], rank: int
) -> bool:
    """Whether the squared error inside the corner is what the noise outside it predicts.

    The test needs more degrees of freedom outside than inside, and order 3: in a corner of higher
    order, chance moves the error by more than a poor start does.
    """
    free_inside = prod(corner) - count_parameters(corner, rank)
    in_bases = sum(kept * (side - kept) for kept, side in zip(corner, shape, strict=True))
    free_outside = prod(shape) - prod(corner) - in_bases
    if len(shape) > 3 or not 0 <= free_inside < free_outside:
        return False
    expected = outside * free_inside / free_outside
    return inside <= expected + noise_margin(inside + outside, shape, rank)
