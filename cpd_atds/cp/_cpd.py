"""The front door to CP decomposition."""

import warnings
from typing import Any

import numpy as np

from .._warnings import ConvergenceWarning, DegeneracyWarning
from ..diagonalization._methods import check_method
from ..numerics._checks import (
    check_flag,
    check_integer,
    check_number,
    check_random_state,
    check_rank,
)
from ..sources._open import open_tensor, survey
from ..support._progress import show_passes
from ._model import CPModel
from ._pipeline import Options, decompose
from ._stages import StageLog

DEFAULT_TOL = 1e-7
DEFAULT_MAX_ITER = 500


def cpd(
    tensor: Any,
    rank: int,
    *,
    method: str = "atds",
    refine: bool = True,
    mask: Any = None,
    nonnegative: bool = False,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    random_state: Any = 0,
    progress: bool = False,
) -> CPModel:
    """Fit a sum of `rank` rank-1 tensors by least squares.

    Parameters
    ----------
    tensor : array_like
        Real or complex, with 3 to 12 modes. NaN and masked entries are missing. A memory-mapped,
        Dask, Zarr or HDF5 array is read in blocks. The labels of an xarray DataArray, or of what
        `load` returns, go to the model.
    rank : int
        From 1 to 200.
    method : {"atds", "shrt", "jdtm", "eig"}
        The joint eigenvalue decomposition behind the start. "shrt" and "jdtm" are real only.
    refine : bool
        False returns the start, as `cp_init` does.
    mask : array_like of bool, optional
        Of the tensor's shape; True means observed.
    nonnegative : bool
        Keep every factor non-negative.
    tol : float
        Stop when the next step promises to lower the error by less than this fraction of it.
    max_iter : int
        At most this many Gauss-Newton steps in each refinement.
    random_state : int, numpy.random.Generator or None
        Seeds the pivots, the sketches and any restarts.
    progress : bool
        Count the passes over the tensor on standard error.

    Returns
    -------
    CPModel
        Unpacks as ``weights, factors``, and goes as it is into tensorly.

    Warns
    -----
    ConvergenceWarning
        If the polish reaches `max_iter`.
    DegeneracyWarning
        If components diverge, cancelling one another or hiding in the missing values.

    Examples
    --------
    >>> from cpd_atds.experiments import cp_problem
    >>> model = cpd(cp_problem((20, 15, 10), 3, snr=40).tensor, 3)
    >>> [factor.shape for factor in model.factors], round(model.relative_error, 2)
    ([(20, 3), (15, 3), (10, 3)], 0.01)
    """
    rank = check_rank(rank)
    opened = open_tensor(tensor, mask)
    options = check_options(
        opened.source.dtype, method, refine, nonnegative, tol, max_iter, random_state
    )
    log = StageLog(opened.source)
    with show_passes(opened.source, f"rank {rank}", check_flag(progress, "progress")):
        survey(opened)
        model = decompose(opened, rank, options, log)
    if options.refine:
        warn_if_untrustworthy(model)
    return model


def cp_init(
    tensor: Any, rank: int, *, method: str = "atds", mask: Any = None, random_state: Any = 0
) -> CPModel:
    """The best algebraic estimate of a CP model, with no iteration on the fit: a start for ALS.

    It spends more on the pivot and the JEVD than `cpd` does, and keeps the best of up to six
    arrangements of the modes. The parameters are those of `cpd`.

    With missing values, put ``start.to_tensor()`` into the gaps of the tensor that you give to
    ``parafac``: its first sweep fits whatever stands there.

    Examples
    --------
    >>> from tensorly.decomposition import parafac
    >>> from cpd_atds.experiments import cp_problem
    >>> tensor = cp_problem((20, 15, 10), 3, snr=40).tensor
    >>> parafac(tensor, 3, init=cp_init(tensor, 3)).shape
    (20, 15, 10)
    """
    return cpd(tensor, rank, method=method, refine=False, mask=mask, random_state=random_state)


def check_options(
    dtype: np.dtype,
    method: Any,
    refine: Any,
    nonnegative: Any,
    tol: Any,
    max_iter: Any,
    random_state: Any,
) -> Options:
    if check_flag(nonnegative, "nonnegative") and dtype.kind == "c":
        raise ValueError("nonnegative=True needs a real tensor; take its real part or magnitude")
    return Options(
        method=check_method(method, dtype),
        rng=check_random_state(random_state),
        refine=check_flag(refine, "refine"),
        nonnegative=bool(nonnegative),
        tol=check_number(tol, "tol"),
        max_iter=check_integer(max_iter, "max_iter"),
    )


def warn_if_untrustworthy(model: CPModel) -> None:
    if len(model.degenerate) == 1:
        warnings.warn(
            f"component {model.degenerate[0] + 1} (counting from 1) diverges where the tensor has "
            "missing values, so do not interpret it or the values that it predicts there. Try "
            "another rank, non-negative factors, or leaving out the slices with the most gaps.",
            DegeneracyWarning,
            stacklevel=3,
        )
    elif model.degenerate:
        *most, last = (str(column + 1) for column in model.degenerate)
        warnings.warn(
            f"components {', '.join(most)} and {last} (counting from 1) diverge and cancel each "
            f"other: this tensor may have no best fit of rank {model.rank}, so do not interpret "
            "them. Try a lower rank, non-negative factors, or other centring or scaling.",
            DegeneracyWarning,
            stacklevel=3,
        )
    elif not model.converged:
        warnings.warn(
            "the fit was still improving when it reached the iteration limit, at relative error "
            f"{model.relative_error:.6g}; raise max_iter, or try a lower rank",
            ConvergenceWarning,
            stacklevel=3,
        )
