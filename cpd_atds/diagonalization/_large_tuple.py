"""Cadzow's iteration for large matrices, at O(Kn³) a step.

Beside an identity that does not move, the matrices are slices whose Ξ₂ is their Ξ. So the steps are
those of `_pivot_free`, with the null vectors in rank-1 form. The first run of them is balanced,
which an ill-conditioned diagonalizer needs in noise. The later ones are not, and converge sooner.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..numerics._linalg import inverses, squared_norm, unit_columns
from ..numerics._typing import Array
from ._cadzow import cadzow_steps
from ._generic import VECTORS, first_factors
from ._pivot_free import HALF, SHRINK, balance, denoising_steps
from ._rank_one import RankOneNullSpace

# Up to this n a step with the exact null vectors takes under 30 ms.
LARGE_SIDE = 32
# A unit column is real, but for its phase, if the sum of its squares has this modulus. In noise a
# real eigenvector has nearly 1.
_NEARLY_REAL = 0.9
# A run has stalled if this many steps have not lowered the distance by a tenth.
_PATIENCE = 30


def large_tuple_steps(matrices: Array) -> Iterator[tuple[Array, float, Array]]:
    """As `cadzow_steps`, which takes over if a whole run gains nothing. Distances are estimates."""
    n, size = matrices.shape[1], math.sqrt(squared_norm(matrices))
    scale = math.sqrt(squared_norm(np.linalg.eigvals(matrices)) / n) or 1.0
    stack = np.concatenate([np.eye(n)[None], matrices / scale]).swapaxes(0, 1).copy()
    rows = _first_diagonalizer(stack)
    for strength in itertools.chain([HALF], itertools.repeat(0.0)):
        left, right = balance(stack, strength)
        columns = inverses(rows[None])[0].T
        first = math.sqrt(RankOneNullSpace.of(rows, columns).fitted(stack)[2] / n) * scale / size
        space, lows = RankOneNullSpace.of(left @ rows, right.T @ columns), list[float]()
        for iterate, distance, current in denoising_steps(stack, left, right, space, held=1):
            if not lows or distance < lows[-1]:
                stack, space = iterate, current
                matrices = scale * stack[:, 1:].swapaxes(0, 1)
            lows.append(min([distance, *lows[-1:]]))
            yield matrices, first * lows[-1] / (lows[0] or 1), matrices
            stalled = len(lows) > _PATIENCE and lows[-1] > 0.9 * lows[-_PATIENCE]
            if stalled or (strength and lows[-1] < SHRINK * lows[0]):
                break
        rows = np.linalg.solve(left, space.rows)
        if not lows or lows[-1] > 0.9 * lows[0]:
            break
    share = math.sqrt(squared_norm(matrices)) / size
    for iterate, distance, following in cadzow_steps(matrices.copy(), True, rough=False):
        yield iterate, distance * share, following


def _first_diagonalizer(stack: Array) -> Array:
    """Real matrices can have complex eigenvectors, which only complex null vectors reveal."""
    rows = first_factors(stack.astype(complex), VECTORS, np.random.default_rng(0))[0]
    rows = unit_columns(rows)[0]
    squares = (rows * rows).sum(axis=0)
    if stack.dtype.kind != "c" and np.abs(squares).min() > _NEARLY_REAL:
        return (rows / np.sqrt(squares)).real
    return rows
