"""The n lowest eigenvectors of G(X): the matrices that come nearest to commuting with X.

A Cadzow step needs only their span, and the span moves little from one step to the next. So above
a small n the O(n⁶) eigenproblem gives way to inverse subspace iteration, V ← G⁻¹V, started from
the last step's answer. Up to `CHOLESKY_LIMIT` it solves with a Cholesky factor of G. Beyond, it
never forms G: span G⁻¹V is the span of V + Δ for the Δ ⊥ V that minimises tr (V + Δ)ᴴ G (V + Δ),
and conjugate gradients find Δ at O(Kn⁴) a product.
"""

from collections.abc import Callable

import numpy as np

from ..numerics._linalg import (
    adjoint,
    eigenvectors,
    generic,
    inner,
    lapack,
    orthonormalize,
    squared_norm,
)
from ..numerics._typing import Array
from ._gram import apply_gram, gram_matrix

EIGH_LIMIT = 5
_EXACT_EIGH_LIMIT = 40
CHOLESKY_LIMIT = 64


def near_commutant(stack: Array, previous: Array | None, accuracy: float) -> Array:
    """Return an orthonormal basis, of shape (n, n, n), of the lowest eigenspace of G(stack).

    An iterative solver stops when a round lowers the sum of the n eigenvalues by less than the
    fraction `accuracy`. Zero asks for the eigenspace itself.
    """
    n = stack.shape[1]
    if n <= (EIGH_LIMIT if accuracy else _EXACT_EIGH_LIMIT):
        basis = eigenvectors(gram_matrix(stack), 0, n)
    else:
        solver = _by_cholesky if n <= CHOLESKY_LIMIT else _by_conjugate_gradients
        start = None if previous is None else previous.reshape(n, n * n).T
        basis = solver(stack, start, max(accuracy, 1e-12))
    return np.ascontiguousarray(basis.T).reshape(n, n, n)


def _by_cholesky(stack: Array, basis: Array | None, accuracy: float) -> Array:
    n = stack.shape[1]
    if basis is None:
        basis = generic(n * n, n).astype(stack.dtype)
        basis[:, 0] = np.eye(n).ravel()
    return inverse_iteration(gram_matrix(stack), squared_norm(stack), basis, accuracy)


def inverse_iteration(gram: Array, size: float, basis: Array, accuracy: float) -> Array:
    """Turn `basis` to the lowest eigenspace of `gram`, whose norm is near `size`. Shifts `gram`."""
    # The identity commutes with everything, so G is singular without a shift.
    np.einsum("ii->i", gram)[...] += 1e-12 * size
    factor, info = lapack("potrf", gram.dtype)(adjoint(gram), lower=True, clean=False)
    if info:
        return eigenvectors(gram, 0, basis.shape[1])
    last = np.inf
    for _ in range(50):
        basis = orthonormalize(lapack("potrs", gram.dtype)(factor, basis, lower=True)[0])
        total = inner(basis, gram @ basis)
        if last - total <= accuracy * total:
            break
        last = total
    return basis


def _by_conjugate_gradients(stack: Array, basis: Array | None, accuracy: float) -> Array:
    n = stack.shape[1]
    rows = (_spectral_projectors(stack) if basis is None else basis).T
    precondition = _sylvester_preconditioner(stack)
    floor = 1e-28 * squared_norm(stack)

    def times_gram(block: Array) -> tuple[Array, float]:
        images, total = apply_gram(stack, block.reshape(n, n, n))
        return images.reshape(n, n * n), total

    for _ in range(50):
        anchor = rows = np.ascontiguousarray(rows)
        residual, initial = times_gram(rows)
        total, direction, last_overlap = initial, np.zeros_like(rows), np.inf
        for _ in range(200):
            residual -= (residual @ adjoint(anchor)) @ anchor
            search = precondition(residual)
            search -= (search @ adjoint(anchor)) @ anchor
            overlap = inner(residual, search)
            if overlap <= floor:
                break
            direction = search + (overlap / last_overlap) * direction
            image, curvature = times_gram(direction)
            length = overlap / max(curvature, floor)
            rows = rows - length * direction
            residual -= length * image
            total -= length * overlap
            last_overlap = overlap
            if length * overlap <= 0.1 * accuracy * total:
                break
        rows = orthonormalize(rows.T).T
        if initial - total <= max(np.sqrt(accuracy) * total, floor):
            break
    return rows.T


def _spectral_projectors(stack: Array) -> Array:
    """A first basis: the matrices that commute with one generic member of the tuple's span."""
    n = stack.shape[1]
    values, vectors = np.linalg.eig(np.tensordot(generic(len(stack)), stack, 1))
    projectors = vectors.T[:, :, None] * np.linalg.pinv(vectors)[:, None, :]
    if stack.dtype.kind != "c":
        projectors = np.where(values.imag[:, None, None] < 0, projectors.imag, projectors.real)
    return orthonormalize(projectors.reshape(n, n * n).T)


def _sylvester_preconditioner(stack: Array) -> Callable[[Array], Array]:
    """Invert V ↦ (Σ X_kᴴX_k) V + V (Σ X_k X_kᴴ), the part of G whose terms cannot cancel."""
    n = stack.shape[1]
    left_values, left = np.linalg.eigh((adjoint(stack) @ stack).sum(axis=0))
    right_values, right = np.linalg.eigh((stack @ adjoint(stack)).sum(axis=0))
    sums = left_values[:, None] + right_values + 1e-12 * left_values[-1]

    def precondition(block: Array) -> Array:
        rotated = adjoint(left) @ block.reshape(n, n, n) @ right
        return (left @ (rotated / sums) @ adjoint(right)).reshape(n, n * n)

    return precondition
