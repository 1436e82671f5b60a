"""Counts: the Poisson deviance, and how a sweep sees it.

Half the deviance of one slice is Σ m − x log m + const, with m = aᵀz for its row a. Its Newton
step is a least-squares problem with the Gram matrix Σ z zᵀ x / m² and the right-hand side
Σ z (2 x / m − 1). Only the counts that are not zero enter, apart from the sum of z.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...numerics._compiled import count_sums
from ...numerics._multilinear import balanced_split, khatri_rao
from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums
from ...sources._nonzeros import Nonzeros
from ..solve._equations import Batch, Equations, member
from ..solve._listed_view import GATHER
from ..solve._views import View, pair_products, unpair

# A count is held against a mean of at least this, so that its deviance is finite.
LEAST_MEAN = 1e-40
# A tensor in memory with fewer counts than this share of its entries is swept as a list of them.
_SPARSE = 0.05
# Divisions and a logarithm for one entry and mode cost about this many products.
_ENTRYWISE = 50
# Steps entry by entry are several times quicker on so few at a time that they stay in the cache.
_CACHED = 2**14


def deviances(block: Block, means: Array) -> Array:
    """2 (x log(x / m) − x + m) for each entry, and zero in the gaps."""
    found = _count_terms(block.values, means)
    found += means if block.observed is None else means * block.observed
    return np.maximum(found, 0, out=found) * 2


def listed_deviances(listed: Nonzeros, mode: int, factors: list[Array]) -> Array:
    """The same, summed over each slice of a mode."""
    means = (factors[mode] * listed.observed_sums(mode, factors)).sum(axis=1)
    terms = listed.per_slice(mode, _count_terms(listed.values, listed.model_at(factors)))
    return 2 * np.maximum(terms + means, 0)


def _count_terms(counts: Array, means: Array) -> Array:
    terms = counts / np.maximum(means, LEAST_MEAN)
    np.log(np.maximum(terms, 1e-300, out=terms), out=terms)
    terms -= 1
    return np.multiply(terms, counts, out=terms)


class CountView(View):
    def __init__(self, source: Source, rank: int) -> None:
        self.source, self._source, self._listed = source, source, _as_list(source)
        self.squared_norm, order = source.squared_norm, len(source.shape)
        self.work = order * source.size * (rank * (rank + 5) / 2 + _ENTRYWISE)
        if self._listed is not None:
            self.thin = not self._listed.missing
            rows = GATHER * len(self._listed.values) * order + 20 * sum(source.shape)
            self.work = rows * rank * (order + rank / 2)

    def equations(self, batch: Batch) -> Iterator[Equations]:
        for mode in range(len(batch)):
            parts = (self._newton(member(batch, index), mode) for index in range(len(batch[0])))
            yield Equations(mode, *map(np.array, zip(*parts, strict=True)))

    def errors(self, batch: Batch, last: Equations) -> Array:
        models = (member(batch, index) for index in range(len(batch[0])))
        if self._listed is None:
            return np.array(
                [self._source.accumulate(block_deviance, each).total for each in models]
            )
        return np.array([listed_deviances(self._listed, 0, each).sum() for each in models])

    def _newton(self, factors: list[Array], mode: int) -> tuple[Array, Array]:
        own, listed = factors[mode], self._listed
        if listed is None:
            sums = self._source.accumulate(partial(_newton_sums, mode=mode), factors).per_mode[mode]
            right, pairs = np.split(sums.T, [own.shape[1]])
            return right, unpair(pairs, own.T[None])[0]
        found = count_sums(factors, listed.coords, listed.values, mode, LEAST_MEAN)
        right, gram = found or _listed_sums(listed, factors, mode)
        return (right - listed.observed_sums(mode, factors)).T, gram


def _listed_sums(listed: Nonzeros, factors: list[Array], mode: int) -> tuple[Array, Array]:
    """What `count_sums` gives, in NumPy."""
    own = factors[mode]
    right, gram = np.zeros(own.shape), np.zeros((own.shape[1], *own.T.shape))
    for run, terms in listed.runs(mode, factors):
        means = np.maximum(np.vecdot(terms, own.take(run.coords[mode], axis=0)), LEAST_MEAN)
        ratios = run.values / means
        right[run.rows] += run.sums(2 * ratios, terms)
        gram[:, :, run.rows] += run.grams(ratios / means, terms)
    return right, gram


def _as_list(source: Source) -> Nonzeros | None:
    block = source.in_memory if source.complete else None
    if block is None or np.count_nonzero(block.values) > _SPARSE * source.size:
        return source.listed
    coords = np.nonzero(block.values)
    return Nonzeros(source.shape, np.array(coords, np.int32), block.values[coords])


def _pieces(block: Block, left: Array, right: Array) -> Iterator[tuple[slice, Block, Array]]:
    """The block as a matrix, a few rows at a time, with the model's values there."""
    values, observed = (a if a is None else a.reshape(len(left), -1) for a in block[:2])
    assert values is not None
    step, columns = max(1, _CACHED // len(right)), right.T.copy()
    for rows in (slice(first, first + step) for first in range(0, len(left), step)):
        yield (
            rows,
            Block(values[rows], None if observed is None else observed[rows]),
            left[rows] @ columns,
        )


def block_deviance(block: Block, factors: list[Array]) -> Sums:
    split = balanced_split(block.values.shape)
    pieces = _pieces(block, khatri_rao(factors[:split]), khatri_rao(factors[split:]))
    return Sums(sum(float(deviances(piece, means).sum()) for _, piece, means in pieces), {})


def _newton_sums(block: Block, factors: list[Array], mode: int) -> Sums:
    """Each slice's right-hand side, and then its Gram matrix by pairs of components."""
    rank, split = factors[0].shape[1], balanced_split(block.values.shape)
    both = [np.hstack([factor, pair_products(factor.T[None])[0].T]) for factor in factors]
    halves, first = (khatri_rao(factors[:split]), khatri_rao(factors[split:])), mode < split
    own, other = (both[:split], both[split:]) if first else (both[split:], both[:split])
    singles, pairs = (each.copy() for each in np.hsplit(khatri_rao(other), [rank]))
    sums = np.zeros((len(halves[not first]), both[0].shape[1]))
    for rows, piece, means in _pieces(block, *halves):
        ratios = piece.values / np.maximum(means, LEAST_MEAN, out=means)
        np.divide(ratios, means, out=means)
        ratios -= 0.5 if piece.observed is None else 0.5 * piece.observed
        if first:
            sums[rows, :rank], sums[rows, rank:] = ratios @ singles, means @ pairs
        else:
            sums[:, :rank] += ratios.T @ singles[rows]
            sums[:, rank:] += means.T @ pairs[rows]
    sums[:, :rank] *= 2
    place, one = mode if first else mode - split, np.ones((1, sums.shape[1]))
    before, after = khatri_rao([one, *own[:place]]), khatri_rao([one, *own[place + 1 :]])
    stack = sums.reshape(len(before), -1, len(after), sums.shape[1])
    return Sums(0, {mode: np.einsum("aibk,ak,bk->ik", stack, before, after)})
