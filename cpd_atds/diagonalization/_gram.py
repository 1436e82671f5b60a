"""G(X) = Ξ(X)ᴴ Ξ(X), as a matrix and as an operator, without forming Ξ.

As an operator on n × n matrices, G(X) V = Σ_k [X_kᴴ, [X_k, V]]. Here vec stacks rows, as
`reshape` does; that only permutes the rows and columns of the paper's Ξ.
"""

import numpy as np

from ..numerics._linalg import adjoint, squared_norm
from ..numerics._typing import Array

_BATCH_ENTRIES = 2**17


def gram_matrix(stack: Array) -> Array:
    """G(X), of shape (n², n²), in O(Kn⁴): a rearrangement of the Gram matrix of the entries.

    Leading axes hold many tuples.
    """
    *many, count, n, _ = stack.shape
    flat = stack.reshape(*many, count, n * n)
    products = ((-flat).mT @ flat.conj()).reshape(-1, n, n, n, n)
    gram = np.empty_like(products)
    np.add(products.transpose(0, 1, 3, 2, 4), products.transpose(0, 4, 2, 3, 1), out=gram)
    np.einsum("sabcb->bsac", gram)[...] -= products.trace(axis1=1, axis2=3).mT
    np.einsum("sabad->asbd", gram)[...] -= products.trace(axis1=2, axis2=4).mT
    return gram.reshape(*many, n * n, n * n)


def apply_gram(stack: Array, targets: Array) -> tuple[Array, float]:
    """Return G(stack) applied to each target, and the sum of the squared commutators.

    The sum comes from the commutators themselves. G squares the conditioning, so its own
    eigenvalues would lose every distance below 1e-8.
    """
    count, n, _ = stack.shape
    tall = stack.reshape(count * n, n)
    wide = stack.transpose(1, 0, 2).reshape(n, count * n)
    batch = max(1, _BATCH_ENTRIES // stack.size)
    images, total = np.empty_like(targets), 0.0
    for first in range(0, len(targets), batch):
        some = targets[first : first + batch]
        commutators = (tall @ some).reshape(-1, count, n, n)
        commutators -= (some.reshape(-1, n) @ wide).reshape(-1, n, count, n).swapaxes(1, 2)
        total += squared_norm(commutators)
        left = adjoint(tall) @ commutators.reshape(-1, count * n, n)
        right = commutators.swapaxes(1, 2).reshape(-1, count * n) @ adjoint(wide)
        np.subtract(left, right.reshape(-1, n, n), out=images[first : first + batch])
    return images, total
