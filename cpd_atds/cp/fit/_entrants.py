"""The starts that race beside the algebraic one: fresh ones, and changes to the best fit."""

import math

import numpy as np

from ...numerics._linalg import gaussian, squared_norm, squared_norms, unit_columns
from ...numerics._multilinear import unfold
from ...numerics._typing import Array
from ..start._compress import Compression
from ._arena import Arena
from ._contraction import Contraction
from ._equations import as_batch, congruences

# Each component's entry is drawn from this many, in proportion to the data there.
_CANDIDATES = 4
# Components of two fits that are less congruent than this are different ideas of the data, and a
# cross takes about this share of those from the second fit.
_DIFFERENT, _CROSSED = 0.8, 0.5


def fresh(arena: Arena, rng: np.random.Generator, count: int) -> list[Array]:
    """Factors for the arena with this many random components, together no larger than the data."""
    problem, source = arena.problem, arena.problem.source
    frames = arena.frames or [None] * len(source.shape)
    weight = math.sqrt(source.squared_norm) / problem.rank
    factors = []
    for length, frame, constraint in zip(source.shape, frames, problem.constraints, strict=True):
        shape = (length if frame is None else frame.shape[1], count)
        columns = (
            rng.random(shape) if constraint.nonnegative else gaussian(rng, shape, source.dtype)
        )
        factors.append(unit_columns(columns)[0] * weight ** (1 / len(frames)))
    return factors


def from_fibres(compression: Compression, rank: int, rng: np.random.Generator) -> list[Array]:
    """Factors of the full tensor. Each component is the fibres through one large entry.

    Random non-negative columns are all alike, and take long to part where the true ones are alike
    too. These begin as different features of the data.
    """
    core, bases, count = compression.core, compression.bases, _CANDIDATES * rank
    rows = []
    for mode, basis in enumerate(bases):
        sizes = np.sqrt(np.abs(basis) ** 2 @ squared_norms(unfold(core, mode)))
        rows.append(basis[rng.choice(len(basis), count, p=sizes / sizes.sum())])
    contraction = Contraction(core, [None] * core.ndim, tuple(range(core.ndim)))
    fibres = list(contraction.sweep(rows.__getitem__))
    # The largest of size / Exp(1) are a draw without replacement, in proportion to size.
    entries = np.abs((fibres[0] * rows[0]).sum(axis=1))
    chosen = np.argsort(-entries / rng.exponential(size=count))[:rank]
    weight = (math.sqrt(squared_norm(core)) / rank) ** (1 / core.ndim)
    return [weight * unit_columns(b @ f[chosen].T)[0] for b, f in zip(bases, fibres, strict=True)]


def completed(arena: Arena, factors: list[Array], rng: np.random.Generator) -> list[Array]:
    """The same factors, with random components added up to the rank."""
    if missing := arena.problem.rank - factors[0].shape[1]:
        return [np.hstack(pair) for pair in zip(factors, fresh(arena, rng, missing), strict=True)]
    return factors


def moved(factors: list[Array], rng: np.random.Generator) -> list[Array]:
    """Give up one component, and put a random part of another in its place.

    A local minimum mostly spends two components on one feature of the data and one on two others.
    On measured tensors this move left such minima more often than a new random component did.
    """
    given_up, split = rng.choice(factors[0].shape[1], 2, replace=False)
    factors = [factor.copy() for factor in factors]
    for factor in factors:
        factor[:, given_up] = factor[:, split] * rng.random(len(factor))
    return factors


def crossed(factors: list[Array], donor: list[Array], rng: np.random.Generator) -> list[Array]:
    """Pair the components of two fits, and take some of those that differ from the donor.

    At a high rank each local minimum has some parts of the data right and others wrong.
    """
    from scipy.optimize import linear_sum_assignment

    likeness = congruences(as_batch([factors, donor]))[0, :, 1]
    own, other = linear_sum_assignment(likeness, maximize=True)
    different = np.flatnonzero(likeness[own, other] < _DIFFERENT)
    if len(different) < 2:
        return moved(factors, rng)
    taken = rng.choice(different, max(1, rng.binomial(len(different), _CROSSED)), replace=False)
    factors = [factor.copy() for factor in factors]
    for factor, given in zip(factors, donor, strict=True):
        factor[:, own[taken]] = given[:, other[taken]]
    return factors
