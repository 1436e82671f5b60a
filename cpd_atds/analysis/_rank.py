"""Choosing the rank.

Where the data is a CP model plus white noise, the error drops sharply up to the true rank and then
only by what fitting noise gives, and the Bayesian information criterion finds that point even for
collinear factors. Measured data usually has small real structure that lowers the criterion at
every rank. There the choice is the last rank that is sound, meaning consistent and not degenerate,
or that ends a sharp fall of the error.
"""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ..cp._cpd import warn_if_untrustworthy
from ..cp._model import CPModel
from ..cp._pipeline import decompose
from ..cp._request import DEFAULT_MAX_ITER, DEFAULT_TOL, check_request
from ..cp._stages import StageLog
from ..numerics._checks import check_flag, check_rank
from ..sources._base import Source
from ..sources._open import open_tensor, survey
from ..support._progress import show_passes
from ..support._table import Table, column
from ._consistency import MAX_CORE_ENTRIES, consistency_on

_EXACT = 1e-10
_CONSISTENT = 70.0
# How many times faster the squared error must fall into a rank than out of it.
_ELBOW, _SHARP_ELBOW = 4.0, 10.0


@dataclass(frozen=True, eq=False)
class RankRow:
    """One rank's fit. `bic` is per observed entry, and lower is better."""

    rank: int = column("rank", "d")
    relative_error: float = column("error", ".6g")
    explained_variance: float = column("explained", ".3%")
    core_consistency: float | None = column("core\nconsistency", ".4g")
    bic: float = column("BIC", ".4f")
    converged: bool = column("converged")
    degenerate: bool = column("degenerate")
    model: CPModel = field(repr=False, kw_only=True)


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(Table[RankRow]):
    """What `select_rank` returns: the recommended `rank`, the `reason`, and `rows` for all."""

    rank: int
    reason: str

    @property
    def model(self) -> CPModel:
        """The fit at the recommended rank."""
        return next(row.model for row in self.rows if row.rank == self.rank)

    def _caption(self) -> str:
        return textwrap.fill(f"Recommended rank: {self.rank}. {self.reason}", 80)


def select_rank(
    tensor: Any,
    ranks: Iterable[int] = range(1, 9),
    *,
    method: str = "atds",
    mask: Any = None,
    nonnegative: bool = False,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    random_state: Any = 0,
    progress: bool = False,
) -> RankSelection:
    """Fit several ranks and recommend one, with the reason.

    Parameters
    ----------
    ranks : iterable of int
        Include at least one above the rank that you expect.
    tensor, method, mask, nonnegative, tol, max_iter, random_state, progress
        As for `cpd`. Only the recommended model raises `cpd`'s warnings; the table marks the rest.

    Returns
    -------
    RankSelection
        A table with ``.rank``, ``.reason``, ``.model``, ``.rows`` and ``.to_csv(path)``.

    Examples
    --------
    >>> from cpd_atds.experiments import cp_problem
    >>> select_rank(cp_problem((12, 12, 12), 3, snr=20).tensor, range(1, 6)).rank
    3
    """
    if not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list the ranks to try, such as range(1, 8), but is {ranks!r}")
    tried = sorted({check_rank(rank, "each of ranks") for rank in ranks})
    if not tried:
        raise ValueError("ranks is empty; list the ranks to try, such as range(1, 8)")
    opened = open_tensor(tensor, mask)
    source, rows = None, list[RankRow]()
    for rank in tried:
        request = check_request(
            opened,
            rank,
            method=method,
            nonnegative=nonnegative,
            tol=tol,
            max_iter=max_iter,
            random_state=random_state,
        )
        log = StageLog(opened.store)
        with show_passes(opened.store, f"rank {rank}", check_flag(progress, "progress")):
            source = source or survey(opened)
            rows.append(_judge(source, decompose(opened, source, request, log)))
    selection = RankSelection(tuple(rows), *_recommend(rows))
    warn_if_untrustworthy(selection.model)
    return selection


def _judge(source: Source, model: CPModel) -> RankRow:
    count, order = source.n_observed, len(source.shape)
    parameters = model.rank * (sum(source.shape) - order + 1)
    consistency = None
    if model.rank**order <= MAX_CORE_ENTRIES:
        consistency = consistency_on(source, model.weights / source.decoding.scale, model.factors)
    return RankRow(
        model.rank,
        model.relative_error,
        1 - model.relative_error**2,
        consistency,
        2 * math.log(max(model.relative_error, 1e-16)) + parameters * math.log(count) / count,
        model.converged,
        bool(model.degenerate),
        model=model,
    )


def _recommend(rows: list[RankRow]) -> tuple[int, str]:
    if len(rows) == 1:
        return rows[0].rank, "It is the only rank tried."
    exact = next((row for row in rows if row.relative_error < _EXACT), None)
    best = min((row for row in rows if row.relative_error >= _EXACT), key=_bic, default=None)
    if best is not None and _is_elbow(rows, rows.index(best), _ELBOW):
        return best.rank, "Further components lower the error no more than fitting noise would."
    if exact is not None and not exact.degenerate and _has_spare_entries(exact.model):
        return exact.rank, "It is the lowest rank tried that fits the tensor exactly."

    last = rows.index(best or rows[0])
    sound = [index for index in range(last + 1) if _flaw(rows[index]) is None]
    elbows = [index for index in range(last + 1) if _is_elbow(rows, index, _SHARP_ELBOW)]
    if elbows and elbows[-1] > max(sound, default=-1):
        row = rows[elbows[-1]]
        return row.rank, (
            f"The error falls sharply up to it and slowly after. But {_flaw(row)}, as happens "
            "with nearly parallel factors, so check the model on parts of the data."
        )
    if not sound:
        return rows[0].rank, f"It is the lowest tried, but {_flaw(rows[0])}: try lower ranks."
    chosen = sound[-1]
    if chosen == len(rows) - 1:
        reason = "It is the highest rank tried and is still sound: try higher ranks too."
    elif chosen == last:
        reason = "It is sound, and further components do not pay for their parameters (BIC)."
    else:
        above = rows[chosen + 1]
        reason = f"It is the highest sound rank: at rank {above.rank}, {_flaw(above)}."
    return rows[chosen].rank, reason


def _bic(row: RankRow) -> float:
    return row.bic


def _is_elbow(rows: list[RankRow], index: int, ratio: float) -> bool:
    """Whether the error falls much faster, per component, into this row than out of it."""

    def fall(before: RankRow, after: RankRow) -> float:
        return (before.relative_error**2 - after.relative_error**2) / (after.rank - before.rank)

    if not 0 < index < len(rows) - 1 or rows[index].degenerate:
        return False
    if rows[index + 1].relative_error < _EXACT:
        return False
    return fall(rows[index - 1], rows[index]) > ratio * fall(rows[index], rows[index + 1])


def _has_spare_entries(model: CPModel) -> bool:
    """An exact fit means nothing once the model has as many parameters as the tensor entries."""
    parameters = model.rank * (sum(model.shape) - len(model.shape) + 1)
    return model.rank == 1 or parameters < math.prod(model.shape)


def _flaw(row: RankRow) -> str | None:
    if row.degenerate:
        return "components diverge"
    if row.core_consistency is not None and row.core_consistency < _CONSISTENT:
        return f"core consistency is only {row.core_consistency:.3g}"
    return None
