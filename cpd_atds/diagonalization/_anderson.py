"""Anderson mixing for a fixed-point iteration x ← x + r(x).

The next point combines the recent plain steps with the weights that make the same combination of
their residuals smallest (Walker and Ni 2011). The weights are real, as Cadzow's map is not
holomorphic.
"""

import numpy as np

from ..numerics._linalg import lapack
from ..numerics._typing import Array

# Steps to remember. Their Gram matrix is near singular by then, so more would add nothing.
_MEMORY = 20
# A large tuple keeps fewer, down to this many, so as to stay within this many numbers (256 MB).
_LEAST_MEMORY, _NUMBERS = 5, 2**25


class AndersonMixer:
    def __init__(self, like: Array) -> None:
        size = like.view(float).size
        memory = min(max(_NUMBERS // (2 * size), _LEAST_MEMORY), _MEMORY)
        self._images = np.empty((memory, size))
        self._residuals = np.empty((memory, size))
        self._gram = np.empty((memory, memory))
        self._seen = 0

    @property
    def mixing(self) -> bool:
        """Whether the last point returned was more than the plain step."""
        return self._seen > 1

    def restart(self) -> None:
        self._seen = 0

    def mix(self, image: Array, residual: Array) -> Array:
        """Return the next point, given the plain step's result and its residual."""
        slot = self._seen % len(self._gram)
        self._seen += 1
        held = min(self._seen, len(self._gram))
        self._images[slot] = image.view(float).ravel()
        self._residuals[slot] = residual.view(float).ravel()
        overlaps = self._residuals[:held] @ self._residuals[slot]
        self._gram[slot, :held] = self._gram[:held, slot] = overlaps
        self._gram[slot, slot] *= 1 + 1e-13
        if held == 1:
            return image
        _, weights, info = lapack("posv", overlaps.dtype)(self._gram[:held, :held], np.ones(held))
        if info:
            self.restart()
            return image
        mixed = (weights / weights.sum()) @ self._images[:held]
        return mixed.view(image.dtype).reshape(image.shape)
