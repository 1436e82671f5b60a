"""Fit several ranks, and gather the evidence for each."""

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from ..cp._cpd import warn_if_untrustworthy
from ..cp._model import CPModel
from ..cp._pipeline import decompose
from ..cp._request import DEFAULT_MAX_ITER, DEFAULT_TOL, check_request
from ..cp._stages import StageLog
from ..cp.solve._constraints import FIXED
from ..cp.solve._losses import SQUARED, Misfit, residual_scale
from ..numerics._checks import check_flag, check_rank
from ..numerics._modes import check_mode, mode_title
from ..sources._base import Source
from ..sources._open import open_tensor, survey
from ..support._progress import show_passes
from ..support._table import Table, column
from ._consistency import MAX_CORE_ENTRIES, consistency_on
from ._recommend import Evidence, count_parameters, recommend
from ._stability import agreement_of_halves, mode_to_split


@dataclass(frozen=True, eq=False)
class RankRow:
    """One rank's fit. `bic` is per observed entry, and lower is better.

    `split_half` is the lowest cosine between the columns of two halves, or None if it was not
    needed. `weighted_error` is what the choice rests on with `sigma` or a robust loss.
    """

    rank: int = column("rank", "d")
    relative_error: float = column("error", ".6g")
    explained_variance: float = column("explained", ".3%")
    core_consistency: float | None = column("core\nconsistency", ".4g")
    bic: float = column("BIC", ".4f")
    converged: bool = column("converged")
    degenerate: bool = column("degenerate")
    split_half: float | None = column("split\nhalves", ".3f", default=None)
    weighted_error: float | None = column("weighted\nerror", ".4g", default=None)
    model: CPModel = field(repr=False, kw_only=True)


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(Table[RankRow]):
    """What `select_rank` returns: the recommended `rank`, the `reason`, and `rows` for all.

    `weak` is true if little supports that rank, or if the signs conflict.
    """

    rank: int
    reason: str
    weak: bool = False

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
    constraints: Mapping[Any, str] | None = None,
    sigma: Any = None,
    loss: str = "squared",
    n_starts: int | None = None,
    mode: int | str = 0,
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
    mode : int or str
        The mode of the samples, which is split in halves.
    tensor, method, mask, nonnegative, constraints, sigma, loss, n_starts
    tol, max_iter, random_state, progress
        As for `cpd`. Only the recommended model raises `cpd`'s warnings; the table marks the rest.

    Returns
    -------
    RankSelection
        A table with ``.rank``, ``.reason``, ``.weak``, ``.model``, ``.rows`` and
        ``.to_csv(path)``.

    Notes
    -----
    If the lowest BIC lies at an elbow of the error, or a rank fits exactly, that is the answer.
    Otherwise it is the highest rank at which split halves agree [1]_, and either the core
    consistency [2]_ is at least 50 or the error has an elbow. Core consistency counts only from
    rank 3, so below that the halves suffice. A very sharp elbow overrules the halves, and so does
    an elbow with a core consistency of 90. A rank with neither an elbow nor that consistency yields
    to a lower one with all three signs.

    The halves are refined from the whole tensor's model, for three splits. That is a milder test
    than `split_half`, which searches afresh, so validate the chosen model with that.

    References
    ----------
    .. [1] Murphy, Stedmon, Graeber and Bro, "Fluorescence spectroscopy and multi-way techniques.
       PARAFAC", Analytical Methods 5, 6557, 2013.
    .. [2] Bro and Kiers, "A new efficient method for determining the number of components in
       PARAFAC models", Journal of Chemometrics 17, 274-286, 2003.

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
    if isinstance(constraints, Mapping) and FIXED.name in constraints.values():
        raise ValueError("the constraint 'fixed' needs a factor of known rank; use cpd with init")
    opened, progress = open_tensor(tensor, mask, sigma), check_flag(progress, "progress")
    samples = check_mode(mode, opened.mode_names)
    options = {
        "method": method,
        "nonnegative": nonnegative,
        "constraints": constraints,
        "loss": loss,
        "n_starts": n_starts,
        "tol": tol,
        "max_iter": max_iter,
        "random_state": random_state,
    }
    requests = [check_request(opened, rank, **options) for rank in tried]
    agreements: dict[int, float | None] = {}

    def halves_of(model: CPModel) -> Callable[[], float | None]:
        def measure() -> float | None:
            if (cut := mode_to_split(model, samples)) is not None and not model.degenerate:
                both = options | {"mask": mask, "sigma": sigma}
                agreements[model.rank] = agreement_of_halves(tensor, model, cut, both, progress)
            return agreements.get(model.rank)

        return cache(measure)

    source, evidence = None, list[Evidence]()
    for request in requests:
        log = StageLog(opened.store)
        with show_passes(opened.store, f"rank {request.rank}", progress):
            source = source or survey(opened)
            model = decompose(opened, source, request, log)
            evidence.append(_weigh(source, model, halves_of(model)))
    choice = recommend(evidence)
    model, reason = evidence[choice.place].model, choice.reason
    # The lower ranks decide nothing, but they are cheap, and complete the table.
    for each in evidence[: choice.place] if choice.by_signs else ():
        each.halves()
    cut = mode_to_split(model, samples)
    if agreements.get(model.rank) is not None and cut is not None and cut != samples:
        titles = (mode_title(each, opened.mode_names) for each in (cut, samples))
        reason += " The halves are of {}, as {} cannot be split at this rank.".format(*titles)
    weighted = sigma is not None or loss != SQUARED.name
    rows = tuple(_row(each, agreements.get(each.model.rank), weighted) for each in evidence)
    warn_if_untrustworthy(model)
    return RankSelection(rows, model.rank, reason, choice.weak)


def _weigh(source: Source, model: CPModel, halves: Callable[[], float | None]) -> Evidence:
    count, error, consistency = source.n_observed, model.relative_error, None
    weights = model.weights / source.decoding.scale
    factors = [model.factors[0] * weights, *model.factors[1:]]
    if error and source.weighted:
        error = math.sqrt(source.accumulate(Misfit().total, factors).total / source.weighted_norm)
    if error and model.loss != SQUARED.name:
        # The size of the typical residual, which outliers do not move.
        error = min(
            error, residual_scale(source, factors) / math.sqrt(source.weighted_norm / count)
        )
    if model.rank ** len(factors) <= MAX_CORE_ENTRIES:
        consistency = consistency_on(source, weights, model.factors, model.loss)
    bic = 2 * math.log(max(error, 1e-16)) + count_parameters(model) * math.log(count) / count
    return Evidence(model, error, bic, consistency, halves)


def _row(evidence: Evidence, agreement: float | None, weighted: bool) -> RankRow:
    model = evidence.model
    return RankRow(
        model.rank,
        model.relative_error,
        1 - model.relative_error**2,
        evidence.consistency,
        evidence.bic,
        model.converged,
        bool(model.degenerate),
        agreement,
        evidence.error if weighted else None,
        model=model,
    )
