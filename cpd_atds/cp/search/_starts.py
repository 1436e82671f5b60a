"""The starts of a race: fresh ones, and mutations and recombinations of the best fit."""

import math
from dataclasses import replace

import numpy as np

from ...numerics._linalg import adjoint, gaussian, squared_norm, unit_columns
from ...numerics._multilinear import compose_tensor
from ...numerics._typing import Array
from ..solve._contraction import Contraction
from ..solve._equations import as_batch, congruences
from ..solve._representation import Representation
from ..start._compress import Compression

# Each component's entry is drawn from this many, in proportion to the data there.
_CANDIDATES = 4
# Components are grown from this many of the largest residuals.
_SEEDS = 8
# Components of two fits differ if their congruence is below the first number. A recombination takes
# about the second share of those from the other fit.
_DIFFERENT, _TAKEN = 0.8, 0.5


def fresh(data: Representation, rng: np.random.Generator, count: int) -> list[Array]:
    """Factors for the data with this many random components, together no larger than the data."""
    problem, source = data.problem, data.problem.source
    frames = data.frames or [None] * len(source.shape)
    weight = math.sqrt(source.squared_norm) / problem.rank
    factors = []
    for length, frame, constraint in zip(source.shape, frames, problem.constraints, strict=True):
        shape = (length if frame is None else frame.shape[1], count)
        columns = (
            rng.random(shape) if constraint.nonnegative else gaussian(rng, shape, source.dtype)
        )
        factors.append(unit_columns(columns)[0] * weight ** (1 / len(frames)))
    return factors


def from_fibres(
    data: Representation, compression: Compression, rng: np.random.Generator, count: int
) -> list[list[Array]]:
    """So many starts, whose components are each the fibres through one large entry of the tensor.

    Random non-negative columns are all alike, and take many sweeps to separate. Fibres differ from
    the outset.
    """
    core, bases, problem = compression.core, compression.bases, data.problem
    rank, drawn = problem.rank, _CANDIDATES * problem.rank
    rows = [
        basis[sums.searchsorted(sums[-1] * rng.random(count * drawn))]
        for basis, sums in zip(bases, map(np.cumsum, compression.slice_norms), strict=True)
    ]
    contraction = Contraction(core, [None] * core.ndim, tuple(range(core.ndim)))
    fibres = list(contraction.sweep(rows.__getitem__))
    # The largest of size / Exp(1) are a draw without replacement, in proportion to size.
    entries = np.abs((fibres[0] * rows[0]).sum(axis=1)) / rng.exponential(size=count * drawn)
    chosen = np.argsort(-entries.reshape(count, drawn))[:, :rank] + drawn * np.c_[:count]
    weight = (math.sqrt(squared_norm(core)) / rank) ** (1 / core.ndim)
    # Unconstrained factors can stay in the coordinates of the core, which is quicker.
    lifts = data.enter(bases) if problem.unconstrained else bases
    wide = [
        weight * unit_columns(lift @ each[chosen.ravel()].T)[0]
        for lift, each in zip(lifts, fibres, strict=True)
    ]
    if problem.simple and not problem.unconstrained:
        # Signs are mended column by column, so all the starts go through as one model.
        share = count ** (-1 / core.ndim)
        wide = replace(problem, rank=count * rank).conform([share * each for each in wide])
        wide = data.enter([each / share for each in wide])
    starts = [[f[:, n * rank : (n + 1) * rank] for f in wide] for n in range(count)]
    if problem.simple or problem.unconstrained:
        return starts
    return [data.enter(problem.conform(each)) for each in starts]


def completed(data: Representation, factors: list[Array], rng: np.random.Generator) -> list[Array]:
    """The same factors, with random components added up to the rank."""
    if missing := data.problem.rank - factors[0].shape[1]:
        return [np.hstack(pair) for pair in zip(factors, fresh(data, rng, missing), strict=True)]
    return factors


