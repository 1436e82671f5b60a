"""ATDS in the data's own metric, for slices T_k = A D_k Bᵀ in noise.

Dividing the slices by a pivot colours their noise, so Cadzow's iteration on the quotients finds the
nearest commuting tuple in the wrong norm. Here the slices themselves move, until Ξ₂ of them has
nullity n. Each step is normal to the set of such slices, in the norm of the data, so to first order
in the noise the steps add up to the orthogonal projection on that set: the least-squares fit.

The null vectors are those of the balanced slices S_k = L T_k R, in which collinear factors are
further apart. L and R change how fast the steps get there, but the steps are taken in T.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from ..numerics._linalg import adjoint, gram_power, squared_norm
from ..numerics._multilinear import on_both_sides
from ..numerics._typing import Array
from ._anderson import AndersonMixer
from ._generic import VECTORS, first_factors
from ._pcd import NotDiagonalizableError
from ._rank_one import RankOneNullSpace
from ._solution import Solution
from ._xi2 import DenseNullSpace

NullSpace: TypeAlias = DenseNullSpace | RankOneNullSpace
Space = TypeVar("Space", bound=NullSpace)

# Up to this n the dense eigenproblem is the quicker way to the null vectors, and in heavy noise the
# more accurate.
DENSE_SIDE = 11
# The strength of balance. Full balance would magnify the noise in weak directions.
HALF = 0.5
# The iteration ends at this share of the first distance. A tenth of it gains under 0.1 dB.
SHRINK = 0.02
# A relative distance that is rounding error.
_EXACT = 1e-12


class Effort(NamedTuple):
    """At most `steps` Cadzow steps, on so many `slices` or on all.

    Slices up to `dense_side` get their null vectors from the dense eigenproblem. Larger ones get
    them in rank-1 form, which so many generic `vectors` determine. A `rough` effort finds those
    loosely, and takes its first step without waiting for them to settle.
    """

    steps: int
    vectors: int = VECTORS
    slices: int | None = None
    rough: bool = False
    dense_side: int = DENSE_SIDE


def atds_without_pivot(
    slices: Array, effort: Effort, rng: np.random.Generator
) -> tuple[Solution, Array, str]:
    """A as the diagonalizer, the denoised (K, n, n) slices, and the null vectors' form."""
    stack = np.ascontiguousarray(slices.swapaxes(0, 1))
    left, right = balance(stack, HALF)
    space: NullSpace = DenseNullSpace()
    finish, form = "pcd", "dense null vectors"
    if len(stack) > effort.dense_side:
        count = min(effort.vectors, len(stack) - 1)
        finish, form = "eigenvectors", f"rank-1 null vectors from {count} generic"
        rows, columns = first_factors(stack, count, rng, effort.rough)
        space = RankOneNullSpace.of(left @ rows, right.T @ columns)
        if not effort.rough:
            space = space.settled(on_both_sides(left, stack, right))
    history: list[float] = []
    denoised, converged = None, False
    for iterate, distance, current in denoising_steps(stack, left, right, space):
        if not history or distance < min(history):
            denoised, space = iterate, current
        history.append(distance)
        converged = distance <= max(SHRINK * history[0], _EXACT)
        if converged or len(history) > effort.steps:
            break
    if denoised is None:
        raise NotDiagonalizableError
    basis = np.linalg.solve(left, space.diagonalizer())
    # The steps after the lowest distance are discarded, and show only in the history.
    solution = Solution(basis, finish, converged, int(np.argmin(history)), tuple(history))
    return solution, denoised.swapaxes(0, 1), form


def balance(stack: Array, strength: float) -> tuple[Array, Array]:
    """Hermitian L and R. At strength 1, Σ S_k S_kᴴ and Σ S_kᴴ S_k are near multiples of I."""
    n = len(stack)
    wide, right = stack.reshape(n, -1), np.eye(n)
    # Six rounds give the same starts as two.
    for _ in range(2):
        left = gram_power((wide.reshape(-1, n) @ right).reshape(n, -1), -0.5)
        right = gram_power(adjoint((left @ wide).reshape(-1, n)), -0.5)
    return gram_power(left, strength / 2), gram_power(right, strength / 2)


def denoising_steps(
    stack: Array, left: Array, right: Array, space: Space, held: int = 0
) -> Iterator[tuple[Array, float, Space]]:
    """The stack, the size of Ξ₂ on its null vectors, and their space, until that breaks down.

    The first `held` slices are exact, and do not move.
    """
    mixer, length = AndersonMixer(stack), 0.0
    while True:
        better, pull, total = space.fitted(on_both_sides(left, stack, right))
        space = cast(Space, better)
        if not math.isfinite(total):
            return
        yield stack, math.sqrt(total / len(stack)), space
        gradient = on_both_sides(adjoint(left), pull, adjoint(right))
        if gradient.dtype != stack.dtype:
            gradient = gradient.real.copy()
        gradient[:, :held] = 0
        # Anderson mixing needs one fixed map, so the first step sets the length of all.
        length = length or total / (squared_norm(gradient) or 1.0)
        stack = mixer.mix(stack - length * gradient, gradient)
