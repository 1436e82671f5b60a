"""Fit several ranks, and gather the evidence for each."""

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from ..cp._cpd import warn_if_untrustworthy
from ..cp._fit import fit
from ..cp._model import CPModel
from ..cp._plan import Plan
from ..cp._request import Request, make_request
from ..cp.solve._constraints import FIXED
from ..interpret._pairs import Pair
from ..numerics._checks import check_rank
from ..numerics._modes import check_mode, mode_title
from ..support._table import Table, column
from ._cross_validate import FOLDS, folds_of
from ._evidence import Measures, held_out_error, weigh
from ._recommend import recommend
from ._stability import agreement_of_halves, mode_to_split

# Further folds are held out until so many entries have judged each rank.
_JUDGES = 1000


@dataclass(frozen=True, eq=False)
class RankRow:
    """One rank's fit. `criterion` and `bic` are per observed entry, and lower is better.

    `split_half` is the lowest cosine between the columns of two halves, or None if it was not
    needed. `weighted_error` is the error as `sigma` or a robust loss sees it. `held_out_error` is a
    quick form of `cross_validate`, from one start for each fold. For counts, both are the root of
    the deviance over that of one mean for all.
    """

    rank: int = column("rank", "d")
    relative_error: float = column("error", ".4g")
    explained_variance: float = column("explained", ".2%")
    core_consistency: float | None = column("core\nconsistency", ".3g")
    bic: float = column("")
    converged: bool = column("converged")
    degenerate: bool = column("degenerate")
    split_half: float | None = column("split\nhalves", ".3f", default=None)
    weighted_error: float | None = column("weighted\nerror", ".4g", default=None)
    held_out_error: float | None = column("held-out\nerror", ".4g", default=None)
    criterion: float | None = column("criterion", ".4f", default=None)
    model: CPModel = field(repr=False, kw_only=True)


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(Table[RankRow]):
    """What `select_rank` returns: the recommended `rank`, the `reason`, and `rows` for all.

    `weak` is true if little supports that rank, or if the signs conflict. `allowed` then has the
    lowest and the highest rank that the evidence allows, and otherwise the recommended one twice.
    """

    rank: int
    reason: str
    weak: bool = False
    _allowed: tuple[int, int] | None = None

    @property
    def allowed(self) -> tuple[int, int]:
        """The lowest and the highest rank that the evidence allows."""
        return self._allowed or (self.rank, self.rank)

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
    ridge: float | str = 0.0,
    n_starts: int | None = None,
    mode: int | str = 0,
    tol: float = Plan.tol,
    max_iter: int = Plan.max_iter,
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
    tensor, method, mask, nonnegative, constraints, sigma, loss, ridge, n_starts
    tol, max_iter, random_state, progress
        As for `cpd`. Only the recommended model raises `cpd`'s warnings; the table marks the rest.

    Returns
    -------
    RankSelection
        A table with ``.rank``, ``.reason``, ``.weak``, ``.allowed``, ``.model``, ``.rows`` and
        ``.to_csv(path)``.

    Notes
    -----
    The criterion is −2 log L for each entry, under the noise that the residuals show, plus 1.5
    times what a component can gain by fitting noise. In even noise the answer is the rank where it
    is lowest, if the error has an elbow there; so is a rank that fits exactly. Otherwise it is the
    highest sound rank, up to that one, with two of four signs: the lowest criterion, an elbow, a
    core consistency [2]_ of 90, and split halves that agree [1]_. Failing that, one sign is enough,
    and failing that the held-out error decides. The evidence is weak, and the reason gives the
    range that it allows, unless the halves are one of two signs and the consistency is at least 50.
    It is also weak if a further component only fits uneven noise that was not learned.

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
    highest = make_request(
        tensor,
        tried[-1],
        method=method,
        mask=mask,
        nonnegative=nonnegative,
        constraints=constraints,
        sigma=sigma,
        loss=loss,
        ridge=ridge,
        n_starts=n_starts,
        tol=tol,
        max_iter=max_iter,
        random_state=random_state,
        progress=progress,
    )
    selection = compare_ranks(highest, tried, check_mode(mode, highest.data.mode_names))
    warn_if_untrustworthy(selection.model)
    return selection


def compare_ranks(request: Request, ranks: Iterable[int], samples: int) -> RankSelection:
    """Fit the request at each of these rising ranks."""
    # Every rank above the right one has a component that is buried in noise.
    request, data = request.planned(seeks_buried=False), request.data
    agreements: dict[int, float | None] = {}

    def halves_of(model: CPModel) -> Callable[[], float | None]:
        def measure() -> float | None:
            if (cut := mode_to_split(model, samples)) is not None and not model.degenerate:
                agreements[model.rank] = agreement_of_halves(
                    request.at_rank(model.rank), model, cut
                )
            return agreements.get(model.rank)

        return cache(measure)

    models = [fit(*request.at_rank(rank)) for rank in ranks]
    parts, measures = folds_of(request, FOLDS, _JUDGES), list[Measures]()
    for model in models:
        held_out = held_out_error(request.at_rank(model.rank), parts, not model.degenerate)
        measures.append(weigh(Pair.of(data, model), model, held_out, halves_of(model)))
    choice = recommend([each.evidence for each in measures])
    model, reason = models[choice.place], choice.reason
    # The lower ranks and the next one may decide nothing, but they complete the table.
    for each in measures[: choice.place + 2] if agreements else ():
        each.evidence.halves()
    cut = mode_to_split(model, samples)
    if agreements.get(model.rank) is not None and cut is not None and cut != samples:
        titles = (mode_title(each, data.mode_names) for each in (cut, samples))
        reason += " The halves are of {}, as {} cannot be split at this rank.".format(*titles)
    if not ((chosen := measures[choice.place].evidence).learned or chosen.even):
        reason += ' The residuals are uneven, which can mislead the fits: try sigma="auto".'
    weighted = request.spec.weighting != "even" or not request.spec.loss.quadratic
    rows = tuple(
        _row(each, measured, agreements.get(each.rank), weighted)
        for each, measured in zip(models, measures, strict=True)
    )
    return RankSelection(rows, model.rank, reason, choice.weak, choice.allowed)


def _row(model: CPModel, measures: Measures, agreement: float | None, weighted: bool) -> RankRow:
    held_out, criterion = measures.evidence.held_out, measures.evidence.criterion
    return RankRow(
        model.rank,
        model.relative_error,
        1 - model.relative_error**2,
        measures.consistency,
        measures.bic,
        model.converged,
        bool(model.degenerate),
        agreement,
        measures.evidence.error if weighted else None,
        held_out if math.isfinite(held_out) else None,
        criterion if math.isfinite(criterion) else None,
        model=model,
    )
