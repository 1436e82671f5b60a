"""Which samples deserve a look: those that the model misses, and those that steer it."""

from typing import NamedTuple

import numpy as np

from ..numerics._typing import Array

# The usual cut for a robust z-score, in standard deviations estimated from the median deviation.
_FAR = 3.5 * 1.4826
# Among very even residuals a far one can still be small, so it must also be twice the median.
_TIMES_MEDIAN = 2.0
# A residual below this share of the typical entry is where the solver stopped, not a misfit.
_EXACT = 1e-6
# Regression's rule of thumb is two or three times the mean leverage. With many samples that marks
# harmless ones, so a sample must also decide a fifth of its own fitted values.
_TIMES_MEAN_LEVERAGE, _LEAST_LEVERAGE = 3.0, 0.2
# New samples are held against one figure for all the fitted ones, whose spread is not known. So
# the margin is wider than that over their median.
_TIMES_FITTED = 3.0


class Screening(NamedTuple):
    """Each sample's root mean square residual and leverage, and the limits for being suspect."""

    residuals: Array
    leverages: Array
    residual_limit: float
    leverage_limit: float

    @property
    def misfit(self) -> Array:
        return self.residuals > self.residual_limit

    @property
    def influential(self) -> Array:
        return self.leverages > self.leverage_limit

    @property
    def suspects(self) -> Array:
        """Their positions, the one furthest past a limit first."""
        found = np.flatnonzero(self.misfit | self.influential)
        beyond = np.maximum(
            self.residuals[found] / (self.residual_limit or 1),
            self.leverages[found] / self.leverage_limit,
        )
        return found[np.argsort(-beyond, kind="stable")]


def screen(residuals: Array, leverages: Array, weights: Array, size: int) -> Screening:
    """`weights` are the model's, and `size` is the number of entries in the tensor."""
    median = float(np.median(residuals))
    far = median + _FAR * float(np.median(np.abs(residuals - median)))
    return Screening(
        residuals,
        leverages,
        max(far, _TIMES_MEDIAN * median, _rounding(weights, size)),
        max(_TIMES_MEAN_LEVERAGE * float(leverages.mean()), _LEAST_LEVERAGE),
    )


def limit_for_new_samples(fitted: float, weights: Array, size: int) -> float:
    """`fitted` is the root mean square residual of the fitted data. NaN gives NaN."""
    return float(np.maximum(_TIMES_FITTED * fitted, _rounding(weights, size)))


def _rounding(weights: Array, size: int) -> float:
    return _EXACT * float(weights.max()) / size**0.5
