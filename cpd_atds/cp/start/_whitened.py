"""Alternating sweeps in a whitened metric, after Singh and Solomonik's AMDM (2023).

An ALS sweep solves for one factor with the others, F = U Σ Vᴴ, held. Here U Σ^(1−2a) Vᴴ takes the
place of each F in the right-hand side, and V Σ^(2−2a) Vᴴ that of its Gram matrix. So a = 0 is ALS.
A larger strength a gives more weight to the directions in which alike components differ, and parts
them in tens of sweeps where ALS takes thousands. It also magnifies the noise, so the last sweeps
have less of it.
"""

import numpy as np

from ...numerics._linalg import adjoint, solve_gram, squared_norm, squared_norms, unit_columns
from ...numerics._multilinear import compose_tensor, contract_all_but_first
from ...numerics._typing import Array

# Squared singular values are raised by this share of the largest, so that none is zero.
_FLOOR = 1e-10
# The strength and the most sweeps of each phase. At a = 1, as in AMDM itself, they fail in noise.
_PHASES = ((0.5, 100), (0.25, 20))
# A phase ends when no column moves further than the first, in squares, nor than the second share
# of the squared relative error.
_STILL, _SHARE = 2e-6, 0.01


def whitened_sweeps(core: Array, factors: list[Array]) -> tuple[list[Array], int]:
    """New factors for the core, which need not be better, and the number of sweeps."""
    moved = [np.ascontiguousarray(np.moveaxis(core, mode, 0)) for mode in range(core.ndim)]
    units, total = [unit_columns(factor)[0] for factor in factors], 0
    for strength, most in _PHASES:
        duals, grams = map(list, zip(*(_whitened(unit, strength) for unit in units), strict=True))
        for _ in range(most):
            total, furthest = total + 1, 0.0
            for mode, tensor in enumerate(moved):
                others = [m for m in range(core.ndim) if m != mode]
                right = contract_all_but_first(tensor, [duals[m] for m in others])
                gram = np.prod([grams[m] for m in others], axis=0)
                unit, weights = unit_columns(solve_gram(gram, right.T).T)
                furthest = max(furthest, squared_norms((unit - units[mode]).T).max())
                units[mode], (duals[mode], grams[mode]) = unit, _whitened(unit, strength)
            factors = [*units[:-1], units[-1] * weights]
            if furthest < _STILL:
                error = squared_norm(core - compose_tensor(factors)) / squared_norm(core)
                if furthest < max(_SHARE * error, 1e-24):
                    break
    return factors, total


def _whitened(unit: Array, strength: float) -> tuple[Array, Array]:
    """The conjugate of U Σ^(1−2a) Vᴴ, and V Σ^(2−2a) Vᴴ."""
    values, vectors = np.linalg.eigh(adjoint(unit) @ unit)
    values = np.maximum(values, 0) + _FLOOR * values[-1]
    dual = unit @ (vectors * values**-strength) @ adjoint(vectors)
    return dual.conj(), adjoint(dual) @ unit
