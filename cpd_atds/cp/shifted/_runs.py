"""The steps of a shifted fit, in which x[i, t, k] = Σ a[r, i] b[r, t − τ[r, i]] c[r, k].

As in chromatography, a sample is a run, a has the amounts, b the profiles, τ the shifts and c the
spectra. The spectra may have several modes. Once the runs are projected on the spectra, a, b and τ
are fitted to small arrays of components × runs × times.

The model is that of Harshman, Hong and Lundy (2003), and of Mørup et al. (2008).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics._linalg import unit_columns
from ...numerics._multilinear import row_products
from ...numerics._shifting import Shifter, reach_of
from ...numerics._typing import Array
from .._shift import Shift, without_margins
from ..solve._equations import Equations
from ..solve._problem import Problem
from ..solve._rows import minimisers

# A point of a profile's margin that few runs reach takes steps as if this share of them did.
LEAST_COVER = 0.05
# This share of the diagonal keeps equations solvable, and rounding makes this share of an energy.
_PULL, ROUNDING = 1e-10, 1e-13


@dataclass(frozen=True)
class Peaks:
    """A model, with a row for each component in every array. The amounts carry the sizes.

    A component has a shift only in the runs where it is `present`. `stride` is each run's share of
    a full Gauss-Newton step.
    """

    amounts: Array
    profiles: Array
    spectra: list[Array]
    shifts: Array
    present: Array
    stride: Array
    error: float = np.inf


class Traces:
    """The runs projected on the spectra. For moved peaks p, the error is pᵀGp − 2 pᵀ`right`."""

    def __init__(self, right: Array, gram: Array) -> None:
        self.right, self.gram, self.shared = right, gram, gram.ndim == 2

    def times(self, peaks: Array, rows: slice = slice(None)) -> Array:
        if self.shared:
            return np.asarray(self.gram[rows] @ peaks.reshape(len(peaks), -1)).reshape(
                -1, *peaks.shape[1:]
            )
        return np.asarray(np.einsum("rqit,qit->rit", self.gram[rows], peaks))

    def misfit(self, peaks: Array, component: int) -> Array:
        """(I, T): the residual, projected on this component's spectrum."""
        return self.right[component] - self.times(peaks, slice(component, component + 1))[0]

    def weights(self, component: int) -> Array:
        """(I, T): the observed energy of this component's spectrum."""
        return np.broadcast_to(self.gram[component, component], self.right.shape[1:])

    def unmixed(self) -> "Traces":
        """What each spectrum shows by least squares at each time, whatever the others do."""
        gram = self.gram if self.shared else self.gram.transpose(2, 3, 0, 1)
        identity = np.eye(len(self.right))
        return Traces(solved(gram, self.right.transpose(1, 2, 0)).transpose(2, 0, 1), identity)

    def regressions(self, shapes: Array) -> tuple[Array, Array]:
        """Each run's Gram matrix and right-hand side, for (kinds, R, I, T) shapes."""
        kinds, rank, count, length = shapes.shape
        right = np.vecdot(shapes, self.right).reshape(-1, count).T
        if self.shared:
            rows = shapes.reshape(-1, count, length).swapaxes(0, 1)
            return rows @ rows.mT * np.tile(self.gram, (kinds, kinds)), right
        gram = np.einsum("arit,rbqit->iarbq", shapes, self.gram[:, None] * shapes)
        return gram.reshape(count, kinds * rank, -1), right


