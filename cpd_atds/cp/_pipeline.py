"""The stages joined: check, compress, start, refine, polish. It warns of nothing; callers do."""

import math
from dataclasses import dataclass

import numpy as np

from ..diagonalization._methods import Method
from ..numerics._linalg import adjoint, squared_norm
from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ..sources._base import Block, Source, Sums
from ..sources._open import OpenTensor, slice_sums
from ._model import CPModel, standard_form
from ._stages import StageLog
from .fit._nonnegative import nonnegative_start
from .fit._objective import CANCELLATION, residual
from .fit._refine import Fit
from .fit._search import Search
from .fit._soundness import diverging_components
from .start._compress import compress
from .start._start import Starter

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Options:
    """The checked options of `cpd`."""

    method: Method
    rng: np.random.Generator
    refine: bool
    nonnegative: bool
    tol: float
    max_iter: int


def decompose(opened: OpenTensor, rank: int, options: Options, log: StageLog) -> CPModel:
    """Fit a surveyed tensor."""
    source = opened.source
    gaps = "complete" if source.complete else f"{1 - source.n_observed / source.size:.1%} missing"
    log.add("check", f"{' x '.join(map(str, source.shape))}, {source.dtype}, {gaps}")
    with single_thread():
        if source.squared_norm == 0:
            zeros = [np.zeros((side, rank), source.dtype) for side in source.shape]
            fit, origin = Fit(zeros, 0.0, "converged"), "none"
            log.add("zero tensor", "all weights are zero", 0.0)
        else:
            fill = None if source.complete else _mean_model(source)
            compression = compress(source, rank, options.rng, fill)
            starter = Starter(compression, rank, options.method, options.rng)
            filled = "" if fill is None else ", gaps filled from the slice means"
            log.add("compress", compression.choice + filled, starter.relative_error(0.0))
            if options.refine:
                search = Search(source, starter, options.nonnegative, options.tol, options.max_iter)
                best = search.run(log)
                fit, origin = best.fit, best.origin
            else:
                fit, origin = _best_start(source, starter, options, log)
        weights, factors = standard_form(fit.factors, rank)
        grams = np.array([adjoint(f) @ f for f in (factors[0] * weights, *factors[1:])])
        degenerate = diverging_components(grams, source.expected_norm, fit.status == "diverging")
    error = source.relative_error(fit.squared_error)
    if error < _ROUNDING:
        degenerate = []  # An exact fit with finite weights is a best fit, however large they are.
    return CPModel(
        weights * source.decoding.scale,
        factors,
        relative_error=error,
        converged=fit.status == "converged" and not degenerate,
        n_iter=fit.n_iter,
        method=origin,
        degenerate=tuple(degenerate),
        stages=tuple(log.stages),
        labels=opened.labels,
        mode_names=opened.mode_names,
    )


def _best_start(
    source: Source, starter: Starter, options: Options, log: StageLog
) -> tuple[Fit, str]:
    best, choice = starter.best()
    log.adopt(best.stages)
    factors = starter.compression.expand(best.factors)
    if options.nonnegative:
        factors = nonnegative_start(factors, math.sqrt(source.squared_norm))
        choice += ", made non-negative"
    error = best.squared_error + starter.compression.discarded
    if options.nonnegative or not source.complete or error < CANCELLATION * source.squared_norm:
        error = source.accumulate(_squared_error, factors).total
    log.add("choose", choice, source.relative_error(error))
    return Fit(factors, error, "start"), best.origin


def _mean_model(source: Source) -> list[Array]:
    """A CP model to stand in the gaps: a rank-1 product of slice means, or the overall mean."""
    sums = source.accumulate(_slice_totals).per_mode
    means = [sums[mode][:, :1] / sums[mode][:, 1:2] for mode in range(len(source.shape))]
    overall = sums[0][:, 0].sum() / source.n_observed
    # Slice means say something only if the entries mostly share a sign.
    if abs(overall) ** 2 * source.n_observed < 0.1 * source.squared_norm:
        return [np.full_like(means[0], overall), *map(np.ones_like, means[1:])]
    return [means[0], *(mean / overall for mean in means[1:])]


def _slice_totals(block: Block, _: list[Array]) -> Sums:
    assert block.observed is not None
    totals, counts = slice_sums(block.values), slice_sums(block.observed)
    return Sums(0, {mode: np.column_stack([totals[mode], counts[mode]]) for mode in totals})


def _squared_error(block: Block, factors: list[Array]) -> Sums:
    return Sums(squared_norm(residual(block, factors)), {})
