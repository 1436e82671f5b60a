"""The Jacobi-like methods sh-rt (Fu and Gao 2006) and JDTM (Luciani and Albera 2014), real only.

For each pair p < q they apply a Givens rotation and a shear, N ← M⁻¹ N M. With vectors over the
tuple, d = N_pp − N_qq, s = N_pq + N_qp and a = N_pq − N_qp, both rotate by

    θ = atan2(2 d·s, d·d − s·s) / 4.

The two-argument arctangent picks the minimum of the off-diagonal sum. The principal branch can
pick the maximum, which is the stall in Example 1 of the ATDS paper.

A sweep visits the pairs in round-robin order and treats the disjoint pairs of a round at once, so
it takes about n matrix products instead of n²/2 updates. The stopping rule is the paper's, a
relative change of the off-diagonal sum below `tol`, applied to whole sweeps. sh-rt can instead fall
into a cycle, as the member that sets its shear changes from sweep to sweep. That ends the iteration
too, and does not count as convergence.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from ..numerics._linalg import squared_norm, unit_columns
from ..numerics._typing import Array
from ._dodo import MAX_CONDITION, off_diagonal
from ._solution import Settings, Solution

# Maps the tuple and the pairs of a round to the entries of the 2 × 2 blocks, M_pp = M_qq first.
_Transform = Callable[[Array, Array, Array], tuple[Array, Array, Array]]
_CYCLE_SWEEPS = 50
_TINY = np.finfo(float).tiny


def shrt(stack: Array, settings: Settings) -> Solution:
    return _sweep_until_still(stack, (_norm_reducing_shear, _rotation), settings)


def jdtm(stack: Array, settings: Settings) -> Solution:
    return _sweep_until_still(stack, (_rotation, _targeting_shear), settings)


def _sweep_until_still(
    stack: Array, transforms: Sequence[_Transform], settings: Settings
) -> Solution:
    diagonalizer = np.eye(stack.shape[1])
    size = squared_norm(stack) or 1.0
    history = [squared_norm(off_diagonal(stack)) / size]
    while True:
        converged = is_still(history, settings.tol)
        solution = Solution(
            unit_columns(diagonalizer)[0], "sweeps", converged, len(history) - 1, tuple(history)
        )
        stopped = settings.observe and settings.observe(solution)
        if stopped or converged or cycles(history) or len(history) > settings.max_iter:
            return solution
        for p, q in _rounds(len(diagonalizer)):
            for transform in transforms:
                stack, diagonalizer = _apply(stack, diagonalizer, p, q, transform(stack, p, q))
        # Every step has determinant 1, so a large norm means that the shears have run away.
        if squared_norm(diagonalizer) > MAX_CONDITION**2:
            return solution
        history.append(squared_norm(off_diagonal(stack)) / size)


def _apply(
    stack: Array, diagonalizer: Array, p: Array, q: Array, blocks: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    """M⁻¹ N M and S M, for the M that has these 2 × 2 blocks of determinant 1."""
    (diagonal, upper, lower), step = blocks, np.eye(len(diagonalizer))
    step[p, p] = step[q, q] = diagonal
    inverse = step.copy()
    step[p, q], step[q, p] = upper, lower
    inverse[p, q], inverse[q, p] = -upper, -lower
    return inverse @ stack @ step, diagonalizer @ step


def is_still(history: list[float], tol: float) -> bool:
    """Whether the off-diagonal sum has stopped changing, or is down to rounding."""
    still = len(history) > 1 and abs(history[-1] - history[-2]) <= tol * history[-1]
    return still or history[-1] < 1e-28


def cycles(history: list[float]) -> bool:
    """Whether the sum has gone up and down for many sweeps without a new low worth the name."""
    if len(history) % _CYCLE_SWEEPS or len(history) == _CYCLE_SWEEPS:
        return False
    recent = history[-_CYCLE_SWEEPS:]
    changes = np.diff(recent)
    return changes.min() < 0 < changes.max() and min(recent) > 0.999 * min(history[:-_CYCLE_SWEEPS])


@cache
def _rounds(n: int) -> list[tuple[Array, Array]]:
    """All pairs p < q, in groups without a shared index."""
    p, q = np.triu_indices(n, 1)
    odd = n - 1 + n % 2
    turn = np.where(q == odd, 2 * p, p + q) % odd
    return [(p[turn == each], q[turn == each]) for each in np.unique(turn)]


def _rotation(stack: Array, p: Array, q: Array) -> tuple[Array, Array, Array]:
    d, s = stack[:, p, p] - stack[:, q, q], stack[:, p, q] + stack[:, q, p]
    angle = np.arctan2(2 * (d * s).sum(axis=0), (d * d - s * s).sum(axis=0)) / 4
    sine = np.sin(angle)
    return np.cos(angle), -sine, sine


def _targeting_shear(stack: Array, p: Array, q: Array) -> tuple[Array, Array, Array]:
    d, a = stack[:, p, p] - stack[:, q, q], stack[:, p, q] - stack[:, q, p]
    ratio = -2 * (d * a).sum(axis=0) / ((d * d + a * a).sum(axis=0) + _TINY)
    # The ratio reaches ±1 where d = ∓a, and the best shear is then infinite.
    return _shear(np.arctanh(ratio.clip(-1 + 1e-12, 1 - 1e-12)) / 4)


def _norm_reducing_shear(stack: Array, p: Array, q: Array) -> tuple[Array, Array, Array]:
    """Equation (2) of the ATDS paper, on the member whose two diagonal entries differ most."""
    gaps = stack[:, p, p] - stack[:, q, q]
    member, pair = np.abs(gaps).argmax(axis=0), np.arange(len(p))
    d, a = gaps[member, pair], stack[member, p, q] - stack[member, q, p]
    lines = np.array([stack[member, p], stack[member, q], stack[member, :, p], stack[member, :, q]])
    lines[:, pair, p] = lines[:, pair, q] = 0
    kappa = (lines[0] * lines[1] - lines[2] * lines[3]).sum(axis=1)
    xi = (lines * lines).sum(axis=(0, 2))
    return _shear(np.arctanh((kappa - d * a) / (2 * (d * d + a * a) + xi + _TINY)))


def _shear(angle: Array) -> tuple[Array, Array, Array]:
    sine = np.sinh(angle)
    return np.cosh(angle), sine, sine
