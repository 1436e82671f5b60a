"""When one fit can be accepted without trying other starts.

Both tests hold the fit against the truncated HOSVD of the same rank, a Tucker model that contains
every CP model on its subspaces. They are evidence, not proof; a fit that fails them is not wrong,
only worth a second opinion.
"""

import math

from ...numerics._linalg import squared_norm
from ..start._compress import Compression

_LEAST_SPARE_ENTRIES = 20


class Acceptance:
    """Judges a fit of this squared error on the tensor."""

    def __init__(self, compression: Compression, rank: int, squared_error: float) -> None:
        self._core, self._rank = compression.core, rank
        self._shape = [len(basis) for basis in compression.bases]
        self._sides = [min(side, rank) for side in self._core.shape]
        corner = squared_norm(self._core[tuple(map(slice, self._sides))])
        self._tucker_error = max(squared_norm(self._core) - corner, 0.0) + compression.discarded
        self._excess = squared_error - self._tucker_error

    def leaves_only_noise(self) -> bool:
        """If the model is right, the excess is the noise that the Tucker model's extra parameters
        absorb, and what the Tucker model leaves is white and gives the variance.
        """
        shape, size = self._shape, math.prod(self._shape)
        tucker = math.prod(self._sides) + sum(
            side * (length - side) for side, length in zip(self._sides, shape, strict=True)
        )
        spare = size - tucker
        if spare < _LEAST_SPARE_ENTRIES:
            return False
        variance = self._tucker_error / spare
        for mode, length in enumerate(shape):
            # White noise has no singular value above this edge (Marchenko and Pastur).
            edge = variance * (math.sqrt(length) + math.sqrt(size / length)) ** 2
            if self._energy(mode, self._rank) > 1.2 * edge:
                return False
        extra = max(tucker - self._rank * (sum(shape) - len(shape) + 1), 0)
        spread = math.sqrt(2 * (extra + 1) * (1 + extra / spare))
        return self._excess <= variance * (extra + 3 * spread)

    def leaves_no_room(self) -> bool:
        """Whether every mode's subspace is clear-cut, and the excess is too small beside the
        weakest direction in it to hide a lost or misplaced component.
        """
        return all(
            self._energy(mode, self._rank - 1)
            > max(100 * self._excess, 10 * self._energy(mode, self._rank))
            for mode in range(self._core.ndim)
        )

    def _energy(self, mode: int, index: int) -> float:
        """A squared singular value of a mode; zero past the end of the core."""
        return squared_norm(self._core.take(index, mode)) if index < self._core.shape[mode] else 0.0
