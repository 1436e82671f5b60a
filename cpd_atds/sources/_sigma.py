"""Each entry's standard deviation: checked, and turned into weights near 1."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..numerics._linalg import inner
from ..numerics._typing import Array
from ._base import Block, Source, Sums
from ._foreign import Unwrapped
from ._unwrap import align

# The weights are the inverse squares, and their sums must stay in the floating-point range.
_LEAST, _MOST = 1e-100, 1e100


def check_sigma(value: Any, tensor: Unwrapped) -> Any:
    return align(value, "sigma", tensor, _as_deviations)


def survey_sigma(source: Source) -> Source:
    """Give the weight 1 to the geometric mean of sigma over the observed entries."""
    logarithms, unknown = source.accumulate(_log_weights).total
    if unknown:
        raise ValueError(
            f"sigma is NaN at {int(unknown):,} observed entries; give each a standard deviation, "
            "or leave them out with mask"
        )
    typical = math.exp(-logarithms / source.n_observed / 2)
    source = replace(source, decoding=replace(source.decoding, typical_sigma=typical))
    norm, total = source.accumulate(_weighted_energy).total.tolist()
    if not norm < _MOST:
        raise ValueError("sigma spans too many orders of magnitude; raise its smallest values")
    return replace(source, weighted_norm=norm, total_weight=total)


def _as_deviations(entries: Array) -> Array:
    if entries.dtype.kind not in "iuf":
        raise TypeError(f"sigma must hold real numbers, but its dtype is {entries.dtype}")
    entries = np.ma.filled(entries.astype(float, copy=False), np.nan)
    if (wrong := (entries < _LEAST) | (entries > _MOST)).any():
        raise ValueError(
            f"sigma must be positive, from {_LEAST:g} to {_MOST:g}, but contains "
            f"{entries[wrong][0]:g}; give exact entries a small value, and leave unknown ones "
            "out with mask"
        )
    return entries


def _log_weights(block: Block, _: list[Array]) -> Sums:
    assert block.weights is not None
    logarithms = np.log(block.weights if block.observed is None else block.weights[block.observed])
    return Sums(np.array([np.nansum(logarithms), np.isnan(logarithms).sum()]), {})


def _weighted_energy(block: Block, _: list[Array]) -> Sums:
    assert block.weights is not None
    energy = inner(block.values * block.weights, block.values)
    return Sums(np.array([energy, block.weights.sum()]), {})
