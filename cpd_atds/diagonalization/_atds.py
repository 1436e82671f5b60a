"""Approximate, Then Diagonalize Simultaneously (Akema, Yamagishi and Yamada, Algorithm 2).

Cadzow's iteration moves the tuple to one that commutes. DODO diagonalizes that if it can be done
exactly; otherwise PCD picks the best of the members' own diagonalizers.
"""

import numpy as np

from .._linalg import adjoint
from .._typing import Array
from ._cadzow import cadzow_steps
from ._dodo import exact_diagonalizer
from ._pcd import best_member_diagonalizer
from ._solution import Settings, Solution
from ._xi import scalar_part


def atds(stack: Array, settings: Settings) -> Solution:
    exact = exact_diagonalizer(stack)
    if exact is not None:
        solution = Solution(exact, "dodo", True, (0.0,))
        if settings.observe:
            settings.observe(solution)
        return solution

    count, n, _ = stack.shape
    traceless = working = stack - scalar_part(stack)
    mixing = None
    if count > n * n:
        # Every member gets the same linear map, so a basis of their span is enough.
        mixing = np.linalg.qr(traceless.reshape(count, -1)).Q
        working = np.tensordot(adjoint(mixing), traceless, 1)
    history: list[float] = []

    def finish(iterate: Array) -> Solution:
        if mixing is not None:
            iterate = np.tensordot(mixing, iterate, 1)
        converged = history[-1] <= settings.tol
        exact = exact_diagonalizer(iterate) if history[-1] < 1e-8 else None
        if exact is not None:
            return Solution(exact, "dodo", converged, tuple(history))
        chosen = best_member_diagonalizer(iterate, traceless)
        return Solution(chosen, "pcd", converged, tuple(history))

    steps = cadzow_steps(working, settings.accelerate, settings.accuracy)
    while True:
        iterate, distance = next(steps)
        history.append(distance)
        close = distance <= settings.tol and len(history) > settings.min_iter
        done = close or len(history) > settings.max_iter
        if done or settings.observe:
            solution = finish(iterate)
            if (settings.observe and settings.observe(solution)) or done:
                return solution
