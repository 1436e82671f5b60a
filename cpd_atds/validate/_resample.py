"""One resample of the samples after another, fitted as the model was and matched to it."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .._listed import Listed
from ..cp._fit import fit
from ..cp._given import check_model
from ..cp._model import CPModel
from ..cp._plan import Plan
from ..cp.solve._constraints import FIXED
from ..interpret._match import all_cosines, best_pairing
from ..numerics._multilinear import compose_tensor, values_at
from ..numerics._typing import Array
from ..sources._base import Region
from ..sources._dataset import Dataset
from ..sources._foreign import Lazy
from ._refit import held_request
from ._replication import Replication, by_chance, is_lone
from ._splits import Splitter

# A refit must only be close to its minimum beside the scatter of the refits.
_TOL, _MAX_ITER = 1e-5, 200


class Resampler:
    """Refits keep what the model's fit chose: its ridge, and the weights of its learned noise."""

    def __init__(self, data: Dataset, model: CPModel, splitter: Splitter, rng: np.random.Generator):
        self._model, self._mode, self._rng = model, (mode := splitter.mode), rng
        self._groups = splitter.groups
        self._others = [n for n in range(len(model.shape)) if n != mode]
        self._scaled = [model.factors[0] * model.weights, *model.factors[1:]]
        pairs = {n: [model.factors[n]] * 2 for n in self._others}
        self._chance = by_chance(model._spec, pairs, np.random.default_rng(0))
        self._request = held_request(data, model, Plan(tol=_TOL, max_iter=_MAX_ITER))

    def draw(self) -> tuple[list[Array], Array]:
        """Factors like the model's, with NaN where nothing is known, and which reappeared.

        There are none if the resample cannot be fitted.
        """
        model, mode, count = self._model, self._mode, self._groups.max() + 1
        # Whole groups are drawn, and the samples stay in order, as a unimodal mode needs.
        times = np.bincount(self._rng.integers(count, size=count), minlength=count)
        drawn = np.repeat(np.arange(len(self._groups)), times[self._groups])
        try:
            part = self._request.take(mode, drawn)
            data, seen = part.data, part.data.observed_slices()
            for n in (n for n, flags in enumerate(seen) if not (flags.all() or data.is_sparse)):
                data = data.masked(np.expand_dims(seen[n], [m for m in range(len(seen)) if m != n]))
            refit = fit(*part._replace(data=data))
            units, found = self._matched(refit, seen)
            units[mode] = self._scores(units)
        except ValueError:
            # The whole tensor was fitted, so only the slices that went missing can be at fault.
            return [], np.zeros(model.rank, bool)
        for n in self._others:
            units[n][~seen[n] & model.factors[n].any(axis=1)] = np.nan
        return units, found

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
        own = cosines[:, rows, order]
        lone = is_lone(model, self._mode)
        return units, alive & Replication(
            own.prod(axis=0), own.min(axis=0), self._chance, lone
        ).real

    def _scores(self, units: list[Array]) -> Array:
        """Every sample's scores on these loadings, over the model's weights, under fresh noise."""
        model, mode, (data, spec, plan, _) = self._model, self._mode, self._request
        if spec.constraints[mode] is FIXED:
            return model.factors[mode]
        signs = [self._rng.choice([-1.0, 1.0], side) for side in model.shape]

        def flipped(region: Region) -> Array:
            fitted = compose_tensor([f[at] for f, at in zip(self._scaled, region, strict=True)])
            flips = reduce(np.multiply.outer, (s[at] for s, at in zip(signs, region, strict=True)))
            return spec.loss.perturbed(data.read(region), fitted, flips)

        values: Any = Lazy(model.shape, model.factors[0].dtype, flipped)
        if isinstance(listed := data.tensor.values, Listed) and data.is_sparse:
            fitted = values_at(self._scaled, listed.coords)
            flips = self._rng.choice([-1.0, 1.0], len(fitted))
            values = replace(
                listed, data=spec.loss.perturbed(listed.data.astype(fitted.dtype), fitted, flips)
            )
        plan, init = replace(plan, keeps_order=True), check_model((model.weights, units))
        refit = fit(data.with_values(values), spec.only_fitting(mode), plan, init)
        lengths = np.prod([np.linalg.norm(units[n], axis=0) for n in self._others], axis=0)
        sizes = np.where(model.weights * lengths > 0, model.weights * lengths, np.inf)
        return np.asarray(refit.factors[mode] * refit.weights / sizes)
