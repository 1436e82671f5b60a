"""How likely a tensor is under a fitted model, with the noise that its residuals show."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..cp._model import CPModel
from ..cp.learn._levels import NoiseEstimator
from ..cp.learn._unshrunk import unshrunk
from ..cp.losses._bernoulli import Bernoulli
from ..cp.solve._loss import Loss
from ..interpret._pairs import Pair
from ..numerics._typing import Array
from ..sources._array import core_source
from ..sources._base import Block, Source, Sums
from ..sources._outside import first_outside
from ..sources._sigma import decoded_with, measured_part

# Residuals are uneven if weights would lower −2 log L for each entry by this much. Least squares
# then has about a fifth more variance than it need have.
UNEVEN = 0.1
# Counts with this many times the variance of a Poisson distribution do not follow one.
OVERDISPERSED = 2.0
# About this many entries show that well enough, at a small part of the cost of a fit.
_SAMPLE = 2**15


class Likelihood(NamedTuple):
    """`deviance` is −2 log L for each entry, and is 0 for even noise as large as the data.

    `gain` is by how much it is lower than under even noise.
    """

    deviance: float
    gain: float


def likelihood(pair: Pair, model: CPModel) -> Likelihood | None:
    """For a source without weights. None if there is nothing but zeros to judge by, or
    the tensor is sparse or of counts, whose noise is far from normal, or the model has shifts.

    Unless the model learned its noise, a large tensor is judged by some of its slices.
    """
    source, trusted, factors = measured_part(pair.source), pair.trusted, pair.factors
    if source.listed is not None or pair.loss.is_deviance or pair.motion:
        return None
    estimator = None
    if pair.noise is None and source.n_observed > 2 * _SAMPLE:
        source, kept, estimator = pair.source.once(_thinned)
        trusted, factors = source, [f[rows] for f, rows in zip(factors, kept, strict=True)]
    if not source.squared_norm:
        return None
    if model._chosen_spec.penalized:
        factors = unshrunk(trusted, factors, range(len(factors)))
    scale = pair.loss.rescaled(trusted, factors).scale if pair.loss.has_scale else math.inf
    found = (estimator or NoiseEstimator(source)).afresh().estimate(factors, trusted, scale)
    return Likelihood(
        found.deviance - math.log(source.squared_norm / source.n_observed), found.gain
    )


def is_uneven(pair: Pair, model: CPModel) -> bool:
    """Whether a fit that took the noise to be even has left clearly uneven residuals."""
    if model._spec.weighting != "even" or not model.weights.any():
        return False
    found = likelihood(pair, model)
    return found is not None and bool(found.gain > UNEVEN)


def null_deviance(source: Source, loss: Loss) -> float:
    """That of one mean for all the entries, in the data's units."""
    return float(loss.total(source, loss.baseline(source)) * source.decoding.scale**loss.degree)


def is_binary(source: Source) -> bool:
    """Whether it has zeros and ones, and nothing else. Its squared norm then counts the ones."""
    counts = source.squared_norm.is_integer() and 0 < source.squared_norm < source.n_observed
    return counts and source.dtype.kind != "c" and not first_outside(source, Bernoulli().allows)


def _thinned(source: Source) -> tuple[Source, list[Array], NoiseEstimator | None]:
    """Evenly spaced slices of the longest modes, which those are, and their noise's estimator."""
    source = measured_part(source)
    sides = list(source.shape)
    while math.prod(sides) > 2 * _SAMPLE * min(source.size / source.n_observed, 8):
        sides[int(np.argmax(sides))] = math.ceil(max(sides) / 2)
    kept = [np.arange(few) * side // few for few, side in zip(sides, source.shape, strict=True)]
    places = [np.full(side, -1) for side in source.shape]
    for each, rows in zip(places, kept, strict=True):
        each[rows] = np.arange(len(rows))
    values = source.accumulate(partial(_picked, shape=sides), places).total
    part = decoded_with(core_source(values), gaps=True)
    return part, kept, NoiseEstimator(part) if part.squared_norm else None


def _picked(block: Block, places: list[Array], shape: list[int]) -> Sums:
    """The block's part of the thinned tensor, with NaN in the gaps and zeros elsewhere."""
    here, part = np.ix_(*(each >= 0 for each in places)), np.zeros(shape, block.values.dtype)
    seen = True if block.observed is None else block.observed[here]
    part[np.ix_(*(each[each >= 0] for each in places))] = np.where(seen, block.values[here], np.nan)
    return Sums(part, {})
