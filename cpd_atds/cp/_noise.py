"""A model of the noise, and the weights that it gives a tensor's entries."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..numerics._multilinear import compose_tensor
from ..numerics._typing import Array
from ..sources._base import Region

# A slice this many times as noisy as the median one has under half its weight. So many are named.
_NOISY, _NAMED = 1.5, 5


@dataclass(frozen=True, eq=False)
class Noise:
    """What ``sigma="auto"`` learned, as ``model.noise``. The constructor is not public.

    Where the model's value is m, entry (i, j, k) has the standard deviation::

        growth = (abs(m) / signal + background) ** (exponent / 2)
        level * scales[0][i] * scales[1][j] * scales[2][k] * growth

    Attributes
    ----------
    exponent : float
        How the variance grows with the signal: 0 not at all, 1 as for counts, and 2 if the noise
        is a share of the signal. It is a multiple of 0.5.
    scales : tuple of ndarray
        For each mode, how many times each slice's standard deviation is that of the median slice.
    level : float
        About the standard deviation at the mean signal in median slices, in the data's units.
    signal : float
        The mean absolute value of the data.
    background : float
        The share of `signal` whose noise remains where the model is zero.
    """

    exponent: float
    scales: tuple[Array, ...] = field(repr=False)
    level: float
    signal: float
    background: float


def is_even(noise: Noise) -> bool:
    return not noise.exponent and all((scales == 1).all() for scales in noise.scales)


def noisiest(scales: Array) -> Array:
    """The positions of the few slices that stand out, in falling order."""
    order = np.argsort(-scales, kind="stable")[:_NAMED]
    return order[scales[order] >= _NOISY]


def half_power(values: Array, exponent: float) -> Array:
    """For an exponent of 0.5, 1, 1.5 or 2, by roots and squares. Other powers are slow."""
    if exponent == 1.5:
        return np.asarray(values * np.sqrt(values))
    return values if exponent == 1 else values**exponent


def deviations(
    noise: Noise, factors: Sequence[Array], scale: float, assumed: Array | None
) -> partial[Array]:
    """The standard deviations of any region, for a model of the data divided by `scale`.

    An `assumed` zero is trusted no more than a measurement of the mean signal in a median slice.
    """
    return partial(_deviations, noise, list(factors), noise.signal / scale, assumed)


def _deviations(
    noise: Noise, factors: list[Array], signal: float, assumed: Array | None, region: Region
) -> Array:
    scales = (each[rows, None] for each, rows in zip(noise.scales, region, strict=True))
    spread = compose_tensor([noise.level * next(scales), *scales])
    if noise.exponent:
        first, *rest = (factor[rows] for factor, rows in zip(factors, region, strict=True))
        sizes = np.abs(compose_tensor([first / signal, *rest]))
        sizes += noise.background
        spread *= half_power(np.sqrt(sizes, out=sizes), noise.exponent)
    if assumed is not None:
        spread = np.maximum(spread, noise.level * assumed[region])
    return np.asarray(spread)
