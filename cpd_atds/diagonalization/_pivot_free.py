"""ATDS in the data's own metric, for slices T_k = A D_k Bᵀ in noise.

Dividing the slices by a pivot colours their noise, so Cadzow's iteration on the quotients finds the
nearest commuting tuple in the wrong norm. Here the slices themselves move, until Ξ₂ of them has
nullity n. Each step is normal to the set of such slices, in the norm of the data, so to first order
in the noise the steps add up to the orthogonal projection on that set: the least-squares fit.

The null vectors are those of the balanced slices S_k = L T_k R, in which collinear factors are
further apart. L and R change how fast the steps get there, but the steps are taken in T.
"""

from collections.abc import Iterator

import numpy as np

from ..numerics._linalg import adjoint, generic, squared_norm
from ..numerics._typing import Array
from ._anderson import MEMORY, AndersonMixer
from ._pcd import best_member_diagonalizer
from ._solution import Solution
from ._xi2 import Xi2, gram_power

# A step costs O(n⁶): about half a second at this size, with matrices of 50 MB.
MAX_SIDE = 50
# Six rounds give the same starts as two.
_BALANCING_ROUNDS = 2
# The iteration ends at this share of the first distance. A tenth of it gains under 0.1 dB.
_SHRINK = 0.02
# A relative distance that is rounding error.
_EXACT = 1e-12
# PCD chooses among generic mixes of the W_j, as a W_j itself may have a repeated eigenvalue. The
# best of eight has no two eigenvalues close together.
_MIXES = 8


def atds_without_pivot(slices: Array, strength: float, max_steps: int) -> tuple[Solution, Array]:
    """A as the solution's diagonalizer, and the denoised (K, n, n) slices."""
    left, right = balance(slices, strength)
    history: list[float] = []
    for iterate, distance, commuting in denoising_steps(slices, left, right):
        if not history or distance < min(history):
            denoised, members = iterate, commuting
        history.append(distance)
        converged = distance <= max(_SHRINK * history[0], _EXACT)
        if converged or len(history) > max_steps:
            break
    mixes = np.tensordot(generic(_MIXES, len(members)), members, 1)
    basis = np.linalg.solve(left, best_member_diagonalizer(mixes, members))
    return Solution(basis, "pcd", converged, len(history) - 1, tuple(history)), denoised


def balance(slices: Array, strength: float) -> tuple[Array, Array]:
    """Hermitian L and R. At strength 1, Σ S_k S_kᴴ and Σ S_kᴴ S_k are near multiples of I."""
    n = slices.shape[1]
    wide = slices.swapaxes(0, 1).reshape(n, -1)
    right = np.eye(n)
    for _ in range(_BALANCING_ROUNDS):
        left = gram_power((wide.reshape(-1, n) @ right).reshape(n, -1), -0.5)
        right = gram_power(adjoint((left @ wide).reshape(-1, n)), -0.5)
    return gram_power(left, strength / 2), gram_power(right, strength / 2)


def denoising_steps(
    slices: Array, left: Array, right: Array
) -> Iterator[tuple[Array, float, Array]]:
    """Without end: the slices, the relative size of Ξ₂ on its null vectors, and their W."""
    slices = np.ascontiguousarray(slices)
    size = squared_norm(left @ slices @ right)
    mixer, vectors, length = AndersonMixer(slices, MEMORY), None, 0.0
    while True:
        operator = Xi2(left @ slices @ right)
        vectors = operator.null_vectors(vectors)
        pull, total, commuting = operator.gradient(vectors)
        yield slices, (total / size) ** 0.5, commuting
        gradient = adjoint(left) @ pull @ adjoint(right)
        # Anderson mixing needs one fixed map, so the first step sets the length of all.
        length = length or total / (squared_norm(gradient) or 1.0)
        slices = mixer.mix(slices - length * gradient, gradient)
