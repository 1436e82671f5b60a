"""From slices T_k = A D_k Bᵀ to a tuple that shares its eigenvectors.

For a pivot P = Σ w_k T_k, the matrices T_k P⁻¹ are diagonalized by A. The inverse amplifies the
noise and any single slice may be singular, so w is chosen to make ‖P⁻¹‖ ‖w‖ small.

Each row is then divided by the square root of its norm, which is a similarity. It brings A nearer
to unitary, where Cadzow's iteration is quick, and shares the magnified noise between rows and
columns. Dividing by the whole norm would put it all in the rows, and fails on noisy data.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics._linalg import adjoint, gaussian, inverses, squared_norm, squared_norms
from ...numerics._typing import Array

# Pivots tried at once: this many small inverses cost little more than the call that makes them.
_CANDIDATES = 12
# The inverse of a worse pivot has fewer than three correct digits.
_MAX_CONDITION = 1e13
# Descent steps on the unit sphere of weights, and their length: a turn of at most 30 degrees.
_DESCENTS, _STRIDE = 8, 0.5


@dataclass(frozen=True)
class Whitening:
    """`row_scales[:, None]` times a diagonalizer of `matrices` is A."""

    matrices: Array
    row_scales: Array
    condition: float


def whiten(slices: Array, rng: np.random.Generator) -> Whitening | None:
    """Whiten a (K, n, n) stack, or return None if every pivot tried is singular."""
    count, n, _ = slices.shape
    flat = slices.reshape(count, n * n)
    weights = gaussian(rng, (_CANDIDATES, count), slices.dtype)
    weights[: _CANDIDATES // 2] *= np.sqrt(squared_norms(flat))
    weights[0, 1:] = 0
    least, best = np.inf, None
    with np.errstate(all="ignore"):
        for remaining in range(_DESCENTS, -1, -1):
            weights /= np.sqrt(squared_norms(weights))[:, None]
            inverse = inverses((weights @ flat).reshape(-1, n, n))
            sizes = np.fmin(squared_norms(inverse), np.inf)
            if sizes.min() < least:
                least, best = sizes.min(), inverse[sizes.argmin()]
            if remaining:
                # Steepest descent of ‖P⁻¹‖² in w, with a step of fixed length.
                pull = (adjoint(inverse) @ inverse @ adjoint(inverse)).reshape(-1, n * n)
                pull = pull @ adjoint(flat)
                weights += _STRIDE * pull / np.sqrt(squared_norms(pull))[:, None]
    condition = float(np.sqrt(least * squared_norm(flat))) / n
    if best is None or not condition < _MAX_CONDITION:
        return None
    scales = squared_norms(slices.swapaxes(0, 1)) ** 0.25
    return Whitening((slices / scales[:, None]) @ (best * scales), scales, condition)
