"""Everything that is measured about a model for its review."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..analysis._bootstrap import Intervals
from ..analysis._consistency import consistency_on, has_consistency
from ..analysis._entries import Entries
from ..analysis._leverage import leverage
from ..analysis._likelihood import dispersion, is_uneven, null_deviance
from ..analysis._models import check_pair, with_learned_noise
from ..analysis._rank import RankSelection
from ..analysis._residuals import residuals_on
from ..analysis._scatter import find_spectra, rayleigh_ridges
from ..analysis._split_half import SplitHalf, numbered_like
from ..analysis._suspects import Screening, screen
from ..cp._model import CPModel
from ..cp._noise import noisiest
from ..numerics._multilinear import compose_tensor
from ..numerics._typing import Array
from ..sources._base import BLOCK_ENTRIES
from ..support._labels import labels_of
from ..support._progress import show_passes


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`residuals` has each slice's of each mode. `halves` numbers components as the model does.

    `halves_with_model` is each component's lowest cosine with its partners in the halves, and
    `ridge_excess` says how many times larger the residual is on Rayleigh scatter than elsewhere.
    `uneven` says that the residuals are, in a fit that took the noise to be even. For counts,
    `explained` is a share of the deviance. The samples of a `sparse` tensor differ so much in size
    that none is called suspect.
    """

    data: Entries
    model: CPModel
    sample_mode: int
    refined: bool
    missing: int
    consistency: float | None
    residuals: list[Array]
    screening: Screening
    ridge_excess: float | None
    halves: SplitHalf | None
    halves_with_model: Array | None
    selection: RankSelection | None
    intervals: Intervals | None
    uneven: bool
    explained: float
    dispersion: float | None
    sparse: bool

    @property
    def samples(self) -> Array:
        return labels_of(self.model, self.sample_mode, self.model.shape[self.sample_mode])

    @property
    def passed_over_unsound(self) -> bool:
        """Whether the search found a lower error, in a fit that cannot be interpreted."""
        names = [stage.name for stage in self.model.stages]
        ends = [names[place - 1] for place, name in enumerate(names) if name == "restarts"]
        return ends[-1:] == ["soundness"]

    def noisiest(self) -> list[dict[str, Any]]:
        """The slices whose learned noise stands out in their mode, the noisiest of each first."""
        model = self.model
        return [
            {
                "mode": mode,
                "label": labels_of(model, mode, len(scales)).tolist()[i],
                "scale": scales[i],
            }
            for mode, scales in enumerate(model.noise.scales if model.noise else ())
            for i in noisiest(scales)
        ]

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
            for each in (() if self.sparse else found.suspects)
        ]


def diagnose(
    data: Entries,
    model: CPModel,
    mode: int,
    halves: SplitHalf | None,
    selection: RankSelection | None,
    intervals: Intervals | None,
    progress: bool,
) -> Diagnosis:
    source, weights, factors = check_pair(data.tensor, model, data.mask, data.sigma)
    refined = model.converged or model.n_iter > 0
    with show_passes(source.store, "diagnostics", progress and source.whole is None):
        computable = has_consistency(source, model) and weights.any()
        trusted = with_learned_noise(source, model, weights, factors)
        consistency = consistency_on(trusted, weights, factors, model.loss) if computable else None
        uneven = refined and is_uneven(source, model)
        residuals = residuals_on(trusted, model, weights, factors)
        explained, spread = 1 - model.relative_error**2, None
        if model.deviance is not None:
            explained = 1 - (model.deviance or 0) / (null_deviance(source) or 1)
            spread = dispersion(source, model)
    halves, with_model = (None, None) if halves is None else numbered_like(halves, model)
    return Diagnosis(
        data=data,
        model=model,
        sample_mode=mode,
        refined=refined,
        missing=source.size - source.n_observed,
        consistency=consistency,
        residuals=residuals,
        screening=screen(residuals[mode], leverage(model, mode), model.weights, source.size),
        ridge_excess=None if source.listed else _ridge_excess(data, model, mode, residuals[mode]),
        halves=halves,
        halves_with_model=with_model,
        selection=selection,
        intervals=intervals,
        uneven=uneven,
        explained=explained,
        dispersion=spread,
        sparse=source.listed is not None,
    )


def _ridge_excess(data: Entries, model: CPModel, mode: int, residuals: Array) -> float | None:
    """Measured on the sample of median residual. None if there are no ridges to look at."""
    try:
        spectra = find_spectra(data.tensor)
    except ValueError:
        return None
    typical = int(np.argsort(residuals)[len(residuals) // 2])
    on_ridges = rayleigh_ridges(spectra)
    if on_ridges.shape[mode] > 1 or math.prod(model.shape) > BLOCK_ENTRIES * model.shape[mode]:
        return None
    region = [slice(None)] * len(model.shape)
    region[mode] = slice(typical, typical + 1)
    first, *others = (factor[rows] for factor, rows in zip(model.factors, region, strict=True))
    misfit = data.read(tuple(region))
    misfit = np.abs(misfit - compose_tensor([first * model.weights, *others]))
    on, off = (misfit[where & ~np.isnan(misfit)] for where in (on_ridges, ~on_ridges))
    if not (on.size and off.any()):
        return None
    return float(np.sqrt(np.mean((on / off.max()) ** 2) / np.mean((off / off.max()) ** 2)))
