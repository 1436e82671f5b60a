"""The least-squares problem of one factor while the others are held, for many models at once.

A batch of S models is a list with one (S, R, I_n) array for each mode. Each of the I_n entries
of a mode is an R-vector x that minimises xᴴ G x − 2 Re xᴴ m. All of them share one Gram matrix G
unless gaps or weights give each its own.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...numerics._compiled import updated_rows
from ...numerics._linalg import squared_norms
from ...numerics._typing import Array

Batch: TypeAlias = list[Array]

# Each update is pulled toward the old factor, by this share of G's diagonal. That does not move a
# solution, and keeps the old values where the data determines none.
_PULL, _PULL_WITH_GAPS, _PULL_IN_SINGLE = 1e-13, 1e-10, 1e-5
_TINY, _TINY_IN_SINGLE = 1e-200, 1e-30


@cache
def _identity(rank: int) -> Array:
    # Single precision, so that it never raises the precision of what it is added to.
    return np.eye(rank, dtype=np.float32)


def pulls(single: bool) -> tuple[float, float, float]:
    """The share for rows with their own Gram matrices, that for a shared one, and the constant."""
    return _PULL_WITH_GAPS, *((_PULL_IN_SINGLE, _TINY_IN_SINGLE) if single else (_PULL, _TINY))


def as_batch(models: Sequence[Sequence[Array]]) -> Batch:
    return [np.array([factor.T for factor in mode]) for mode in zip(*models, strict=True)]


def member(batch: Batch, index: int) -> list[Array]:
    """One model of a batch, as ordinary (I_n, R) factors."""
    return [factor[index].T.copy() for factor in batch]


def congruences(batch: Batch, first: int = 0) -> Array:
    """(S − first, R, S, R): for two components, the product of their columns' absolute cosines.

    Each model from the `first` on is compared with all. The products only pair components and tell
    them apart, so single precision will do.
    """
    (count, rank, _), product = batch[0].shape, np.ones(1, np.float32)
    for factor in batch:
        rows = factor.reshape(count * rank, -1)
        rows = rows * (squared_norms(rows)[:, None] + _TINY) ** -0.5
        rows = rows.astype(np.complex64 if rows.dtype.kind == "c" else np.float32)
        product = product * (rows[first * rank :].conj() @ rows.T)
    return np.abs(product).reshape(count - first, rank, count, rank)


class Equations(NamedTuple):
    """`right` is (S, R, I). `gram` is (S, R, R), or (S, R, R, I) if each entry has its own."""

    mode: int
    right: Array
    gram: Array

    @property
    def shared(self) -> bool:
        return self.gram.ndim == 3

    def with_diagonal(self, added: float | Array) -> "Equations":
        """With one number, or an (R,) or (S, R) array, added to the diagonal of G."""
        matrix = (np.eye(self.right.shape[1]) * np.expand_dims(added, -1)).astype(self.gram.dtype)
        return self._replace(gram=self.gram + (matrix if self.shared else matrix[..., None]))

    def of_some(self, components: Array, factor: Array) -> "Equations":
        """For the components that are flagged, while the others keep their columns in `factor`."""
        right = self.right - self.times(factor * ~components[:, None])
        return Equations(
            self.mode, right[:, components], self.gram[:, components][:, :, components]
        )

    def damped(self, factor: Array, extra: Array) -> "Equations":
        """For each model, with a step from `factor` that is 1 + `extra` times shorter."""
        extra = extra[:, None, None]
        gram = self.gram * (1 + (extra if self.shared else extra[..., None]))
        return Equations(self.mode, self.right + extra * self.times(factor), gram)

    def turned(self, signs: Array) -> "Equations":
        """For the factor times (S, R, 1) signs."""
        both = signs * signs.mT
        return Equations(
            self.mode, self.right * signs, self.gram * (both if self.shared else both[..., None])
        )

    def conjugated(self) -> "Equations":
        """For the conjugate of the factor."""
        return Equations(self.mode, self.right.conj(), self.gram.conj())

    def times(self, factor: Array) -> Array:
        return self.gram @ factor if self.shared else np.einsum("srqi,sqi->sri", self.gram, factor)

    def value(self, factor: Array) -> Array:
        """For each model, its squared error less the squared norm of the data."""
        slope = self.times(factor) - 2 * self.right
        return (factor.conj() * slope).real.sum(axis=(1, 2), dtype=float)

    def diagonal(self) -> tuple[Array, Array]:
        """G's diagonal, (S, R, 1 or I), and the pull that keeps it positive, (S, R, 1)."""
        if self.shared:
            largest = diagonal = self.gram.diagonal(axis1=1, axis2=2).real[:, :, None]
        else:
            diagonal = np.einsum("srri->sri", self.gram).real
            largest = diagonal.max(axis=2, keepdims=True)
        share, tiny = self.pull
        return diagonal, share * largest + tiny

    @property
    def pull(self) -> tuple[float, float]:
        """How hard an update is pulled toward the old factor: a share of G's diagonal, and a
        constant.
        """
        with_gaps, shared, tiny = pulls(self.gram.dtype == np.float32)
        return shared if self.shared else with_gaps, tiny

    def solve(self, factor: Array) -> Array:
        """The least-squares factor."""
        if (found := updated_rows(factor, self.right, self.gram, self.pull)) is not None:
            return found
        ridge = self.diagonal()[1] * _identity(factor.shape[1])
        misfit = self.right - self.times(factor)
        if self.shared:
            return factor + np.linalg.inv(self.gram + ridge) @ misfit
        grams = self.gram.transpose(0, 3, 1, 2) + ridge[:, None]
        return factor + np.linalg.solve(grams, misfit.mT[..., None])[..., 0].mT

    def by_columns(
        self,
        factor: Array,
        passes: int,
        stride: float,
        project: Callable[..., object] | None = None,
    ) -> Array:
        """Hierarchical ALS: solve for one component's column at a time, and cut it off at zero.

        `project(columns, (component, weights), out)` takes the place of that cut. It gets (S, I)
        columns and the weight of each entry, and `out` holds the columns so far. A `stride` between
        1 and 2 is successive over-relaxation, which still lowers the error at every step.
        """
        diagonal, pull = self.diagonal()
        weights, identity = diagonal + pull, _identity(factor.shape[1])
        reach = stride / weights
        # Component by component in memory, so that each step works on one contiguous piece.
        columns, right = factor.swapaxes(0, 1).copy(), (self.right * reach).swapaxes(0, 1).copy()
        factor, room = columns.swapaxes(0, 1), np.empty_like(factor[:, :1], order="C")
        mix: Callable[..., object]
        if self.shared:
            mixing, mix = (identity - self.gram * reach)[:, :, None], np.matmul
        else:
            mixing, mix = identity[:, :, None] - self.gram * reach[:, :, None], _mix_each
        column = room[:, 0]
        operands: list[Any]
        if project is None:
            # NumPy compares with an array of zeros two or three times faster than with a scalar.
            project, operands = np.maximum, [np.zeros_like(column)] * len(columns)
        else:
            operands = list(enumerate(weights.swapaxes(0, 1)))
        steps = list(zip(mixing.swapaxes(0, 1), right, operands, columns, strict=True))
        for shares, constant, operand, target in steps * passes:
            mix(shares, factor, room)
            column += constant
            project(column, operand, out=target)
        return np.ascontiguousarray(factor)


def _mix_each(shares: Array, factor: Array, out: Array) -> None:
    np.einsum("sqi,sqi->si", shares, factor, out=out[:, 0])
