"""What may be asked of one mode's factor: a row in `CONSTRAINTS` for each.

An update takes a batch of factors, which need not obey the constraint, and their equations. It
returns factors that obey it exactly, and that fit no worse if the given ones obeyed it too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...numerics._compiled import updated_rows
from ...numerics._typing import Array
from ._equations import Equations
from ._unimodal import nearest_unimodal

# On measured tensors three passes over the columns, each step 1.3 times too long, got to the best
# fit sooner than 1, 2, 6 or 8 passes, and than plain steps.
_PASSES, _STRIDE = 3, 1.3
# The free solution is worth a try if this share of the entries has no component at zero.
_INTERIOR = 0.2


@dataclass(frozen=True)
class Constraint:
    """`nonnegative`: no entry is below zero. `simple`: that is all, so Gauss-Newton can keep it.

    `calls` is about how many NumPy calls each column takes that a batch cannot share.
    """

    name: str
    update: Callable[[Array, Equations], Array]
    nonnegative: bool = False
    simple: bool = False
    calls: int = 0

    def __reduce__(self) -> str:
        """Constraints are compared by identity, which a copy in another process must keep."""
        return self.name.upper()


def _free(factor: Array, equations: Equations) -> Array:
    return equations.solve(factor)


def _nonnegative(factor: Array, equations: Equations) -> Array:
    _, right, gram = equations
    found = updated_rows(factor, right, gram, equations.pull, _PASSES, _STRIDE, _INTERIOR)
    if found is not None:
        return found
    if equations.shared and (factor.min(axis=1) > 0).mean() > _INTERIOR:
        # Where the free solution is allowed, it is exact however alike the components are.
        free = equations.solve(factor)
        allowed = free.min(axis=1, keepdims=True) >= 0
        if allowed.all():
            return free
        factor = np.where(allowed, free, factor)
    return equations.by_columns(factor, _PASSES, _STRIDE)


def _unimodal(factor: Array, equations: Equations) -> Array:
    def project(columns: Array, weights: Array, out: Array) -> None:
        out[...] = [nearest_unimodal(*each) for each in zip(columns, weights, strict=True)]

    return equations.by_columns(factor, 1, 1.0, project)


def _orthogonal(factor: Array, equations: Equations) -> Array:
    """Orthogonal Procrustes for the columns' directions, then least squares for their lengths.

    Between orthogonal columns, the off-diagonal part of a shared G has no effect. With a G for
    each entry, a diagonal that bounds what is left of them all takes its place (majorization).
    """
    diagonal, pull = equations.diagonal()
    right, level = equations.right, diagonal + pull
    if not equations.shared:
        off = equations.gram - equations.gram.mean(axis=3, keepdims=True)
        off *= 1 - np.eye(factor.shape[1])[:, :, None]
        sizes = np.sqrt(level.max(axis=2, keepdims=True))
        radii = np.einsum("srqi,sq->sri", np.abs(off), 1 / sizes[:, :, 0]) * sizes
        level = (level + radii).max(axis=2, keepdims=True)
        right = right + (level - diagonal) * factor - np.einsum("srqi,sqi->sri", off, factor)
    lengths = np.linalg.norm(factor, axis=2, keepdims=True)
    left, _, directions = np.linalg.svd(right * lengths, full_matrices=False)
    directions = left @ directions
    best = np.vecdot(directions, right).real[:, :, None] / level
    # A column of length zero would lose its direction.
    return directions * np.where(best > 0, best, lengths)


def _fixed(factor: Array, _: Equations) -> Array:
    return factor


FREE = Constraint("free", _free, simple=True)
NONNEGATIVE = Constraint("nonnegative", _nonnegative, nonnegative=True, simple=True)
UNIMODAL = Constraint("unimodal", _unimodal, nonnegative=True, calls=100)
ORTHOGONAL = Constraint("orthogonal", _orthogonal)
FIXED = Constraint("fixed", _fixed)
CONSTRAINTS = {each.name: each for each in (NONNEGATIVE, UNIMODAL, ORTHOGONAL, FIXED)}
