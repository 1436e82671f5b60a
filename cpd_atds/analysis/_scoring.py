"""Score many samples: together from a sweep's equations, or by one regression after another."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._listed import Listed
from ..cp._noise import Noise, growth, is_even
from ..cp.solve._losses import POISSON, Loss
from ..numerics._multilinear import khatri_rao
from ..numerics._typing import Array
from ..sources._base import BLOCK_ENTRIES
from ..sources._foreign import entries_of
from ..sources._open import open_tensor, survey
from ..sources._signs import check_counts
from ..sources._sparse import stays_sparse
from ._entries import Entries, check_dense
from ._row_scores import RowScores, row_scores
from ._scores import Regression


class Rules(NamedTuple):
    """How the model was fitted, as far as that bears on one sample."""

    nonnegative: bool
    loss: Loss
    scale: float
    shrinkage: Array | None
    noise: Noise | None


def score_samples(
    entries: Entries, units: list[Array], trust: list[Array], mode: int, rules: Rules
) -> RowScores:
    """`trust` has a factor of 1 / sigma for each slice, and zero where the model says nothing."""
    nonnegative, loss, scale, shrinkage, noise = rules
    values, plain = entries.tensor.values, loss.shape is None and noise is None
    alone = entries.mask is None and entries.sigma is None
    if loss is POISSON or (plain and alone and isinstance(values, Listed) and stays_sparse(values)):
        if entries.sigma is not None:
            raise ValueError("a Poisson model has its own noise, so leave out sigma")
        source = survey(opened := open_tensor(entries.tensor, entries.mask), allow_empty=True)
        if loss is POISSON:
            check_counts(source, opened)
        return row_scores(source, units, mode, nonnegative, loss, shrinkage)
    check_dense(entries, "project with this model")
    others = [n for n in range(len(units)) if n != mode]
    design = khatri_rao([units[n] for n in others])
    roots = reduce(np.multiply.outer, (trust[n] for n in others)).ravel()
    uneven = None if noise is None or is_even(noise) else noise
    regression = Regression(design, nonnegative, loss, scale, shrinkage, uneven)
    return _score(entries, mode, regression, roots / ((noise and noise.level) or 1))


def _score(entries: Entries, mode: int, regression: Regression, shared: Array) -> RowScores:
    """Each sample's scores, root mean square residual and relative error."""
    from scipy.linalg import norm  # Unlike NumPy's, it does not overflow.

    design, noise, count = regression.design, regression.noise, entries.shape[mode]
    dtype = np.result_type(design, complex if entries.tensor.values.dtype.kind == "c" else float)
    scores = np.full((count, design.shape[1]), np.nan, dtype)
    residuals, errors = np.full((2, count), np.nan)
    settled = np.ones(count, bool)
    for index, (values, roots) in enumerate(_samples(entries, mode, shared)):
        found, settled[index] = regression.solve(values, roots) if roots.any() else (None, True)
        if found is not None:
            fitted = design @ found
            misfits = (values - fitted) * (roots > 0)
            scores[index], errors[index] = found, norm(misfits) / (norm(values) or 1)
            if noise is not None:
                misfits *= roots * noise.level / growth(noise, fitted, noise.signal)
            residuals[index] = norm(misfits) / math.sqrt(np.count_nonzero(roots))
    return RowScores(scores, residuals, errors, settled)


def _samples(entries: Entries, mode: int, shared: Array) -> Iterator[tuple[Array, Array]]:
    """Each sample's entries and `shared` / sigma, flattened, and zero in the gaps."""

    def flat(block: Array) -> Array:
        return np.moveaxis(block, mode, 0).reshape(-1, len(shared))

    step, region = max(1, BLOCK_ENTRIES // len(shared)), [slice(0, n) for n in entries.shape]
    for first in range(0, entries.shape[mode], step):
        region[mode] = slice(first, min(first + step, entries.shape[mode]))
        values = flat(entries.read(tuple(region)))
        observed = (shared > 0) & ~np.isnan(values)
        values, roots = np.where(observed, values, 0), observed * shared
        if np.isinf(values).any():
            raise ValueError("new contains infinity; replace it with NaN to treat it as missing")
        if entries.sigma is not None:
            sigma = flat(entries_of(entries.sigma[tuple(region)], "sigma"))
            roots = np.where(observed, 1 / sigma, 0)
        if np.isnan(roots).any():
            raise ValueError(
                "sigma is NaN at observed entries; give each a standard deviation, or leave them "
                "out with mask"
            )
        yield from zip(values, roots, strict=True)
