"""Among fits that are equally good, keep the one with the fewest components.

At too high a rank, the lowest error often belongs to a model that splits a true component into
large parts. The split gains only what fitting the noise would, or nothing at all in exact data.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...numerics._linalg import adjoint
from ...numerics._typing import Array
from .._plan import Plan
from .._stages import StageLog
from ..solve._objective import others
from ..solve._problem import Problem
from ._first_fit import fit_first
from ._search import Found, search

# A component counts as large if its energy is this many times what one can gain from noise. True
# components with cosines of 0.9 in every mode are not mistaken for a split at this value.
_INFLATED = 100
# Energies that come from Gram matrices are blurred by this share of their sum.
_ROUNDING = 1e-15


def gain_from_noise(shape: Sequence[int]) -> float:
    """The most that one component takes out of white noise of variance 1.

    The squared spectral norm of such a tensor is about (Σ √Iₙ)². Half as much again allows for a
    split, whose two parts can move in more directions than one component.
    """
    return 1.5 * sum(map(math.sqrt, shape)) ** 2


def without_surplus(found: Found, plan: Plan, log: StageLog) -> Found:
    """The fit of a lower rank, if the model has large components that add no more than noise."""
    problem, fit = found.problem, found.winner.fit
    source = problem.source
    chance = gain_from_noise(source.shape) * fit.squared_error / source.n_observed
    rank = _supported_rank(problem, fit.factors, chance) if problem.rank > 1 else None
    if rank is None or any(len(at) > rank for at, _ in problem.known.values()):
        return found
    # The weights and a robust loss's scale must stay as they are, or the errors would not compare.
    lower = replace(problem, rank=rank, loss=replace(problem.loss, held=True))
    fewer = search(fit_first(lower, plan, StageLog()), plan, StageLog())
    factors, surplus = fewer.winner.fit.factors, problem.rank - rank
    error = problem.loss.total(source, factors)
    as_good = error <= problem.loss.total(source, fit.factors) + surplus * chance
    if not (problem.is_exact(error) or (as_good and fewer.winner.soundness.sound)):
        return found
    log.add(
        "surplus",
        f"kept a fit of rank {rank}, as further components only split these and gain no more than "
        "fitting noise would; their weights are zero",
        math.sqrt(error / source.weighted_norm),
    )
    return replace(found, winner=fewer.winner, n_starts=fewer.n_starts, passed_over_unsound=False)


def _supported_rank(problem: Problem, factors: list[Array], chance: float) -> int | None:
    """A lower rank to try, if the model has more large components than directions above noise."""
    source = problem.source
    # From the units of the loss to those of a squared entry.
    chance *= (source.squared_norm / source.n_observed) ** (1 - problem.loss.degree / 2)
    chance = max(chance, _ROUNDING * source.squared_norm) * source.size / source.n_observed
    grams = np.array([adjoint(factor) @ factor for factor in factors])
    values, vectors = np.linalg.eigh(grams)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    # These are the squared singular values of the model's unfolding along each mode.
    energies = np.linalg.eigvalsh(
        adjoint(roots) @ grams[others(len(grams))].prod(axis=1).mT @ roots
    )
    rank = max(1, int((energies > chance).sum(axis=1).max()))
    large = int((grams.prod(axis=0).diagonal().real > _INFLATED * chance).sum())
    if source.squared_norm / problem.rank < _INFLATED * chance:
        # In heavy noise, true components can add as little to the model as a split does.
        return None
    # A rank above every side says nothing about how many directions the model should have.
    return rank if rank < min(large, max(source.shape)) else None
