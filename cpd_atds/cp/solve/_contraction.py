"""A tensor in memory times the Khatri-Rao product of all the factors but one, for each in turn.

The tensor may be given as a Tucker model. The factors keep their full length, and only the product
goes through the core, so constraints on them still mean what they should. A factor here is
transposed, with one row for each component, and the rows of many models are stacked: one matrix
product then serves them all.

The modes fall into two halves, and each half shares one large product (Phan, Tichavský and
Cichocki 2013), so a sweep over all of them reads the core twice.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from ...numerics._multilinear import balanced_split, row_products
from ...numerics._typing import Array

# Up to this size (16 MB) a core is copied into the order of modes that makes it nearest to square.
_REORDERED_ENTRIES = 2**21


def sweep_order(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The order in which to visit the modes of a core of this shape."""
    if math.prod(shape) > _REORDERED_ENTRIES:
        return tuple(range(len(shape)))
    return _squarest(shape)


@lru_cache(maxsize=256)
def _squarest(shape: tuple[int, ...]) -> tuple[int, ...]:
    modes, size = range(len(shape)), math.prod(shape)

    def perimeter(half: tuple[int, ...]) -> int:
        rows = math.prod(shape[mode] for mode in half)
        return rows + size // rows

    halves = [(0, *rest) for k in modes[:-1] for rest in itertools.combinations(modes[1:], k)]
    first = min(halves, key=perimeter)
    return (*first, *(mode for mode in modes if mode not in first))


class Contraction:
    """`bases[n]` is (I_n, side of the core), or None for a mode that is not compressed."""

    def __init__(self, core: Array, bases: Sequence[Array | None], order: tuple[int, ...]) -> None:
        self._bases, self._order = bases, order
        self.core = core = np.ascontiguousarray(core.transpose(order))
        self.split = balanced_split(core.shape)
        self._matrix = core.reshape(math.prod(core.shape[: self.split]), -1)

    def sweep(self, rows_of: Callable[[int], Array]) -> Iterator[Array]:
        """Yield the (K, side of the core) product for each mode in order.

        `rows_of(mode)` gives the (K, I_n) factor. It is asked again after the mode's turn, so the
        caller can change it in between.
        """

        def reduced(mode: int) -> Array:
            basis = self._bases[mode]
            return rows_of(mode) if basis is None else rows_of(mode) @ basis

        first, second = self._order[: self.split], self._order[self.split :]
        thin = {mode: reduced(mode) for mode in self._order[1:]}
        for own, other, matrix in ((first, second, self._matrix.T), (second, first, self._matrix)):
            partial = row_products([thin[mode] for mode in other]) @ matrix
            for place, mode in enumerate(own[:-1], 1):
                rest = row_products([thin[later] for later in own[place:]])
                stack = partial.reshape(len(partial), -1, rest.shape[1])
                yield (stack @ rest[:, :, None])[:, :, 0]
                thin[mode] = reduced(mode)
                partial = (thin[mode][:, None, :] @ stack)[:, 0]
            yield partial
            if own is first:
                thin[own[-1]] = reduced(own[-1])
