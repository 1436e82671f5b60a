"""The starts that race beside the algebraic one: fresh ones, and changes to the best fit."""

import math

import numpy as np

from ...numerics._linalg import gaussian, unit_columns
from ...numerics._typing import Array
from ._arena import Arena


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
