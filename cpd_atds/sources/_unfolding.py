"""A sparse tensor as a matrix with a row for each fibre of its longest mode.

Where the other modes are short, the fibres are far fewer than the entries. One sparse product then
leaves a small dense tensor, and no row of a factor is fetched entry by entry.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..numerics._multilinear import khatri_rao, mode_products
from ..numerics._typing import Array

# That dense tensor may have this many entries (32 MB).
_PARTIAL = 2**22


def unfolding_pays(shape: tuple[int, ...], count: int, width: int) -> bool:
    """For `count` entries, and factors of `width` columns."""
    return math.prod(shape) // max(shape) <= min(count, _PARTIAL // width)


class Unfolding:
    def __init__(self, shape: tuple[int, ...], coords: Array, values: Array) -> None:
        from scipy.sparse import csr_array

        self._longest = int(np.argmax(shape))
        self._others = [mode for mode in range(len(shape)) if mode != self._longest]
        self._sides = [shape[mode] for mode in self._others]
        places = (
            np.ravel_multi_index(tuple(coords[self._others]), self._sides),
            coords[self._longest],
        )
        self._matrix = csr_array((values, places), (math.prod(self._sides), max(shape)))
        self._latest: tuple[Array, Array] | None = None

    def products(self, mode: int, factors: Sequence[Array]) -> Array:
        """The unfolding along `mode` times the other modes' Khatri-Rao product."""
        others, rank = [factors[n] for n in self._others], factors[0].shape[1]
        if mode == self._longest:
            return np.asarray(self._matrix.T @ khatri_rao(others))
        place, one = self._others.index(mode), np.ones((1, rank))
        before, after = khatri_rao([one, *others[:place]]), khatri_rao([one, *others[place + 1 :]])
        stack = self._times(factors[self._longest]).reshape(len(before), -1, len(after), rank)
        return np.asarray(np.einsum("air,ar->ir", np.einsum("aibr,br->air", stack, after), before))

    def core(self, bases: Sequence[Array]) -> Array:
        partial = (self._matrix @ bases[self._longest].conj()).reshape(*self._sides, -1)
        duals = {place: bases[mode].conj().T for place, mode in enumerate(self._others)}
        return np.moveaxis(mode_products(partial, duals), -1, self._longest).copy()

    def _times(self, factor: Array) -> Array:
        """The short modes of a sweep all need the same product."""
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], factor):
            latest = self._latest = factor.copy(), self._matrix @ factor
        return latest[1]
