"""Products of a C-ordered tensor with thin matrices. None of them copies an unfolding."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ._typing import Array


def khatri_rao(factors: Sequence[Array]) -> Array:
    """The column-wise Kronecker product, with the last factor's index running fastest."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None, :] * factor).reshape(-1, factor.shape[1])
    return product


@lru_cache(maxsize=256)
def balanced_split(shape: tuple[int, ...]) -> int:
    """How many leading modes to take as rows so that the tensor is nearest to a square matrix."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def compose_tensor(factors: Sequence[Array]) -> Array:
    """The sum of the outer products of the factors' columns."""
    shape = tuple(len(factor) for factor in factors)
    split = balanced_split(shape)
    return (khatri_rao(factors[:split]) @ khatri_rao(factors[split:]).T).reshape(shape)


def mode_product(tensor: Array, matrix: Array, mode: int) -> Array:
    """Apply `matrix` to every fibre along `mode`."""
    shape = tensor.shape
    before, after = shape[:mode], shape[mode + 1 :]
    if math.prod(after) == 1:
        product = tensor.reshape(-1, shape[mode]) @ matrix.T
    else:
        product = matrix @ tensor.reshape(math.prod(before), shape[mode], -1)
    return product.reshape(*before, len(matrix), *after)


def unfold(tensor: Array, mode: int) -> Array:
    """The fibres along `mode` as columns. This copies for an inner mode: for small tensors."""
    order = (mode, *range(mode), *range(mode + 1, tensor.ndim))
    return tensor.transpose(order).reshape(tensor.shape[mode], -1)
