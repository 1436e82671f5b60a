"""The front door to joint eigenvalue decomposition."""

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numpy.typing import ArrayLike

from .._warnings import ConvergenceWarning
from ..numerics._checks import (
    check_finite_array,
    check_flag,
    check_integer,
    check_matrices,
    check_number,
)
from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ..support._by_label import first_labels, in_order_of
from ._methods import MethodLike, check_method
from ._result import JEVDResult
from ._run import Run

# The squares of the weighted matrices must stay in the floating-point range.
_SIGMA_SPAN = 1e50


def jevd(
    matrices: ArrayLike,
    *,
    method: MethodLike = "atds",
    sigma: ArrayLike | None = None,
    refine: bool | None = None,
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
    method : {"atds", "shrt", "jdtm", "eig", "jdte", "rjea"} or callable
        "shrt" and "jdtm" work in real arithmetic: they refuse complex input and cannot split a
        complex pair of eigenvalues. "eig" diagonalizes one member, and "rjea" one mix of them. A
        function gets a copy of the matrices, and returns S.
    sigma : (K,) array_like, optional
        The standard deviation of the noise in each matrix, up to a common factor. Every method
        then works on the matrices divided by it. The result is in the units of the input.
    refine : bool, optional
        Finish at a minimum of Σ ‖A_k − S D_k S⁻¹‖², by Gauss-Newton steps. The default does so for
        ATDS alone, unless `max_iter` or `callback` cuts it short. False gives the method as it was
        published.
    accelerate : bool
        Use Anderson mixing in ATDS and, for large matrices, steps that cost O(Kn³). False gives the
        paper's iterates.
    tol : float, optional
        ATDS stops at this relative distance from low rank. The default is 1e-9, or 1e-4 of the
        first distance if that is less; before a finish it is 2% of the first, or 20 steps. The
        sweeps stop at this relative change of the off-diagonal sum (default 1e-6).
    max_iter : int, optional
        At most this many Cadzow steps or sweeps. The defaults are 20,000 and 2,000 (500 for JDTE),
        and fewer where those would take minutes.
    callback : callable, optional
        Gets the result so far, before the method's first iteration and after each. Returning True
        stops.

    Returns
    -------
    JEVDResult
        Complex where the spectrum is.

    Warns
    -----
    ConvergenceWarning
        If the iteration or the finish does not converge. If the data does not determine some
        columns of S to within 10°, which it names. If the matrices follow A D_k Bᵀ instead.

    Notes
    -----
    ATDS (Akema and others) first moves the matrices to a nearby tuple that commutes, by Cadzow's
    algorithm, and then diagonalizes that. The Jacobi-like methods sh-rt (Fu and Gao) and JDTM
    (Luciani and Albera) shrink the off-diagonal entries by a shear and a rotation for each pair of
    columns, and JDTE (André and others) by one linear update of all pairs. RJEA is by He, Kressner
    and Plestenjak.

    If the finish does not go straight to a minimum from ATDS, other starts are tried, and the
    result's ``start`` names the one that was kept.

    The model is A_k = S D_k S⁻¹. Covariance matrices follow A D_k Aᵀ instead, which is the same
    only if the columns of A are orthogonal. Whitening the signals makes them so. Otherwise use
    ``cpd(matrices, n, constraints={(1, 2): "symmetric"})``.

    References
    ----------
    Akema, Yamagishi and Yamada, "Approximate simultaneous diagonalization of matrices via
    structured low-rank approximation", arXiv:2010.06305.

    Fu and Gao, "Simultaneous diagonalization with similarity transformation for non-defective
    matrices", ICASSP 2006.

    Luciani and Albera, "Canonical polyadic decomposition based on joint eigenvalue decomposition",
    Chemometrics and Intelligent Laboratory Systems 132, 152-167, 2014.

    André, Luciani and Moreau, "Joint eigenvalue decomposition algorithms based on first-order
    Taylor expansion", IEEE Transactions on Signal Processing 68, 1716-1727, 2020.

    He, Kressner and Plestenjak, "Randomized methods for computing joint eigenvalues, with
    applications to multiparameter eigenvalue problems and root finding", arXiv:2409.00500.

    Examples
    --------
    >>> import numpy as np
    >>> out = jevd([[[1, 1], [0, 2]], [[5, -2], [0, 3]]])
    >>> np.sort(out.eigenvalues).round(9)
    array([[1., 2.],
           [3., 5.]])
    """
    run = planned_run(**locals())
    with single_thread():
        result = run.solve()
        for message in run.troubles(result):
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def planned_run(matrices: Any, **options: Any) -> Run:
    """From arguments of `jevd`, which are checked. Those that are left out get its defaults."""
    defaults = jevd.__kwdefaults__ or {}
    for name in options.keys() - defaults:
        raise TypeError(f"jevd has no option {name!r}; help(jevd) lists them")
    given, stack = SimpleNamespace(**defaults | options), check_matrices(matrices)
    chosen, callback = check_method(given.method, stack.dtype), given.callback
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, but is {callback!r}")
    return Run(
        stack,
        chosen,
        None if given.refine is None else check_flag(given.refine, "refine"),
        check_flag(given.accelerate, "accelerate"),
        None if given.tol is None else check_number(given.tol, "tol"),
        None if given.max_iter is None else check_integer(given.max_iter, "max_iter", 0),
        callback,
        None if given.sigma is None else check_sigma(given.sigma, matrices, len(stack)),
    )


def check_sigma(sigma: ArrayLike, matrices: Any, count: int) -> Array:
    wanted = f"sigma must be a positive noise level for each of the {count} matrices"
    if isinstance(sigma, str):
        raise ValueError(f"{wanted}, but is {sigma!r}")
    ordered = in_order_of(first_labels(matrices), sigma, "sigma")
    levels = check_finite_array(ordered, "sigma")
    if levels.shape not in ((), (count,), (count, 1, 1)):
        raise ValueError(f"{wanted}, but has shape {levels.shape}")
    if levels.dtype.kind == "c" or levels.min() <= 0:
        raise ValueError(f"{wanted}, but contains {levels.min():g}")
    if levels.max() / _SIGMA_SPAN > levels.min():
        raise ValueError("sigma spans too many orders of magnitude; raise its smallest values")
    return levels.ravel()
