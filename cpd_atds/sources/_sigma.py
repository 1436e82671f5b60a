"""Each entry's standard deviation: checked, and turned into weights near 1."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..numerics._linalg import inner, squared_norm
from ..numerics._typing import Array
from ._base import Block, Source, Sums
from ._foreign import Unwrapped
from ._unwrap import align

# The weights are the inverse squares, and their sums must stay in the floating-point range.
_LEAST, _MOST = 1e-100, 1e100
AUTO = "auto"
_CHOICES = f"None, {AUTO!r} to learn the noise, or an array of standard deviations"


def is_auto(sigma: Any) -> bool:
    """Whether the noise is to be learned. Any other text is refused."""
    if isinstance(sigma, str) and sigma != AUTO:
        raise ValueError(f"sigma {sigma!r} is unknown; choose {_CHOICES}")
    return isinstance(sigma, str)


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
    typical = source.decoding.typical_sigma * math.exp(-logarithms / source.n_observed / 2)
    source = decoded_with(source, typical_sigma=typical)
    if not source.weighted_norm < _MOST:
        raise ValueError("sigma spans too many orders of magnitude; raise its smallest values")
    return source


def decoded_with(source: Source, **changes: Any) -> Source:
    """The same tensor with other weights or gaps, measured again in one pass."""
    decoding = replace(source.decoding, **changes)
    if (listed := source.store.nonzeros(decoding)) is not None:
        count, energy = int(listed.counts(0).sum()), squared_norm(listed.values)
        return Source(source.store, decoding, count, energy, energy, count)
    count, *sums = source.store.accumulate(decoding, _energies).total.tolist()
    return Source(source.store, decoding, int(count), *sums)


def measured_part(source: Source) -> Source:
    """With gaps in place of the zeros that were put in, which say nothing about the noise."""
    if source.store.assumed is None or source.decoding.ignored is not None:
        return source
    return decoded_with(source, gaps=True, ignored=source.store.assumed)


def _as_deviations(entries: Array) -> Array:
    if entries.dtype.kind not in "iuf":
        raise TypeError(
            f"sigma must hold real numbers, but its dtype is {entries.dtype}; choose {_CHOICES}"
        )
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


def _energies(block: Block, _: list[Array]) -> Sums:
    count = block.values.size if block.observed is None else np.count_nonzero(block.observed)
    plain = squared_norm(block.values)
    if block.weights is None:
        return Sums(np.array([count, plain, plain, count]), {})
    weighted = inner(block.values * block.weights, block.values)
    return Sums(np.array([count, plain, weighted, block.weights.sum()]), {})
