"""Approximate, Then Diagonalize Simultaneously (Akema, Yamagishi and Yamada, Algorithm 2).

Cadzow's iteration moves the tuple to one that commutes. DODO diagonalizes that if it can be done
exactly; otherwise PCD picks the best of the members' own diagonalizers. Once the tuple nearly
commutes, two generic combinations of the members join the candidates, which the paper does not do:
without them PCD fails where every member has a repeated eigenvalue.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..numerics._linalg import adjoint, generic
from ..numerics._typing import Array
from ._cadzow import cadzow_steps
from ._dodo import exact_diagonalizer
from ._large_tuple import large_tuple_steps
from ._nullspace import CHOLESKY_LIMIT
from ._pcd import NotDiagonalizableError, best_member_diagonalizer
from ._solution import Iterate, Settings, Solution
from ._xi import scalar_part

_COMMUTING = 1e-4
# Up to this n a step with the exact null vectors takes under 30 ms. Before a finish, for which a
# rough answer will do, they pay only up to the second.
LARGE_SIDE, _LARGE_BEFORE_A_FINISH = 32, 12
# A relative distance from low rank that is rounding error.
_ROUNDING = 1e-15
# A run that stalls within this many times its share of the first distance has converged.
_NEARLY = 10
# The accelerated iteration has stalled if this many steps have not lowered the distance by 1%.
_PATIENCE = 200
# Steps with the exact null vectors are limited to about a minute. They cost about n⁵, and this many
# take that long at this n.
_EXACT_STEPS, _AT_SIDE = 20_000, 20


def atds(stack: Array, settings: Settings) -> Solution:
    traceless = stack - scalar_part(stack)
    exact = exact_diagonalizer(traceless)
    if exact is not None:
        solution = Solution(exact, "dodo")
        if settings.observe:
            settings.observe(solution)
        return solution

    history, stalled = list[float](), None
    for iterates in _ways(traceless, settings):
        began, last = len(history), None
        for last in iterates:
            history.append(last.distance)
            goal = min(settings.tol, max(settings.share * history[began], _ROUNDING))
            converged = last.distance <= goal
            done = converged or len(history) > settings.max_iter
            if done or settings.observe:
                solution = Solution(
                    *last.diagonalize(), converged, len(history) - 1, tuple(history)
                )
                if (settings.observe and settings.observe(solution)) or done:
                    return solution
            waited = settings.accelerate and len(history) > began + _PATIENCE
            if waited and last.distance > 0.99 * history[-_PATIENCE]:
                break
        if last is not None:
            # Near rounding error the distance can stall, when little is left to gain.
            near = last.distance <= min(settings.tol, _NEARLY * settings.share * history[began])
            stalled = Solution(*last.diagonalize(), near, len(history) - 1, tuple(history))
    if stalled is None:
        raise NotDiagonalizableError
    return stalled


def _ways(traceless: Array, settings: Settings) -> Iterator[Iterator[Iterate]]:
    """Each begins at the data. The next is tried if one stalls, or uses up its steps."""
    n = traceless.shape[1]
    large = _LARGE_BEFORE_A_FINISH if settings.tol == math.inf else LARGE_SIDE
    if settings.accelerate and n > large:
        yield large_tuple_steps(traceless)
        if n > CHOLESKY_LIMIT:
            return
    most = math.ceil(_EXACT_STEPS * (_AT_SIDE / n) ** 5) if settings.bounded else None
    yield itertools.islice(_exact_steps(traceless, settings.accelerate), most)


def _exact_steps(traceless: Array, accelerate: bool) -> Iterator[Iterate]:
    count, n, _ = traceless.shape
    working, mixing = traceless, None
    if count > n * n:
        # Every member gets the same linear map, so a basis of their span is enough.
        mixing = np.linalg.qr(traceless.reshape(count, -1)).Q
        working = np.tensordot(adjoint(mixing), traceless, 1)

    def diagonalize(iterate: Array, distance: float) -> tuple[Array, str]:
        if mixing is not None:
            iterate = np.tensordot(mixing, iterate, 1)
        exact = exact_diagonalizer(iterate) if distance < 1e-8 else None
        if exact is not None:
            return exact, "dodo"
        if distance < _COMMUTING:
            iterate = np.concatenate([iterate, np.tensordot(generic(2, count), iterate, 1)])
        return best_member_diagonalizer(iterate, traceless), "pcd"

    for iterate, distance in cadzow_steps(working, accelerate):
        yield Iterate(distance, partial(diagonalize, iterate, distance))
