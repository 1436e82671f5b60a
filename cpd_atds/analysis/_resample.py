"""One resample of the samples after another, fitted as the model was and matched to it."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .._listed import Listed
from ..cp._model import CPModel
from ..cp._pipeline import decompose
from ..cp._request import check_request
from ..cp._stages import StageLog
from ..cp.learn._levels import weighted_by
from ..cp.solve._constraints import FIXED
from ..numerics._multilinear import compose_tensor, values_at
from ..numerics._typing import Array
from ..sources._base import Region
from ..sources._foreign import Lazy
from ..sources._open import open_tensor, survey
from ..sources._sparse import stays_sparse
from ._entries import Entries
from ._match import all_cosines, best_pairing
from ._split_half import SAME_COSINE

# A refit must only be close to its minimum beside the scatter of the refits.
_TOL, _MAX_ITER = 1e-5, 200


class Resampler:
    def __init__(self, entries: Entries, model: CPModel, mode: int, rng: np.random.Generator):
        self._entries, self._model, self._mode, self._rng = entries, model, mode, rng
        self._others = [n for n in range(len(model.shape)) if n != mode]
        self._scaled = [model.factors[0] * model.weights, *model.factors[1:]]

    def draw(self) -> tuple[list[Array], Array]:
        """Factors like the model's, with NaN where nothing is known, and which reappeared.

        There are none if the resample cannot be fitted.
        """
        model, mode, count = self._model, self._mode, self._model.shape[self._mode]
        # In order, as a unimodal mode needs.
        drawn = np.sort(self._rng.integers(count, size=count))
        part = self._entries.take(mode, drawn)
        seen, sparse = part.observed_slices(), isinstance(part.tensor.values, Listed)
        for n in (n for n, flags in enumerate(seen) if not (flags.all() or sparse)):
            part = part.masked(np.expand_dims(seen[n], [m for m in range(len(seen)) if m != n]))
        start = [factor[drawn] if n == mode else factor for n, factor in enumerate(model.factors)]
        try:
            refit = self._fit(part, start, model.constraints, drawn)
            units, found = self._matched(refit, seen)
            units[mode] = self._scores(units)
        except ValueError:
            # The whole tensor was fitted, so only the slices that went missing can be at fault.
            return [], np.zeros(model.rank, bool)
        for n in self._others:
            units[n][~seen[n] & model.factors[n].any(axis=1)] = np.nan
        return units, found

    def _fit(
        self, part: Entries, start: list[Array], constraints: dict[Any, str], drawn: Any
    ) -> CPModel:
        """Learned noise keeps the weights that it has around the model."""
        model, opened = self._model, open_tensor(part.tensor, part.mask, part.sigma)
        source, noise = survey(opened), model.noise
        if noise is not None:
            scales, around = list(noise.scales), list(self._scaled)
            for each in (scales, around):
                each[self._mode] = each[self._mode][drawn]
            around[0] = around[0] / source.decoding.scale
            source = weighted_by(source, replace(noise, scales=tuple(scales)), around, None)
        options = {"constraints": constraints, "loss": model.loss, "ridge": model.ridge}
        options |= {"init": (model.weights, start), "tol": _TOL, "max_iter": _MAX_ITER}
        request = check_request(opened, model.rank, **options)
        return decompose(opened, source, request, StageLog(opened.store))

    def _matched(self, refit: CPModel, seen: list[Array]) -> tuple[list[Array], Array]:
        """The refit's loadings in the model's order and signs. Unseen rows are the model's."""
        model, units = self._model, list(self._model.factors)
        ours = [model.factors[n] * seen[n][:, None] for n in self._others]
        lengths = [np.maximum(np.linalg.norm(each, axis=0), 1e-300) for each in ours]
        theirs = [refit.factors[n] for n in self._others]
        cosines = all_cosines([a / b for a, b in zip(ours, lengths, strict=True)], theirs)
        rows, order = best_pairing(cosines.prod(axis=0))
        for n, own, length in zip(self._others, ours, lengths, strict=True):
            columns = refit.factors[n][:, order]
            overlaps = np.vecdot(columns.T, own.T)
            columns = columns * length * np.where(overlaps == 0, 1, np.sign(overlaps))
            units[n] = np.where(seen[n][:, None], columns, model.factors[n])
        alive = (refit.weights[order] > 0) & (model.weights > 0) & ~np.isin(order, refit.degenerate)
        return units, alive & (cosines[:, rows, order].min(axis=0) >= SAME_COSINE)

    def _shaken(self, values: Array, fitted: Array, flips: Array) -> Array:
        """With as much noise again as the residuals show. Counts stay at or above zero."""
        if self._model.deviance is None:
            return np.asarray(values + flips * (values - fitted))
        sizes = np.maximum(np.abs(values - fitted), np.sqrt(values))
        return np.asarray(values + flips * np.minimum(sizes, values))

    def _scores(self, units: list[Array]) -> Array:
        """Every sample's scores on these loadings, over the model's weights, under fresh noise."""
        model, mode, entries = self._model, self._mode, self._entries
        if model.constraints.get(mode) == FIXED.name:
            return model.factors[mode]
        signs = [self._rng.choice([-1.0, 1.0], side) for side in model.shape]

        def flipped(region: Region) -> Array:
            fitted = compose_tensor([f[at] for f, at in zip(self._scaled, region, strict=True)])
            flips = reduce(np.multiply.outer, (s[at] for s, at in zip(signs, region, strict=True)))
            return self._shaken(entries.read(region), fitted, flips)

        values: Any = Lazy(model.shape, model.factors[0].dtype, flipped)
        if isinstance(listed := entries.tensor.values, Listed) and stays_sparse(listed):
            fitted = values_at(self._scaled, listed.coords)
            flips = self._rng.choice([-1.0, 1.0], len(fitted))
            values = replace(
                listed, data=self._shaken(listed.data.astype(fitted.dtype), fitted, flips)
            )
        part = replace(entries, tensor=replace(entries.tensor, values=values))
        own = {mode: model.constraints[mode]} if mode in model.constraints else {}
        refit = self._fit(part, units, dict.fromkeys(self._others, FIXED.name) | own, slice(None))
        overlaps = np.prod([units[n].conj().T @ refit.factors[n] for n in self._others], axis=0)
        rows, order = best_pairing(np.abs(overlaps))
        scores = (refit.factors[mode] * refit.weights)[:, order] * overlaps[rows, order]
        return np.asarray(scores / np.where(model.weights > 0, model.weights, np.inf))
