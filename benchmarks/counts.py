"""Poisson fits beside pyttb's cp_apr."""

import math
import time
from functools import partial

import numpy as np
import pyttb
from measured_data import tensor_named
from peers import timed
from report import duration, section
from scipy.special import kl_div
from threadpoolctl import threadpool_limits

import cpd_atds as ca

# Name, rank and the best known deviance.
MEASURED = [("hangzhou", 5, 1_284_617), ("hangzhou", 10, 833_451), ("oslo_bike", 5, 856_263)]
MARGIN, DRAWS = 2e-3, range(7)
# The peer gets this many times as long as `cpd` took.
PATIENCE = 12


def cp_apr(tensor: np.ndarray, rank: int, target: float, patience: float, method: str) -> float:
    """Seconds until the deviance is at most `target`, with a new random start at each stall."""
    data = pyttb.tensor(tensor)
    if np.count_nonzero(tensor) < tensor.size / 10:
        data = data.to_sptensor()
    np.random.seed(0)  # noqa: NPY002 - its random start uses the global generator
    spent, start, last = 0.0, "random", math.inf
    while spent < patience:
        began = time.perf_counter()
        try:
            model = pyttb.cp_apr(data, rank, method, maxiters=5, init=start, printitn=0)[0]
        except (AssertionError, ValueError):
            model = None
        spent += time.perf_counter() - began
        deviance = math.inf if model is None else 2 * kl_div(tensor, model.full().data).sum()
        if deviance <= target:
            return spent
        stalled = model is None or abs(last - deviance) < 1e-5 * deviance
        start, last = ("random", math.inf) if stalled else (model, deviance)
    return math.inf


def race(tensor: np.ndarray, rank: int, best: float, seconds: float) -> list[str]:
    found = (math.inf, "none")
    for method in ("mu", "pdnr", "pqnr"):
        patience = min(PATIENCE * seconds, found[0])
        found = min(found, (cp_apr(tensor, rank, best * (1 + MARGIN), patience, method), method))
    if found[0] == math.inf:
        return [f"≥ {duration(PATIENCE * seconds)}", f"≥ {PATIENCE}", "none"]
    return [duration(found[0]), f"{found[0] / seconds:.1f}", found[1]]


def thin_counts(seed: int) -> tuple[np.ndarray, list[np.ndarray]]:
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(0.3, size=(side, 8)) for side in (80, 60, 50)]
    means = np.einsum("ir,jr,kr->ijk", *factors)
    return rng.poisson(0.02 * means / means.mean()).astype(float), factors


@threadpool_limits.wrap(1)
def poisson() -> None:
    rows, matches = [], []
    for seed in DRAWS:
        tensor, truth = thin_counts(100 + seed)
        seconds, model = timed(partial(ca.cpd, tensor, 8, loss="poisson"))
        squares = ca.cpd(tensor, 8, nonnegative=True)
        matches.append([ca.factor_match_score(each, truth) for each in (model, squares)])
        cells = [f"{model.deviance:,.0f}", "-", duration(seconds)]
        rows.append([f"planted {seed + 1}, 8", *cells, *race(tensor, 8, model.deviance, seconds)])
    section("Planted counts", ["Poisson", "Least squares"], [np.median(matches, axis=0).round(3)])
    for name, rank, best in MEASURED:
        if (tensor := tensor_named(name)) is not None:
            seconds, model = timed(partial(ca.cpd, tensor, rank, loss="poisson"))
            cells = [
                f"{model.deviance:,.0f}",
                f"{model.deviance / best - 1:.2%}",
                duration(seconds),
            ]
            rows.append([f"{name}, {rank}", *cells, *race(tensor, rank, best, seconds)])
    headings = ["Data, rank", "Deviance", "Above the best", "`cpd`", "`cp_apr`", "Times sooner"]
    section("Counts", [*headings, "Its best method"], rows)
