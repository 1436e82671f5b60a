"""The operator Ξ and the projections of Cadzow's algorithm, written as the paper defines them.

Ξ(X) stacks the Kronecker sums I ⊗ X_k − X_kᵀ ⊗ I, so Ξ(X) vec V lists the commutators [X_k, V],
with vec stacking columns. A simultaneously diagonalizable tuple commutes with a space of
dimension n, hence rank Ξ(X) ≤ n² − n. These functions form the Kn² × n² matrix: they are for
study and for checking the working path in `_cadzow`, which does not.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..numerics._checks import check_finite_array, check_matrices
from ..numerics._typing import Array

_MAX_ENTRIES = 2**28


def xi(matrices: ArrayLike) -> Array:
    """Form Ξ, of shape (Kn², n²), from a (K, n, n) tuple. At most 2²⁸ entries.

    Notes
    -----
    Ξ stacks the Kronecker sums I ⊗ X_k − X_kᵀ ⊗ I, so it maps vec V to the commutators [X_k, V]. A
    simultaneously diagonalizable tuple gives a rank of at most n² − n. If one member has n distinct
    eigenvalues, a rank of n² − n also proves that the tuple is simultaneously diagonalizable.

    References
    ----------
    Akema, Yamagishi and Yamada, "Approximate simultaneous diagonalization of matrices via
    structured low-rank approximation", arXiv:2010.06305, Theorem 1.

    Examples
    --------
    >>> xi([[[1, 0], [0, 3]]]).diagonal()
    array([ 0.,  2., -2.,  0.])
    """
    stack = check_matrices(matrices)
    count, n, _ = stack.shape
    if count * n**4 > _MAX_ENTRIES:
        raise ValueError(
            f"Ξ of these matrices has {count * n**4:,} entries, above the limit of "
            f"{_MAX_ENTRIES:,}; use cadzow or jevd, which never form it"
        )
    identity = np.eye(n)
    return np.vstack([np.kron(identity, x) - np.kron(x.T, identity) for x in stack])


def project_low_rank(stacked: ArrayLike) -> Array:
    """The nearest matrix of rank at most n² − n to a (Kn², n²) matrix, by truncated SVD.

    Notes
    -----
    This is the first projection of a `cadzow` step. It sets the n smallest singular values to zero.

    References
    ----------
    Cadzow, "Signal enhancement: a composite property mapping algorithm", IEEE Transactions on
    Acoustics, Speech, and Signal Processing 36, 49-62, 1988.

    Examples
    --------
    >>> int(np.linalg.matrix_rank(project_low_rank(np.diag([4, 3, 2, 1]))))
    2
    """
    matrix, n = _check_stacked(stacked)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = n * n - n
    return (left[:, :rank] * values[:rank]) @ right[:rank]


def project_structured(stacked: ArrayLike) -> Array:
    """The nearest matrix of the form Ξ(X) to a (Kn², n²) matrix.

    Notes
    -----
    This is the second projection of a `cadzow` step. The matrices Ξ(X) form a linear space, so the
    projection is linear and unique.

    References
    ----------
    Akema, Yamagishi and Yamada, "Approximate simultaneous diagonalization of matrices via
    structured low-rank approximation", arXiv:2010.06305.

    Examples
    --------
    >>> structured = xi([[[1, 2], [3, 4]]])
    >>> np.allclose(project_structured(structured), structured)
    True
    """
    return xi(_traceless_preimage(*_check_stacked(stacked)))


def project_preimage(matrices: ArrayLike, stacked: ArrayLike) -> Array:
    """The nearest (K, n, n) tuple to `matrices` whose Ξ is `stacked` (Proposition 1).

    Ξ forgets multiples of the identity and nothing else, so the answer takes its traces from
    `matrices` and the rest from `stacked`, which is first projected if it lacks the structure.

    References
    ----------
    Akema, Yamagishi and Yamada, "Approximate simultaneous diagonalization of matrices via
    structured low-rank approximation", arXiv:2010.06305, Proposition 1.

    Examples
    --------
    >>> project_preimage([[[5, 0], [0, 5]]], xi([[[1, 2], [3, 1]]]))
    array([[[5., 2.],
            [3., 5.]]])
    """
    stack = check_matrices(matrices)
    preimage = _traceless_preimage(*_check_stacked(stacked))
    if preimage.shape != stack.shape:
        raise ValueError(
            f"stacked belongs to a tuple of shape {preimage.shape}, but matrices has shape "
            f"{stack.shape}; pass a pair that match"
        )
    return preimage + scalar_part(stack)


def scalar_part(stack: Array) -> Array:
    """The multiple of the identity nearest to each matrix."""
    n = stack.shape[-1]
    return stack.trace(axis1=1, axis2=2)[:, None, None] * (np.eye(n) / n)


def _traceless_preimage(matrix: Array, n: int) -> Array:
    # On traceless tuples Ξ*Ξ = 2n I, so the pseudoinverse of Ξ is its adjoint over 2n.
    blocks = matrix.reshape(-1, n, n, n, n)
    return (np.einsum("kaiaj->kij", blocks) - np.einsum("kjcic->kij", blocks)) / (2 * n)


def _check_stacked(value: ArrayLike) -> tuple[Array, int]:
    matrix = check_finite_array(value, "stacked")
    n = math.isqrt(matrix.shape[1]) if matrix.ndim == 2 and matrix.size else 0
    if n == 0 or matrix.shape[1] != n * n or matrix.shape[0] % (n * n):
        raise ValueError(f"stacked must have shape (Kn², n²), as xi gives, not {matrix.shape}")
    return matrix, n
