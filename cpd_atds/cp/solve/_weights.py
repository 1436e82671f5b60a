"""The weights of a tensor's entries, kept small.

Gaps follow patterns: every sample may lack the same wavelengths. Keeping one of each set of equal
slices writes the weights exactly as a Tucker model whose bases only pick slices.
"""

from copy import copy

import numpy as np

from ...numerics._multilinear import unfold
from ...numerics._typing import Array
from ._contraction import Contraction

# Every fifth index of the other modes picks the fibres that are looked at first.
_SOME = slice(None, None, 5)


class Weights:
    """`groups[n]` maps each index of mode n to its slice of `core`; None if that is itself."""

    def __init__(self, weights: Array, grouped: bool = True) -> None:
        self.groups: list[Array | None] = [None] * weights.ndim
        size = weights.size
        for mode, length in enumerate(weights.shape if grouped else ()):
            # Learned weights differ everywhere, which a few fibres show.
            sample = np.moveaxis(weights, mode, 0)[(slice(None), *[_SOME] * (weights.ndim - 1))]
            if len(np.unique(sample.reshape(length, -1).sum(axis=1))) == length:
                continue
            seen: dict[bytes, int] = {}
            slices = np.ascontiguousarray(unfold(weights, mode))
            rows = slices.view(f"V{slices[0].nbytes}").ravel().tolist()
            groups = np.array([seen.setdefault(each, len(seen)) for each in rows])
            # Grouping the slices costs a matrix product too, so it must save a much larger one.
            if len(seen) < length and 4 * len(seen) * length < size:
                self.groups[mode] = groups
                weights = weights.take(np.unique(groups, return_index=True)[1], mode)
        self.core = weights.astype(float, copy=False)

    def in_single(self) -> "Weights":
        single = copy(self)
        single.core = self.core.astype(np.float32)
        return single

    def contraction(self, order: tuple[int, ...]) -> Contraction:
        pickers = [
            None if groups is None else np.eye(side, dtype=self.core.dtype)[groups]
            for groups, side in zip(self.groups, self.core.shape, strict=True)
        ]
        return Contraction(self.core, pickers, order)
