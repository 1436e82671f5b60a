"""Exact simultaneous diagonalization: Diagonalize One, then Diagonalize the Other.

Matrices that commute with X leave each eigenspace of X invariant. So one member splits the space,
the others become block diagonal, and each block is a smaller problem of the same kind
(Bunse-Gerstner, Byers and Mehrmann 1993).

In floating point, eigenvalues that are close count as one, and their joint invariant subspace is
taken from a Schur form. The next level removes the trace and looks at that block on its own scale,
where close eigenvalues are far apart and a Jordan block is still a single cluster.
"""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..numerics._checks import check_matrices, check_number
from ..numerics._linalg import (
    binary_scale,
    connected_groups,
    generic,
    squared_norm,
    squared_norms,
    unit_columns,
)
from ..numerics._typing import Array
from ._xi import scalar_part

# Rounding gives a Jordan block eigenvectors with a condition number near 1e8.
MAX_CONDITION = 1e7
_EXACT = 1e-10
_NEGLIGIBLE = 1e-12
_CLUSTER_WIDTHS = (1e-3, 1e-6)


def dodo(matrices: ArrayLike, *, tol: float = _EXACT) -> Array:
    """Find S, with unit columns, such that every S⁻¹ X_k S is diagonal.

    Parameters
    ----------
    matrices : (K, n, n) array_like
        A simultaneously diagonalizable tuple; any other raises ValueError.
    tol : float
        How much of each matrix may stay off the diagonal, relative to its norm.

    Returns
    -------
    (n, n) ndarray
        Real if the tuple and its eigenvalues are.

    Notes
    -----
    The name stands for "diagonalize one, then diagonalize the other". Matrices that commute with X
    leave each eigenspace of X invariant. So one member splits the space, and each part is a smaller
    problem of the same kind. The answer is checked against every member before it is returned. For
    noisy matrices use `jevd`.

    References
    ----------
    Bunse-Gerstner, Byers and Mehrmann, "Numerical methods for simultaneous diagonalization", SIAM
    Journal on Matrix Analysis and Applications 14, 927-949, 1993.

    Examples
    --------
    >>> s = dodo([[[2, 1], [4, 2]]])
    >>> np.allclose(np.abs(s), np.array([[1, 1], [2, 2]]) / np.sqrt(5))
    True
    """
    diagonalizer = exact_diagonalizer(check_matrices(matrices), check_number(tol, "tol"))
    if diagonalizer is None:
        raise ValueError(
            "matrices are not simultaneously diagonalizable: two do not commute, or one is not "
            "diagonalizable; use jevd for an approximate diagonalizer"
        )
    return diagonalizer


def is_simultaneously_diagonalizable(matrices: ArrayLike, *, tol: float = _EXACT) -> bool:
    """Whether the (K, n, n) tuple commutes and each member is diagonalizable, to relative `tol`.

    A diagonalizer with a condition number above 1e7 does not count.

    Notes
    -----
    The test runs `dodo` and checks its answer, so it is true exactly when `dodo` succeeds.

    Examples
    --------
    >>> is_simultaneously_diagonalizable([[[1, 1], [0, 2]]])
    True
    >>> is_simultaneously_diagonalizable([[[1, 1], [0, 1]]])
    False
    """
    return exact_diagonalizer(check_matrices(matrices), check_number(tol, "tol")) is not None


def exact_diagonalizer(stack: Array, tol: float = _EXACT) -> Array | None:
    """DODO's answer, verified, or None if the tuple has none."""
    if not _may_commute(stack / binary_scale(np.abs(stack).max()), tol):
        return None
    stack = stack / np.array([binary_scale(np.abs(x).max()) for x in stack])[:, None, None]
    diagonalizer = _split(stack, max(_NEGLIGIBLE, tol / 100))
    if diagonalizer is None:
        return None
    diagonalizer = unit_columns(diagonalizer)[0]
    if np.linalg.cond(diagonalizer) > MAX_CONDITION:
        return None
    rest = off_diagonal(np.linalg.solve(diagonalizer, stack @ diagonalizer))
    return diagonalizer if (squared_norms(rest) <= tol**2 * squared_norms(stack)).all() else None


def off_diagonal(stack: Array) -> Array:
    return stack * (1 - np.eye(stack.shape[-1]))


def _may_commute(stack: Array, tol: float) -> bool:
    """A quick way to turn noisy tuples away: two generic members of the span must commute."""
    count, n, _ = stack.shape
    a, b = (generic(2, count) @ stack.reshape(count, -1)).reshape(2, n, n)
    return squared_norm(a @ b - b @ a) <= (100 * tol * squared_norm(stack)) ** 2


def _split(stack: Array, negligible: float) -> Array | None:
    stack = stack - scalar_part(stack)
    sizes = np.sqrt(squared_norms(stack))
    if sizes.max() <= negligible:
        return np.eye(stack.shape[1], dtype=stack.dtype)
    bases = _invariant_subspaces(stack[sizes.argmax()] / sizes.max())
    if bases is None:
        return None
    whole = np.hstack(bases)
    if whole.shape[0] != whole.shape[1] or np.linalg.cond(whole) > MAX_CONDITION:
        return None
    blocks = np.linalg.solve(whole, stack @ whole)
    columns, first = [], 0
    for basis in bases:
        span = slice(first, first + basis.shape[1])
        inside = _split(blocks[:, span, span], negligible)
        if inside is None:
            return None
        columns.append(basis @ inside)
        first = span.stop
    return np.hstack(columns)


def _invariant_subspaces(matrix: Array) -> list[Array] | None:
    """A basis for each cluster of eigenvalues of a unit-norm matrix; None if there is just one."""
    values, vectors = np.linalg.eig(matrix)
    for width in _CLUSTER_WIDTHS:
        labels = connected_groups(np.abs(values[:, None] - values) <= width)
        if labels.any():
            break
    else:
        return None
    # Rounding can turn a repeated real eigenvalue into a conjugate pair within one cluster.
    real = matrix.dtype.kind != "c" and (2 * np.abs(values.imag) <= width).all()
    bases = []
    for label in np.unique(labels):
        members = labels == label
        if members.sum() == 1:
            bases.append(vectors[:, members].real if real else vectors[:, members])
            continue

        def chosen(value: complex, imaginary: float = 0.0, members: Array = members) -> bool:
            return bool(members[np.abs(values - value - 1j * imaginary).argmin()])

        try:
            _, basis, size = scipy.linalg.schur(matrix, "real" if real else "complex", sort=chosen)
        except np.linalg.LinAlgError:
            return None
        if size != members.sum():
            return None
        bases.append(basis[:, :size])
    return bases
