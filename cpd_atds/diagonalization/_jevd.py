"""The front door to joint eigenvalue decomposition."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._warnings import ConvergenceWarning
from ..numerics._checks import check_flag, check_integer, check_matrices, check_number
from ..numerics._linalg import binary_scale
from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ._eig import eig
from ._methods import check_method
from ._misfit import misfit_warning, relative_distance
from ._pcd import compose, fit_eigenvalues
from ._solution import Settings, Solution


@dataclass(frozen=True, eq=False)
class JEVDResult:
    """What `jevd` returns.

    Attributes
    ----------
    diagonalizer : (n, n) ndarray
        S, with unit columns.
    eigenvalues : (K, n) ndarray
        Column i belongs to column i of S.
    approximation : (K, n, n) ndarray
        S diag(eigenvalues[k]) S⁻¹. For ATDS, the nearest such tuple to the input; for the other
        methods the eigenvalues are the diagonal of S⁻¹ A_k S.
    converged : bool
    n_iter : int
        Cadzow steps, or Jacobi sweeps of n(n − 1)/2 pair updates.
    history : (n_iter + 1,) ndarray
        For ATDS, the relative distance from Ξ to low rank; an estimate of it if accelerated above
        n = 32. For the Jacobi-like methods, the off-diagonal sum of squares over that of all the
        input's entries. For "eig", zero.
    method : str
    finish : str
        The step that gave S: "dodo", "pcd", "sweeps" or "eig".
    residual : float
        ‖matrices − approximation‖ / ‖matrices‖. NaN in an old pickle that did not record it.
    """

    diagonalizer: Array
    eigenvalues: Array
    approximation: Array
    converged: bool
    n_iter: int
    history: Array
    method: str
    finish: str
    residual: float = math.nan


def jevd(
    matrices: ArrayLike,
    *,
    method: str = "atds",
    accelerate: bool = True,
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callable[[JEVDResult], object] | None = None,
) -> JEVDResult:
    """Find one S that makes every S⁻¹ A_k S as diagonal as it can.

    Parameters
    ----------
    matrices : (K, n, n) array_like
        Real or complex, with n at most 200.
    method : {"atds", "shrt", "jdtm", "eig"}
        "shrt" and "jdtm" work in real arithmetic: they refuse complex input and cannot split a
        complex pair of eigenvalues. "eig" diagonalizes one member and ignores the rest.
    accelerate : bool
        Use Anderson mixing in ATDS and, above n = 32, steps that cost O(Kn³). False gives the
        paper's iterates.
    tol : float, optional
        ATDS stops at this relative distance from low rank (default 1e-9). The Jacobi-like methods
        stop at this relative change of the off-diagonal sum in a sweep (default 1e-6).
    max_iter : int, optional
        At most this many Cadzow steps (default 20,000) or sweeps (default 2,000).
    callback : callable, optional
        Gets the result so far, before the first iteration and after each. Returning True stops.

    Returns
    -------
    JEVDResult
        Complex where the spectrum is.

    Warns
    -----
    ConvergenceWarning
        If the iteration ends before it meets `tol`, or if no simultaneously diagonalizable tuple is
        found within 10% of the input (3% of symmetric input).

    Notes
    -----
    ATDS (Akema and others) first moves the matrices to a nearby tuple that commutes, by Cadzow's
    algorithm, and then diagonalizes that. The Jacobi-like methods sh-rt (Fu and Gao) and JDTM
    (Luciani and Albera) shrink the off-diagonal entries by a shear and a rotation for each pair of
    columns.

    The model is A_k = S D_k S⁻¹. Covariance matrices follow A D_k Aᵀ instead, which is the same
    only if the columns of A are orthogonal. Fit those with
    ``cpd(matrices, n, constraints={(1, 2): "symmetric"})``.

    References
    ----------
    Akema, Yamagishi and Yamada, "Approximate simultaneous diagonalization of matrices via
    structured low-rank approximation", arXiv:2010.06305.

    Fu and Gao, "Simultaneous diagonalization with similarity transformation for non-defective
    matrices", ICASSP 2006.

    Luciani and Albera, "Canonical polyadic decomposition based on joint eigenvalue decomposition",
    Chemometrics and Intelligent Laboratory Systems 132, 152-167, 2014.

    Examples
    --------
    >>> out = jevd([[[1, 1], [0, 2]], [[5, -2], [0, 3]]])
    >>> np.sort(out.eigenvalues).round(9)
    array([[1., 2.],
           [3., 5.]])
    """
    stack = check_matrices(matrices)
    chosen = check_method(method, stack.dtype)
    accelerate = check_flag(accelerate, "accelerate")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, but is {callback!r}")
    scale = binary_scale(np.abs(stack).max())
    scaled = stack / scale
    stopped = False

    def describe(solution: Solution) -> JEVDResult:
        basis = solution.diagonalizer
        if solution.finish == "pcd" or (solution.finish == "dodo" and solution.n_iter):
            values = fit_eigenvalues(scaled, basis)
        else:
            values = np.einsum("kii->ki", np.linalg.solve(basis, scaled @ basis))
        approximation = compose(basis, values)
        return JEVDResult(
            basis,
            values * scale,
            approximation * scale,
            solution.converged,
            solution.n_iter,
            np.array(solution.history),
            chosen.name,
            solution.finish,
            relative_distance(scaled, approximation),
        )

    def observe(solution: Solution) -> bool:
        nonlocal stopped
        stopped = bool(callback and callback(describe(solution)))
        return stopped

    settings = Settings(
        tol=chosen.tol if tol is None else check_number(tol, "tol"),
        max_iter=chosen.max_iter if max_iter is None else check_integer(max_iter, "max_iter", 0),
        accelerate=accelerate,
        observe=None if callback is None else observe,
    )
    with single_thread():
        eig(scaled, Settings(0.0, 0))  # Refuses a tuple with no diagonalizable member.
        result = describe(chosen.solve(scaled, settings))
        # A result that the caller cut short says nothing of how near the tuple is to any other.
        cut_short = stopped or (result.n_iter == max_iter and not result.converged)
        misfit = None if cut_short else misfit_warning(scaled, result.diagonalizer, result.residual)
    if misfit:
        warnings.warn(misfit, ConvergenceWarning, stacklevel=2)
    if not (result.converged or stopped):
        at_limit = result.n_iter == settings.max_iter
        mend = "raise max_iter or tol" if at_limit else "it cycles or diverges, so try atds"
        warnings.warn(
            f"jevd with {chosen.name} stopped after {result.n_iter} {chosen.step}s without "
            f"meeting tol={settings.tol:g}; {mend}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result
