"""Telling when a tuple is far from every simultaneously diagonalizable one."""

import math
from contextlib import suppress

import numpy as np

from ..numerics._linalg import adjoint, squared_norm
from ..numerics._typing import Array
from ._atds import atds
from ._pcd import NotDiagonalizableError, compose, fit_eigenvalues
from ._solution import Settings

# This is noise at 20 dB. On the paper's problem ATDS still finds S there, and at 10 dB it does not.
_FAR = 0.1
# Covariances share a large mean, which hides the misfit: exact tuples A D_k Aᵀ with Gaussian A
# mostly leave 0.04 to 0.3, and their S is nothing like A.
_FAR_IF_SYMMETRIC = 0.03
# An asymmetry that rounding to single precision can leave.
_ASYMMETRY = 1e-6
# A method may miss a near tuple, so ATDS looks too, up to the size where that takes under a second.
_SECOND_LOOK, _SECOND_LOOK_LIMIT = Settings(1e-4, 20, rough=True), 32


def relative_distance(stack: Array, other: Array) -> float:
    return math.sqrt(squared_norm(stack - other) / (squared_norm(stack) or 1.0))


def misfit_warning(stack: Array, diagonalizer: Array, residual: float) -> str | None:
    """What to tell the user, if no tuple near `stack` was found that one S diagonalizes."""
    n = stack.shape[1]
    symmetric = relative_distance(stack, stack.mT) <= _ASYMMETRY
    hermitian = relative_distance(stack, adjoint(stack)) <= _ASYMMETRY
    far = _FAR_IF_SYMMETRIC if symmetric or hermitian else _FAR
    if residual > far:
        residual = min(residual, _projection_distance(stack, diagonalizer))
    if residual > far and n <= _SECOND_LOOK_LIMIT:
        with suppress(NotDiagonalizableError):
            second = atds(stack, _SECOND_LOOK).diagonalizer
            residual = min(residual, _projection_distance(stack, second))
    if residual <= far:
        return None
    finding = (
        "the matrices are far from simultaneously diagonalizable: the nearest tuple S D_k S⁻¹ that "
        f"jevd found differs from them by {residual:.0%} of their norm, so do not rely on S. "
    )
    if not (symmetric or hermitian):
        return finding + "Check that they should share their eigenvectors."
    kind, form = ("symmetric", "A D_k Aᵀ") if symmetric else ("Hermitian", "A D_k Aᴴ")
    constraint = ', constraints={(1, 2): "symmetric"}' if symmetric else ""
    return finding + (
        f"They are {kind}. If they are {form}, as covariances are, that is another problem unless "
        f"the columns of A are orthogonal; solve it with cpd(matrices, {n}{constraint})."
    )


def _projection_distance(stack: Array, diagonalizer: Array) -> float:
    try:
        return relative_distance(stack, compose(diagonalizer, fit_eigenvalues(stack, diagonalizer)))
    except np.linalg.LinAlgError:
        return math.inf
