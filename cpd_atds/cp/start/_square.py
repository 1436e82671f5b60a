"""The factors of square slices T_k = A D_k Bᵀ: by ATDS, or by another method after a pivot."""

import numpy as np

from ...diagonalization._methods import Method
from ...diagonalization._pcd import NotDiagonalizableError
from ...diagonalization._pivot_free import Effort
from ...diagonalization._solution import Settings
from ...numerics._linalg import binary_scale
from ...numerics._typing import Array
from .._stages import StageLog
from ._recover import recover, solve_mode
from ._whiten import whiten

# A Jacobi-like method that has not settled after this many sweeps is cycling.
_MAX_SWEEPS = 100


def solve_square(
    slices: Array, method: Method, effort: Effort, rng: np.random.Generator, log: StageLog, way: str
) -> list[Array] | None:
    """Factors for the (slices, rows, columns), or None if there is no regular pivot or basis.

    The slices are ordered by energy. `way` says for the log how they were cut.
    """
    count, n, _ = slices.shape
    if n == 1:
        log.add("jevd", "one component, so the slices are diagonal already")
        return [slices[:, 0], *np.ones((2, 1, 1), slices.dtype)] if slices.any() else None
    try:
        # One slice leaves nothing to denoise.
        if method.without_pivot is None or count == 1:
            return _with_pivot(slices, method, rng, log, way)
        some = slices[: effort.slices]
        log.add("whiten", f"{way}; no pivot, sides balanced")
        solution, denoised, how = method.without_pivot(_near_one(some), effort, rng)
    except (NotDiagonalizableError, ArithmeticError):
        # The balance can break down on the very singular slices of a few lone entries.
        return None
    steps = method.describe(solution, effort.steps)
    log.add("jevd", f"{steps}, on {len(some)} slices, with {how}")
    factors = recover(some, solution.diagonalizer, denoised=denoised)
    if factors and len(some) < count:
        factors[0] = solve_mode(slices, factors, 0)
    return factors


def _with_pivot(
    slices: Array, method: Method, rng: np.random.Generator, log: StageLog, way: str
) -> list[Array] | None:
    whitening = whiten(slices, rng)
    if whitening is None:
        return None
    log.add("whiten", f"{way}; pivot condition {whitening.condition:.2g}")
    settings = Settings(method.tol, min(method.max_iter, _MAX_SWEEPS))
    solution = method.solve(_near_one(whitening.matrices), settings)
    noun = "matrix" if len(slices) == 1 else "matrices"
    log.add("jevd", f"{method.describe(solution, settings.max_iter)}, on {len(slices)} {noun}")
    return recover(slices, solution.diagonalizer, row_scales=whitening.row_scales)


def _near_one(stack: Array) -> Array:
    return stack / binary_scale(np.abs(stack).max())
