"""The first fit: make the algebraic start, refine it, and test whether it leaves only noise.

Where the data is a CP model plus white noise it usually does, and no race is run.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...numerics._typing import Array
from ...sources._base import Adjustment
from .._plan import Plan
from .._stages import StageLog
from ..solve._iterate import Fit, balance
from ..solve._mode_terms import FREE, column_sizes
from ..solve._problem import Problem
from ..solve._representation import Representation, on_tensor
from ..start._compress import Compression, compress, compress_with_wider
from ..start._fill import mean_model, signed_means
from ..start._sharpen import sharpen
from ..start._sparse import compress_listed
from ..start._start import QUICK, SWEEPS, THOROUGH, Start, Starter
from ._acceptance import Acceptance
from ._candidate import Candidate
from ._powers import smoothed
from ._refine import refine, settle_scale
from ._starts import completed
from ._surrogate import on_core, pays, race_side

# A given model is scaled to the data if it is this many times larger or smaller.
_OFF_SCALE = 1e3
# A good start converges within this many steps. If it has not, a start from whitened sweeps is
# quicker than further steps.
_STEPS_BEFORE_SWEEPS = 10


class FirstFit(NamedTuple):
    """`candidate` has factors of the full tensor. If it is `accepted`, it is also polished.

    There is no `starter` if the model was given.
    """

    candidate: Candidate
    tensor: Representation
    starter: Starter | None
    accepted: bool = False


def fit_first(problem: Problem, plan: Plan, log: StageLog) -> FirstFit:
    problem, starter = first_starter(problem, plan, log)
    tensor = on_tensor(problem, problem.judge)
    testable = not (problem.weighted or problem.penalty or problem.source.listed)
    if factors := smoothed(problem, starter, log):
        return _fit_by_shifts(problem, factors, starter, plan, log)
    for again in (False, True):
        # Start. The test assumes white noise, so it takes a core without weights or filled gaps.
        test = (
            _test_for(problem, starter, plan, complete=True)
            if testable and problem.transparent
            else None
        )
        start = _start(starter, test, again)
        log.adopt(start.stages)
        candidate = Candidate(Fit(start.factors), start.origin, 1)
        swept, effort = start.stages[-1].name == SWEEPS, plan
        if starter.suits_sweeps and not (swept or again) and test and problem.unconstrained:
            effort = replace(plan, max_iter=min(plan.max_iter, _STEPS_BEFORE_SWEEPS))
        hopeful = _leave_core(candidate, starter, tensor, test, effort, log)

        # Refine.
        if problem.loss.has_scale:
            tensor = settle_scale(candidate, tensor, plan, log)
        elif not problem.transparent:
            refine(candidate, tensor, plan.rough, "refine", log)
            if candidate.soundness.sound and testable and not plan.quick:
                starter, test = _refill(candidate, tensor, plan, log)

        # Accept, or leave it to the race.
        if test is None:
            break
        if hopeful:
            goal = effort.final._replace(to_beat=test.bound)
            refine(candidate, tensor, goal, "polish", log, near=True)
            if _passes(test, candidate, tensor):
                if effort is not plan and not candidate.fit.stop.converged:
                    # It is exact to within rounding, and has only its last digits to find.
                    refine(candidate, tensor, plan.final, "polish", log, near=True)
                blind = test.buried and plan.seeks_buried
                sure = not blind or test.needs_all(candidate.fit.factors)
                return FirstFit(candidate, tensor, starter, accepted=sure)
        log.add("discarded", "that fit leaves more than noise, or is slow to settle")
        if swept or plan.quick:
            break
    return FirstFit(candidate, tensor, starter)


def _fit_by_shifts(
    problem: Problem, factors: list[Array], starter: Starter, plan: Plan, log: StageLog
) -> FirstFit:
    """From the start for modes of powers. A free fit would lose what tells its columns apart."""
    tensor, test = on_tensor(problem, problem.judge), None
    candidate = Candidate(Fit(factors), plan.method.name, 1)
    if problem.loss.has_scale:
        return FirstFit(candidate, settle_scale(candidate, tensor, plan, log), starter)
    refine(candidate, tensor, plan.final, "polish", log)
    if not (problem.weighted or problem.penalty or problem.source.listed):
        if problem.transparent:
            test = _test_for(problem, starter, plan, complete=True)
        elif candidate.soundness.sound and not plan.quick:
            starter, test = _refill(candidate, tensor, plan, log)
    accepted = test is not None and _passes(test, candidate, tensor)
    return FirstFit(candidate, tensor, starter, accepted)


def _start(starter: Starter, test: Acceptance | None, again: bool) -> Start:
    """A quick algebraic start, or a thorough one if the quick one has failed or is bound to.

    At a high rank, whitened sweeps improve a start sooner than more Cadzow steps do.
    """
    way = starter.ways[0]
    if test and starter.suits_sweeps and (again or test.buried or way.reach < starter.rank):
        return starter.swept(starter.algebraic(way, QUICK))
    return starter.algebraic(way, THOROUGH if again else QUICK)


def given_first(problem: Problem, weights: Array, units: list[Array], log: StageLog) -> FirstFit:
    """The user's model in place of the algebraic start, not yet refined."""
    # Factors from another scale, such as unit columns without their weights, are still a start.
    size = math.sqrt(problem.source.squared_norm)
    if weights.max() > 0 and not size / _OFF_SCALE < weights.max() < size * _OFF_SCALE:
        weights = weights / weights.max() * size
    weights = np.where(weights > 0, weights, size / _OFF_SCALE)
    factors = problem.conform(balance([units[0] * weights, *units[1:]]))
    tensor = on_tensor(problem.rescaled(factors), problem.judge)
    log.add("init", "the given model; no algebraic start")
    return FirstFit(Candidate(Fit(factors), "init", 1), tensor, None)


