"""All n null vectors of Ξ₂ for the price of one, which is O(Kn³). For large slices.

The null space has a basis of rank-1 pairs, V_j = y_j b_jᵀ and W_j = a_j x_jᵀ, with x_jᵀ the rows of
X = A⁻¹ and y_j the columns of Y = B⁻ᵀ. Let O_k be X S_k Y without its diagonal, and let d_j hold
the jth diagonal entry of every slice. The residuals S_k V_j − W_j S_k are then

    E_jk = A O_k[:, j] b_jᵀ − a_j O_k[j, :] Bᵀ,

so ‖E‖² = Σ_jk ‖E_jk‖² / ‖d_j‖² is a quadratic form in O that needs only AᴴA and BᴴB.

Changing A to A (I + Z) and B to B (I + Z')ᵀ takes Z[r, s] d_s + Z'[r, s] d_r from the fibre (r, s)
of O, to first order. The best such change stands in for the eigenproblem. What it leaves, only a
change of the slices can remove.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from ..numerics._linalg import adjoint, inner, inverses, squared_norm, unit_columns
from ..numerics._multilinear import on_both_sides
from ..numerics._typing import Array
from ._dodo import MAX_CONDITION
from ._generic import turned

# Conjugate gradients end when a round lowers ‖E‖² by less than this fraction. Ten times as much
# costs collinear factors half a decibel. Many slices take about 5 rounds, and a few take the limit.
_TOL, _MAX_ROUNDS = 1e-3, 20
# Two d_j that are parallel to within this count as one direction, and one this much shorter than
# the longest, in squares, as absent.
_ROUNDING = 1e-12


class RankOneNullSpace(NamedTuple):
    """A and B, with unit columns."""

    rows: Array
    columns: Array

    @classmethod
    def of(cls, rows: Array, columns: Array) -> "RankOneNullSpace":
        return cls(unit_columns(rows)[0], unit_columns(columns)[0])

    def fitted(self, stack: Array) -> tuple["RankOneNullSpace", Array, float]:
        """A better null space for this stack, half the gradient of ‖E‖² in the stack, and ‖E‖².

        The last is infinite if A or B is singular.
        """
        left, right = inverses(np.array([self.rows, self.columns.T]))
        if not squared_norm(left) + squared_norm(right) < MAX_CONDITION**2:
            return self, stack, math.inf
        residuals = Residuals(on_both_sides(left, stack, right), self.rows, self.columns)
        change, slope, total = residuals.best_change()
        better = RankOneNullSpace(turned(self.rows, change[0]), turned(self.columns, change[1].T))
        return better, on_both_sides(adjoint(left), slope, adjoint(right)), total

    def settled(self, stack: Array) -> "RankOneNullSpace":
        """Fit it to the stack until that no longer halves ‖E‖²."""
        space, total, last = self, sys.float_info.max, math.inf
        while total < last / 2:
            last, (space, _, total) = total, space.fitted(stack)
        return space

    def diagonalizer(self) -> Array:
        return self.rows


class Residuals:
    """‖E‖² for the stack X S Y, which it takes over. A change is Z and Z', as one array."""

    def __init__(self, stack: Array, rows: Array, columns: Array) -> None:
        diagonals = _diagonals(stack)
        self._off, self._diagonals = stack, diagonals.copy()
        diagonals[...] = 0
        self._overlaps = adjoint(self._diagonals) @ self._diagonals
        lengths = self._overlaps.diagonal().real
        self._lengths = np.maximum(lengths, _ROUNDING * lengths.max())
        self._grams = adjoint(rows) @ rows, columns.T @ columns.conj()
        np.fill_diagonal(self._overlaps, 0)

    def best_change(self) -> tuple[Array, Array, float]:
        """The change, and after it half the gradient of ‖E‖² in O, and ‖E‖².

        Each fibre is damped by its mean squared residual. Its own 2 × 2 equations precondition it.
        """
        lengths, overlaps, off = self._lengths, self._overlaps, self._off
        weights = 1 / lengths + 1 / lengths[:, None]
        damping = np.einsum("rks,rks->rs", off.conj(), off).real / off.shape[1]
        damping += _ROUNDING * lengths
        levels = np.array([lengths[:, None] + damping, lengths + damping])
        crossed = np.array([overlaps.T, overlaps])
        scales = 1 / (weights * (levels[0] * levels[1] - np.abs(overlaps) ** 2))

        slope = self.slope(off)
        total, residual = inner(off, slope), self._along_changes(slope)
        change, direction, last = np.zeros_like(residual), np.zeros_like(residual), math.inf
        for _ in range(_MAX_ROUNDS):
            search = (levels * residual - crossed * residual[::-1]) * scales
            overlap = inner(residual, search)
            direction = search + (overlap / last) * direction
            effect = self.slope(self._effect(direction))
            image = self._along_changes(effect) + damping * weights * direction
            curvature = inner(direction, image)
            if not (overlap > 0 and curvature > 0):
                break
            length = overlap / curvature
            change += length * direction
            residual -= length * image
            effect *= length
            slope -= effect
            total, last = total - length * overlap, overlap
            if length * overlap < _TOL * total:
                break
        return change, slope, abs(total)

    def slope(self, off: Array) -> Array:
        """Half the gradient of the quadratic form at `off`."""
        n, (on_rows, on_columns), weights = len(off), self._grams, 1 / self._lengths
        first = (on_rows @ off.reshape(n, -1)).reshape(off.shape)
        second = (off.reshape(-1, n) @ on_columns).reshape(off.shape)
        by_column, by_row = _diagonals(first) * weights, _diagonals(second) * weights
        first *= weights
        second *= weights[:, None, None]
        first += second
        first -= np.multiply(on_rows[:, None], by_row, out=second)
        first -= np.multiply(by_column.T[:, :, None], on_columns[:, None], out=second)
        return first

    def _effect(self, change: Array) -> Array:
        effect = change[0][:, None] * self._diagonals
        effect += self._diagonals.T[:, :, None] * change[1][:, None]
        return effect

    def _along_changes(self, stack: Array) -> Array:
        """The adjoint of `_effect`, for changes with no diagonal."""
        duals = self._diagonals.conj()
        change = np.array([np.einsum("rks,ks->rs", stack, duals), (duals.T[:, None] @ stack)[:, 0]])
        np.einsum("zii->zi", change)[...] = 0
        return change


def _diagonals(stack: Array) -> Array:
    """A (K, n) view."""
    return np.einsum("iki->ki", stack)
