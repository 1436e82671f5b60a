"""What one rank's fit says for that rank."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..cp._model import CPModel
from ..cp._request import Request
from ..cp.search._surplus import gain_from_noise
from ..cp.solve._objective import weighted_error
from ..interpret._consistency import LEAST_TELLING_RANK, consistency_of, has_consistency
from ..interpret._pairs import Pair
from ..sources._base import Source
from ._cross_validate import CrossValidation, judge_fold
from ._likelihood import OVERDISPERSED, UNEVEN, dispersion, likelihood, null_deviance
from ._recommend import Evidence

_EXACT = 1e-10
# A held-out error is read to two or three digits, which need no finer fit than this.
_TOL, _MAX_ITER, _STARTS = 1e-3, 30, (1, 8)


class Measures(NamedTuple):
    """With what only the table shows."""

    evidence: Evidence
    bic: float
    consistency: float | None


def held_out_error(request: Request, parts: list[Source], sound: bool) -> float:
    """From one start for each part, or a few if that misses the `sound` fit. NaN with no parts."""
    plan, source, rows = request.plan, request.data.source, []
    quick = request.planned(tol=max(plan.tol, _TOL), max_iter=min(plan.max_iter, _MAX_ITER))
    for number, part in enumerate(parts, start=1):
        for starts in _STARTS:
            row = judge_fold(quick.planned(n_starts=starts), part, number)
            if not (row.degenerate and sound):
                break
        rows.append(row)
    if not rows:
        return math.nan
    if (result := CrossValidation(tuple(rows))).deviance is None:
        return result.error
    return math.sqrt(
        result.deviance * source.n_observed / (null_deviance(source, request.spec.loss) or 1)
    )


def weigh(
    pair: Pair, model: CPModel, held_out: float, halves: Callable[[], float | None]
) -> Measures:
    source, factors, loss = pair.source, pair.factors, pair.loss
    count, error, consistency = source.n_observed, model.relative_error, None
    if error and source.weighted:
        error = math.sqrt(weighted_error(source, factors) / source.weighted_norm)
    if error and loss.has_scale:
        # The size of the typical residual, which outliers do not move.
        typical = loss.rescaled(source, factors).scale / math.sqrt(source.weighted_norm / count)
        error = min(error, typical)
    deviance, even, exact = 2 * math.log(max(error, 1e-16)), True, error < _EXACT
    if not (source.weighted or exact) and (found := likelihood(pair, model)):
        # The error is that of the whole tensor, and the gain may be that of a part.
        deviance = found.deviance if model.noise and found.gain else deviance - found.gain
        even, error = found.gain < UNEVEN, math.exp(deviance / 2) if model.noise else error
    if model.deviance is not None and not exact:
        deviance = loss.criterion(model.deviance / count)
        error = math.sqrt(model.deviance / (null_deviance(source, loss) or 1))
        even = dispersion(source, model) < OVERDISPERSED
    if has_consistency(pair):
        consistency = consistency_of(pair)
    charge = gain_from_noise(model.shape) / count
    parameters, sound = _count_parameters(model), not model.degenerate
    evidence = Evidence(
        model.rank,
        sound,
        exact and sound and (model.rank == 1 or parameters < math.prod(model.shape)),
        even,
        model.noise is not None or model.deviance is not None,
        error,
        math.inf if exact else deviance + model.rank * charge,
        held_out,
        consistency if LEAST_TELLING_RANK <= model.rank <= min(model.shape) else None,
        halves,
    )
    bic = 2 * math.log(max(error, 1e-16)) + parameters * math.log(count) / count
    return Measures(evidence, bic, consistency)


def _count_parameters(model: CPModel) -> int:
    """Symmetric modes have one factor."""
    sides = [side for mode, side in enumerate(model.shape) if mode not in model._spec.tied[1:]]
    return model.rank * (sum(sides) - len(sides) + 1)