def mutated(factors: list[Array], rng: np.random.Generator) -> list[Array]:
    """Replace one component by a random part of another.

    A local minimum mostly spends two components on one feature of the data, and one on two others.
    On measured tensors this escaped such minima more often than a new random component did.
    """
    given_up, split = rng.choice(factors[0].shape[1], 2, replace=False)
    factors = [factor.copy() for factor in factors]
    for factor in factors:
        factor[:, given_up] = factor[:, split] * rng.random(len(factor))
    return factors


def recombined(factors: list[Array], second: list[Array], rng: np.random.Generator) -> list[Array]:
    """Pair the components of two fits, and take some of those that differ from the second.

    At a high rank each local minimum has some parts of the data right and others wrong.
    """
    from scipy.optimize import linear_sum_assignment

    likeness = congruences(as_batch([factors, second]))[0, :, 1]
    own, theirs = linear_sum_assignment(likeness, maximize=True)
    different = np.flatnonzero(likeness[own, theirs] < _DIFFERENT)
    if len(different) < 2:
        return mutated(factors, rng)
    taken = rng.choice(different, max(1, rng.binomial(len(different), _TAKEN)), replace=False)
    factors = [factor.copy() for factor in factors]
    for factor, given in zip(factors, second, strict=True):
        factor[:, own[taken]] = given[:, theirs[taken]]
    return factors


def from_residual(
    data: Representation, factors: list[Array], rng: np.random.Generator
) -> list[list[Array]]:
    """Components, a column for each mode, that would fit what this model leaves; the best first.

    Measured data has events that touch only a few entries, which no random start comes near.
    """
    problem, block = data.problem, data.problem.source.in_memory
    if block is None:
        return []
    rest = problem.loss.mean(compose_tensor(data.leave(factors)))
    np.subtract(block.values, rest, out=rest)
    if block.observed is not None:
        rest *= block.observed
    if block.weights is not None:
        rest *= np.minimum(block.weights, 1)
    bounded = [each.nonnegative for each in problem.constraints]
    return [data.enter(each) for each in _components_of(rest, bounded, rng)]


def _components_of(rest: Array, bounded: list[bool], rng: np.random.Generator) -> list[list[Array]]:
    """Each begins at one large entry, and grows from there by power iteration."""
    sizes = (rest if all(bounded) else np.abs(rest)).reshape(len(rest), -1)
    # The largest residual of each slice, so that the candidates are not all the same event.
    columns = sizes.argmax(axis=1)
    peaks = np.maximum(sizes[np.arange(len(sizes)), columns], 0)
    slices = np.argsort(-peaks * rng.uniform(0.5, 1, len(peaks)))[:_SEEDS]
    entries = np.unravel_index(slices * sizes.shape[1] + columns[slices], rest.shape)
    rows = [
        (index[:, None] == np.arange(side)).astype(rest.dtype)
        for index, side in zip(entries, rest.shape, strict=True)
    ]
    order = tuple(range(rest.ndim))
    contraction = Contraction(rest, [None] * rest.ndim, order)
    for _ in range(2):
        for mode, row in zip(order, contraction.sweep(lambda m: rows[m].conj()), strict=True):
            units, weights = unit_columns((np.maximum(row, 0) if bounded[mode] else row).T)
            rows[mode] = units.T
    chosen = [index for index in np.argsort(-weights) if weights[index] > 0]
    return [[row[index] * weights[index] ** (1 / rest.ndim) for row in rows] for index in chosen]


def replaced(factors: list[Array], component: list[Array], rng: np.random.Generator) -> list[Array]:
    """Put a component in the place of another, most likely one that the rest could make up for."""
    overlaps = np.asarray(math.prod(adjoint(factor) @ factor for factor in factors)).real
    chances = np.sqrt(np.abs(np.linalg.pinv(overlaps, hermitian=True).diagonal()))
    given_up = np.argmax(chances / rng.exponential(size=len(chances)))
    factors = [factor.copy() for factor in factors]
    for factor, column in zip(factors, component, strict=True):
        factor[:, given_up] = column
    return factors
