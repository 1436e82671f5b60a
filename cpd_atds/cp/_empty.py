"""The slices that say nothing about their loadings, which are then set to zero."""

import numpy as np

from ..numerics._typing import Array
from ..sources._dataset import Dataset
from ._spec import SYMMETRIC
from ._stages import LEFT_OUT, StageLog
from .solve._constraints import FIXED, ORTHOGONAL, UNIMODAL
from .solve._problem import Problem


def empty_slices(problem: Problem, data: Dataset, log: StageLog) -> list[tuple[int, Array]]:
    """Modes with positions: where the mask or a sparse list leaves nothing, or the loss says so."""
    source, listed, found = problem.source, problem.source.listed, []

    def leave_out(mode: int, indices: Array, cause: str) -> None:
        where = data.name_slices(mode, indices)
        log.add(LEFT_OUT, f"{cause} in {where}, so the loadings there are zero")
        found.append((mode, indices))

    for mode, indices in enumerate(source.decoding.blank):
        if len(indices):
            _check_blank(problem, mode, indices, data.name_slices(mode, indices))
            leave_out(mode, indices, "the mask leaves nothing")
    own = [n for n in range(len(source.shape)) if n not in (*problem.tied, *problem.fixed)]
    if listed is not None and listed.missing:
        for mode in own:
            if len(indices := np.flatnonzero(listed.counts(mode) == 0)):
                leave_out(mode, indices, "nothing is listed")
    by_loss = problem.loss.empty_slices(source)
    return found + [(mode, by_loss[mode]) for mode in own]


def _check_blank(problem: Problem, mode: int, indices: Array, where: str) -> None:
    """Refuse where loadings of zero would clash with a constraint, and so distort the rest."""
    constraint, kept = (
        problem.constraints[mode],
        np.delete(np.arange(problem.source.shape[mode]), indices),
    )
    if mode in problem.tied:
        name = SYMMETRIC
    elif (
        (constraint is FIXED and problem.fixed[mode][indices].any())
        or (constraint is UNIMODAL and np.ptp(kept) >= len(kept))
        or (constraint is ORTHOGONAL and len(kept) < problem.rank)
    ):
        name = constraint.name
    else:
        return
    raise ValueError(
        f"mask leaves nothing observed in {where}, which the constraint {name!r} cannot pass "
        "over; remove each such slice, as preprocess does"
    )
