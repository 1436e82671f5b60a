"""RJEA (He, Kressner and Plestenjak 2024): the eigenvectors of one random mix of the members.

The weights of the mix are complex, also for a real tuple. That spreads the eigenvalues over the
plane, where they lie further apart than on a line. They are the same in every call.
"""

import numpy as np

from ..numerics._linalg import generic, inverses, unit_columns
from ..numerics._typing import Array
from ._pcd import member_diagonalizers
from ._solution import Settings, Solution


def rjea(stack: Array, settings: Settings) -> Solution:
    solution = Solution(eigenvectors_of_a_mix(stack), "eig")
    if settings.observe:
        settings.observe(solution)
    return solution


def eigenvectors_of_a_mix(stack: Array) -> Array:
    real, imaginary = generic(1, 2, len(stack))[0]
    vectors = member_diagonalizers(np.tensordot(real + 1j * imaginary, stack, 1)[None])[0][0]
    return vectors if stack.dtype.kind == "c" else real_or_paired(vectors)


def nearest_to_real(columns: Array) -> Array:
    """Each with the phase that makes its real part longest, and orthogonal to the imaginary one."""
    return np.asarray(columns * np.exp(-0.5j * np.angle((columns * columns).sum(axis=0))))


def real_or_paired(vectors: Array) -> Array:
    """Nearby unit columns that are real or in conjugate pairs, as those of a real matrix are."""
    if vectors.dtype.kind != "c":
        return vectors
    units, own = nearest_to_real(unit_columns(vectors)[0]), np.arange(len(vectors))
    partner = np.abs(inverses(units[None])[0] @ units.conj()).argmax(axis=0)
    paired = (partner != own) & (partner[partner] == own)
    if not paired.any():
        return unit_columns(units.real)[0]
    pairs = np.where(partner < own, units[:, partner].conj(), units)
    return unit_columns(np.where(paired, pairs, units.real))[0]


def real_basis(vectors: Array) -> Array:
    """Real columns with the same span: noise can turn two real eigenvalues into a conjugate pair.

    The real and imaginary parts of such a pair span the plane of the two true vectors.
    """
    if vectors.dtype.kind != "c":
        return vectors
    units = nearest_to_real(unit_columns(vectors)[0])
    partner = np.abs(units.T @ units).argmax(axis=0)
    return np.where(partner < np.arange(len(partner)), units.imag, units.real)
