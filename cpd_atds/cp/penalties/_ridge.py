"""The ridge: a multiple of the squared norm of the factors."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...numerics._typing import Array
from ...sources._base import Source
from ..solve._equations import Batch, Equations
from ..solve._penalty import Penalty

# Under a ridge, a component below this share of the data's norm is on its way to zero.
WIPED_OUT = 1e-15
# The ladder falls by this ratio, over this many rungs.
_STEP, _RUNGS = math.sqrt(10), 16


@dataclass(frozen=True)
class Ridge(Penalty):
    name = "ridge"

    @property
    def curvature(self) -> float:
        return self.strength or 0.0

    def in_units_of(self, source: Source, degree: int) -> Self:
        # The loss grows as the data's size to the `degree`, and a squared factor to 2 / order.
        power = degree / 2 - 1 / len(source.shape)
        mean_square = source.squared_norm / source.n_observed
        return replace(self, strength=self.curvature * mean_square**power)

    def for_share(self, share: float, order: int) -> Self:
        """It then shrinks each component by the same share as in the whole tensor."""
        return replace(self, strength=self.strength and self.strength * share ** (1 - 1 / order))

    def ladder(self, source: Source) -> list[float]:
        """From a ridge that halves a component which holds all of the data.

        A component of weight w, seen on a share s of the entries, has Gram matrix s w^(2 − 2/N).
        """
        halving = source.n_observed / source.size ** (1 / len(source.shape)) / 2
        top = math.floor(math.log(halving, _STEP))
        return [float(f"{_STEP ** (top - rung):.1g}") for rung in range(_RUNGS)]

    def added_to(self, equations: Equations) -> Equations:
        return equations.with_diagonal(self.curvature) if self else equations

    def values(self, batch: Batch) -> Array:
        weights = np.prod([np.linalg.norm(factor, axis=2) for factor in batch], axis=0, dtype=float)
        return self.curvature * len(batch) * (weights ** (2 / len(batch))).sum(axis=1)

    def normalized(self, batch: Batch, norm: float) -> Batch:
        """The columns of a component get equal lengths.

        One that the ridge has wiped out keeps a trace of its columns, which obey the constraints.
        """
        lengths = [np.linalg.norm(factor, axis=2, keepdims=True) for factor in batch]
        weights = np.maximum(np.prod(lengths, axis=0, dtype=float), WIPED_OUT / 100 * norm)
        shares = weights ** (1 / len(batch))
        return [
            (factor * (shares / np.where(length > 0, length, np.inf))).astype(factor.dtype)
            for factor, length in zip(batch, lengths, strict=True)
        ]

    def shrinkage(self, weights: Array, order: int) -> Array:
        """A score is an entry of a balanced factor times the lengths of the other columns."""
        lengths = np.where(weights > 0, weights, np.inf) ** (1 - 1 / order)
        return math.sqrt(self.curvature) / lengths


@dataclass(frozen=True)
class HeldShrinkage(Penalty):
    """The ridge of a fitted model as it bears on new samples, whose loadings have unit length.

    The scores are multiplied by `multipliers`, and their squares are added to the loss.
    """

    name = "shrinkage"
    strength: float = 1.0
    multipliers: tuple[float, ...] = ()

    @property
    def by_rows(self) -> bool:
        return True

    def in_units_of(self, source: Source, degree: int) -> Self:
        decoding = source.decoding
        return replace(self, strength=decoding.typical_sigma**2 * decoding.scale ** (2 - degree))

    def added_to(self, equations: Equations) -> Equations:
        return equations.with_diagonal(self.strength * np.square(self.multipliers))
