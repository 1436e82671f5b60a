"""What stands in the gaps before there is a fit."""

import numpy as np

from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums
from ...sources._open import slice_sums

# Slice means say something only if the entries mostly share a sign: then the overall mean holds
# at least this share of the energy.
_SHARE_OF_MEAN = 0.1


def mean_model(source: Source) -> list[Array]:
    """A CP model to stand in the gaps: a rank-1 product of slice means, or the overall mean."""
    sums = source.accumulate(_slice_totals).per_mode
    means = [sums[mode][:, :1] / sums[mode][:, 1:2] for mode in range(len(source.shape))]
    overall = sums[0][:, 0].sum() / source.n_observed
    if abs(overall) ** 2 * source.n_observed < _SHARE_OF_MEAN * source.squared_norm:
        return [np.full_like(means[0], overall), *map(np.ones_like, means[1:])]
    return [means[0], *(mean / overall for mean in means[1:])]


def _slice_totals(block: Block, _: list[Array]) -> Sums:
    observed = np.ones(block.values.shape, bool) if block.observed is None else block.observed
    totals, counts = slice_sums(block.values), slice_sums(observed)
    return Sums(0, {mode: np.column_stack([totals[mode], counts[mode]]) for mode in totals})
