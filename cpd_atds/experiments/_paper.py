"""The experiments of the ATDS paper: its Tables 2 and 3, and the data of its Figures 1 to 3.

Each draw is `jevd_problem` with n = 5 and K = 20. The Jacobi-like methods are looked at after each
sweep, and counted in pair updates, ten to a sweep. No method is refined. Beside their final errors
are those of the least-squares optimum, from `jevd_batch`.
"""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..diagonalization import JEVDResult
from ..numerics._linalg import squared_norms, unit_columns
from ..numerics._typing import Array
from ..support._table import Table, column
from ._draws import Entrant, Running, run_study, warn_of_failures
from ._problems import JEVDProblem, jevd_problem
from ._study import Diagonalized, diagonalize, diagonalize_all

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


def errors(problem: JEVDProblem, result: JEVDResult | Diagonalized) -> tuple[float, float, float]:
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
    condition: int, draws: int, running: Running
) -> tuple[Table[ThresholdRow], Table[ErrorRow]]:
    """At 50 dB: the cost of reaching each threshold, and the errors at each iteration."""
    methods, thresholds, curves = (*_DEFAULTS, _PLAIN), [], []
    entrants = {name: Entrant(partial(_path, o), partial(_arrivals, o)) for name, o, _ in methods}
    make = partial(jevd_problem, condition=condition)
    found = warn_of_failures(
        run_study(make, entrants, range(draws), None, [None], running, f"κ={condition}")
    )
    for (name, _, unit), row in zip(methods, found, strict=True):
        for threshold in THRESHOLDS:
            costs = [each[threshold] for _, each in row._details if threshold in each]
            spent, steps = (np.mean(costs, axis=0) * (1e3, unit)).tolist() if costs else [None] * 2
            thresholds.append(ThresholdRow(name, threshold, spent, steps, len(costs) / draws))
        for step in range(_HORIZON // unit + 1):
            now = np.array([path[min(step, len(path) - 1)] for path, _ in row._details])
            curves.append(_error_row(name, step * unit, now))
    return Table(tuple(thresholds)), Table(tuple(curves))


def against_snr(condition: int, draws: int, running: Running) -> Table[ErrorRow]:
    """The final errors from 0 to 50 dB."""
    entrants = {
        name: Entrant(partial(diagonalize, refine=False, **options), _final_errors)
        for name, options, _ in _DEFAULTS
    }
    entrants["least squares"] = Entrant(diagonalize_all, _final_errors, batched=True)
    make = partial(jevd_problem, condition=condition)
    found = warn_of_failures(
        run_study(make, entrants, range(draws), "snr", SNRS, running, f"SNR, κ={condition}")
    )
    return Table(tuple(_error_row(row.method, row.value, np.array(row._details)) for row in found))


def _final_errors(problem: JEVDProblem, result: JEVDResult) -> tuple[float, tuple]:
    found = errors(problem, result)
    return found[1], found


def _path(options: dict[str, Any], problem: JEVDProblem, _: int) -> Array:
    """The errors at each iteration, until the method ends or nothing more is needed of it."""
    path = []

    def note(result: JEVDResult) -> bool:
        path.append(errors(problem, result))
        return len(path) > _HORIZON and path[-1][1] <= THRESHOLDS[-1]

    diagonalize(problem, refine=False, callback=note, **options)
    return np.array(path)


def _arrivals(options: dict[str, Any], problem: JEVDProblem, path: Array) -> tuple[float, tuple]:
    """The details are the path, and the seconds and iterations to each threshold that it reaches.

    The seconds are those of a second run without the callback.
    """
    costs = {}
    for threshold in THRESHOLDS:
        if len(within := np.flatnonzero(path[:, 1] <= threshold)):
            began = time.perf_counter()
            diagonalize(problem, refine=False, max_iter=int(within[0]), **options)
            costs[threshold] = time.perf_counter() - began, int(within[0])
    return float(path[-1, 1]), (path, costs)


def _error_row(name: str, at: int, found: Array) -> ErrorRow:
    of_tuple, of_diagonalizer, of_eigenvalues = found.mean(axis=0).tolist()
    median = float(np.median(found[:, 1]))
    return ErrorRow(name, at, of_tuple, of_diagonalizer, of_eigenvalues, median)


def _relative_sum(truth: Array, estimate: Array) -> float:
    return float((squared_norms(truth - estimate) / squared_norms(truth)).sum())
