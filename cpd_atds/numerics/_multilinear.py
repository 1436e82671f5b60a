"""Products of a C-ordered tensor with thin matrices. None of them copies an unfolding."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from ._compiled import model_values
from ._typing import Array


def khatri_rao(factors: Sequence[Array]) -> Array:
    """The column-wise Kronecker product, with the last factor's index running fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None, :] * factor).reshape(
            len(product) * len(factor), factor.shape[1]
        )
    return product


def row_products(factors: Sequence[Array]) -> Array:
    """The Khatri-Rao product of transposed factors, transposed. Its long loops are quicker."""
    product = factors[0]
    for factor in factors[1:]:
        columns = product.shape[1] * factor.shape[1]
        product = (product[:, :, None] * factor[:, None, :]).reshape(len(factor), columns)
    return product


@lru_cache(maxsize=256)
def balanced_split(shape: tuple[int, ...]) -> int:
    """How many leading modes to take as rows so that the tensor is nearest to a square matrix."""
    splits = range(len(shape) - 1, 0, -1)
    return min(splits, key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def compose_tensor(factors: Sequence[Array]) -> Array:
    """The sum of the outer products of the factors' columns."""
    shape = tuple(len(factor) for factor in factors)
    split, rows = balanced_split(shape), [np.ascontiguousarray(factor.T) for factor in factors]
    # With one component, `matmul` would take a slow loop of its own.
    return np.dot(row_products(rows[:split]).T, row_products(rows[split:])).reshape(shape)


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Apply `matrix` to every fibre along `mode`."""
    shape = tensor.shape
    before, after = shape[:mode], shape[mode + 1 :]
    if math.prod(after) == 1:
        product = _times_thin(tensor, mode, matrix.T)
    else:
        product = matrix @ tensor.reshape(math.prod(before), shape[mode], -1)
    return product.reshape(*before, len(matrix), *after)


def on_both_sides(left: Array, stack: Array, right: Array) -> Array:
    """L S_k R for square slices in the order (row, slice, column)."""
    n = len(stack)
    return ((left @ stack.reshape(n, -1)).reshape(-1, n) @ right).reshape(stack.shape)


def unfold(tensor: Array, mode: int) -> Array:
    """The fibres along `mode` as columns. This copies for an inner mode: for small tensors."""
    order = (mode, *range(mode), *range(mode + 1, tensor.ndim))
    return tensor.transpose(order).reshape(tensor.shape[mode], -1)


def mode_products(tensor: Array, matrices: dict[int, Array]) -> Array:
    """Apply a matrix to each listed mode, those that shrink the tensor most first."""
    for mode in sorted(matrices, key=lambda m: (len(matrices[m]) / tensor.shape[m], -m)):
        tensor = mode_product(tensor, matrices[mode], mode)
    return tensor


def contract_all_but_one(tensor: Array, factors: Sequence[Array]) -> list[Array]:
    """For every mode, its unfolding times the Khatri-Rao product of the other factors.

    Two large matrix products serve all the modes: each half of them shares one.
    """
    split = balanced_split(tensor.shape)
    left, right = factors[:split], factors[split:]
    matrix = tensor.reshape(math.prod(tensor.shape[:split]), -1)
    on_left = _times_thin(tensor, split, khatri_rao(right)).reshape(len(matrix), -1).T
    return _peel(on_left, left) + _peel(khatri_rao(left).T @ matrix, right)


def contract_all_but_first(tensor: Array, others: Sequence[Array]) -> Array:
    """The first result of `contract_all_but_one`, given the factors of the other modes."""
    split = balanced_split(tensor.shape)
    thin = khatri_rao(others[split - 1 :])
    partial = _times_thin(tensor, split, thin).reshape(len(tensor), -1, thin.shape[1])
    if split == 1:
        return partial[:, 0]
    return np.einsum("ijr,jr->ir", partial, khatri_rao(others[: split - 1]))


def _times_thin(tensor: Array, split: int, thin: Array) -> Array:
    """The unfolding with `split` modes as rows, times a thin matrix.

    Slice by slice where the slices suit the cache, which BLAS does up to twice as fast.
    """
    rows = tensor.shape[split - 1]
    if rows < 32 or rows * thin.size > 2**21:
        return (thin.T @ tensor.reshape(-1, len(thin)).T).T
    return tensor.reshape(-1, rows, len(thin)) @ np.ascontiguousarray(thin)


def _peel(partial: Array, factors: Sequence[Array]) -> list[Array]:
    if len(factors) == 1:
        return [partial.T]
    first, rest = factors[0], factors[1:]
    stack = partial.reshape(first.shape[1], len(first), -1)
    own = (stack @ khatri_rao(rest).T[:, :, None])[:, :, 0].T
    return [own, *_peel((first.T[:, None, :] @ stack)[:, 0], rest)]


def values_at(factors: Sequence[Array], coords: Array) -> Array:
    """A CP model's values at (order, n) positions, a few thousand at a time."""
    if (values := model_values(factors, coords)) is not None:
        return values
    values = np.empty(coords.shape[1], np.result_type(*factors))
    ones = np.ones(factors[0].shape[1])
    for first in range(0, len(values), 8192):
        rows = (
            f.take(at[first : first + 8192], axis=0) for f, at in zip(factors, coords, strict=True)
        )
        values[first : first + 8192] = reduce(np.multiply, rows) @ ones
    return values