class Runs:
    """The tensor as a matrix with a row for each run and time, and the terms of its fit."""

    def __init__(self, problem: Problem, shift: Shift) -> None:
        source, self.problem, self.shift = problem.source, problem, shift
        self.others = [n for n in range(len(source.shape)) if n not in (shift.samples, shift.mode)]
        self.count, self.length = source.shape[shift.samples], source.shape[shift.mode]
        whole = tuple(slice(0, side) for side in source.shape)
        block = source.in_memory or source.store.read(whole, source.decoding)
        self.values = self._unfolded(block.values)
        self.weights = None if block.precision is None else self._unfolded(block.precision)
        self.weighted = self.values if self.weights is None else self.values * self.weights
        self.amount_terms, self.profile_terms = (
            problem.constraints[n] for n in (shift.samples, shift.mode)
        )

    def _unfolded(self, tensor: Array) -> Array:
        ordered = tensor.transpose(self.shift.samples, self.shift.mode, *self.others)
        return np.ascontiguousarray(ordered, float).reshape(self.count * self.length, -1)

    @cached_property
    def energies(self) -> Array:
        return np.asarray(np.vecdot(self.values, self.weighted).reshape(self.count, -1).sum(axis=1))

    def traces(self, spectra: list[Array]) -> Traces:
        rows, shape = joined(spectra), (self.count, self.length)
        right = (rows @ self.weighted.T).reshape(-1, *shape)
        if self.weights is None:
            return Traces(right, rows @ rows.T)
        return Traces(right, (_products(rows) @ self.weights.T).reshape(len(rows), -1, *shape))

    def shapes(self, model: Peaks) -> Array:
        """(R, I, T): each profile where each run has it."""
        return Shifter(model.shifts, self.length).moved(model.profiles)

    def sweep(self, model: Peaks) -> Peaks:
        traces = self.traces(model.spectra)
        model, shifter = self.placed(model, traces)
        model, peaks = self._with_profiles(model, traces, shifter)
        return self._with_spectra(model, peaks.reshape(len(peaks), -1))

    def placed(self, model: Peaks, traces: Traces) -> tuple[Peaks, Shifter]:
        """After a Gauss-Newton step in each run's amounts and shifts together."""
        shifter, amounts, rank = (
            Shifter(model.shifts, self.length),
            model.amounts,
            len(model.shifts),
        )
        shapes, slopes = shifter.moved(model.profiles), shifter.slopes(model.profiles)
        gram, right = traces.regressions(np.array([shapes, slopes * amounts[..., None]]))
        misfit = right - np.vecdot(gram[:, :, :rank], amounts.T[:, None])
        moving = np.concatenate([(amounts != 0) & self.amount_terms.simple, model.present]).T
        step = solved(gram * moving[:, None] * moving[..., None], misfit * moving)[:, rank:].T
        # The linear model holds for a step of about the width of a peak.
        width = np.sqrt(np.vecdot(shapes, shapes) / (np.vecdot(slopes, slopes) + 1e-300)) / 2
        reach = reach_of(self.length)
        shifts = np.clip(model.shifts + model.stride * np.clip(step, -width, width), -reach, reach)
        old = gram[:, :rank, :rank], right[:, :rank]
        shifter = Shifter(shifts, self.length)
        new = traces.regressions(shifter.moved(model.profiles)[None])
        found = self._fitted_amounts(*new, amounts)
        worse = run_errors(*new, found) > run_errors(*old, amounts) + ROUNDING * self.energies
        if worse.any():
            shifts = np.where(worse, model.shifts, shifts)
            both = (
                np.where(worse[:, None, None], old[0], new[0]),
                np.where(worse[:, None], old[1], new[1]),
            )
            found, shifter = self._fitted_amounts(*both, amounts), Shifter(shifts, self.length)
        stride = np.where(worse, model.stride / 3, np.minimum(2 * model.stride, 1))
        return replace(model, amounts=found, shifts=shifts, stride=stride), shifter

    def _fitted_amounts(self, gram: Array, right: Array, amounts: Array) -> Array:
        equations = Equations(0, right.T[None], gram.transpose(1, 2, 0)[None])
        if self.amount_terms.simple:
            return minimisers(equations, amounts.T, self.amount_terms.nonnegative).T
        return self.amount_terms.update(amounts[None], equations)[0]

    def _with_profiles(self, model: Peaks, traces: Traces, shifter: Shifter) -> tuple[Peaks, Array]:
        """Also gives the moved peaks. A profile's equations are taken to be diagonal."""
        profiles, amounts = model.profiles.copy(), model.amounts[..., None]
        peaks = amounts * shifter.moved(profiles)
        for r in (
            () if self.profile_terms.fixed else np.flatnonzero(amounts.any(axis=(1, 2))).tolist()
        ):
            cover = shifter.moved_back(r, amounts[r] ** 2 * traces.weights(r))
            cover = np.maximum(cover, LEAST_COVER * cover.max() + 1e-300)
            target = (
                profiles[r] + shifter.moved_back(r, amounts[r] * traces.misfit(peaks, r)) / cover
            )
            if self.profile_terms.shaper:
                target = self.profile_terms.shaper.prox(target[:, None], cover[:, None])[:, 0]
            profiles[r] = np.maximum(target, 0) if self.profile_terms.nonnegative else target
            peaks[r] = amounts[r] * (shifter.weights[r] @ shifter.copies(profiles[r]))
        return replace(model, profiles=profiles), peaks

    def _with_spectra(self, model: Peaks, peaks: Array) -> Peaks:
        spectra, rank = list(model.spectra), len(peaks)
        sides, right = [each.shape[1] for each in spectra], peaks @ self.weighted
        gram = peaks @ peaks.T if self.weights is None else _products(peaks) @ self.weights
        for at, mode in enumerate(self.others):
            rest = joined([np.ones((rank, 1)), *spectra[:at], *spectra[at + 1 :]])
            own = gram * (rest @ rest.T) if self.weights is None else None
            if own is None:
                own = _along(gram, _products(rest), sides, at).reshape(rank, rank, -1)
            equations = Equations(mode, _along(right, rest, sides, at)[None], own[None])
            batch = [spectra[at][None]] * (len(sides) + 2)
            spectra[at] = self.problem.updated(batch, equations)[0]
        error = self.energies.sum() + equations.value(spectra[-1][None])[0]
        return replace(model, spectra=spectra, error=max(float(error), 0.0))

    def factors(self, model: Peaks) -> tuple[list[Array], Array]:
        """In the order of the tensor's modes, and the margins of the unit profiles."""
        columns, margins = without_margins(model.profiles, self.length)
        found = {self.shift.samples: model.amounts.T, self.shift.mode: columns}
        found |= {mode: rows.T for mode, rows in zip(self.others, model.spectra, strict=True)}
        lengths = unit_columns(columns)[1]
        return [found[n] for n in sorted(found)], margins / np.where(lengths > 0, lengths, 1)


