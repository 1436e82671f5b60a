"""A first A and B for large slices, from a few generic null vectors of Ξ₂.

A generic V = B⁻ᵀ Λ Bᵀ has distinct eigenvalues, so it determines B, and a few of them do so in
noise. They are leading eigenvectors of MᴴM, as `_xi2` derives, and M takes O(Kn³) to apply.

The stack is first balanced in all three modes. That makes A and B nearly unitary and each V nearly
normal, and it widens the gap between the null vectors and the rest.
"""

from collections.abc import Callable

import numpy as np

from ..numerics._linalg import (
    adjoint,
    eigenvectors,
    gaussian,
    gram_power,
    inverses,
    squared_norm,
    unit_columns,
)
from ..numerics._multilinear import mode_product, unfold
from ..numerics._typing import Array

# So many null vectors part the components near the noise threshold; with four, one can be lost.
VECTORS = 8
# Both iterations end when a round gains less than this fraction. The Cadzow steps do the rest.
_TOL = 3e-3
# Before a least-squares fit, closer null vectors than this cost more time than they save it.
_ROUGH_TOL = 0.05
# A guard. Many slices take about 5 rounds of each, and three or four slices about 50.
_MAX_ROUNDS = 200
# A squared residual below this is rounding error in single precision.
_ROUNDING = 1e-10
# A gain is measured against the distance from nullity, or this if that is less, as in exact data.
_LEAST_DISTANCE = 1e-2


def first_factors(
    stack: Array, count: int, rng: np.random.Generator, rough: bool = False
) -> tuple[Array, Array]:
    """A and B for a stack in the order (row, slice, column), from `count` null vectors."""
    n, balanced = len(stack), stack
    whiteners = [np.eye(side) for side in stack.shape]
    for mode in (0, 2, 1) * 2:
        root = gram_power(unfold(balanced, mode), -0.5)
        balanced, whiteners[mode] = mode_product(balanced, root, mode), root @ whiteners[mode]
    # Single precision is twice as fast, and the steps that follow supply the other digits.
    single = balanced.astype(np.complex64 if stack.dtype.kind == "c" else np.float32)
    members = generic_null_vectors(single, count, rng, _ROUGH_TOL if rough else _TOL)
    duals = common_eigenvectors(members).astype(stack.dtype)
    # Column j of B⁻ᵀ leaves of the slices the matrix a_j c_jᵀ.
    rows = _leading_columns((balanced.reshape(-1, n) @ duals).T.reshape(n, n, -1))
    left, right, columns = inverses(np.array([whiteners[0], whiteners[2], duals.T]))
    return left @ rows, right @ columns


def generic_null_vectors(stack: Array, count: int, rng: np.random.Generator, tol: float) -> Array:
    """A (count, n, n) array of V. The identity, which is always one, is kept out of them.

    The iteration is not meant to converge: in noise each eigenvector belongs to one component, and
    a mix of all n is wanted.
    """
    n = len(stack)
    wide, tall = stack.reshape(n, -1), stack.reshape(-1, n)
    q_root = gram_power(adjoint(tall), -0.5)
    first, second = tall @ q_root, gram_power(wide, -0.5) @ wide
    first_dual, second_dual = adjoint(first), adjoint(second)

    def times_gram(row: Array) -> Array:
        image = (first @ row.reshape(n, n)).reshape(n, -1) @ second_dual
        return (first_dual @ (image @ second).reshape(-1, n)).ravel()

    identity = unit_columns((first_dual @ tall).reshape(-1, 1))[0].T
    block = gaussian(rng, (count, n * n), stack.dtype).astype(stack.dtype)
    return q_root @ _climb(times_gram, block, identity, tol).reshape(-1, n, n)


def common_eigenvectors(members: Array) -> Array:
    """Of matrices that nearly commute and are nearly normal; real if they are.

    Those of one Hermitian part come first. Newton's steps then correct each pair of them from all
    the members, damped by that pair's residual, which keeps a step short.
    """
    n = members.shape[1]
    best = basis = eigenvectors(members[0] + adjoint(members[0]), 0, n)
    last = least = np.inf
    for _ in range(_MAX_ROUNDS):
        off = inverses(basis[None]) @ members @ basis
        values = np.einsum("kii->ki", off)
        gaps = values[:, None] - values[:, :, None]
        values[...] = 0
        sizes = (np.abs(off) ** 2).sum(axis=0)
        if (misfit := sizes.sum()) < least:
            best, least = basis, misfit
        if not (abs(last - misfit) > _TOL * misfit and misfit > _ROUNDING):
            break
        levels = (np.abs(gaps) ** 2).sum(axis=0) + sizes + sizes.T + _ROUNDING
        basis, last = turned(basis, (gaps.conj() * off).sum(axis=0) / levels), misfit
    return best


def turned(basis: Array, change: Array) -> Array:
    """The unit columns of basis (I + change), with a change too short to make them dependent."""
    square = adjoint(change) @ change
    # The fourth root of the 1-norm of (ZᴴZ)² bounds the spectral norm of Z, within about a third.
    size = np.abs(square @ square).sum(axis=0).max() ** 0.25
    return unit_columns(basis + basis @ change * min(1, 0.9 / (size or 1)))[0]


def _leading_columns(stack: Array) -> Array:
    """Each matrix's leading left singular vector, by the power method. They are near rank 1."""
    largest = np.einsum("jik,jik->jk", stack.conj(), stack).real.argmax(axis=1)
    columns = stack[np.arange(len(stack)), :, largest].T
    for _ in range(3):
        columns = (stack @ (adjoint(stack) @ unit_columns(columns)[0].T[:, :, None]))[:, :, 0].T
    return columns


def _climb(times_gram: Callable[[Array], Array], block: Array, avoid: Array, tol: float) -> Array:
    """Raise the rows' mean Rayleigh quotient by LOBPCG, with one set of coefficients for all."""

    def images(rows: Array) -> Array:
        return np.array([times_gram(row) for row in rows])

    block = block - (block @ adjoint(avoid)) @ avoid
    # Each direction is kept beside its image, and both get the same combinations.
    here, move, last = np.array([block, images(block)]), list[Array](), 0.0
    for _ in range(_MAX_ROUNDS):
        here = gram_power(here[0], -0.5) @ here
        quotients = here[1] @ adjoint(here[0])
        level = quotients.trace().real / len(block)
        residual = here[1] - quotients @ here[0]
        residual -= (residual @ adjoint(avoid)) @ avoid
        enough = tol * min(level, max(1 - level, _LEAST_DISTANCE))
        if level - last <= enough or squared_norm(residual) < _ROUNDING:
            break
        move = [each - (each[0] @ adjoint(here[0])) @ here for each in move]
        span = np.array([here, [residual, images(residual)], *move]).swapaxes(0, 1)
        flat = span.reshape(2, span.shape[1], -1)
        flat = flat / np.linalg.norm(flat[0], axis=1, keepdims=True)
        flat = gram_power(flat[0], -0.5) @ flat
        best = np.linalg.eigh(flat[0].conj() @ flat[1].T).eigenvectors[:, -1]
        here, move, last = (best @ flat).reshape(here.shape), [here], level
    return here[0]
