"""Whether a fitted model survives the loss of half its samples."""

import statistics

from ..cp._given import check_model
from ..cp._model import CPModel
from ..cp._request import Request
from ._split_half import SAME_COSINE, fit_halves

# One split can be unlucky, and leave a half without some component. The median of three is not.
_SPLITS = ("alternate", "random", "random")
# Cosines are read to two or three digits, which need no finer fit than this.
_TOL = 1e-5


def mode_to_split(model: CPModel, samples: int) -> int | None:
    """That of the samples if each half has more of them than components, or else the longest.

    Half of a mode would not obey a constraint that joins its slices.
    """
    modes = [
        n for n, side in enumerate(model.shape) if side > 1 and not model._spec.joins_slices(n)
    ]
    if samples in modes and model.shape[samples] // 2 > model.rank:
        return samples
    return max(modes, key=model.shape.__getitem__, default=None)


def agreement_of_halves(request: Request, model: CPModel, mode: int) -> float | None:
    """The lowest cosine between the halves' columns, as the median over several splits.

    Each half is refined from the model. A search would cost many times more, and in the half with
    an outlying sample it can find a component for that sample, whatever the split. None if the
    gaps leave no halves that can be fitted.
    """
    spec, init = request.spec.with_strength(model.ridge), check_model(model)
    request = request._replace(spec=spec, init=init)
    request = request.planned(n_starts=None, tol=max(request.plan.tol, _TOL))
    found: list[float] = []
    for split in _SPLITS:
        if len(found) == 2 and (found[0] < SAME_COSINE) == (found[1] < SAME_COSINE):
            break
        try:
            halves = fit_halves(request, mode, split)
        except ValueError:
            # The whole tensor was fitted, so only the pattern of the gaps can be at fault.
            continue
        lowest = min(row.lowest_cosine for row in halves)
        found.append(0.0 if any(each.degenerate for each in halves.models) else lowest)
    return statistics.median(found) if found else None
