"""The peers' time to the answer: seconds until the residual is within 0.01% of the best known.

Each peer runs twice. A scouting run, which is not timed, finds the first sweep that reaches the
target; the timed run then does exactly that many sweeps, its own start included.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyttb
import tensorly as tl
from tensorly.decomposition import parafac

MARGIN = 1e-4
MAX_SWEEPS = 10_000


@dataclass(frozen=True)
class Data:
    """A tensor with zeros in its gaps, and tensorly's mask if it has any."""

    values: np.ndarray
    mask: np.ndarray | None

    @classmethod
    def of(cls, tensor: np.ndarray) -> "Data":
        values = np.ascontiguousarray(tensor, dtype=float)
        gaps = np.isnan(values)
        return cls(np.where(gaps, 0, values), 1.0 - gaps) if gaps.any() else cls(values, None)

    def error(self, model: Any) -> float:
        misfit = self.values - tl.cp_to_tensor(model)
        misfit = misfit if self.mask is None else misfit * self.mask
        return float(np.linalg.norm(misfit) / np.linalg.norm(self.values))


def timed(call: Callable[[], Any], budget: float = 0.3) -> tuple[float, Any]:
    """The median time of up to seven calls that fit in `budget` seconds, and the result."""
    times: list[float] = []
    while len(times) < 7 and sum(times) < budget:
        began = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def error_from_truth(data: Data, truth: Any) -> float:
    """What ALS reaches when it starts at the true factors."""
    rank = len(truth.weights)
    fit = parafac(data.values, rank, init=truth, n_iter_max=2000, tol=1e-11, linesearch=True)
    return data.error(fit)


def tensorly_als(data: Data, rank: int, init: str, **options: Any) -> Any:
    options = {"linesearch": True, "tol": 1e-13} | options
    return parafac(data.values, rank, init=init, mask=data.mask, random_state=0, **options)


def pyttb_als(tensor: pyttb.tensor, rank: int, **options: Any) -> tuple[Any, pyttb.ktensor]:
    fit, _, _ = pyttb.cp_als(tensor, rank, **({"init": "nvecs", "printitn": 0} | options))
    return (fit.weights, fit.factor_matrices), fit


def time_tensorly(data: Data, rank: int, target: float, patience: float, init: str) -> float:
    errors: list[float] = []
    spent, resumed = 0.0, time.perf_counter()

    # The error that parafac reports is one sweep old after a line search, so measure it here.
    def watch(model: Any, _: float) -> bool:
        nonlocal spent, resumed
        spent += time.perf_counter() - resumed
        errors.append(data.error(model))
        resumed = time.perf_counter()
        return errors[-1] <= target or spent > patience

    tensorly_als(data, rank, init, n_iter_max=MAX_SWEEPS, callback=watch)
    if not errors[-1] <= target:
        return math.inf
    return timed(partial(tensorly_als, data, rank, init, n_iter_max=len(errors) - 1))[0]


def time_pyttb(data: Data, rank: int, target: float, patience: float) -> float:
    if data.mask is not None:
        return math.inf  # cp_als has no missing values.
    tensor = pyttb.tensor(data.values)
    start: Any = "nvecs"
    sweeps, stride, began = 0, 1, time.perf_counter()
    # cp_als has no callback. Restarting it from its own result gives the same iterates, so scout
    # in growing strides, and count only the first sweep of the stride that arrives.
    while sweeps < MAX_SWEEPS and time.perf_counter() - began < 3 * patience:
        model, start = pyttb_als(tensor, rank, init=start, maxiters=stride, stoptol=0)
        if data.error(model) <= target:
            return timed(partial(pyttb_als, tensor, rank, maxiters=sweeps + 1, stoptol=0))[0]
        sweeps += stride
        stride = 1 + sweeps // 25
    return math.inf


PEERS: dict[str, Callable[[Data, int, float, float], float]] = {
    "tensorly svd": partial(time_tensorly, init="svd"),
    "tensorly random": partial(time_tensorly, init="random"),
    "pyttb": time_pyttb,
}


def fastest_peer(data: Data, rank: int, best: float, patience: float) -> tuple[float, str]:
    """The least time of any peer, and its name. Infinite if none arrives within `patience`."""
    fastest = (math.inf, "none")
    for name, peer in PEERS.items():
        try:
            seconds = peer(data, rank, best * (1 + MARGIN), min(patience, 2 * fastest[0] + 0.05))
        except np.linalg.LinAlgError:
            continue
        if seconds < fastest[0]:
            fastest = (seconds, name)
    return fastest
