"""Estimate the noise from a model's residuals: an exponent, and a level for each slice.

For each exponent, one mode's variances after another are set to its slices' mean squared
standardized residuals. Two corrections keep a weight from running away. A slice counts only the
degrees of freedom that the fit has left it, as in restricted maximum likelihood. And the variances
of a mode are drawn together as far as chance explains their spread (empirical Bayes), so a mode
whose slices are alike gets no weights. The exponent is the one of the highest marginal likelihood,
and the background moves by a step in each estimate, if that raises the likelihood.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ...numerics._linalg import adjoint
from ...numerics._multilinear import compose_tensor, row_products
from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums
from ...sources._sigma import decoded_with, measured_part, survey_sigma
from ...sources._survey import slice_sums
from .._noise import Noise, deviations, half_power, is_even
from ._resolution import Resolution, resolution_of

_EXPONENTS = np.arange(5) / 2
# The background starts at this share of the mean signal, and moves by this ratio within these
# bounds. The lower one keeps the weights finite where the model is zero.
_BACKGROUND, _RATIO, _BACKGROUNDS = 0.05, 4.0, (0.05 / 16, 0.05 * 16)
# The modes' levels settle in about this many turns from nothing, and in one from an estimate.
_TURNS = 3
# No slice is taken for more than a hundred times quieter than the median one.
QUIETEST = 1e-4
# Residuals below this share of the data are where a solver stopped, and no noise.
_EXACT = 1e-7
# Under a robust loss a residual counts up to this many standard deviations, which leaves normal
# noise 99.5% of its variance.
OUTLYING = 3.0
# Up to this size the standardized squares are kept for all the modes, in 72 MB.
_HELD = 2**21
# The sums are taken in single precision, whose rounding can change −2 log L by this much for each
# entry. A smaller gain is no evidence of uneven noise.
_ROUNDING = 1e-5
# Values are capped at this many times the mean signal, so that their squares cannot overflow in
# single precision. Only a component that has grown without bound in the gaps is larger.
_LARGEST = 1e12


class Estimate(NamedTuple):
    """`deviance` is −2 log L for each entry, less a constant, and `gain` is by how much it is
    lower than for even noise. `typical` is the geometric mean of the standard deviations.
    """

    noise: Noise
    deviance: float
    gain: float
    typical: float


class _Growths(NamedTuple):
    """The laws that are tried: each exponent at the first background, then one at the other two."""

    exponents: Array
    backgrounds: Array

    @classmethod
    def around(cls, exponent: float, background: float) -> "_Growths":
        others = np.clip([background / _RATIO, background * _RATIO], *_BACKGROUNDS)
        same = np.full(len(_EXPONENTS), background)
        return cls(np.r_[_EXPONENTS, exponent, exponent], np.r_[same, others])


def even_noise(shape: Sequence[int], level: float, signal: float) -> Noise:
    return Noise(0.0, tuple(np.ones(side) for side in shape), level, signal, _BACKGROUND)


def weighted_by(
    source: Source, noise: Noise, factors: list[Array], typical: float | None
) -> Source:
    """The unweighted `source` with the weights of this noise around this model.

    The weight 1 goes to the `typical` deviation, which is measured if it is not given.
    """
    if is_even(noise):
        return source
    spread = deviations(noise, factors, source.decoding.scale, source.store.assumed)
    source = decoded_with(source, deviations=spread, typical_sigma=typical or noise.level)
    return source if typical else survey_sigma(source)


def unweighted(source: Source) -> Source:
    return decoded_with(source, deviations=None, typical_sigma=1.0) if source.weighted else source


class NoiseEstimator:
    """For one tensor, which is not zero. Each estimate begins where the last one ended.

    Slices of zeros were blanked and not measured, so they are left out, and keep the level 1.
    So do all the slices of a `pooled` mode. Zeros that were put in are left out too.
    """

    def __init__(self, source: Source, pooled: Sequence[int] = ()) -> None:
        self._pooled, source = pooled, measured_part(source)
        sizes = source.accumulate(_absolute_sums).per_mode
        self._live = [sizes[mode] > 0 for mode in range(len(source.shape))]
        counts = source.accumulate(_counts, self._live).per_mode
        self._counts = [counts[mode][live] for mode, live in enumerate(self._live)]
        self.count = int(self._counts[0].sum())
        self._source, self._signal = source, float(sizes[0].sum()) / self.count
        self._resolution = resolution_of(source)
        # A complex entry is two real ones.
        self.parts = 2 if source.dtype.kind == "c" else 1
        self._forget()

    def afresh(self) -> "NoiseEstimator":
        other = copy(self)
        other._forget()
        return other

    def _forget(self) -> None:
        self._growths = _Growths.around(0.0, _BACKGROUND)
        self._precisions = [
            np.outer(live, self._growths.exponents >= 0) * 1.0 for live in self._live
        ]
        self._chosen: int | None = None

    def estimate(
        self, factors: list[Array], fitted: Source | None = None, robust_scale: float = math.inf
    ) -> Estimate:
        """`robust_scale` is that of a robust loss, under the weights of the source `fitted`."""
        source, precisions, count = self._source, self._precisions, self.count
        sums_of = self._summer(measured_part(fitted or source), factors, OUTLYING * robust_scale)
        totals = sums_of(None)
        total, with_resolution, logarithms = totals[0], totals[1], totals[2:]
        unit, signal = source.decoding.scale, self._signal * source.decoding.scale
        plain = max(with_resolution, _EXACT**2 * source.squared_norm) / count
        level = math.sqrt(total / count) * unit
        even = Estimate(even_noise(source.shape, level, signal), math.log(plain), 0.0, level)
        if total < _EXACT**2 * source.squared_norm:
            return even

        freedom, costs = self._freedom(factors), np.zeros((len(factors), len(logarithms)))
        for mode in [*range(len(factors))] * (_TURNS if self._chosen is None else 1):
            live = self._live[mode]
            sums = sums_of(mode)[live] * self._signal**2
            variances, costs[mode] = _moderated(sums, freedom[mode], self.parts)
            if mode in self._pooled:
                variances[:], costs[mode] = sums.sum(axis=0) / freedom[mode].sum(), 0
            precisions[mode][live] = 1 / variances
        volumes = logarithms - sum(
            counts @ np.log(each[live])
            for counts, each, live in zip(self._counts, precisions, self._live, strict=True)
        )
        deviances = np.log((sums / variances).sum(axis=0) / count) + volumes / count
        charged = self.parts * count * deviances + costs.sum(axis=0)
        best = int(charged.argmin())
        exponent, background = (float(each[best]) for each in self._growths)
        self._chosen, self._growths = round(2 * exponent), _Growths.around(exponent, background)
        for each in precisions:
            each[:, [self._chosen, -2, -1]] = each[:, [best]]
        # The BIC's charge for what even noise does without: the exponent, and each mode's spread.
        charge = (1 + len(factors)) * math.log(count) + _ROUNDING * count
        if self.parts * count * even.deviance - charged[best] < charge:
            return even
        scales, level = [], unit
        for each, live in zip(precisions, self._live, strict=True):
            spread = each[live, best] ** -0.5
            scales.append(np.ones(len(live)))
            scales[-1][live] = spread / (median := float(np.median(spread)))
            level *= median
        noise = Noise(exponent, tuple(scales), level, signal, background)
        typical = unit * math.exp(volumes[best] / count / 2)
        return Estimate(noise, float(deviances[best]), even.deviance - deviances[best], typical)

    def _summer(
        self, source: Source, factors: list[Array], cap: float
    ) -> Callable[[int | None], Array]:
        """For a mode, each slice's sum of squared residuals, standardized in all but that mode.

        For None: the sum of the squares without and with the variance of the data's resolution,
        and then each law's sum of log variances.
        """
        rank = factors[0].shape[1]
        standardize = partial(
            _squares,
            signal=self._signal,
            growths=self._growths,
            cap=cap,
            resolution=self._resolution,
        )
        if source.size <= _HELD and (block := source.in_memory) is not None:
            source.store.count_pass()
            squares, totals = standardize(block, factors, self._live)
            return lambda mode: totals if mode is None else _along(squares, self._precisions, mode)

        def in_a_pass(mode: int | None) -> Array:
            matrices = [np.hstack(pair) for pair in zip(factors, self._precisions, strict=True)]
            kernel = partial(_block_sums, standardize=standardize, rank=rank, mode=mode or 0)
            sums = source.accumulate(kernel, matrices)
            return np.asarray(sums.total if mode is None else sums.per_mode[mode])

        return in_a_pass

    def _freedom(self, factors: list[Array]) -> list[Array]:
        """Each slice's entries, less its leverage in the regressions that give each factor."""
        rows = [
            (factor * np.sqrt(each[:, [self._chosen or 0]]))[live]
            for factor, each, live in zip(factors, self._precisions, self._live, strict=True)
        ]
        rows = [each / np.maximum(np.linalg.norm(each, axis=0), 1e-150) for each in rows]
        grams, modes = [adjoint(each) @ each for each in rows], range(len(rows))
        rank = len(grams[0])
        left = [np.maximum(counts - rank, 0.0) for counts in self._counts]
        for fitted in modes:
            others = [mode for mode in modes if mode != fitted]
            inverse = np.linalg.inv(math.prod(grams[m] for m in others) + 1e-9 * np.eye(rank))
            for mode in others:
                form = inverse * np.prod([grams[m] for m in others if m != mode], axis=0).T
                shares = np.vecdot(rows[mode], rows[mode] @ form).real
                left[mode] *= np.maximum(1 - len(rows[fitted]) * shares / self._counts[mode], 0)
        return [np.maximum(each, 0.5) for each in left]


