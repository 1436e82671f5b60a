"""Sums over a sparse tensor, in time and memory that grow with its entries and its sides.

The listed entries are visited in runs that fit the processor's cache. A sum over the zeros between
them is a product of sums over each mode.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..numerics._compiled import slice_products
from ..numerics._multilinear import values_at
from ..numerics._typing import Array
from ._held_out import HeldOut
from ._unfolding import Unfolding, unfolding_pays

_RUN = 8192
# A slice with this many entries is worth a matrix product of its own.
_FULL = 24


class Run(NamedTuple):
    """Entries that lie in the slices `rows` of one mode. `coords` has all their positions."""

    rows: slice
    coords: Array
    values: Array
    adder: Any

    def sums(self, coefficients: Array, terms: Array) -> Array:
        """For each slice, the sum over its entries of a coefficient times a row of `terms`."""
        self.adder.data = coefficients
        return np.asarray(self.adder @ terms)

    def grams(self, coefficients: Array, terms: Array) -> Array:
        """(R, R, slices): the same of the conjugate of a row times its transpose."""
        ends = self.adder.indptr.tolist()
        if len(terms) > _FULL * (len(ends) - 1):
            duals = terms.conj() * coefficients[:, None]
            each = [duals[a:b].T @ terms[a:b] for a, b in itertools.pairwise(ends)]
            return np.array(each).transpose(1, 2, 0)
        weighted = np.multiply(terms.T.conj(), coefficients, order="C")
        return np.array([self.sums(row, terms) for row in weighted]).swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class Nonzeros:
    """The other entries are `missing`, or else zero wherever they are not `held_out`.

    `cache` is for what is costly to derive from these entries.
    """

    shape: tuple[int, ...]
    coords: Array
    values: Array
    missing: bool = False
    held_out: HeldOut | None = None
    cache: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def complete(self) -> bool:
        return not self.missing and self.held_out is None

    def runs(self, mode: int, factors: Sequence[Array]) -> Iterator[tuple[Run, Array]]:
        """Each run, with the product of the other modes' rows for each of its entries."""
        if mode not in self.cache:
            self.cache[mode] = list(self._sorted(mode))
        first, *rest = (n for n in range(len(factors)) if n != mode)
        for run in self.cache[mode]:
            terms = factors[first].take(run.coords[first], axis=0)
            for n in rest:
                terms *= factors[n].take(run.coords[n], axis=0)
            yield run, terms

    def products(self, mode: int, factors: Sequence[Array], ones: bool = False) -> Array:
        """The unfolding, or with `ones` its pattern, times the other modes' Khatri-Rao product."""
        if not ones and unfolding_pays(self.shape, len(self.values), factors[0].shape[1]):
            return self._unfolding.products(mode, factors)
        values = np.ones(len(self.values)) if ones else self.values
        if (total := slice_products(factors, self.coords, values, mode)) is not None:
            return total
        dtype = np.result_type(factors[0], values)
        total = np.zeros((self.shape[mode], factors[0].shape[1]), dtype)
        for run, terms in self.runs(mode, factors):
            total[run.rows] += run.sums(np.ones(len(terms)) if ones else run.values, terms)
        return total

    def observed_sums(self, mode: int, factors: Sequence[Array]) -> Array:
        """The same for ones at all observed entries. One row serves if all slices are alike."""
        if self.missing:
            return self.products(mode, factors, ones=True)
        if self.held_out is not None:
            return self.held_out.kept_sums(mode, factors)
        return np.prod([f.sum(axis=0) for n, f in enumerate(factors) if n != mode], axis=0)[None]

    def grams(self, mode: int, factors: Sequence[Array]) -> Array:
        """Of the other modes over the observed entries: (R, R), or (R, R, I) if slices differ."""
        rank = factors[0].shape[1]
        if self.complete:
            return np.prod([f.conj().T @ f for n, f in enumerate(factors) if n != mode], axis=0)
        if not self.missing:
            columns = ([f[:, [r]].conj() * f for f in factors] for r in range(rank))
            return np.array([self.observed_sums(mode, each).T for each in columns])
        total = np.zeros((rank, rank, self.shape[mode]), factors[0].dtype)
        for run, terms in self.runs(mode, factors):
            total[:, :, run.rows] += run.grams(np.ones(len(terms)), terms)
        return total

    def model_at(self, factors: Sequence[Array]) -> Array:
        return values_at(factors, self.coords)

    def per_slice(self, mode: int, numbers: Array) -> Array:
        return np.bincount(self.coords[mode], numbers, self.shape[mode])

    def counts(self, mode: int) -> Array:
        """Each slice's observed entries."""
        sums = self.observed_sums(mode, [np.ones((side, 1)) for side in self.shape])
        return np.broadcast_to(sums[:, 0].round(), self.shape[mode])

    def squared_errors(self, mode: int, factors: Sequence[Array]) -> Array:
        """For each slice, over its observed entries."""
        model = self.model_at(factors)
        errors = self.per_slice(mode, np.abs(self.values - model) ** 2)
        if self.missing:
            return errors
        own, grams = factors[mode], self.grams(mode, factors)
        times = own @ grams.T if grams.ndim == 2 else np.einsum("rqi,iq->ir", grams, own)
        on_zeros = np.vecdot(own, times).real - self.per_slice(mode, np.abs(model) ** 2)
        return np.asarray(errors + np.maximum(on_zeros, 0))

    def core(self, bases: Sequence[Array]) -> Array:
        """X ×₁ U₁ᴴ ×₂ U₂ᴴ ..., with a matrix product for each slice of the shortest mode."""
        if unfolding_pays(self.shape, len(self.values), max(b.shape[1] for b in bases)):
            return self._unfolding.core(bases)
        mode = int(np.argmin(self.shape))
        duals, others = [b.conj() for b in bases], [n for n in range(len(bases)) if n != mode]
        halves, sides = (
            (others[: len(others) // 2], others[len(others) // 2 :]),
            [b.shape[1] for b in bases],
        )
        size = math.prod(sides) // sides[mode]
        total = np.zeros((sides[mode], size), np.result_type(self.values, *bases))
        for run in self._sorted(
            mode, max(64, min(_RUN, 2**20 // math.prod(sides[n] for n in halves[1])))
        ):
            left, right = (
                reduce(_rowwise, (duals[n].take(run.coords[n], axis=0) for n in half))
                for half in halves
            )
            left, ends = left * run.values[:, None], run.adder.indptr.tolist()
            used = np.flatnonzero(np.diff(ends)).tolist()
            for group in range(0, len(used), step := max(1, 2**20 // size)):
                some = used[group : group + step]
                slices = [
                    left[ends[i] : ends[i + 1]].T @ right[ends[i] : ends[i + 1]] for i in some
                ]
                total += duals[mode][run.rows][some].T @ np.reshape(slices, (len(some), -1))
        return np.moveaxis(total.reshape(-1, *(sides[n] for n in others)), 0, mode).copy()

    @cached_property
    def _unfolding(self) -> Unfolding:
        return Unfolding(self.shape, self.coords, self.values)

    def _sorted(self, mode: int, length: int = _RUN) -> Iterator[Run]:
        from scipy.sparse import csr_array

        order, columns = (
            np.argsort(self.coords[mode], kind="stable"),
            np.arange(length, dtype=np.int32),
        )
        for first in range(0, len(order), length):
            picked = order[first : first + length]
            coords, values = self.coords.take(picked, axis=1), self.values[picked]
            rows = slice(int(coords[mode, 0]), int(coords[mode, -1]) + 1)
            ends = np.searchsorted(coords[mode], np.arange(rows.start, rows.stop + 1))
            shape = (len(ends) - 1, len(picked))
            adder = csr_array((values, columns[: len(picked)], ends.astype(np.int32)), shape)
            yield Run(rows, coords, values, adder)


def _rowwise(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)
