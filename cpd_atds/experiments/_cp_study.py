"""The study that the paper leaves open: what each start does for CP, by SNR and collinearity.

Each draw is a 15 × 15 × 15 tensor of rank 5, with one cosine in all three modes, run through
`compare`. The error is the mean squared angle between the estimated and the true factor columns.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..interpret._bound import cramer_rao_bound
from ..interpret._match import matched_cosines
from ..support._progress import track
from ..support._table import Table, column
from ._compare import compare
from ._problems import cp_problem

SHAPE, RANK = (15, 15, 15), 5
COSINES = (0.0, 0.5, 0.9)
SNRS = range(0, 61, 10)
_MAX_SWEEPS = 1000


@dataclass(frozen=True)
class StudyRow:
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


def cp_study(draws: int, progress: bool) -> Table[StudyRow]:
    rows: list[StudyRow] = []
    for cosine, snr in track(list(itertools.product(COSINES, SNRS)), "CP study", progress):
        found: dict[str, list[tuple[float, ...]]] = {}
        bounds = []
        for seed in range(draws):
            problem = cp_problem(SHAPE, RANK, cosines=cosine, snr=snr, random_state=seed)
            bounds.append(cramer_rao_bound(problem.truth, problem.noise_variance).mean())
            # The starts get their own seed, so that no random one repeats the true factors' draw.
            for row in compare(
                problem.tensor, RANK, max_sweeps=_MAX_SWEEPS, random_state=seed + draws
            ):
                if row.n_iter is not None:
                    angles = [_squared_angle(m, problem.truth) for m in (row.start, row.model)]
                    found.setdefault(row.method, []).append((*angles, row.n_iter, row.trace[-1][0]))
        for method, values in found.items():
            start, final, n_iter, seconds = np.median(values, axis=0).tolist()
            mean = float(np.mean(values, axis=0)[1])
            rows.append(
                StudyRow(
                    *(cosine, snr, method, None if np.isnan(start) else start, final, mean),
                    *(float(np.mean(bounds)), n_iter, 1e3 * seconds),
                )
            )
    return Table(tuple(rows))


def _squared_angle(model: Any, truth: Any) -> float:
    return (
        np.nan if model is None else float(np.mean(np.arccos(matched_cosines(model, truth)) ** 2))
    )
