"""Compression of a sparse tensor, and of counts, which are first given even noise."""

import math
from dataclasses import replace

import numpy as np

from ...numerics._linalg import adjoint, gaussian, orthonormalize, squared_norm, unit_columns
from ...numerics._multilinear import compose_tensor
from ...numerics._typing import Array
from ...sources._base import Block, Mend, Source
from ...sources._nonzeros import Nonzeros
from ._compress import Compression, compress_to, hosvd
from ._fill import slice_means

# Sweeps of the rough model, and the share of its Gram matrices' diagonal that keeps them regular.
_SWEEPS, _PULL = 5, 1e-6
# A core has at most this many entries, and takes at most this many products for each listed one.
_CORE_ENTRIES, _CORE_WORK = 2**23, 2**14


def compress_listed(
    listed: Nonzeros, size: int, wide: int, rng: np.random.Generator
) -> Compression:
    """To `size` directions in each mode, cut from a core of `wide` ones that is made only once.

    Gaps count as zeros, and the rest is scaled up to make good for them.
    """
    if ("core", wide) not in listed.cache:
        side = wide
        while side > 1 and not _affordable(sorted(listed.shape), side, len(listed.values)):
            side -= 1
        bases = _subspaces(listed, side, rng)
        listed.cache["core", wide] = listed.core(bases), bases
    whole, outer = listed.cache["core", wide]
    core, inner = hosvd(whole, size)
    discarded = max(squared_norm(listed.values) - squared_norm(core), 0.0)
    gain = math.prod(listed.shape) / listed.counts(0).sum()
    choice = f"subspaces of a rough model, to {' x '.join(map(str, core.shape))}"
    bases = [a @ b for a, b in zip(outer, inner, strict=True)]
    return Compression(core * gain, bases, discarded * gain**2, choice)


def compress_counts(source: Source, size: int, rng: np.random.Generator) -> Compression:
    """Of the counts over the roots of their rank-1 model. The bases put those roots back."""
    means = slice_means(source)
    roots = [np.sqrt(np.where(mean > 0, mean, mean.max())) for mean in means]
    if (listed := source.listed) is not None:
        even = replace(listed, values=listed.values / listed.model_at(roots))
        found = compress_listed(even, size, size, rng)
    else:
        found = compress_to(source, size, rng, Mend(_evened, roots), rounds=2)
    bases = [root * basis for root, basis in zip(roots, found.bases, strict=True)]
    return replace(found, bases=bases, choice=f"{found.choice}, of the evened counts")


def _evened(block: Block, roots: list[Array]) -> Block:
    scales = compose_tensor(roots)
    values = block.values / scales
    return Block(values if block.observed is None else np.where(block.observed, values, scales))


def _affordable(ascending: list[int], side: int, count: int) -> bool:
    sides = [min(side, length) for length in ascending]
    work = math.prod(sides[1:]) * count
    return math.prod(sides) <= _CORE_ENTRIES and work <= _CORE_WORK * max(count, 10**5)


def _subspaces(listed: Nonzeros, side: int, rng: np.random.Generator) -> list[Array]:
    """Those of a rough CP model of rank `side`.

    The singular vectors of a very sparse unfolding only pick its heaviest slices, whose entries
    need not line up in the other modes.
    """
    factors = [gaussian(rng, (length, side), listed.values.dtype) for length in listed.shape]
    for mode in [*np.argsort(listed.shape)[::-1].tolist()] * _SWEEPS:
        gram = np.prod([adjoint(f) @ f for n, f in enumerate(factors) if n != mode], axis=0)
        right = listed.products(mode, [factor.conj() for factor in factors])
        inverse = np.linalg.inv(gram + _PULL * gram.diagonal().real.mean() * np.eye(side))
        factors[mode] = unit_columns(right @ inverse.T)[0]
    return [np.eye(len(f), dtype=f.dtype) if len(f) <= side else orthonormalize(f) for f in factors]
