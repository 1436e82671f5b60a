"""Cadzow's alternating projections for Ξ, in Gram form.

With V_1..V_n the lowest eigenvectors of G(X), read as matrices, truncating the SVD of Ξ(X),
restoring its structure and returning to a tuple by Proposition 1 come to

    X_k ← X_k − (1 / 2n) Σ_j [V_jᴴ, [V_j, X_k]],

and the squared distance from Ξ(X) to the matrices of rank n² − n is Σ_jk ‖[X_k, V_j]‖².

That step removes 1/n of the distance if the diagonalizer is unitary. Otherwise the share starts
higher and falls: at condition number 50 it is under 1% after 100 steps. Anderson mixing makes up
for it within a few steps.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..numerics._checks import check_flag, check_matrices
from ..numerics._linalg import binary_scale, squared_norm
from ..numerics._typing import Array
from ._anderson import AndersonMixer
from ._gram import apply_gram
from ._nullspace import near_commutant
from ._xi import scalar_part

# The accuracy of the null vectors in the accelerated iteration.
_FINE = 1e-6


def cadzow(matrices: ArrayLike, *, accelerate: bool = True) -> Iterator[tuple[Array, float]]:
    """Iterate Cadzow's algorithm without end, starting with the input itself.

    Parameters
    ----------
    matrices : (K, n, n) array_like
    accelerate : bool
        Use Anderson mixing. False gives the paper's iterates.

    Yields
    ------
    iterate : (K, n, n) ndarray
    distance : float
        From Ξ(iterate) to the matrices of rank n² − n, over ‖Ξ(matrices)‖. It does not rise.

    Notes
    -----
    A plain step projects Ξ onto the matrices of rank n² − n and then back onto those with Ξ's
    structure. It is computed from the n lowest eigenvectors of ΞᴴΞ, so Ξ is never formed. Each
    matrix keeps its trace. Anderson mixing combines the last few steps, and is restarted whenever
    it would raise the distance.

    References
    ----------
    Akema, Yamagishi and Yamada, "Approximate simultaneous diagonalization of matrices via
    structured low-rank approximation", arXiv:2010.06305.

    Cadzow, "Signal enhancement: a composite property mapping algorithm", IEEE Transactions on
    Acoustics, Speech, and Signal Processing 36, 49-62, 1988.

    Walker and Ni, "Anderson acceleration for fixed-point iterations", SIAM Journal on Numerical
    Analysis 49, 1715-1735, 2011.

    Examples
    --------
    >>> from itertools import islice
    >>> noisy = [[[1, 0.01], [0, 2]], [[3, 0], [0.02, -1]]]
    >>> [f"{distance:.0e}" for _, distance in islice(cadzow(noisy, accelerate=False), 3)]
    ['3e-03', '1e-03', '7e-04']
    """
    stack = check_matrices(matrices)
    accelerate = check_flag(accelerate, "accelerate")
    scale = binary_scale(np.abs(stack).max())
    scalars = scalar_part(stack / scale)
    steps = cadzow_steps(stack / scale - scalars, accelerate)
    return (((iterate + scalars) * scale, distance) for iterate, distance in steps)


def cadzow_steps(stack: Array, accelerate: bool) -> Iterator[tuple[Array, float]]:
    """`cadzow` for a checked, traceless tuple."""
    accuracy = _FINE if accelerate else 0.0
    n = stack.shape[1]
    size = math.sqrt(2 * n * squared_norm(stack))
    while size == 0:
        yield stack, 0.0
    mixer = AndersonMixer(stack)
    basis, plain, last = None, stack, np.inf
    while True:
        basis = near_commutant(stack, basis, accuracy)
        pull, total = apply_gram(basis, stack)
        if total > last and accelerate and mixer.mixing:
            mixer.restart()
            stack = plain
            continue
        last, plain = total, stack - pull / (2 * n)
        yield stack, math.sqrt(total) / size
        stack = mixer.mix(plain, pull) if accelerate else plain
