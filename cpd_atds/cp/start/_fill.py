"""What stands in the gaps before there is a fit."""

import numpy as np

from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums
from ...sources._survey import slice_sums

# Slice means say something only if the entries mostly share a sign: then the overall mean holds
# at least this share of the energy.
_SHARE_OF_MEAN = 0.1


def mean_model(source: Source) -> list[Array]:
    """A CP model to stand in the gaps: a rank-1 product of slice means, or the overall mean."""
    means, overall = means_of(source)
    if not _shares_sign(source, overall):
        return [np.full_like(means[0], overall), *map(np.ones_like, means[1:])]
    return _product(means, overall)


def signed_means(source: Source) -> list[Array] | None:
    """That product, or None if it says nothing."""
    means, overall = means_of(source)
    return _product(means, overall) if _shares_sign(source, overall) else None


def _shares_sign(source: Source, overall: float) -> bool:
    return abs(overall) ** 2 * source.n_observed >= _SHARE_OF_MEAN * source.squared_norm


def slice_means(source: Source) -> list[Array]:
    """That product in any case, for a tensor whose mean is not zero."""
    return _product(*means_of(source))


def _product(means: list[Array], overall: float) -> list[Array]:
    return [means[0], *(mean / overall for mean in means[1:])]


def means_of(source: Source) -> tuple[list[Array], float]:
    """Each mode's slice means as a column, and the overall mean."""
    modes = range(len(source.shape))
    if (listed := source.listed) is None:
        sums = source.accumulate(_slice_totals).per_mode
    else:
        ones = [np.ones((side, 1)) for side in source.shape]
        sums = {n: np.column_stack([listed.products(n, ones), listed.counts(n)]) for n in modes}
    means = [sums[mode][:, :1] / np.maximum(sums[mode][:, 1:].real, 1) for mode in modes]
    return means, sums[0][:, 0].sum() / source.n_observed


def _slice_totals(block: Block, _: list[Array]) -> Sums:
    observed = np.ones(block.values.shape, bool) if block.observed is None else block.observed
    totals, counts = slice_sums(block.values), slice_sums(observed)
    return Sums(0, {mode: np.column_stack([totals[mode], counts[mode]]) for mode in totals})
