"""The factors of square slices T_k = A D_k Bᵀ, by way of a pivot or without one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...diagonalization._methods import Method
from ...diagonalization._pcd import NotDiagonalizableError
from ...diagonalization._pivot_free import MAX_SIDE, atds_without_pivot
from ...diagonalization._solution import Settings, Solution
from ...numerics._linalg import binary_scale
from ...numerics._typing import Array
from .._stages import StageLog
from ._recover import recover
from ._whiten import Whitening, whiten

# A Cadzow step costs O(Kn⁴), and the slices are ordered by energy, so a high rank takes the first.
_ALL_SLICES_LIMIT, _LEADING_SLICES = 32, 8
# A Jacobi-like method that has not settled after this many sweeps is cycling.
_MAX_SWEEPS = 100


@dataclass(frozen=True)
class Effort:
    """What a start may spend.

    `sweeps` of orthogonal iteration improve the corner of the core. With a `balance`, a method that
    can do without a pivot does so: it balances the slices that strongly, and takes at most
    `denoising_steps`. The rest is for the form with a pivot, where `cadzow_tol` is divided by the
    pivot's condition, which magnifies what is left.
    """

    sweeps: int
    balance: float | None
    denoising_steps: int
    pivot_descents: int
    cadzow_steps: int
    cadzow_tol: float


def _to_convergence(method: Method, whitening: Whitening, _: Effort) -> tuple[Array, Settings]:
    return whitening.matrices, Settings(method.tol, min(method.max_iter, _MAX_SWEEPS))


def _rough_steps(_: Method, whitening: Whitening, effort: Effort) -> tuple[Array, Settings]:
    matrices = whitening.matrices
    if matrices.shape[1] > _ALL_SLICES_LIMIT:
        matrices = matrices[:_LEADING_SLICES]
    tol = effort.cadzow_tol / whitening.condition
    return matrices, Settings(tol, effort.cadzow_steps, rough=True)


@dataclass(frozen=True)
class _Recipe:
    """How a method serves a start: what it gets after a pivot, and its form without one if any."""

    after_pivot: Callable[[Method, Whitening, Effort], tuple[Array, Settings]] = _to_convergence
    without_pivot: Callable[[Array, float, int], tuple[Solution, Array]] | None = None


# A method without a row runs to its own tolerance on the whole whitened tuple.
_RECIPES = {"atds": _Recipe(_rough_steps, atds_without_pivot)}


def solve_square(
    slices: Array, method: Method, effort: Effort, rng: np.random.Generator, log: StageLog, way: str
) -> list[Array] | None:
    """Factors for the (slices, rows, columns), or None if there is no regular pivot or basis.

    `way` says for the log how the slices were cut.
    """
    recipe = _RECIPES.get(method.name, _Recipe())
    count, n, _ = slices.shape
    try:
        # One slice, or one component, leaves nothing to denoise.
        if effort.balance and recipe.without_pivot and count > 1 and 1 < n <= MAX_SIDE:
            log.add("whiten", f"{way}; no pivot, sides balanced at strength {effort.balance:g}")
            solution, denoised = recipe.without_pivot(
                _near_one(slices), effort.balance, effort.denoising_steps
            )
            log.add("jevd", f"{method.describe(solution)}, on {count} slices in the data's metric")
            return recover(slices, solution.diagonalizer, denoised=denoised)
        whitening = whiten(slices, rng, effort.pivot_descents)
        if whitening is None:
            return None
        log.add("whiten", f"{way}; pivot condition {whitening.condition:.2g}")
        matrices, settings = recipe.after_pivot(method, whitening, effort)
        solution = method.solve(_near_one(matrices), settings)
    except NotDiagonalizableError:
        return None
    noun = "matrix" if len(matrices) == 1 else "matrices"
    log.add("jevd", f"{method.describe(solution)}, on {len(matrices)} {noun}")
    return recover(slices, solution.diagonalizer, row_scales=whitening.row_scales)


def _near_one(stack: Array) -> Array:
    return stack / binary_scale(np.abs(stack).max())
