"""What the terms of all the modes add to the loss, in the units of one tensor.

A penalty on one mode's columns could be escaped by shrinking them while the other modes grow. So it
sees each column times the lengths of its component's other columns. It then depends on those
lengths too, which adds to the diagonal of the other modes' Gram matrices.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...numerics._typing import Array
from ...sources._base import Source
from ._equations import Batch, Equations
from ._mode_terms import ModeTerms
from ._term import Term

# Under a penalty, a component below this share of the data's norm is on its way to zero.
WIPED_OUT = 1e-15
# Such a component keeps this share, so that its columns keep their directions.
LEAST_WEIGHT = WIPED_OUT / 100
# The relative step of the central difference that gives a penalty's growth with the size.
_STEP = 1e-4
# An empty component is taken to have other columns of this length, so that one can divide by it.
_LEAST_LENGTH = 1e-60


class ColumnPenalty(NamedTuple):
    """It adds weight · unit² · term.penalty(column / unit), for the components that it `counts`."""

    term: Term
    weight: float
    unit: float
    counts: Array | bool = True

    def values(self, columns: Array) -> Array:
        """(S, R), for (S, R, I) columns that carry their components' sizes."""
        each = self.term.penalty(columns.reshape(-1, columns.shape[2]).T / self.unit)
        return self.weight * self.unit**2 * np.reshape(each, columns.shape[:2]) * self.counts


class RowPenalty(NamedTuple):
    """What a fitted model's penalties add for one new slice of a mode, in the units of the data.

    Its scores times `shrinkage` are squared and added to the loss. `root_weight` and `unit` are for
    the `ColumnPenalty` of that mode itself.
    """

    shrinkage: Array
    root_weight: float
    unit: float


@dataclass(frozen=True)
class Penalty:
    """`curvature` times the squared norm of the factors, and a penalty on some modes' `columns`.

    For new slices beside fixed loadings, each score's square is weighted by `diagonal` instead.
    """

    curvature: float = 0.0
    columns: dict[int, ColumnPenalty] = field(default_factory=dict)
    diagonal: Array | None = None

    @classmethod
    def of(
        cls, terms: Sequence[ModeTerms], source: Source, degree: int, fitted: dict[int, Array]
    ) -> "Penalty":
        """For a loss that grows as this power of the data's size.

        `fitted` flags the columns that are not given, for the modes that have given ones.
        """
        if not (mean_square := source.squared_norm / source.n_observed):
            return cls()
        weight = source.total_weight / source.size * mean_square ** (degree / 2 - 1)
        columns = {
            mode: ColumnPenalty(
                term,
                weight,
                math.sqrt(mean_square * source.size / source.shape[mode]),
                fitted.get(mode, True),
            )
            for mode, each in enumerate(terms)
            if (term := each.shaper) and term._penalizes
        }
        return cls(sum(term._curvature(source, degree) for term in terms[0]), columns)

    @classmethod
    def for_rows(
        cls, known: RowPenalty, terms: Sequence[ModeTerms], source: Source, degree: int
    ) -> "Penalty":
        scale = source.decoding.scale
        root = source.decoding.typical_sigma * scale ** (1 - degree / 2)
        columns = {
            mode: ColumnPenalty(term, (known.root_weight * root) ** 2, known.unit / scale)
            for mode, each in enumerate(terms)
            if (term := each.shaper) and term._penalizes and known.unit
        }
        return cls(0.0, columns, np.square(known.shrinkage * root))

    def __bool__(self) -> bool:
        return bool(self.curvature or self.columns or self.diagonal is not None)

    def values(self, batch: Batch) -> Array:
        """What it adds to the loss of each model, once that is `normalized`."""
        lengths = _lengths(batch)
        total = self.curvature * len(batch) * lengths.prod(axis=0)[..., 0] ** (2 / len(batch))
        for mode, penalty in self.columns.items():
            total += penalty.values(batch[mode] * _of_others(lengths, mode))
        return np.asarray(total.sum(axis=1))

    def added_to(self, equations: Equations, batch: Batch) -> Equations:
        if self.diagonal is not None:
            return equations.with_diagonal(self.diagonal)
        if self.columns.keys() - {equations.mode}:
            return equations.with_diagonal(self.curvature + self.growth(batch, equations.mode))
        return equations.with_diagonal(self.curvature) if self.curvature else equations

    def growth(self, batch: Batch, mode: int) -> Array:
        """(S, R): the slope of the other modes' penalties in the squared lengths of this one.

        A penalty that grows at most as the square lies below that tangent, so an update that lowers
        the tangent lowers the penalty (majorization).
        """
        lengths, slopes = _lengths(batch), np.zeros(batch[0].shape[:2])
        for other in self.columns.keys() - {mode}:
            columns = batch[other] * _of_others(lengths, other)
            above, below = (
                self.columns[other].values(columns * math.sqrt(1 + step))
                for step in (_STEP, -_STEP)
            )
            slopes += np.maximum(above - below, 0) / (2 * _STEP)
        return slopes / np.maximum(lengths[mode, ..., 0], _LEAST_LENGTH) ** 2

    def scales(self, batch: Batch, mode: int, copies: int = 1) -> tuple[Array, Array] | None:
        """What to multiply this mode's columns by for `Term.prox`, and to divide their weights by.

        Both are (S, R, 1). The equations are the sum of those of so many `copies` of the mode.
        """
        if (penalty := self.columns.get(mode)) is None:
            return None
        others = np.maximum(_of_others(_lengths(batch), mode), _LEAST_LENGTH)
        return others / penalty.unit, copies * penalty.weight * others**2

    def normalized(self, batch: Batch, norm: float) -> Batch:
        """The same models with equal lengths for the columns of each component.

        One that was wiped out keeps a trace of its columns. `norm` is that of the data.
        """
        lengths = _lengths(batch)
        shares = np.maximum(lengths.prod(axis=0), LEAST_WEIGHT * norm) ** (1 / len(batch))
        return [
            (factor * (shares / np.where(length > 0, length, np.inf))).astype(factor.dtype)
            for factor, length in zip(batch, lengths, strict=True)
        ]

    def shrinkage(self, weights: Array, units: list[Array], mode: int) -> Array:
        """A slice's scores, times these and squared, are what it adds beside these unit columns."""
        # A score is an entry of a balanced factor times the lengths of the other columns.
        lengths = np.where(weights > 0, weights, np.inf) ** (1 - 1 / len(units))
        batch = [(unit * weights if n == mode else unit).T[None] for n, unit in enumerate(units)]
        return np.sqrt(self.curvature / lengths**2 + self.growth(batch, mode)[0])


def _lengths(batch: Batch) -> Array:
    """(order, S, R, 1)."""
    return np.array([np.linalg.norm(factor, axis=2, keepdims=True) for factor in batch], float)


def _of_others(lengths: Array, mode: int) -> Array:
    return np.asarray(np.delete(lengths, mode, axis=0).prod(axis=0))


NO_PENALTY = Penalty()