def joined(spectra: list[Array]) -> Array:
    """The spectra of several modes as those of one."""
    return row_products(spectra)


def _products(rows: Array) -> Array:
    return np.asarray(rows[:, None] * rows).reshape(len(rows) ** 2, -1)


def _along(array: Array, rest: Array, sides: list[int], kept: int) -> Array:
    """Each row, as a tensor with these sides, times its row of `rest` in all modes but one."""
    unfolded = np.moveaxis(array.reshape(-1, *sides), kept + 1, 1)
    return np.asarray(np.vecdot(unfolded.reshape(len(array), sides[kept], -1), rest[:, None]))


def solved(grams: Array, right: Array) -> Array:
    lengths = np.sqrt(np.maximum(grams.diagonal(axis1=-2, axis2=-1), 0))
    lengths = np.where(lengths > 1e-100, lengths, 1)
    scaled = grams / lengths[..., None] / lengths[..., None, :] + _PULL * np.eye(grams.shape[-1])
    return np.asarray(np.linalg.solve(scaled, (right / lengths)[..., None])[..., 0] / lengths)


def run_errors(gram: Array, right: Array, amounts: Array) -> Array:
    """Each run's squared error, less its energy."""
    return np.asarray(np.vecdot(np.vecdot(gram, amounts.T[:, None]) - 2 * right, amounts.T))
