"""The least-squares diagonalizers of many small tuples, along a leading axis.

The first start is that of RJEA, which is enough in slight noise. Any other tuple gets starts from
the matrices that nearly commute with it, as in the last step of ATDS, until they agree.
"""

import math

import numpy as np

from ..numerics._linalg import generic
from ..numerics._typing import Array
from ._gram import gram_matrix
from ._many_steps import Pace, descend, point_at

# The steps from the first start, and from the others.
_DIRECT, _PATIENT = Pace(7, 0.5), Pace(40, 0.85)
# The first start will do if no column is uncertain by 2°, and the squared misfit is below the
# second number. Minima that were not the best had 2.5° or more.
_PLAINLY_BEST, FAR = math.radians(2) ** 2, 0.1
# Starts come in rounds of these sizes, and as many again in complex arithmetic for a real tuple.
# A tuple with a column that is uncertain by 8° gets them all.
_ROUNDS, _LOOSE = (1, 2, 8), math.radians(8) ** 2
# So many starts must reach the best minimum, to within this share of its squared misfit, or to
# within rounding error.
_AGREEING, _SAME, _ROUNDING = 2, 1e-3, 1e-24
# The uncertainty is computed with this damping, which keeps it finite.
_SLIGHT_DAMPING = 0.1


class Minima:
    """For (B, K, n, n) tuples without traces, each of norm 1 or with NaN.

    Nothing else has a meaning where no minimum was `found`. `searched` says that the first start
    was not enough. A real tuple may fit better with conjugate pairs, which no real start can reach.
    That diagonalizer is then in `complex_ones`, and the arrays do not describe it.
    """

    def __init__(self, stack: Array) -> None:
        usable = np.isfinite(stack.sum(axis=(1, 2, 3)))
        self._stack = stack = np.where(usable[:, None, None, None], stack, 0)
        starts = eigenvectors(np.tensordot(stack, generic(stack.shape[1]), (1, 0)))
        basis, self.misfits = descend(stack, np.arange(len(stack)), starts, _DIRECT)
        point = point_at(stack, basis, _SLIGHT_DAMPING)
        self.diagonalizers, self.eigenvalues = point.basis, point.values
        self.uncertainties, self.complex_ones = point.angle_variances(), dict[int, Array]()
        self.found = usable & (self.misfits < FAR) & self.within(_PLAINLY_BEST)
        self.searched = usable & ~self.found
        if self.searched.any():
            self._search(np.flatnonzero(self.searched))

    def within(self, squared_angle: float) -> Array:
        """For each tuple, whether no column is as uncertain as that."""
        inside = (self.uncertainties >= 0) & (self.uncertainties < squared_angle)
        return np.asarray(inside.all(axis=1))

    def _search(self, at: Array) -> None:
        stack, n, real = self._stack, self._stack.shape[2], self._stack.dtype.kind != "c"
        commuting = np.linalg.eigh(gram_matrix(stack[at])).eigenvectors[..., :n].mT
        reached = self.misfits[at, None]
        wider = stack.astype(complex, copy=False)
        wide_bases, wide_misfits = wider[:, 0].copy(), np.full(len(stack), np.inf)
        arithmetics = [(stack, self.diagonalizers, self.misfits), (wider, wide_bases, wide_misfits)]
        for size in _ROUNDS:
            for tuples, bases, misfits in arithmetics[: 1 + real]:
                parts = generic(2, size, n)
                mixes = parts[0] + 1j * parts[1] if tuples.dtype.kind == "c" else parts[0]
                starts = eigenvectors((mixes @ commuting).reshape(-1, n, n))
                to_beat = reached.min(axis=1).repeat(size)
                ends, own = descend(tuples, at.repeat(size), starts, _PATIENT, to_beat)
                best = own.reshape(-1, size).argmin(axis=1) + size * np.arange(len(at))
                better = own[best] < misfits[at]
                bases[at[better]], misfits[at[better]] = ends[best[better]], own[best[better]]
                reached = np.hstack([reached, own.reshape(-1, size)])
            point = point_at(stack[at], self.diagonalizers[at], _SLIGHT_DAMPING)
            self.diagonalizers[at], self.eigenvalues[at] = point.basis, point.values
            self.uncertainties[at] = point.angle_variances()
            level = (1 + _SAME) * reached.min(axis=1, keepdims=True) + _ROUNDING
            self.found[at] = (reached < level).sum(axis=1) >= _AGREEING
            described = self.misfits[at] < level[:, 0]
            going = ~(self.found & self.within(_LOOSE))[at] | ~described
            if not going.any():
                break
            at, commuting, reached = at[going], commuting[going], reached[going]
        paired = self.found & ((1 + _SAME) * wide_misfits + _ROUNDING < self.misfits)
        self.complex_ones = {place: wide_bases[place] for place in np.flatnonzero(paired).tolist()}


def eigenvectors(matrices: Array) -> Array:
    """Of a real matrix they are real: a conjugate pair gives two that span its plane."""
    vectors = np.linalg.eig(matrices).eigenvectors
    return vectors if matrices.dtype.kind == "c" else vectors.real + vectors.imag
