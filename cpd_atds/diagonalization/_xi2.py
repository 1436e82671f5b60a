"""The two-sided operator Ξ₂(S): (V, W) ↦ (S_k V − W S_k), over the n × n slices S_k.

For slices A D_k Bᵀ it has nullity n, with W = A Λ A⁻¹ and V = B⁻ᵀ Λ Bᵀ for any diagonal Λ. If one
slice is the identity then V = W, and this is the paper's Ξ.

With P = Σ S_k S_kᴴ and Q = Σ S_kᴴ S_k, the W that suits a given V best is Σ S_k V S_kᴴ P⁻¹, which
leaves a problem in V alone. Its residual is measured against Σ ‖S_k V‖² and not ‖V‖², or else a V
that lives in the weak directions of the slices would pass for a null vector. For V = Q^(−1/2) U,

    min over W of Σ ‖S_k V − W S_k‖² = ‖U‖² − ‖M U‖²,  M = Σ S_k Q^(−1/2) ⊗ conj(P^(−1/2) S_k),

so the null vectors come from the lowest eigenvectors of I − MᴴM. Here vec stacks rows.

A stack of slices is in the order (row, slice, column), so that a product from either side is one
matrix product.
"""

from typing import NamedTuple

import numpy as np

from ..numerics._linalg import adjoint, eigenvectors, generic, gram_power, squared_norm
from ..numerics._typing import Array
from ._nullspace import EIGH_LIMIT, inverse_iteration
from ._pcd import best_member_diagonalizer

# Inverse iteration stops at this relative gain. Ten times more or less gives the same starts.
_ACCURACY = 1e-2
# PCD chooses among generic mixes of the W_j, as a W_j itself may have a repeated eigenvalue. The
# best of eight has no two eigenvalues close together.
_MIXES = 8


class DenseNullSpace(NamedTuple):
    """All n null vectors as full matrices, from an eigenproblem of O(n⁶). For small slices."""

    v: Array | None = None
    w: Array | None = None

    def fitted(self, stack: Array) -> tuple["DenseNullSpace", Array, float]:
        """The null space of this stack, half the gradient of ‖E‖² in the stack, and ‖E‖²."""
        operator = Xi2(stack)
        v = operator.null_vectors(self.v)
        pull, total, w = operator.gradient(v)
        return DenseNullSpace(v, w), pull, total

    def diagonalizer(self) -> Array:
        assert self.w is not None
        mixes = np.tensordot(generic(_MIXES, len(self.w)), self.w, 1)
        return best_member_diagonalizer(mixes, self.w)


class Xi2:
    """Ξ₂ of a stack. A set of V or of W is an (n, n, n) stack."""

    def __init__(self, stack: Array) -> None:
        self._n = n = len(stack)
        self._wide = stack.reshape(n, -1)
        self._tall = self._wide.reshape(-1, n)
        self._p_root = gram_power(self._wide, -0.5)
        self._q_root = gram_power(adjoint(self._tall), -0.5)
        self._times_q_root = self._tall @ self._q_root
        self._p_root_times = self._p_root @ self._wide

    def null_vectors(self, guess: Array | None) -> Array:
        """The n best V, with Σ_k ⟨S_k V_i, S_k V_j⟩ = δ_ij. It costs O(n⁶)."""
        n, gram = self._n, self._gram_matrix()
        if n <= EIGH_LIMIT:
            columns = eigenvectors(gram, 0, n)
        elif guess is None:
            columns = inverse_iteration(gram, 1, generic(n * n, n).astype(gram.dtype), _ACCURACY**2)
        else:
            scaled = (adjoint(self._times_q_root) @ self._tall) @ guess
            columns = inverse_iteration(gram, 1, scaled.reshape(n, -1).T, _ACCURACY)
        return self._q_root @ columns.T.reshape(n, n, n)

    def gradient(self, v: Array) -> tuple[Array, float, Array]:
        """Half the gradient of ‖E‖² in the slices, ‖E‖², and the W that suit these V.

        With E_jk = S_k V_j − W_j S_k, that is Σ_j (E_jk V_jᴴ − W_jᴴ E_jk) for slice k.
        """
        n = self._n
        residuals = (self._tall @ v).reshape(n * n, -1)
        w = residuals @ adjoint(self._p_root_times) @ self._p_root
        residuals -= w @ self._wide
        pull = (residuals.reshape(n, -1, n) @ adjoint(v)).sum(axis=0).reshape(n, -1)
        pull -= adjoint(w) @ residuals
        return pull.reshape(n, -1, n), squared_norm(residuals), w.reshape(n, n, n)

    def _gram_matrix(self) -> Array:
        """I − MᴴM."""
        n = self._n
        left, right = (
            each.reshape(n, -1, n).mT.reshape(n * n, -1)
            for each in (self._times_q_root, self._p_root_times)
        )
        coupling = (left @ adjoint(right)).reshape(n, n, n, n).swapaxes(1, 2).reshape(n * n, -1)
        gram = adjoint(coupling) @ coupling
        gram *= -1
        np.einsum("ii->i", gram)[...] += 1
        return gram
