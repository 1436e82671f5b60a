"""tensorly's time to the answer on a measured tensor.

It starts from `svd`, and starts again at random whenever it stalls. A stall is judged relative to
the error, as tensorly's own tolerance is absolute and abandons starts that would arrive. Its clock
stops while its error is judged. The start that arrives is run once more without those
interruptions, and the shorter time counts.
"""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly as tl
from peers import MAX_SWEEPS, Data, timed
from tensorly.decomposition import non_negative_parafac_hals, parafac

PATIENCE = 15.0
# A start has stalled when its error falls by less than this share of itself over so many checks.
_STALLED, _CHECKS = 1e-8, 5

Watch = Callable[[Any, int], bool]


def _als(data: Data, rank: int, sweeps: int, watch: Watch | None, **start: Any) -> None:
    seen = iter(range(sweeps + 1))
    options = {"callback": lambda model, _: watch(model, next(seen))} if watch else {}
    options |= {"mask": data.mask, "linesearch": True, "tol": 1e-13, "n_iter_max": sweeps}
    parafac(_mean_filled(data), rank, **start, **options)


def _hals(data: Data, rank: int, sweeps: int, watch: Watch | None, **start: Any) -> None:
    """It takes no mask, so the gaps are filled again from the model every other sweep."""
    values = _mean_filled(data)
    stride = 2 if watch or data.mask is not None else sweeps
    for done in range(stride, sweeps + 1, stride):
        model = non_negative_parafac_hals(values, rank, stride, tol=0, **start)
        if watch and watch(model, done):
            return
        start = {"init": model}
        if data.mask is not None:
            values = np.where(data.mask, data.values, tl.cp_to_tensor(model))


def _mean_filled(data: Data) -> np.ndarray:
    if data.mask is None:
        return data.values
    return np.where(data.mask, data.values, data.values.sum() / data.mask.sum())


class _Scout:
    """Follows one start, with its clock stopped while it judges."""

    def __init__(self, data: Data, target: float, patience: float) -> None:
        self._data, self._target, self._patience = data, target, patience
        self._recent = deque([np.inf] * _CHECKS, _CHECKS)
        self.seconds, self.sweeps, self.error = 0.0, 0, np.inf
        self._resumed = time.perf_counter()

    def __call__(self, model: Any, sweeps: int) -> bool:
        self.seconds += time.perf_counter() - self._resumed
        error = self._data.error(model)
        still = self._recent[0] - error < _STALLED * error
        self._recent.append(error)
        self.sweeps, self.error = sweeps, error
        self._resumed = time.perf_counter()
        return bool(still or error <= self._target or self.seconds > self._patience)


def time_to_answer(
    data: Data, rank: int, nonnegative: bool, target: float, seed: int
) -> tuple[float, int]:
    """The seconds, at most `PATIENCE`, and the number of starts."""
    run, spent, starts = _hals if nonnegative else _als, 0.0, 0
    while spent < PATIENCE:
        start = {"init": "random" if starts else "svd", "random_state": 1000 * seed + starts}
        scout = _Scout(data, target, PATIENCE - spent)
        starts += 1
        try:
            run(data, rank, MAX_SWEEPS, scout, **start)
        except np.linalg.LinAlgError:
            scout.error = np.inf
        if scout.error <= target:
            again = timed(lambda n=scout.sweeps, s=start: run(data, rank, n, None, **s))[0]
            return min(spent + min(again, scout.seconds), PATIENCE), starts
        spent += scout.seconds
    return PATIENCE, starts
