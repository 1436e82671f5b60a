"""The stages joined, from a surveyed tensor to a model. It warns of nothing; callers do."""

import math

import numpy as np

from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ..sources._base import Source
from ..sources._open import OpenTensor
from ..sources._signs import check_counts
from ._empty import empty_slices
from ._model import CPModel, standard_form
from ._request import Request
from ._stages import UNSOUND, StageLog
from .learn._levels import even_noise
from .learn._noise_search import search_with_noise
from .learn._ridge import search_with_ridge
from .search._candidate import Candidate
from .search._opening import Opening, first_starter, open_search, open_with
from .search._search import Outcome, search
from .search._surplus import without_surplus
from .solve._fit import Fit, Stop
from .solve._objective import CANCELLATION, plain_error
from .solve._problem import WIPED_OUT, Problem
from .solve._soundness import Judge, Verdict


def decompose(opened: OpenTensor, source: Source, request: Request, log: StageLog) -> CPModel:
    gaps = "complete" if source.complete else f"{1 - source.n_observed / source.size:.1%} missing"
    log.add("check", f"{' x '.join(map(str, source.shape))}, {source.dtype}, {gaps}")
    problem = request.problem(source)
    if problem.misfit.counts:
        check_counts(source, opened)
    empty = empty_slices(problem, opened, log)
    with single_thread():
        outcome = _fit(problem, request, opened.learns_noise, log)
        problem, winner, fit = outcome.problem, outcome.winner, outcome.winner.fit
        for mode, indices in empty:
            fit.factors[mode][indices] = 0
        weights, factors = standard_form(fit.factors, request.rank, problem.signed_modes)
        if not source.squared_norm:
            weights *= 0
        if problem.ridge:
            weights *= weights > WIPED_OUT * math.sqrt(source.squared_norm)
        scaled, error = [factors[0] * weights, *factors[1:]], fit.squared_error
        if problem.weighted or problem.ridge:
            error = plain_error(source, scaled)
        deviance = problem.misfit.on(source, scaled) if problem.misfit.counts else None
        # An exact fit with finite weights is a best fit, however large they are.
        flawed = not (winner.verdict.sound or problem.is_exact(fit.squared_error))
        verdict = Judge(source).verdict(scaled).strict() if flawed else Verdict()
    if not verdict.sound:
        log.add(UNSOUND, _describe(verdict, problem))
    # Slices that the mask left out count as observed zeros, but were not measured.
    blank = dict(enumerate(source.decoding.blank))
    rest = math.prod(side - len(blank.get(mode, ())) for mode, side in enumerate(source.shape))
    measured = source.n_observed - source.size + rest
    unit, noise = 1 / problem.source.decoding.typical_sigma, outcome.noise
    rms_residual = math.sqrt(error / measured) * source.decoding.scale
    if deviance is not None:
        rms_residual = math.sqrt(deviance * source.decoding.scale / measured)
    if opened.learns_noise and not problem.source.weighted:
        noise = noise or even_noise(source.shape, 0.0, 0.0)
        unit = 1 / (noise.level or 1)
    return CPModel(
        weights * source.decoding.scale,
        factors,
        relative_error=source.relative_error(error),
        converged=fit.stop.converged and verdict.sound,
        n_iter=winner.iterations,
        method=winner.origin,
        degenerate=tuple(sorted({*verdict.cancelling, *verdict.hidden})),
        stages=tuple(log.stages),
        labels=opened.labels,
        mode_names=opened.mode_names,
        n_starts=outcome.n_starts,
        n_agreeing=len(winner.agreeing),
        constraints=request.named_constraints(),
        loss=request.loss.name,
        has_sigma=source.weighted,
        rms_residual=rms_residual,
        loss_scale=problem.misfit.scale * source.decoding.scale * unit
        if problem.misfit.robust
        else None,
        noise=noise,
        ridge=problem.ridge,
        deviance=deviance and deviance * source.decoding.scale,
        _shrinkage=unit * _shrinkage(problem, weights) if problem.ridge else None,
    )


def _shrinkage(problem: Problem, weights: Array) -> Array:
    """A score is an entry of a balanced factor times the lengths of the other modes' columns."""
    lengths = np.where(weights > 0, weights, np.inf) ** (1 - 1 / len(problem.constraints))
    return math.sqrt(problem.penalty) / lengths


def _fit(problem: Problem, request: Request, learns_noise: bool, log: StageLog) -> Outcome:
    source = problem.source
    if source.squared_norm == 0:
        log.add("zero tensor", "all weights are zero", 0.0)
        # Whatever the constraints, columns of the identity obey them.
        units = [
            np.eye(side, dtype=source.dtype)[:, np.arange(problem.rank) % side]
            for side in source.shape
        ]
        units = [problem.fixed.get(mode, unit) for mode, unit in enumerate(units)]
        return Outcome(Candidate(Fit(units, 0.0, Stop.EXACT), "none", 1), problem)
    if not request.refine:
        return _best_start(problem, request, log)

    def opening(problem: Problem) -> Opening:
        if request.init is None:
            return open_search(problem, request.options, log)
        weights, units = request.init
        return open_with(problem, weights / source.decoding.scale, units, log)

    finish = search_with_noise if learns_noise else search
    if request.ridge is None:
        outcome = search_with_ridge(problem, opening, finish, request.options, log)
    else:
        outcome = finish(opening(problem), request.options, log)
    return outcome if request.init else without_surplus(outcome, request.options, log)


def _best_start(problem: Problem, request: Request, log: StageLog) -> Outcome:
    source, starter = problem.source, first_starter(problem, request.options, log, sharp=True)[1]
    best, choice = starter.best()
    log.adopt(best.stages)
    factors = problem.conform(starter.compression.expand(best.factors))
    choice += "" if problem.unconstrained else ", made non-negative"
    error = best.squared_error + starter.compression.discarded
    if (
        not (problem.unconstrained and problem.transparent)
        or error < CANCELLATION * source.squared_norm
    ):
        error = plain_error(source, factors)
    log.add("choose", choice, source.relative_error(error))
    verdict = Judge(source).verdict(factors)
    return Outcome(Candidate(Fit(factors, error), best.origin, 1, verdict=verdict), problem)


def _describe(verdict: Verdict, problem: Problem) -> str:
    """What is wrong with which components, and what to try."""

    def name(columns: tuple[int, ...], one: str, several: str) -> str:
        *most, last = (str(column + 1) for column in columns)
        if not most:
            return f"component {last} (counting from 1) {one}"
        return f"components {', '.join(most)} and {last} (counting from 1) {several}"

    flaws, rank = [], problem.rank
    ridge = "a larger ridge" if problem.ridge else "ridge='auto'"
    if verdict.cancelling:
        flaws.append(
            name(verdict.cancelling, "is cancelled by the others", "diverge and cancel each other")
            + f": this tensor may have no best fit of rank {rank}, so do not interpret them. Try "
            f"a lower rank, non-negative factors, {ridge}, or other centring or scaling."
        )
    if verdict.hidden:
        flaws.append(
            name(verdict.hidden, "lies", "lie")
            + " almost wholly where the tensor has missing values, so do not interpret that part "
            "of the model or the values that it predicts there. Try another rank, non-negative "
            f"factors, {ridge}, or leaving out the slices with the most gaps."
        )
    return " Also, ".join(flaws)
