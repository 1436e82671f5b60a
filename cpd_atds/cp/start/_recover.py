"""From the diagonalizer to all the factors.

Given A, row r of A⁻¹ T_k, stacked over k, is the rank-1 matrix c_r b_rᵀ, which its leading
singular vectors split. One linear solve then gives the A that suits those B and C.
"""

from collections.abc import Sequence

import numpy as np

from ...diagonalization._rjea import real_basis
from ...numerics._linalg import adjoint, inverses, solve_gram, unit_columns
from ...numerics._multilinear import contract_all_but_first
from ...numerics._typing import Array


def recover(
    slices: Array, basis: Array, row_scales: Array | None = None, denoised: Array | None = None
) -> list[Array] | None:
    """Factors for the (slices, rows, columns) of a stack, or None if `basis` is singular.

    `basis` is A, once its rows are multiplied by `row_scales`. B and C come from the `denoised`
    slices if there are any, as A⁻¹ would magnify the noise.
    """
    rows = basis if slices.dtype.kind == "c" else real_basis(basis)
    if row_scales is not None:
        rows = row_scales[:, None] * rows
    separated = inverses(rows[None])[0] @ (slices if denoised is None else denoised)
    if not np.isfinite(separated).all():
        return None
    depth, columns = split_rank_one(separated.swapaxes(0, 1))
    factors = [unit_columns(depth)[0], rows, columns]
    factors[1] = solve_mode(slices, factors, 1)
    return factors


def split_rank_one(stack: Array) -> tuple[Array, Array]:
    """U and V, the latter with unit columns, such that stack[r] ≈ U[:, r] V[:, r]ᵀ."""
    if stack.shape[1] < stack.shape[2]:
        right, left = split_rank_one(stack.mT)
        right, lengths = unit_columns(right)
        return left * lengths, right
    # Only the leading pair is wanted, so the small Gram matrices lose no digits.
    right = np.linalg.eigh(adjoint(stack) @ stack).eigenvectors[:, :, -1:]
    return (stack @ right)[:, :, 0].T, right[:, :, 0].T.conj()


def unmerge(factor: Array, sides: Sequence[int]) -> list[Array]:
    """Split the factor of merged modes, a Khatri-Rao product, into one for each mode."""
    factors = []
    for side in sides[:-1]:
        own, factor = split_rank_one(factor.T.reshape(factor.shape[1], side, -1))
        factors.append(own)
    return [*factors, factor]


def solve_mode(tensor: Array, factors: Sequence[Array], mode: int) -> Array:
    """The least-squares factor of one mode, given the others."""
    units, lengths = zip(*map(unit_columns, [*factors[:mode], *factors[mode + 1 :]]), strict=True)
    gram, sizes = np.prod([adjoint(u) @ u for u in units], axis=0), np.prod(lengths, axis=0)
    moved = np.ascontiguousarray(np.moveaxis(tensor, mode, 0))
    solution = solve_gram(gram, contract_all_but_first(moved, [unit.conj() for unit in units]).T)
    return solution.T / np.where(sizes > 0, sizes, np.inf)
