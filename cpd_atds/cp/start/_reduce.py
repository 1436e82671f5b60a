"""A rank above the sides of the slices, by the reduction of De Lathauwer (2006).

Let E_1..E_R be an orthonormal basis of the span of the slices. That span holds the R matrices
a_s b_sᵀ = Σ_r W[r, s] E_r, and within the bound it generically holds no others of rank 1. A matrix
has rank 1 when its 2 × 2 minors vanish, and the minors of Σ w_r E_r are linear in the symmetric
matrix w wᵀ. That linear map has the Gram matrix

    G[rs, tu] = δ_rt δ_su + δ_ru δ_st − tr(E_rᴴ E_t E_sᴴ E_u) − tr(E_rᴴ E_u E_sᴴ E_t),

whose R null vectors are M_q = W Λ_q Wᵀ: square slices, which the usual start decomposes.
"""

import math

import numpy as np

from ...numerics._linalg import adjoint, eigenvectors, orthonormalize
from ...numerics._typing import Array
from ._recover import solve_mode, split_rank_one

# G has R(R + 1)/2 rows. At this rank it takes 35 MB if real, and its eigenvectors about a second.
MAX_REDUCED_RANK = 64


def within_bound(rank: int, rows: int, columns: int) -> bool:
    """Whether a slice has at least as many 2 × 2 minors as there are pairs of components."""
    return math.comb(rank, 2) <= math.comb(rows, 2) * math.comb(columns, 2)


def square_slices(slices: Array) -> tuple[Array, Array]:
    """The (R, R, R) stack of the M_q and the basis E, for R independent slices."""
    rank = len(slices)
    basis = orthonormalize(slices.reshape(rank, -1).T).T.reshape(slices.shape)
    r, s = np.triu_indices(rank)
    # In these coordinates a symmetric matrix has its Frobenius norm.
    weights = np.where(r == s, 1.0, math.sqrt(2))
    gram = minors_gram(basis)
    gram *= weights
    gram *= weights[:, None]
    squares = np.empty((rank, rank, rank), slices.dtype)
    squares[:, r, s] = squares[:, s, r] = eigenvectors(gram, 0, rank).T / weights
    return squares, basis


def minors_gram(basis: Array) -> Array:
    """G[rs, tu] for r ≤ s and t ≤ u, built one r at a time so that no array has R⁴ entries."""
    rank = len(basis)
    tall = basis if basis.shape[1] >= basis.shape[2] else basis.mT  # G is the same for either.
    products = adjoint(tall)[:, None] @ tall
    flat, flipped = (each.reshape(rank, rank, -1) for each in (products, products.mT))
    t, u = np.triu_indices(rank)
    gram = np.diag(np.where(t == u, 2, 1).astype(basis.dtype))
    for r in range(rank):
        traces = flipped[r:] @ flat[r].T  # Indexed by s, u, t.
        gram[t == r] -= traces[:, u, t] + traces[:, t, u]
    return gram


def recover_reduced(slices: Array, basis: Array, mixing: Array) -> list[Array]:
    """Factors for the (slices, rows, columns) of the stack, given W as `mixing`."""
    factors = [mixing, *split_rank_one(np.tensordot(mixing.T, basis, 1))]
    factors[0] = solve_mode(slices, factors, 0)
    return factors
