"""Whether a fitted model survives the loss of half its samples."""

import statistics
from typing import Any

from ..cp._model import CPModel
from ..cp._pipeline import decompose
from ..cp._request import SYMMETRIC, check_request
from ..cp._stages import StageLog
from ..cp.solve._constraints import ORTHOGONAL
from ..sources._open import open_tensor, survey
from ..support._progress import show_passes
from ._halves import Half, cut_in_half
from ._split_half import SAME_COSINE, compare_halves

# One split can be unlucky, and leave a half without some component. The median of three is not.
_SPLITS = ("alternate", "random", "random")
# Cosines are read to two or three digits, which need no finer fit than this.
_TOL = 1e-5


def mode_to_split(model: CPModel, samples: int) -> int | None:
    """That of the samples if each half has more of them than components, or else the longest.

    Half of a mode would not obey a constraint that joins its slices.
    """
    tied = [m for modes, name in model.constraints.items() if name == SYMMETRIC for m in modes]
    modes = [
        mode
        for mode, side in enumerate(model.shape)
        if side > 1 and mode not in tied and model.constraints.get(mode) != ORTHOGONAL.name
    ]
    if samples in modes and model.shape[samples] // 2 > model.rank:
        return samples
    return max(modes, key=model.shape.__getitem__, default=None)


def agreement_of_halves(
    tensor: Any, model: CPModel, mode: int, options: dict[str, Any], progress: bool
) -> float | None:
    """The lowest cosine between the halves' columns, as the median over several splits.

    Each half is refined from the model. A search would cost many times more, and in the half with
    an outlying sample it can find a component for that sample, whatever the split. None if the
    gaps leave no halves that can be fitted.
    """
    options = options | {"init": model, "n_starts": None, "tol": max(options["tol"], _TOL)}
    options["ridge"] = model.ridge
    found: list[float] = []
    for split in _SPLITS:
        if len(found) == 2 and (found[0] < SAME_COSINE) == (found[1] < SAME_COSINE):
            break
        try:
            halves = cut_in_half(tensor, mode, split, options)[1]
            fits = [_refit(half, model.rank, progress) for half in halves]
        except ValueError:
            # The whole tensor was fitted, so only the pattern of the gaps can be at fault.
            continue
        lowest = min(row.lowest_cosine for row in compare_halves(fits, halves, mode))
        found.append(0.0 if any(fit.degenerate for fit in fits) else lowest)
    return statistics.median(found) if found else None


def _refit(half: Half, rank: int, progress: bool) -> CPModel:
    """As `cpd` would, but without warnings, which would be taken for the whole model's."""
    options = dict(half.options)
    opened = open_tensor(half.tensor, options.pop("mask"), options.pop("sigma"))
    request = check_request(opened, rank, **options)
    with show_passes(opened.store, f"rank {rank}, a half", progress):
        return decompose(opened, survey(opened), request, StageLog(opened.store))
