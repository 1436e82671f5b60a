"""How small a change of the error is too small to move the factors."""

from collections.abc import Sequence
from math import prod

# In white noise of variance σ², the best fit is σ² per parameter away from the truth, in squared
# norm. This share of that is 0.2 dB in the error of the factors.
_SHARE = 0.05


def noise_margin(squared_error: float, shape: Sequence[int], rank: int) -> float:
    """A negligible difference of squared errors, for a model that leaves this much of a tensor."""
    return _SHARE * max(squared_error, 0.0) / prod(shape) * rank * sum(shape)
