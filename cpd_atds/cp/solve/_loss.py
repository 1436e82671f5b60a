"""How a residual counts. This class is least squares. A new loss subclasses `RobustLoss` or
`Deviance`, and gives little more than its formula for one entry.

The solvers, the search and the analyses ask a loss what it does, and never which one it is. A
method that takes a block also takes the rows of a model that belong to that block.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import ClassVar, Self

import numpy as np

from ...numerics._multilinear import compose_tensor
from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums, fill_gaps
from ...sources._dataset import Dataset
from ...sources._nonzeros import Nonzeros
from ..start._compress import Compression
from ._listed_view import ListedView
from ._objective import plain_error, weighted_error
from ._penalty import Penalty
from ._soundness import Judge
from ._views import BlockView, MemoryView, View
from ._weights import Weights


@dataclass(frozen=True)
class Loss:
    name: ClassVar[str] = "squared"
    # The loss grows as this power of the data's size.
    degree: ClassVar[int] = 2
    # Whether it is a sum of squares, which a Tucker core and Gauss-Newton steps need.
    quadratic: ClassVar[bool] = True
    # Whether it measures residuals against a scale, which must be estimated along with the model.
    has_scale: ClassVar[bool] = False
    # Whether it is the deviance of a distribution with a variance of its own. It then takes no
    # sigma, has non-negative factors, and is lowered by Newton's steps on the tensor itself.
    is_deviance: ClassVar[bool] = False
    # Whether it can do without visiting the zeros of a sparse tensor.
    stays_sparse: ClassVar[bool] = True
    # Whether the `mean` of an entry levels off as the model grows, as a probability does.
    saturates: ClassVar[bool] = False

    # In the units of the source. A scale that is `held` is not estimated again.
    scale: float = 1.0
    held: bool = False

    def check_storage(self, data: Dataset) -> None:
        """Refuse a kind of tensor that this loss cannot fit, without reading it."""
        if not self.stays_sparse:
            data.check_dense(f"loss {self.name!r}")

    def check_values(self, data: Dataset) -> None:
        """Refuse entries that this loss cannot fit."""

    def listed(self, source: Source) -> Nonzeros | None:
        """The entries of a sparse tensor, if this loss can do without visiting its zeros."""
        return source.listed if self.stays_sparse else None

    def mean(self, model: Array) -> Array:
        """What the entries are expected to be, where the model has these values."""
        return model

    def squared_residuals(self, block: Block, factors: list[Array]) -> Array:
        """Those of each entry from its `mean`, and zero in the gaps."""
        difference = self.mean(compose_tensor(factors))
        np.subtract(block.values, difference, out=difference)
        sizes = np.abs(difference) if np.iscomplexobj(difference) else difference
        if block.observed is not None:
            sizes *= block.observed
        return np.square(sizes, out=sizes)

    def plain_error(self, source: Source, factors: list[Array]) -> float:
        """Their sum."""
        if not self.saturates:
            return plain_error(source, factors)
        return float(source.accumulate(self._plain_error, factors).total)

    def _plain_error(self, block: Block, factors: list[Array]) -> Sums:
        return Sums(self.squared_residuals(block, factors).sum(), {})

    def total(self, source: Source, factors: list[Array]) -> float:
        """The loss of a model on a whole tensor."""
        return weighted_error(source, factors)

    def viewer(
        self, source: Source, rank: int, judge: Judge, penalty: Penalty
    ) -> Callable[[list[Array]], View]:
        """A function that gives the equations of the rows, for a fit that starts from a model."""

        @cache
        def view() -> View:
            if source.listed is not None and not source.weighted:
                return ListedView(source, source.listed, rank)
            block = source.in_memory
            if block is None:
                return BlockView(source, rank)
            values, weights = block.values, judge.observed
            if block.weights is not None:
                values, weights = values * block.weights, Weights(block.weights)
            whole = [None] * values.ndim
            return MemoryView(values, whole, weights, source.weighted_norm, rank, source)

        return lambda _: view()

    def interior(self, factor: Array) -> Array:
        """A batch of starting factors, moved to where the loss's steps can change them."""
        return factor

    def bounded_move(self, moved: Array, factor: Array) -> Array:
        """The non-negative factors that take the place of a move from `factor` to `moved`."""
        return np.maximum(moved, 0, out=moved)

    def approach(self) -> list["Loss"]:
        """The losses to minimise in turn, so that the last begins near its best minimum."""
        return [self]

    def own_compression(
        self, source: Source, side: int, rng: np.random.Generator
    ) -> Compression | None:
        """The core that the algebraic start sees, if it is not that of the data as they are."""
        return None

    def rescaled(self, source: Source, factors: list[Array]) -> Self:
        """The same loss at the scale of this model's residuals."""
        return self

    def weights(self, block: Block, factors: list[Array]) -> Array | None:
        """The weights under which least squares has this loss's slope at the model."""
        return block.precision

    def cleaned(self, block: Block, factors: list[Array]) -> Block:
        """A complete block, drawn toward the model as far as its entries are not to be trusted."""
        if block.weights is None and self.quadratic:
            return fill_gaps(block, factors)
        if (weights := self.weights(block, factors)) is None:
            return block
        model = compose_tensor(factors)
        return Block(model + np.minimum(weights, 1) * (block.values - model))

    def empty_slices(self, source: Source) -> list[Array]:
        """For each mode, the slices whose best loadings are exactly zero, whatever the rest."""
        return [np.empty(0, int)] * len(source.shape)

    def misfits(self, block: Block, factors: list[Array]) -> Array:
        """Each entry's squared residual as the diagnostics show it, and zero in the gaps."""
        return self.squared_residuals(block, factors)

    def listed_misfits(self, listed: Nonzeros, mode: int, factors: list[Array]) -> Array:
        """The same for a sparse tensor, summed over each slice of a mode."""
        return listed.squared_errors(mode, factors)

    def slice_deviations(self, factors: list[Array], mode: int) -> Array:
        """The standard deviation that the loss assumes in each slice, up to a common factor."""
        return np.ones(len(factors[mode]))

    def baseline(self, source: Source) -> list[Array]:
        """The model that explains nothing, against which a first component is measured."""
        return [np.zeros((side, 1), source.dtype) for side in source.shape]

    def for_prediction(self, source: Source, factors: list[Array]) -> list[Array]:
        """The model by which to judge entries that the fit to `source` has not seen."""
        return factors

    def criterion(self, mean: float) -> float:
        """−2 log L for each entry, less a constant, given the mean loss of an entry."""
        return math.log(mean)

    def dispersion(self, source: Source, relative_error: float) -> float | None:
        """The residuals' variance over that of the loss's distribution, if the two can differ."""
        return None

    def perturbed(self, values: Array, fitted: Array, signs: Array) -> Array:
        """The values with as much noise again as their residuals show, under random signs."""
        return np.asarray(values + signs * (values - fitted))


SQUARED = Loss()
