"""What is added to the loss for the size or the shape of the factors. This class adds nothing.

A penalty is stated for data with a root mean square of 1, so that it means the same in any units.
The solvers work with what `in_units_of` returns.
"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...numerics._typing import Array
from ...sources._base import Source
from ._equations import Batch, Equations


@dataclass(frozen=True)
class Penalty:
    """`strength` is None if it is to be chosen on held-out entries."""

    name: ClassVar[str] = "none"
    strength: float | None = 0.0

    def __bool__(self) -> bool:
        return self.strength != 0

    def __str__(self) -> str:
        if not self:
            return "no penalty"
        return f"{self.name}={'auto' if self.strength is None else float(f'{self.strength:.3g}')!r}"

    @property
    def curvature(self) -> float | None:
        """c if the penalty is c times the squared norm of the factors, as Gauss-Newton needs."""
        return None if self else 0.0

    @property
    def by_rows(self) -> bool:
        """Whether it is a sum over the rows of a factor, when the other factors are fixed."""
        return not self

    def in_units_of(self, source: Source, degree: int) -> Self:
        """For this tensor, and a loss that grows as this power of the data's size."""
        return self

    def for_share(self, share: float, order: int) -> Self:
        """The penalty that does to this share of a tensor's slices what this does to all."""
        return self

    def ladder(self, source: Source) -> list[float]:
        """The strengths to choose among, in falling order."""
        return []

    def added_to(self, equations: Equations) -> Equations:
        return equations

    def values(self, batch: Batch) -> Array:
        """What it adds to the loss of each model, once that is `normalized`."""
        return np.zeros(len(batch[0]))

    def normalized(self, batch: Batch, norm: float) -> Batch:
        """The same models in the form with the least penalty. `norm` is that of the data."""
        return batch

    def shrinkage(self, weights: Array, order: int) -> Array | None:
        """A sample's scores, times these and squared, are what the penalty adds for that sample."""
        return None


NO_PENALTY = Penalty()
