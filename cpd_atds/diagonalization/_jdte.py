"""JDTE (André, Luciani and Moreau 2020), in its weighted form, for real or complex matrices.

Each sweep changes S to S (I + μZ), and so treats all pairs at once. With N_k = S⁻¹ A_k S and the
gaps δ_k = N_k[i, i] − N_k[j, j], a Taylor expansion to first order gives

    Z[i, j] = −Σ_k conj(δ_k) N_k[i, j] / Σ_k |δ_k|².

The weight μ, of modulus at most 1, minimises the off-diagonal part of N_k + μ (N_k Z − Z N_k). The
expansion holds only near a solution, so the sweeps begin from RJEA's eigenvectors.
"""

import numpy as np

from ..numerics._linalg import inner, inners, inverses, squared_norm, unit_columns
from ..numerics._typing import Array
from ._dodo import MAX_CONDITION, off_diagonal
from ._jacobi import cycles, is_still
from ._rjea import eigenvectors_of_a_mix
from ._solution import Settings, Solution


def jdte(stack: Array, settings: Settings) -> Solution:
    basis, size = eigenvectors_of_a_mix(stack), squared_norm(stack) or 1.0
    duals, history = np.linalg.inv(basis), list[float]()
    while True:
        now = duals @ stack @ basis
        history.append(squared_norm(off := off_diagonal(now)) / size)
        converged = is_still(history, settings.tol)
        solution = Solution(basis, "sweeps", converged, len(history) - 1, tuple(history))
        stopped = settings.observe and settings.observe(solution)
        if stopped or converged or cycles(history) or len(history) > settings.max_iter:
            return solution
        values = np.einsum("kii->ki", now)
        gaps = values[:, :, None] - values[:, None, :]
        spread = inners(gaps, gaps).real
        change = -inners(gaps, off) / np.where(spread > 0, spread, np.inf)
        effect = off_diagonal(now @ change - change @ now)
        weight = np.clip(-inner(effect, off) / (squared_norm(effect) or 1.0), -1, 1)
        basis = unit_columns(basis + weight * basis @ change)[0]
        duals = inverses(basis[None])[0]
        if not squared_norm(duals) < MAX_CONDITION**2:
            return solution
