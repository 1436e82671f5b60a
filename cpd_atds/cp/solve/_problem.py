"""What the solvers minimise: a spec bound to its data, with the scale and weights found so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...numerics._linalg import adjoint, unit_columns
from ...numerics._typing import Array
from ...sources._base import Source
from ._equations import Batch, Equations
from ._loss import SQUARED, Loss
from ._mode_terms import ModeTerms
from ._penalty import Penalty, RowPenalty
from ._soundness import Judge
from ._term import Term

# If setting negative loadings to zero would remove a component, it keeps this share of the data's
# norm.
_LEAST_WEIGHT = 1e-3
# Relative squared errors that only rounding explains: that of the entries, and that of their sums.
_EXACT, _ROUGHLY_EXACT = 1e-24, 1e-13


@dataclass(frozen=True)
class Problem:
    """`fixed` has the factors that are given whole.

    Known columns belong to the first components, unless `places` names others. If the source lacks
    the empty slices of a tensor, the penalties are stated for the `whole` one.
    """

    source: Source
    rank: int
    constraints: tuple[ModeTerms, ...]
    fixed: dict[int, Array] = field(default_factory=dict)
    loss: Loss = SQUARED
    known_penalty: RowPenalty | None = None
    whole: Source | None = None
    places: tuple[int, ...] = ()

    @cached_property
    def penalty(self) -> Penalty:
        source, degree = self.whole or self.source, self.loss.degree
        if self.known_penalty is not None:
            return Penalty.for_rows(self.known_penalty, self.constraints, source, degree)
        return Penalty.of(self.constraints, source, degree, self._fitted)

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.source, self.loss.saturates)

    @cached_property
    def tied(self) -> tuple[int, ...]:
        """The modes that share one factor."""
        return max(each.tied for each in self.constraints)

    @cached_property
    def known(self) -> dict[int, tuple[list[int], Array]]:
        """For each mode with known columns: their components, and those columns."""
        return {
            mode: (list(self.places or range(self.rank))[: each.given.shape[1]], each.given)
            for mode, each in enumerate(self.constraints)
            if each.given is not None
        }

    @cached_property
    def _fitted(self) -> dict[int, Array]:
        """For each mode with known columns, flags for the others."""
        return {n: ~np.isin(np.arange(self.rank), at) for n, (at, _) in self.known.items()}

    @property
    def weighted(self) -> bool:
        """Whether the observed entries count unequally."""
        return self.source.weighted or not self.loss.quadratic

    @property
    def unconstrained(self) -> bool:
        return all(each.free for each in self.constraints)

    @property
    def transparent(self) -> bool:
        """Whether all entries count alike, so that a Tucker core can stand for the tensor."""
        return self.source.even and not self.weighted

    @property
    def simple(self) -> bool:
        """Whether it is least squares with no constraint but signs, as Gauss-Newton needs."""
        return self.loss.quadratic and all(each.simple for each in self.constraints)

    @cached_property
    def is_always_sound(self) -> bool:
        """Non-negative components cannot cancel, and complete data has no gaps to hide them."""
        bounded = all(each.nonnegative for each in self.constraints)
        return bounded and self.simple and self.transparent

    @property
    def turnable(self) -> Array:
        """For each mode and component, whether that column can be turned over on its own."""
        every = np.ones(self.rank, bool)
        modes = enumerate(self.constraints)
        return np.array([self._fitted.get(n, every) & each.ignores_sign for n, each in modes])

    @property
    def ties_up_to_sign(self) -> bool:
        """An even power of a real column cannot be negative, so the first mode takes that sign."""
        whole = len(self.tied) == len(self.constraints) and not self.constraints[0].nonnegative
        return whole and len(self.tied) % 2 == 0 and self.source.dtype.kind != "c"

    def is_exact(self, squared_error: float, rough: bool = False) -> bool:
        """`rough` is for an error that was found by subtraction, as on a core."""
        return squared_error <= (_ROUGHLY_EXACT if rough else _EXACT) * self.source.weighted_norm

    def rescaled(self, factors: list[Array]) -> "Problem":
        """The same problem, with a robust loss set to the scale of this model's residuals."""
        return replace(self, loss=self.loss.rescaled(self.source, factors))

    def updated(self, batch: Batch, equations: Equations, copies: int = 1) -> Array:
        """The next factors of the equations' mode, which so many modes share."""
        mode, penalty = equations.mode, self.penalty
        terms, factor = self.constraints[mode], batch[mode]
        scales = penalty.scales(batch, mode, copies)
        if (fitted := self._fitted.get(mode)) is None:
            better = terms.update(factor, equations, scales)
        else:
            better, scales = factor.copy(), scales and (scales[0][:, fitted], scales[1][:, fitted])
            if fitted.any():
                own = equations.of_some(fitted, factor)
                better[:, fitted] = terms.update(factor[:, fitted], own, scales)
        return self.bounded(mode, better, factor) if self.loss.is_deviance else better

    def bounded(self, mode: int, moved: Array, factor: Array) -> Array:
        """What takes the place of a move from the batch `factor`, if the mode is non-negative."""
        if not self.constraints[mode].nonnegative:
            return moved
        return self.keeping_known(mode, self.loss.bounded_move(moved, factor), factor)

    def keeping_known(self, mode: int, changed: Array, factor: Array) -> Array:
        fitted = self._fitted.get(mode)
        return changed if fitted is None else np.where(fitted[:, None], changed, factor)

    def partners(self, factors: Sequence[Array]) -> tuple[int, ...]:
        """For each component with known columns, the one of this model that is most like it."""
        from scipy.optimize import linear_sum_assignment

        likeness = np.ones((max(len(at) for at, _ in self.known.values()), self.rank))
        for mode, (at, columns) in self.known.items():
            likeness[: len(at)] *= np.abs(adjoint(columns) @ unit_columns(factors[mode])[0])
        return tuple(linear_sum_assignment(likeness, maximize=True)[1].tolist())

    def conform(self, factors: Sequence[Array]) -> list[Array]:
        """A nearby model with the right signs, ties and given columns. Sweeps see to the rest."""
        if self.unconstrained:
            return list(factors)
        if self.known and not self.places:
            first = self.partners(factors)
            order = [*first, *np.delete(np.arange(self.rank), first)]
            factors = [factor[:, order] for factor in factors]
        units, lengths = map(list, zip(*map(unit_columns, factors), strict=True))
        weights, phases, cut = math.prod(lengths), np.ones(len(lengths[0]), units[0].dtype), False
        mirrored = bool(self.tied) and self.constraints[self.tied[0]].conjugates
        if mirrored:
            units[self.tied[1]] = units[self.tied[1]].conj()
        if self.tied:
            overlaps = [np.vecdot(units[self.tied[0]].T, units[mode].T) for mode in self.tied]
            signs = [np.sign(overlap) + (overlap == 0) for overlap in overlaps]
            aligned = [
                units[mode] * sign.conj() for mode, sign in zip(self.tied, signs, strict=True)
            ]
            phases, shared = np.prod(signs, axis=0), unit_columns(np.sum(aligned, axis=0))[0]
            for mode in self.tied:
                units[mode] = shared
            if mirrored:
                units[self.tied[1]], phases = shared.conj(), phases.conj()
            if len(self.tied) == len(units) and not self.constraints[0].nonnegative:
                root = phases ** (1 / len(units)) if phases.dtype.kind == "c" else phases
                units = [shared * root] * len(units)
                if self.ties_up_to_sign:
                    units[1:] = [shared] * (len(units) - 1)
        for mode, terms in enumerate(self.constraints):
            turns, before = np.ones_like(phases), units[mode]
            if terms.fixed:
                units[mode] = self.fixed[mode]
            elif terms.real and before.dtype.kind == "c":
                turns = np.exp(0.5j * np.angle((before**2).sum(axis=0)))
                units[mode] = unit_columns((before / turns).real)[0].astype(before.dtype)
            elif terms.nonnegative and before.min() < 0:
                turns = np.where((before * np.abs(before)).sum(axis=0) < 0, -1, 1)
                units[mode], kept = unit_columns(np.maximum(before * turns, 0))
                weights, cut = weights * kept, True
            elif terms.shaper and not (terms.shaper._ignores_sign or terms.nonnegative):
                turns = _better_signs(terms.shaper, before)
                units[mode] = before * turns
            if mode in self.known:
                at, columns = self.known[mode]
                units[mode], overlaps = units[mode].copy(), np.vecdot(columns.T, before[:, at].T)
                units[mode][:, at], turns[at] = columns, np.sign(overlaps) + (overlaps == 0)
            phases = phases * turns
        if mirrored:
            phases = np.where(phases.real < 0, -1, 1)
        for mode, flags in enumerate(self.turnable[:, : len(phases)]):
            units[mode] = units[mode] * np.where(flags, phases, 1)
            phases = np.where(flags, 1, phases)
        norm = math.sqrt(self.source.squared_norm)
        if cut:
            # Components that cancelled one another now add up, so shrink them to the data.
            weights = np.clip(weights, _LEAST_WEIGHT * norm, norm)
            size = weights @ math.prod(unit.T @ unit for unit in units) @ weights
            weights = weights * min(1.0, norm / math.sqrt(size))
        weights = np.where(weights > 0, weights, _LEAST_WEIGHT * norm)
        return [unit * weights ** (1 / len(units)) for unit in units]


def _better_signs(term: Term, units: Array) -> Array:
    """For each column, the sign under which the term has to change it less."""
    ones = np.ones(units.shape)
    plus, minus = (np.linalg.norm(term.prox(u, ones) - u, axis=0) for u in (units, -units))
    return np.where(minus < plus, -1, 1)