def _moderated(sums: Array, freedom: Array, parts: int) -> tuple[Array, Array]:
    """The variances of a mode's slices under an inverse gamma prior that is fitted to them, with a
    column for each exponent, and what so many variances add to −2 log L (Smyth 2004).
    """
    raw, count = sums / freedom[:, None], parts * freedom[:, None]
    # Without the largest, a mode with most of its slices fitted exactly would have no floor.
    ordered = np.sort(raw, axis=0)
    floor = np.maximum(ordered[len(raw) // 2], QUIETEST / len(raw) * ordered[-1])
    raw = np.maximum(raw, QUIETEST * floor)
    # These series are the mean and variance of the logarithm of χ² over its degrees of freedom.
    logarithms, chance = np.log(raw) + 1 / count, 2 / count + 2 / count**2
    trust = 1 / (1 + chance[:, 0])
    trust /= trust.sum()
    centre = trust @ logarithms
    excess = trust @ (logarithms - centre) ** 2 - (trust * (1 - trust)) @ chance
    spread = np.maximum(excess, 1e-30)
    prior = (1 + np.sqrt(1 + 2 * spread)) / spread
    own = count / (count + prior)
    variances = own * raw + (1 - own) * np.exp(centre - 1 / prior)
    return variances, (own - np.log1p(-own)).sum(axis=0)


def _absolute_sums(block: Block, _: list[Array]) -> Sums:
    return Sums(0, slice_sums(np.abs(block.values)))


def _counted(block: Block, live: list[Array]) -> Array:
    counted = np.asarray(reduce(np.logical_and.outer, live))
    return counted if block.observed is None else counted & block.observed


def _counts(block: Block, live: list[Array]) -> Sums:
    return Sums(0, slice_sums(_counted(block, live)))


def _squares(
    block: Block,
    factors: list[Array],
    live: list[Array],
    signal: float,
    growths: _Growths,
    cap: float,
    resolution: Resolution,
) -> tuple[Array, Array]:
    """The squared residuals over each law's variances, stacked, and the plain sums.

    The stack is in units of the signal, and in single precision, which is ample for a variance.
    """
    model, counted = compose_tensor(factors), _counted(block, live)
    # New arrays of this size cost more than the arithmetic, so most of it is done in place.
    squares = np.empty((len(growths.exponents) + 2, *model.shape), np.float32)
    squares, (sizes, shifted) = squares[:-2], squares[-2:]
    _sizes(model, signal, sizes)
    model -= block.values
    _sizes(model, signal, squares[0])
    squares[0] *= squares[0]
    uncounted = np.flatnonzero(~counted)
    np.put(squares[0], uncounted, 0)

    def log_sum(entries: Array) -> float:
        np.put(np.log(entries, out=entries), uncounted, 0)
        return _total(entries)

    if cap < math.inf:
        weights = 1.0 if block.weights is None else np.where(counted, block.weights, 1)
        np.minimum(squares[0], (cap / signal) ** 2 / weights, out=squares[0], casting="same_kind")
    totals = [signal**2 * _total(squares[0])]
    if resolution.variance:
        coarse = counted & (np.abs(block.values) == resolution.lowest)
        squares[0] += coarse * np.float32(resolution.variance / signal**2)
    roots = np.sqrt(np.add(sizes, float(growths.backgrounds[0]), out=shifted), out=shifted)
    for law in range(1, len(_EXPONENTS)):
        np.divide(squares[law - 1], roots, out=squares[law])
    totals += [signal**2 * _total(squares[0]), *(2 * _EXPONENTS * log_sum(roots))]
    for law in (-2, -1):
        exponent = float(growths.exponents[law])
        np.add(sizes, float(growths.backgrounds[law]), out=shifted)
        np.divide(squares[0], half_power(shifted, exponent) if exponent else 1, out=squares[law])
        totals.append(exponent and exponent * log_sum(shifted))
    return squares, np.array(totals)


def _sizes(values: Array, signal: float, out: Array) -> None:
    """Their absolute values in units of the signal, up to `_LARGEST`."""
    with np.errstate(over="ignore"):
        np.abs(values, out=out, casting="same_kind")
        out *= 1 / signal
    np.minimum(out, _LARGEST, out=out)


def _total(entries: Array) -> float:
    return float(entries.sum())


def _along(squares: Array, precisions: list[Array], mode: int) -> Array:
    one, count = np.ones((len(squares), 1), np.float32), len(squares)
    others = [each.T.copy() for each in precisions[:mode] + precisions[mode + 1 :]]
    tops = [each.max(axis=1, keepdims=True, initial=1e-300) for each in others]
    shares = [(each / top).astype(np.float32) for each, top in zip(others, tops, strict=True)]
    before, after = (row_products(side or [one]) for side in (shares[:mode], shares[mode:]))
    stack = squares.reshape(count, before.shape[1], -1)
    # The longer side is summed first, in one pass over the squares.
    if before.shape[1] >= after.shape[1]:
        sums = (before[:, None] @ stack).reshape(count, -1, after.shape[1]) @ after[:, :, None]
    else:
        stack = stack.reshape(count, -1, after.shape[1]) @ after[:, :, None]
        sums = before[:, None] @ stack.reshape(count, before.shape[1], -1)
    return np.asarray(sums.reshape(count, -1) * math.prod(tops)).T


def _block_sums(
    block: Block,
    matrices: list[Array],
    standardize: Callable[..., tuple[Array, Array]],
    rank: int,
    mode: int,
) -> Sums:
    precisions = [matrix[:, rank:].real for matrix in matrices]
    factors, live = [matrix[:, :rank] for matrix in matrices], [p[:, 0] > 0 for p in precisions]
    squares, totals = standardize(block, factors, live)
    return Sums(totals, {mode: _along(squares, precisions, mode)})
