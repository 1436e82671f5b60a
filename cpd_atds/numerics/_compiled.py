"""The loops that are compiled if the package was installed with a C compiler at hand.

Each function returns None if it was not, or if it has no loop for such arrays. The caller then
does the same sums in NumPy, which agree up to rounding.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from ._typing import Array

try:
    kernels: Any = import_module("._kernels", __package__)
except ImportError:
    kernels = None

# BLAS first copies a matrix into an order of its own. That pays only for a product with more than
# the first number of columns, and more than the second of multiplications.
_FEW_COLUMNS, _SMALL_PRODUCT = 20, 2**25


def updated_rows(
    factor: Array,
    right: Array,
    gram: Array,
    pull: tuple[float, float],
    passes: int = 0,
    stride: float = 1.0,
    interior: float = 1.0,
) -> Array | None:
    """The rows of `Equations.solve`, or with `passes` those of the non-negative update."""
    dtype = factor.dtype
    alike = dtype.char in "fd" and right.dtype == gram.dtype == dtype
    if kernels is None or not alike or factor.shape[1] > kernels.MOST_RANK:
        return None
    out = np.empty(factor.shape, dtype)
    arrays = map(np.ascontiguousarray, (factor, right, gram))
    kernels.update_rows(*arrays, out, *pull, passes, stride, interior)
    return out


def sweeps(core: Array, rank: int, count: int) -> bool:
    """Whether `kernels.sweep` takes so many models of this core, and is the quicker way."""
    pays = count * rank <= _FEW_COLUMNS or count * rank * core.size <= _SMALL_PRODUCT
    takes = hasattr(kernels, "sweep") and core.dtype.char in "fd" and rank <= kernels.MOST_RANK
    return takes and pays


def tuple_steps(
    stack: Array, at: Array, basis: Array, damping: float, least_variance: float
) -> tuple[Array, Array, Array] | None:
    """What `_many_steps.step` returns."""
    if not hasattr(kernels, "tuple_steps"):
        return None
    moved, out = np.array(basis, stack.dtype, order="C"), np.empty((len(at), 2))
    arrays = np.ascontiguousarray(stack).view(float), at.astype(np.int32), moved.view(float), out
    kernels.tuple_steps(*arrays, damping, least_variance)
    return moved, out[:, 0], out[:, 1]


def model_values(factors: Sequence[Array], coords: Array) -> Array | None:
    """A CP model's values at (order, n) positions."""
    if not _takes(factors):
        return None
    kernels.model_values(*_listed(factors, coords), out := np.empty(coords.shape[1]))
    return out


def slice_products(
    factors: Sequence[Array], coords: Array, values: Array, mode: int
) -> Array | None:
    """A sparse tensor's unfolding along `mode` times the other modes' Khatri-Rao product."""
    if not _takes(factors) or values.dtype != float:
        return None
    sums = np.zeros(factors[mode].shape)
    kernels.slice_products(*_listed(factors, coords), np.ascontiguousarray(values), mode, sums)
    return sums


def count_sums(
    factors: Sequence[Array], coords: Array, counts: Array, mode: int, least_mean: float
) -> tuple[Array, Array] | None:
    """Over each slice's counts x with the means m = aᵀz: Σ 2 z x / m, and Σ z zᵀ x / m².

    They are (I, R) and (R, R, I).
    """
    if not _takes(factors):
        return None
    length, rank = factors[mode].shape
    sums, counts = np.zeros((length, rank + 1, rank)), np.ascontiguousarray(counts, float)
    kernels.count_sums(*_listed(factors, coords), counts, mode, least_mean, sums)
    return sums[:, rank], sums[:, :rank].transpose(1, 2, 0)


def _takes(factors: Sequence[Array]) -> bool:
    doubles = all(factor.dtype == float for factor in factors)
    return kernels is not None and doubles and 0 < factors[0].shape[1] <= kernels.MOST_RANK


def _listed(factors: Sequence[Array], coords: Array) -> tuple[Array, list[Array]]:
    return np.ascontiguousarray(coords, np.int32), list(map(np.ascontiguousarray, factors))
