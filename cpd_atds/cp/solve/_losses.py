"""How a residual counts: a row in `LOSSES` for each way.

A robust loss is minimised by reweighting: at the current model, least squares with the weights
ρ'(u²) lies above the loss and touches it, so whatever lowers the one lowers the other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...numerics._multilinear import compose_tensor
from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums
from ...sources._nonzeros import Nonzeros

# The median of |r| for normal noise of unit variance, real and complex.
MEDIAN_OF_NOISE = {"f": 0.6745, "c": 0.8326}
# The median comes from a histogram of log₂|r|, relative to the data's root mean square. The lowest
# octave is the least scale: below it, rounding in the weighted equations would take over.
_LOWEST_OCTAVE, _OCTAVES, _BINS_PER_OCTAVE = -30, 40, 32
# A count is held against a mean of at least this, so that its deviance is finite.
LEAST_MEAN = 1e-40


@dataclass(frozen=True)
class Loss:
    """`shape` maps u² to ρ(u²) and ρ'(u²), where u is the residual over `width` × the scale."""

    name: str
    shape: Callable[[Array], tuple[Array, Array]] | None = None
    width: float = 1.0


def _huber(squares: Array) -> tuple[Array, Array]:
    weights = 1 / np.sqrt(np.maximum(squares, 1))
    return squares * weights * (2 - weights), weights


def _cauchy(squares: Array) -> tuple[Array, Array]:
    return np.log1p(squares), 1 / (1 + squares)


SQUARED, POISSON = Loss("squared"), Loss("poisson")
# These widths keep 95% of the efficiency of least squares under normal noise.
LOSSES = {
    each.name: each
    for each in (SQUARED, Loss("huber", _huber, 1.345), Loss("cauchy", _cauchy, 2.385), POISSON)
}


@dataclass(frozen=True)
class Misfit:
    """A loss at one scale. Its methods take a block and the rows of a model that belong to it."""

    loss: Loss = SQUARED
    scale: float = 1.0

    @property
    def robust(self) -> bool:
        return self.loss.shape is not None

    @property
    def counts(self) -> bool:
        return self.loss == POISSON

    def weigh(self, block: Block, factors: list[Array]) -> tuple[float, Array | None]:
        """The loss, which is the squared error for small residuals, and each entry's weight."""
        squares = _weighted_squares(block, factors)
        if self.loss.shape is None:
            return float(squares.sum()), block.precision
        unit = (self.loss.width * self.scale) ** 2
        values, weights = self.loss.shape(squares / unit)
        known = block.precision
        return unit * float(values.sum()), weights if known is None else weights * known

    def total(self, block: Block, factors: list[Array]) -> Sums:
        if self.counts:
            return Sums(float(deviances(block, compose_tensor(factors)).sum()), {})
        return Sums(self.weigh(block, factors)[0], {})

    def on(self, source: Source, factors: list[Array]) -> float:
        """The loss over a whole tensor."""
        if (listed := source.listed) is None or self.robust:
            return float(source.accumulate(self.total, factors).total)
        if self.counts:
            return float(listed_deviances(listed, 0, factors).sum())
        return float(listed.squared_errors(0, factors).sum())

    def reweighted(self, block: Block, factors: list[Array]) -> Block:
        return block._replace(weights=self.weigh(block, factors)[1])

    def cleaned(self, block: Block, factors: list[Array]) -> Block:
        """A complete block, drawn toward the model as far as its entries are not to be trusted."""
        weights = self.weigh(block, factors)[1] if self.robust else block.precision
        if weights is None:
            return block
        model = compose_tensor(factors)
        return Block(model + np.minimum(weights, 1) * (block.values - model))


def deviances(block: Block, means: Array) -> Array:
    """2 (x log(x / m) − x + m) for each entry, and zero in the gaps."""
    found = _count_terms(block.values, means)
    found += means if block.observed is None else means * block.observed
    return np.maximum(found, 0, out=found) * 2


def listed_deviances(listed: Nonzeros, mode: int, factors: list[Array]) -> Array:
    """The same, summed over each slice of a mode."""
    means = (factors[mode] * listed.observed_sums(mode, factors)).sum(axis=1)
    terms = listed.per_slice(mode, _count_terms(listed.values, listed.model_at(factors)))
    return 2 * np.maximum(terms + means, 0)


def _count_terms(counts: Array, means: Array) -> Array:
    terms = counts / np.maximum(means, LEAST_MEAN)
    np.log(np.maximum(terms, 1e-300, out=terms), out=terms)
    terms -= 1
    return np.multiply(terms, counts, out=terms)


def residual_scale(source: Source, factors: list[Array]) -> float:
    """The noise's standard deviation, from the median absolute residual.

    Entries that are exactly zero are left out: they were blanked, not measured, and a model that
    fits them perfectly would shrink the scale to nothing.
    """
    least = math.sqrt(source.squared_norm / source.n_observed) * 2.0**_LOWEST_OCTAVE
    counts = source.accumulate(partial(_histogram, least=least), factors).total
    below = np.append(0, np.cumsum(counts))
    position = np.interp(below[-1] / 2, below, np.arange(len(below)))
    return least * 2.0 ** float(position / _BINS_PER_OCTAVE) / MEDIAN_OF_NOISE[source.dtype.kind]


def _weighted_squares(block: Block, factors: list[Array]) -> Array:
    difference = block.values - compose_tensor(factors)
    squares = (difference * difference.conj()).real
    return squares if block.precision is None else squares * block.precision


def _histogram(block: Block, factors: list[Array], least: float) -> Sums:
    squares = _weighted_squares(block, factors)[block.values != 0]
    count = _OCTAVES * _BINS_PER_OCTAVE
    bins = np.log2(np.maximum(squares / least**2, 1)) * (_BINS_PER_OCTAVE / 2)
    return Sums(np.bincount(np.minimum(bins, count - 1).astype(int), minlength=count), {})
