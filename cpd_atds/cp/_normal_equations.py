"""The damped Gauss-Newton equations (JᴴJ + μ) D = G of a CP model, from its Gram matrices alone.

With C_n = A_nᴴA_n, let Γ_n and Γ_nm be the entrywise products of all the C but the named ones.
Then, with Z_m = A_mᴴ D_m, the equation of mode n is

    D_n (Γ_nᵀ + μ) + A_n (Σ_{m≠n} Γ_nm ∘ Z_m)ᵀ = G_n.

The modes are coupled only through the R × R matrices Z_m (Phan, Tichavský and Cichocki 2013). So a
direct solve has NR² unknowns however long the modes are, and R² of them are eliminated for free. A
higher rank, or fixed entries, take conjugate gradients with the uncoupled part as preconditioner.
"""

from functools import cache

import numpy as np

from .._linalg import adjoint, inner, inverses, lapack
from .._typing import Array
from ._objective import Point

_DIRECT_UNKNOWNS = 400
_CG_STEPS = 100
_CG_TOL=1e-4

class NormalEquations:
    def __init__(self, point: Point, rows: list[slice], damping: float) -> None:
        self._factors, self._grams, self._rows = point.factors, point.grams, rows
        order, rank, _ = point.grams.shape
        self._couplings = point.grams[_all_but_two(order)].prod(axis=2) * _distinct(order)
        self._blocks = point.cofactors.mT + damping * _identity(rank)
        self._inverses = inverses(self._blocks)

    def solve(self, right: Array) -> Array:
        order, rank, _ = self._grams.shape
        if (order - 1) * rank * rank > _DIRECT_UNKNOWNS:
            return self.solve_iteratively(right)
        plain = self._per_mode(right, self._inverses)
        unknowns, size = order * rank * rank, rank * rank
        # Z_n + C_n W_nᵀ S_n = A_nᴴ G_n S_n, with W_n the sum above and S_n the inverted block.
        outer = self._grams[:, :, None, None, :] * self._inverses.mT[:, None, :, :, None]
        system = outer.reshape(order, size, 1, size) * self._couplings.reshape(order, 1, -1, size)
        system = system.reshape(unknowns, unknowns)
        known = self._coordinates(plain).ravel()
        top, side = system[:size, size:], system[size:, :size]
        reduced = system[size:, size:] - side @ top
        reduced.ravel()[:: len(reduced) + 1] += 1
        factor, pivots, info = lapack("getrf", reduced.dtype)(reduced.T, overwrite_a=True)
        if info:
            return plain / order
        rest, _ = lapack("getrs", reduced.dtype)(
            factor, pivots, known[size:] - side @ known[:size], trans=1
        )
        coordinates = np.concatenate([known[:size] - top @ rest, rest]).reshape(order, rank, rank)
        return plain - self._from_factors(self._coupled(coordinates) @ self._inverses)

    def solve_iteratively(self, right: Array, free: Array | None = None) -> Array:
        """Solve for the entries marked `free`, holding the rest at zero."""
        step, direction = np.zeros_like(right), np.zeros_like(right)
        residual = right.copy() if free is None else right * free
        last, gained = np.inf, 0.0
        for count in range(1, _CG_STEPS + 1):
            search = self._per_mode(residual, self._inverses)
            if free is not None:
                search *= free
            overlap = inner(residual, search)
            direction = search + (overlap / last) * direction
            image = self.times(direction)
            curvature = inner(direction, image)
            if not (overlap > 0 and curvature > 0):
                break
            step += (overlap / curvature) * direction
            residual -= (overlap / curvature) * (image if free is None else image * free)
            gain = overlap * overlap / curvature
            last, gained = overlap, gained + gain
            # Stop when the quadratic model has all but ceased to fall (Nash and Sofer 1990).
            if count * gain < _CG_TOL * gained:
                break
        return step

    def times(self, step: Array) -> Array:
        """(JᴴJ + μ) times a step."""
        coupled = self._from_factors(self._coupled(self._coordinates(step)))
        return self._per_mode(step, self._blocks) + coupled

    def without_rescaling(self, right: Array) -> Array:
        """Remove the part along J's null space, which trades scale between a component's columns.

        A gradient has none, but a difference of gradients has, and 1/μ would magnify it.
        """
        along = np.einsum("nii->ni", self._coordinates(right))
        lengths = np.einsum("nii->ni", self._grams).real + np.finfo(float).tiny
        excess = (along - along.mean(axis=0)) / lengths
        return right - np.concatenate([f * e for f, e in zip(self._factors, excess, strict=True)])

    def _coordinates(self, step: Array) -> Array:
        return np.array(
            [adjoint(f) @ step[rows] for f, rows in zip(self._factors, self._rows, strict=True)]
        )

    def _coupled(self, coordinates: Array) -> Array:
        return (self._couplings * coordinates).sum(axis=1).mT

    def _from_factors(self, matrices: Array) -> Array:
        return np.concatenate([f @ m for f, m in zip(self._factors, matrices, strict=True)])

    def _per_mode(self, step: Array, matrices: Array) -> Array:
        return np.concatenate([step[r] @ m for r, m in zip(self._rows, matrices, strict=True)])


@cache
def _all_but_two(order: int) -> Array:
    """Entry (n, m) lists the modes other than n and m; the diagonal is only a placeholder."""
    modes = range(order)
    return np.array(
        [[[k for k in modes if k not in (n, m)][: order - 2] for m in modes] for n in modes]
    )


@cache
def _distinct(order: int) -> Array:
    return 1 - np.eye(order)[:, :, None, None]


_identity = cache(np.eye)
