"""The Poisson deviance, for counts."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ...numerics._multilinear import compose_tensor
from ...numerics._typing import Array
from ...sources._base import Block, Source
from ...sources._dataset import Dataset
from ...sources._nonzeros import Nonzeros
from ...sources._signs import first_negative
from ..solve._loss import Loss
from ..solve._penalty import Penalty
from ..solve._soundness import Judge
from ..solve._views import View
from ..start._compress import Compression
from ..start._fill import means_of
from ..start._sparse import compress_counts
from ._count_view import CountView, block_deviance, deviances, listed_deviances

# Newton's steps overshoot toward zero, and only double a loading that is too small. So no move
# takes a loading below this share of itself, or this share of the largest in its column.
_LEAST_KEPT, _LEAST_LOADING = 0.1, 1e-12
# For the same reason, a loading of zero begins at this share of its column's mean.
_LIFT = 0.02


class Poisson(Loss):
    name, degree, quadratic = "poisson", 1, False
    is_deviance = nonnegative = damped = True

    def check_storage(self, data: Dataset) -> None:
        if data.dtype.kind == "c":
            raise ValueError(
                f"loss {self.name!r} cannot go with a complex tensor; leave one of the two out"
            )

    def check_values(self, data: Dataset) -> None:
        if place := first_negative(data.source):
            pairs = zip(data.labels, place, strict=True)
            labels = [str(at if axis is None else axis[at]) for axis, at in pairs]
            named = f" ({', '.join(labels)})" * any(axis is not None for axis in data.labels)
            raise ValueError(
                f"loss {self.name!r} needs values of at least 0, but the one at {tuple(place)}"
                f"{named} is negative; correct it, or mark it as missing"
            )

    def total(self, source: Source, factors: list[Array]) -> float:
        if source.listed is None:
            return float(source.accumulate(block_deviance, factors).total)
        return float(listed_deviances(source.listed, 0, factors).sum())

    def viewer(
        self, source: Source, rank: int, judge: Judge, penalty: Penalty
    ) -> Callable[[list[Array]], View]:
        view = cache(lambda: CountView(source, rank))
        return lambda _: view()

    def interior(self, factor: Array) -> Array:
        return np.where(factor > 0, factor, _LIFT * factor.mean(axis=2, keepdims=True))

    def bounded_move(self, moved: Array, factor: Array) -> Array:
        least = _LEAST_LOADING * factor.max(axis=2, keepdims=True)
        return np.maximum(np.maximum(moved, _LEAST_KEPT * factor), least)

    def own_compression(self, source: Source, side: int, rng: np.random.Generator) -> Compression:
        return compress_counts(source, side, rng)

    def empty_slices(self, source: Source) -> list[Array]:
        return [np.flatnonzero(means == 0) for means in means_of(source)[0]]

    def misfits(self, block: Block, factors: list[Array]) -> Array:
        return deviances(block, compose_tensor(factors))

    def listed_misfits(self, listed: Nonzeros, mode: int, factors: list[Array]) -> Array:
        return listed_deviances(listed, mode, factors)

    def slice_deviations(self, factors: list[Array], mode: int) -> Array:
        """The root of each slice's expected total."""
        sums = np.prod([f.sum(axis=0) for n, f in enumerate(factors) if n != mode], axis=0)
        totals = np.abs(factors[mode] @ sums)
        return np.sqrt(np.where(totals > 0, totals, 1))

    def baseline(self, source: Source) -> list[Array]:
        """One mean for all the counts."""
        first, *others = (np.ones((side, 1)) for side in source.shape)
        return [first * means_of(source)[1], *others]

    def for_prediction(self, source: Source, factors: list[Array]) -> list[Array]:
        """With a trace of the slice means: as much as one more count for each loading.

        Thin counts leave the model at zero in many places, where one unseen count would have an
        infinite deviance. That would outweigh all that a further component predicts.
        """
        means, overall = means_of(source)
        loadings = factors[0].shape[1] * sum(source.shape)
        share = loadings / (loadings + overall * source.n_observed * source.decoding.scale)
        first = np.hstack([(1 - share) * factors[0], share * np.maximum(means[0], share * overall)])
        rest = zip(factors[1:], means[1:], strict=True)
        return [first, *(np.hstack([f, np.maximum(mean / overall, share)]) for f, mean in rest)]

    def criterion(self, mean: float) -> float:
        """Counts that vary more than Poisson's get a variance of their own (quasi-likelihood)."""
        return min(mean, 1) + math.log(max(mean, 1))

    def perturbed(self, values: Array, fitted: Array, signs: Array) -> Array:
        """Counts stay at or above zero."""
        sizes = np.maximum(np.abs(values - fitted), np.sqrt(values))
        return np.asarray(values + signs * np.minimum(sizes, values))
