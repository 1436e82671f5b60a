"""Telling when a tuple is far from every simultaneously diagonalizable one."""

import math
from contextlib import suppress

from ..numerics._linalg import adjoint, squared_norm
from ..numerics._typing import Array
from ._atds import atds
from ._optimum import BEFORE_A_FINISH, is_hopeless, search
from ._pcd import NotDiagonalizableError
from ._tangent import Tangent

# This is noise at 20 dB. On the paper's problem ATDS still finds S there, and at 10 dB it does not.
_FAR = 0.1
# Covariances share a large mean, which hides the misfit: exact tuples A D_k Aᵀ with Gaussian A
# mostly leave 0.04 to 0.3, and their S is nothing like A.
_FAR_IF_SYMMETRIC = 0.03
# An asymmetry that rounding to single precision can leave.
_ASYMMETRY = 1e-6


def relative_distance(stack: Array, other: Array) -> float:
    return math.sqrt(squared_norm(stack - other) / (squared_norm(stack) or 1.0))


def misfit_warning(traceless: Array, diagonalizer: Array, searched: bool) -> str | None:
    """What to tell the user, if no tuple near this one was found that one S diagonalizes.

    A method may miss a near tuple. So unless the default has `searched` already, it looks too.
    """
    n, size = traceless.shape[1], squared_norm(traceless) or 1.0
    symmetric = relative_distance(traceless, traceless.mT) <= _ASYMMETRY
    hermitian = relative_distance(traceless, adjoint(traceless)) <= _ASYMMETRY
    far = _FAR_IF_SYMMETRIC if symmetric or hermitian else _FAR
    residual = math.sqrt(min(Tangent(traceless, diagonalizer).misfit / size, 1))
    if residual > far and not searched:
        with suppress(NotDiagonalizableError):
            second = Tangent(traceless, atds(traceless, BEFORE_A_FINISH).diagonalizer)
            if second.misfit > far**2 * size and not is_hopeless(second):
                second = search(traceless, second.basis, "")[0].tangent
            residual = min(residual, math.sqrt(second.misfit / size))
    if residual <= far:
        return None
    finding = (
        "the matrices are far from simultaneously diagonalizable: the nearest tuple S D_k S⁻¹ that "
        f"jevd found differs from them by {residual:.0%} of their norm without the trace, so "
        "do not rely on S. "
    )
    if not (symmetric or hermitian):
        return finding + "Check that they should share their eigenvectors."
    kind, form = ("symmetric", "A D_k Aᵀ") if symmetric else ("Hermitian", "A D_k Aᴴ")
    constraint = ', constraints={(1, 2): "symmetric"}' if symmetric else ""
    return finding + (
        f"They are {kind}. If they are {form}, as covariances are, that is another problem unless "
        f"the columns of A are orthogonal; solve it with cpd(matrices, {n}{constraint})."
    )
