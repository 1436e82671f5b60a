"""What one rank's fit says for that rank."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..cp._model import CPModel
from ..cp._request import Request
from ..cp.solve._losses import LOSSES, Misfit, residual_scale
from ..sources._base import Source
from ..sources._open import OpenTensor
from ._consistency import LEAST_TELLING_RANK, consistency_on, has_consistency
from ._cross_validate import CrossValidation, judge_fold
from ._likelihood import OVERDISPERSED, UNEVEN, dispersion, likelihood, null_deviance
from ._models import with_learned_noise
from ._recommend import Evidence

_EXACT = 1e-10
# A component that fits only noise lowers −2 log L by at most about (Σ √Iₙ)², which is the squared
# spectral norm of a noise tensor. It is charged this many times that.
_CHARGE = 1.5
# A held-out error is read to two or three digits, which need no finer fit than this.
_TOL, _MAX_ITER, _STARTS = 1e-3, 30, (1, 8)


class Measures(NamedTuple):
    """With what only the table shows."""

    evidence: Evidence
    bic: float
    consistency: float | None


def held_out_error(
    opened: OpenTensor, source: Source, parts: list[Source], request: Request, sound: bool
) -> float:
    """From one start for each part, or a few if that misses the `sound` fit. NaN with no parts."""
    given, rows = request.options, []
    quick = replace(given, tol=max(given.tol, _TOL), max_iter=min(given.max_iter, _MAX_ITER))
    for number, part in enumerate(parts, start=1):
        for starts in _STARTS:
            asked = replace(request, options=replace(quick, n_starts=starts))
            if not (row := judge_fold(opened, source, part, asked, number)).degenerate or not sound:
                break
        rows.append(row)
    if not rows:
        return math.nan
    if (result := CrossValidation(tuple(rows))).deviance is None:
        return result.error
    return math.sqrt(result.deviance * source.n_observed / (null_deviance(source) or 1))


def weigh(
    source: Source, model: CPModel, held_out: float, halves: Callable[[], float | None]
) -> Measures:
    count, error, consistency = source.n_observed, model.relative_error, None
    weights = model.weights / source.decoding.scale
    factors = [model.factors[0] * weights, *model.factors[1:]]
    if error and source.weighted:
        error = math.sqrt(source.accumulate(Misfit().total, factors).total / source.weighted_norm)
    if error and LOSSES[model.loss].shape is not None:
        # The size of the typical residual, which outliers do not move.
        typical = residual_scale(source, factors) / math.sqrt(source.weighted_norm / count)
        error = min(error, typical)
    deviance, even, exact = 2 * math.log(max(error, 1e-16)), True, error < _EXACT
    if not (source.weighted or exact) and (found := likelihood(source, model)):
        # The error is that of the whole tensor, and the gain may be that of a part.
        deviance = found.deviance if model.noise and found.gain else deviance - found.gain
        even, error = found.gain < UNEVEN, math.exp(deviance / 2) if model.noise else error
    if model.deviance is not None and not exact:
        # Counts that vary more than Poisson's get a variance of their own (quasi-likelihood).
        deviance = min(mean := model.deviance / count, 1) + math.log(max(mean, 1))
        error = math.sqrt(model.deviance / (null_deviance(source) or 1))
        even = dispersion(source, model) < OVERDISPERSED
    if has_consistency(source, model):
        trusted = with_learned_noise(source, model, weights, model.factors)
        consistency = consistency_on(trusted, weights, model.factors, model.loss)
    charge = _CHARGE * sum(map(math.sqrt, model.shape)) ** 2 / count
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
    twins = [mode for modes in model.constraints if isinstance(modes, tuple) for mode in modes[1:]]
    sides = [side for mode, side in enumerate(model.shape) if mode not in twins]
    return model.rank * (sum(sides) - len(sides) + 1)