def first_starter(
    problem: Problem, plan: Plan, log: StageLog, sharp: bool = False
) -> tuple[Problem, Starter]:
    """Compress, with a model of the slice means in the gaps. A robust loss gets its first scale."""
    compression = _loss_or_sparse_core(problem, plan)
    source, fill, note = problem.source, None, ""
    if compression is None and plan.quick and problem.transparent and source.in_memory:
        compression = compress_with_wider(source, problem.rank, plan.rng, race_side(problem))
    elif compression is None:
        if not problem.transparent:
            means = source.once(mean_model)
            problem = problem.rescaled(means)
            fill = Adjustment(problem.loss.cleaned, means)
            note = ", gaps filled from" if not problem.weighted else ", doubtful entries drawn to"
            note += " the slice means"
        compression = compress(source, problem.rank, plan.rng, fill)
        if sharp:
            compression = sharpen(source, compression, problem.rank, fill)
    starter = Starter(compression, problem.rank, plan.method, plan.rng)
    log.add("compress", compression.choice + note, starter.relative_error(0.0))
    return problem, starter


def _loss_or_sparse_core(problem: Problem, plan: Plan) -> Compression | None:
    """The core that the loss makes itself, or that of a sparse tensor. None for any other."""
    source, side = problem.source, problem.rank + 4
    own, listed = problem.loss.own_compression(source, side, plan.rng), problem.loss.listed(source)
    if own is not None or listed is None:
        return own
    wide = race_side(problem) if source.complete else side
    fill = signed_means(source) if listed.missing else None
    return compress_listed(listed, side, wide, plan.rng, fill)


def _test_for(problem: Problem, starter: Starter, plan: Plan, complete: bool) -> Acceptance | None:
    """None if no fit could pass the test, if a wrong one could, or if the user set `n_starts`."""
    sizes = column_sizes(problem.constraints, problem.source.shape)
    test = Acceptance(starter.compression, starter.rank, complete, sizes)
    if test.buried and plan.seeks_buried:
        # A race at a high rank costs so much that a fit is tried first. `needs_all` checks it.
        if not starter.suits_sweeps:
            return None
        test.loosen()
    return test if plan.n_starts is None and test.can_pass else None


def _leave_core(
    candidate: Candidate,
    starter: Starter,
    tensor: Representation,
    test: Acceptance | None,
    plan: Plan,
    log: StageLog,
) -> bool:
    """Expand the start to the full tensor, under the constraints. False if it cannot pass the test.

    If there is a test, the start is first fitted to the core without constraints. That is cheap,
    and if this fit fails the test, a constrained one would too.
    """
    problem, compression, hopeful = tensor.problem, starter.compression, True
    if test and (not problem.unconstrained or pays(compression.core.size, problem.source)):
        relaxed = Problem(problem.source, problem.rank, (FREE,) * len(compression.bases))
        core = on_core(relaxed, tensor.judge, compression)
        refine(candidate, core, plan.loose._replace(to_beat=test.bound), "refine", log, near=True)
        hopeful = _passes(test, candidate, core)
    factors = compression.expand(candidate.fit.factors)
    if not problem.simple:
        factors = completed(tensor, factors, plan.rng)
    candidate.fit = replace(candidate.fit, factors=problem.conform(factors))
    return hopeful


def _refill(
    candidate: Candidate, tensor: Representation, plan: Plan, log: StageLog
) -> tuple[Starter, Acceptance | None]:
    """Compress again with the fit in the gaps. The test needs that, as slice means are no noise."""
    source, rank = tensor.problem.source, tensor.problem.rank
    for again in (False, True):
        if again:
            refine(candidate, tensor, plan.loose, "refine", log)
        compression = compress(source, rank, plan.rng, candidate.fit.factors)
        log.add("compress", f"{compression.choice}, gaps filled from the fit")
        starter = Starter(compression, rank, plan.method, plan.rng)
        # If most entries were filled from the fit, a wrong fit would pass the test too.
        mostly_observed = 2 * source.n_observed >= source.size
        test = _test_for(tensor.problem, starter, plan, complete=False) if mostly_observed else None
        if test is None or candidate.fit.stop.converged:
            break
    return starter, test


def _passes(test: Acceptance, candidate: Candidate, data: Representation) -> bool:
    fit = candidate.fit
    # A fit on a core has a little still to gain on the tensor.
    bound = test.bound * (1 if data.is_tensor else 1 + data.doubt)
    good = fit.stop.converged and candidate.soundness.sound and fit.squared_error <= bound
    return good or data.problem.is_exact(fit.squared_error - data.outside)
