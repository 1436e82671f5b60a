"""The experiments of the ATDS paper: its Tables 2 and 3, and the data of its Figures 1 to 3.

Each draw is `jevd_problem` with n = 5 and K = 20. The Jacobi-like methods are looked at after each
sweep, and counted in pair updates, ten to a sweep.
"""

import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..diagonalization import JEVDResult, jevd
from ..numerics._linalg import squared_norms, unit_columns
from ..numerics._typing import Array
from ..support._progress import track
from ..support._table import Table, column
from ._problems import JEVDProblem, jevd_problem

THRESHOLDS = (1e-2, 1e-3, 1e-4)
CONDITIONS = (50, 5)
SNRS = range(0, 51, 5)
_PAIRS = 10
_HORIZON = 100
# Name, options of `jevd`, and the paper's iterations in one of ours.
_PLAIN = ("ATDS, plain", {"method": "atds", "accelerate": False}, 1)
_DEFAULTS: tuple[tuple[str, dict[str, Any], int], ...] = (
    ("sh-rt", {"method": "shrt"}, _PAIRS),
    ("JDTM", {"method": "jdtm"}, _PAIRS),
    ("ATDS", {"method": "atds"}, 1),
)


@dataclass(frozen=True)
class ThresholdRow:
    """Time and iterations are means over the draws that arrive."""

    method: str = column("method")
    threshold: float = column("error of S", ".0e")
    milliseconds: float | None = column("time/ms", ".2f")
    iterations: float | None = column("iterations", ".2f")
    reached: float = column("reached", ".0%")


@dataclass(frozen=True)
class ErrorRow:
    """Mean relative squared errors, at an iteration or at an SNR."""

    method: str = column("method")
    at: int = column("at", "d")
    tuple_error: float = column("tuple", ".2e")
    diagonalizer_error: float = column("diagonalizer", ".2e")
    eigenvalue_error: float = column("eigenvalues", ".2e")
    median_diagonalizer_error: float = column("diagonalizer,\nmedian", ".2e")


def errors(problem: JEVDProblem, result: JEVDResult) -> tuple[float, float, float]:
    """The paper's three errors: of the tuple, the diagonalizer and the eigenvalues.

    Columns are normalized, paired with the true ones and given the best sign or phase.
    """
    from scipy.optimize import linear_sum_assignment

    truth = unit_columns(problem.diagonalizer)[0]
    cosines = np.abs(truth.conj().T @ result.diagonalizer)
    rows, order = linear_sum_assignment(cosines, maximize=True)
    return (
        _relative_sum(problem.matrices, result.approximation),
        float(np.mean(2 - 2 * cosines[rows, order])),
        _relative_sum(problem.eigenvalues, result.eigenvalues[:, order]),
    )


def at_high_snr(
    condition: int, draws: int, progress: bool
) -> tuple[Table[ThresholdRow], Table[ErrorRow]]:
    """At 50 dB: the cost of reaching each threshold, and the errors at each iteration."""
    problems = [jevd_problem(condition=condition, random_state=seed) for seed in range(draws)]
    thresholds, curves = [], []
    for name, options, unit in (*_DEFAULTS, _PLAIN):
        paths = [_path(p, options) for p in track(problems, f"{name}, κ={condition}", progress)]
        for threshold in THRESHOLDS:
            costs = list(_arrivals(problems, paths, options, threshold))
            spent, steps = (np.mean(costs, axis=0) * (1e3, unit)).tolist() if costs else [None] * 2
            thresholds.append(ThresholdRow(name, threshold, spent, steps, len(costs) / draws))
        for step in range(_HORIZON // unit + 1):
            now = np.array([path[min(step, len(path) - 1)] for path in paths])
            curves.append(_error_row(name, step * unit, now))
    return Table(tuple(thresholds)), Table(tuple(curves))


def against_snr(condition: int, draws: int, progress: bool) -> Table[ErrorRow]:
    """The final errors from 0 to 50 dB."""
    rows = []
    cases = list(itertools.product(_DEFAULTS, SNRS))
    for (name, options, _), snr in track(cases, f"SNR, κ={condition}", progress):
        problems = (
            jevd_problem(condition=condition, snr=snr, random_state=seed) for seed in range(draws)
        )
        found = [errors(problem, jevd(problem.matrices, **options)) for problem in problems]
        rows.append(_error_row(name, snr, np.array(found)))
    return Table(tuple(rows))


def _path(problem: JEVDProblem, options: dict[str, Any]) -> Array:
    """The errors at each iteration, until the method ends or nothing more is needed of it."""
    path = []

    def note(result: JEVDResult) -> bool:
        path.append(errors(problem, result))
        return len(path) > _HORIZON and path[-1][1] <= THRESHOLDS[-1]

    jevd(problem.matrices, callback=note, **options)
    return np.array(path)


def _arrivals(
    problems: list[JEVDProblem], paths: list[Array], options: dict[str, Any], threshold: float
) -> Iterator[tuple[float, int]]:
    """Time a second run of each successful draw, without the callback, up to its arrival."""
    for problem, path in zip(problems, paths, strict=True):
        within = np.flatnonzero(path[:, 1] <= threshold)
        if len(within):
            began = time.perf_counter()
            jevd(problem.matrices, max_iter=int(within[0]), **options)
            yield time.perf_counter() - began, int(within[0])


def _error_row(name: str, at: int, found: Array) -> ErrorRow:
    of_tuple, of_diagonalizer, of_eigenvalues = found.mean(axis=0).tolist()
    median = float(np.median(found[:, 1]))
    return ErrorRow(name, at, of_tuple, of_diagonalizer, of_eigenvalues, median)


def _relative_sum(truth: Array, estimate: Array) -> float:
    return float((squared_norms(truth - estimate) / squared_norms(truth)).sum())
