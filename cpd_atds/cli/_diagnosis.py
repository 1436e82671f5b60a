"""Everything that decompose measures about its model."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._warnings import ConvergenceWarning, DegeneracyWarning
from ..analysis._consistency import MAX_CORE_ENTRIES, consistency_on
from ..analysis._entries import open_entries
from ..analysis._halves import Half
from ..analysis._leverage import leverage
from ..analysis._models import check_pair
from ..analysis._residuals import residuals_on
from ..analysis._scatter import find_spectra, rayleigh_ridges
from ..analysis._split_half import SplitHalf, compare_halves, numbered_like
from ..analysis._suspects import Screening, screen
from ..cp._cpd import cpd
from ..cp._model import CPModel
from ..numerics._multilinear import compose_tensor
from ..numerics._typing import Array
from ..sources._base import BLOCK_ENTRIES
from ..support._progress import show_passes
from ._prepare import Prepared, labels_of


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`residuals` has each slice's of each mode. `halves` numbers components as the model does.

    `halves_with_model` is each component's lowest cosine with its partners in the halves, and
    `ridge_excess` says how many times larger the residual is on Rayleigh scatter than elsewhere.
    """

    data: Prepared
    model: CPModel
    refined: bool
    missing: int
    consistency: float | None
    residuals: list[Array]
    screening: Screening
    ridge_excess: float | None
    halves: SplitHalf | None
    halves_with_model: Array | None

    @property
    def samples(self) -> Array:
        mode = self.data.sample_mode
        return labels_of(self.model, mode, self.model.shape[mode])

    @property
    def passed_over_unsound(self) -> bool:
        """Whether the search found a lower error, in a fit that cannot be interpreted."""
        return any(stage.name == "soundness" for stage in self.model.stages)

    def suspects(self) -> list[dict[str, Any]]:
        found, labels = self.screening, self.samples.tolist()
        misfit, influential = found.misfit, found.influential
        return [
            {
                "label": labels[each],
                "rms_residual": found.residuals[each],
                "leverage": found.leverages[each],
                "high_residual": misfit[each],
                "high_leverage": influential[each],
            }
            for each in found.suspects
        ]


def diagnose(
    data: Prepared, model: CPModel, halves: list[Half] | None, refined: bool, progress: bool
) -> Diagnosis:
    source, weights, factors = check_pair(data.tensor, model, data.mask, data.sigma)
    with show_passes(source.store, "diagnostics", progress and source.whole is None):
        computable = model.rank ** len(factors) <= MAX_CORE_ENTRIES and weights.any()
        consistency = consistency_on(source, weights, factors, model.loss) if computable else None
        residuals = residuals_on(source, weights, factors)
    mode = data.sample_mode
    compared, with_model = None, None
    if halves is not None:
        with warnings.catch_warnings():
            # They would be taken for warnings about the model. The table of the halves has them.
            for category in (ConvergenceWarning, DegeneracyWarning):
                warnings.simplefilter("ignore", category)
            fits = [cpd(h.tensor, model.rank, progress=progress, **h.options) for h in halves]
        compared, with_model = numbered_like(compare_halves(fits, halves, mode), model)
    screening = screen(residuals[mode], leverage(model, mode), model.weights, source.size)
    return Diagnosis(
        data=data,
        model=model,
        refined=refined,
        missing=source.size - source.n_observed,
        consistency=consistency,
        residuals=residuals,
        screening=screening,
        ridge_excess=_ridge_excess(data, model, residuals[mode]),
        halves=compared,
        halves_with_model=with_model,
    )


def _ridge_excess(data: Prepared, model: CPModel, residuals: Array) -> float | None:
    """Measured on the sample of median residual. None if there are no ridges to look at."""
    try:
        spectra = find_spectra(data.tensor)
    except ValueError:
        return None
    mode, typical = data.sample_mode, int(np.argsort(residuals)[len(residuals) // 2])
    on_ridges = rayleigh_ridges(spectra)
    if on_ridges.shape[mode] > 1 or math.prod(model.shape) > BLOCK_ENTRIES * model.shape[mode]:
        return None
    region = [slice(None)] * len(model.shape)
    region[mode] = slice(typical, typical + 1)
    first, *others = (factor[rows] for factor, rows in zip(model.factors, region, strict=True))
    misfit = open_entries(data.tensor, data.mask).read(tuple(region))
    misfit = np.abs(misfit - compose_tensor([first * model.weights, *others]))
    on, off = (misfit[where & ~np.isnan(misfit)] for where in (on_ridges, ~on_ridges))
    if not (on.size and off.any()):
        return None
    return float(np.sqrt(np.mean((on / off.max()) ** 2) / np.mean((off / off.max()) ** 2)))
