"""The study that the paper leaves open: what each start does for CP, by SNR and collinearity.

Each draw is a 15 × 15 × 15 tensor of rank 5, with one cosine in all three modes, run as in
`compare`. The error is the mean squared angle between the estimated and the true factor columns.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from tensorly import backend_context

from ..cp._model import CPModel
from ..sources._base import Block
from ..support._table import Table, column
from ._compare import STARTS, ComparisonRow, Contest
from ._draws import Entrant, Running, run_study, warn_of_failures
from ._errors import squared_angle
from ._problems import CPProblem, cp_problem
from ._study import decompose_all

SHAPE, RANK = (15, 15, 15), 5
COSINES = (0.0, 0.5, 0.9)
SNRS = range(0, 61, 10)
_MAX_SWEEPS = 1000


@dataclass(frozen=True)
class StartRow:
    """Medians over the draws, except `mean_error`, which is the one to hold against `bound`."""

    cosine: float = column("cosine", ".1f")
    snr: int = column("SNR/dB", "d")
    method: str = column("start")
    start_error: float | None = column("start\nerror", ".2e")
    error: float = column("final\nerror", ".2e")
    mean_error: float = column("mean final\nerror", ".2e")
    bound: float = column("Cramér-Rao\nbound", ".2e")
    n_iter: float = column("steps", ".0f")
    milliseconds: float = column("total\ntime/ms", ".1f")


def cp_study(draws: int, running: Running) -> Table[StartRow]:
    entrants = {name: Entrant(partial(_run, name), _judge) for name in (*STARTS, "cpd")}
    entrants["cpd_batch"] = Entrant(decompose_all, _judge_batched, batched=True)
    rows = []
    for cosine in COSINES:
        make, title = partial(cp_problem, SHAPE, RANK, cosines=cosine), f"cosines {cosine}"
        found = warn_of_failures(
            run_study(make, entrants, range(draws), "snr", SNRS, running, title)
        )
        for row in sorted(found, key=lambda row: row.value):
            if row.error is None or row.median_error is None:
                continue
            start, n_iter, seconds = np.median(row._details, axis=0).tolist()
            seconds = (row.seconds or 0.0) if np.isnan(seconds) else seconds
            errors = None if np.isnan(start) else start, row.median_error, row.error
            bound = row.bound or 0.0
            rows.append(
                StartRow(cosine, row.value, row.method, *errors, bound, n_iter, 1e3 * seconds)
            )
    return Table(tuple(rows))


def _run(name: str, problem: CPProblem, seed: int) -> ComparisonRow:
    contest = Contest(Block(problem.tensor), RANK, None, _MAX_SWEEPS, seed)
    with backend_context("numpy", local_threadsafe=True):
        return contest.ours() if name == "cpd" else contest.als(name)


def _judge(problem: CPProblem, row: ComparisonRow) -> tuple[float, tuple]:
    """The details are the error of the start, the steps and the seconds."""
    truth = problem.truth.factors
    start = np.nan if row.start is None else squared_angle(truth, row.start.factors)
    return squared_angle(truth, row.model.factors), (start, row.n_iter, row.trace[-1][0])


def _judge_batched(problem: CPProblem, model: CPModel) -> tuple[float, tuple]:
    return squared_angle(problem.truth.factors, model.factors), (np.nan, model.n_iter, np.nan)
