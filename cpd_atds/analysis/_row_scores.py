"""The scores of all samples at once, for counts or a sparse tensor, from a sweep's equations."""

from typing import NamedTuple

import numpy as np

from ..cp.solve._constraints import FREE, NONNEGATIVE
from ..cp.solve._equations import as_batch
from ..cp.solve._losses import Loss, Misfit
from ..cp.solve._problem import Problem
from ..cp.solve._representation import on_tensor
from ..cp.solve._soundness import Judge
from ..numerics._typing import Array
from ..sources._base import Source
from ._residuals import slice_energies

# Each sample's problem is convex. Newton's steps for counts lose at most this much of a score.
_TOL, _MAX_ROUNDS, _LEAST_KEPT = 1e-9, 1000, 0.1


class RowScores(NamedTuple):
    scores: Array
    residuals: Array
    relative_errors: Array
    settled: Array


def row_scores(
    source: Source,
    units: list[Array],
    mode: int,
    nonnegative: bool,
    loss: Loss,
    shrinkage: Array | None,
) -> RowScores:
    """`units` has the loadings, and anything in place of the scores."""
    rank, constraint = units[mode - 1].shape[1], NONNEGATIVE if nonnegative else FREE
    problem = Problem(source, rank, (constraint,) * len(units), misfit=Misfit(loss))
    size, units = (source.squared_norm / source.shape[mode]) ** 0.5 / rank, list(units)
    dtype = np.result_type(source.dtype, units[mode - 1])
    units[mode] = np.full((source.shape[mode], rank), size * problem.misfit.counts, dtype)
    view, batch = on_tensor(problem, Judge(source)).view(units), as_batch([units])
    penalty = np.diag(np.zeros(rank) if shrinkage is None else shrinkage**2)
    for count in range(_MAX_ROUNDS):
        if problem.misfit.counts or not count:
            own = next(each for each in view.equations(batch) if each.mode == mode)
            own = own._replace(gram=own.gram + (penalty if own.shared else penalty[:, :, None]))
        before, batch[mode] = batch[mode], constraint.update(batch[mode], own)
        if problem.misfit.counts:
            batch[mode] = np.maximum(batch[mode], _LEAST_KEPT * before)
        settled = np.abs(batch[mode] - before)[0].max(axis=0) <= _TOL * max(
            size, np.abs(before).max()
        )
        if settled.all():
            break
    units[mode] = batch[mode][0].T
    error, energy, counts = slice_energies(source, units)[mode].T
    misfit = slice_energies(source, units, True)[mode][:, 0] if problem.misfit.counts else error
    scale, counts = source.decoding.scale, np.where(counts > 0, counts, np.nan)
    residuals = np.sqrt(misfit / counts) * scale ** (0.5 if problem.misfit.counts else 1)
    scores = np.where(np.isnan(counts)[:, None], np.nan, units[mode] * scale)
    return RowScores(scores, residuals, np.sqrt(error / np.where(energy > 0, energy, 1)), settled)
