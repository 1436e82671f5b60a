"""Approximate, Then Diagonalize Simultaneously (Akema, Yamagishi and Yamada, Algorithm 2).

Cadzow's iteration moves the tuple to one that commutes. DODO diagonalizes that if it can be done
exactly; otherwise PCD picks the best of the members' own diagonalizers. Once the tuple nearly
commutes, two generic combinations of the members join the candidates, which the paper does not do:
without them PCD fails where every member has a repeated eigenvalue.
"""

import numpy as np

from ..numerics._linalg import adjoint, generic
from ..numerics._typing import Array
from ._cadzow import cadzow_steps
from ._dodo import exact_diagonalizer
from ._large_tuple import LARGE_SIDE, large_tuple_steps
from ._pcd import best_member_diagonalizer
from ._solution import Settings, Solution
from ._xi import scalar_part

_COMMUTING = 1e-4


def atds(stack: Array, settings: Settings) -> Solution:
    exact = exact_diagonalizer(stack)
    if exact is not None:
        solution = Solution(exact, "dodo")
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

    def finish(iterate: Array, n_iter: int) -> Solution:
        if mixing is not None:
            iterate = np.tensordot(mixing, iterate, 1)
        converged = history[-1] <= settings.tol
        exact = exact_diagonalizer(iterate) if history[-1] < 1e-8 else None
        if exact is not None:
            return Solution(exact, "dodo", converged, n_iter, tuple(history))
        if history[-1] < _COMMUTING:
            iterate = np.concatenate([iterate, np.tensordot(generic(2, count), iterate, 1)])
        chosen = best_member_diagonalizer(iterate, traceless)
        return Solution(chosen, "pcd", converged, n_iter, tuple(history))

    if settings.accelerate and n > LARGE_SIDE:
        steps = large_tuple_steps(working)
    else:
        steps = cadzow_steps(working, settings.accelerate, settings.rough)
    while True:
        iterate, distance, following = next(steps)
        history.append(distance)
        n_iter = len(history) - 1 + settings.rough
        done = distance <= settings.tol or n_iter >= settings.max_iter
        if done or settings.observe:
            solution = finish(following if settings.rough else iterate, n_iter)
            if (settings.observe and settings.observe(solution)) or done:
                return solution
