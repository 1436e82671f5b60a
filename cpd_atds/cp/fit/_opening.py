"""The first start: the algebraic one, refined just far enough to see whether it settles the matter.

Where the data is a CP model plus white noise it usually does, and no race is run.
"""

from dataclasses import dataclass, replace

from ...sources._base import Mend
from .._stages import StageLog
from ..start._compress import compress
from ..start._fill import mean_model
from ..start._sharpen import sharpen
from ..start._start import CHEAP, Starter
from ._acceptance import Acceptance
from ._arena import Arena, has_few_gaps, on_core, on_tensor, weighs_race
from ._constraints import FREE
from ._entrants import completed
from ._fit import Fit, Stop
from ._high_rank import from_singular_vectors, suits_sweeps
from ._options import Options
from ._problem import Problem
from ._race import Entrant
from ._refine import refine, settle_scale
from ._soundness import Judge

# Up to this size a step on the tensor costs about as much as one on the core.
_SMALL_ENTRIES = 30_000


@dataclass(frozen=True)
class Opening:
    """`entrant` has factors of the full tensor. `polished` says that they met the final `tol`."""

    entrant: Entrant
    tensor: Arena
    starter: Starter | None
    accepted: bool
    polished: bool = False


def first_starter(
    problem: Problem, options: Options, log: StageLog, sharp: bool = False
) -> tuple[Problem, Starter]:
    """Compress, with a model of the slice means in the gaps. A robust loss gets its first scale."""
    source, fill, note = problem.source, None, ""
    if problem.weighted or not source.complete:
        means = mean_model(source)
        problem = problem.rescaled(means)
        fill = Mend(problem.misfit.cleaned, means)
        note = ", gaps filled from" if not problem.weighted else ", doubtful entries drawn to"
        note += " the slice means"
    compression = compress(source, problem.rank, options.rng, fill)
    if sharp:
        compression = sharpen(source, compression, problem.rank, fill)
    starter = Starter(compression, problem.rank, options.method, options.rng)
    log.add("compress", compression.choice + note, starter.relative_error(0.0))
    return problem, starter


def open_search(problem: Problem, options: Options, log: StageLog) -> Opening:
    problem, starter = first_starter(problem, options, log)
    source, compression = problem.source, starter.compression
    tensor = on_tensor(problem, Judge(source))
    relaxed = Problem(source, problem.rank, (FREE,) * len(source.shape))
    core = on_core(relaxed, tensor.judge, compression, filled=not source.complete)
    tests = Acceptance(compression, problem.rank)
    # The tests are of white noise, and a user who counts the starts wants them all.
    hopeful = options.n_starts is None and not problem.weighted and tests.can_pass()
    opener = _open_plain if problem.plain else _open_constrained
    return opener(starter, core, tensor, tests if hopeful else None, options, log)


def _open_plain(
    starter: Starter,
    core: Arena,
    tensor: Arena,
    tests: Acceptance | None,
    options: Options,
    log: StageLog,
) -> Opening:
    """The core knows the whole problem, so a fit on it can be accepted as it is."""
    source = tensor.problem.source
    if tests and options.may_skip_start and suits_sweeps(starter.compression, starter.rank):
        log.add("svd start", f"{options.method.name} skipped: the rank is high, the modes even")
        entrant = from_singular_vectors(core, tests, options, log)
        if _passes(tests, entrant, core):
            return Opening(_lifted(entrant, core), tensor, starter, accepted=True)
        log.add("discarded", "that start did not settle the matter")
    entrant = _algebraic(starter, log)
    if tests is None:
        return Opening(_lifted(entrant, core), tensor, starter, accepted=False)
    if source.size <= _SMALL_ENTRIES and source.whole is not None:
        refine(_lifted(entrant, core), tensor, options.final, "polish", log, near=True)
        return Opening(entrant, tensor, starter, _passes(tests, entrant, tensor), polished=True)
    refine(entrant, core, options.loose, "refine", log, near=True)
    accepted = _passes(tests, entrant, core)
    return Opening(_lifted(entrant, core), tensor, starter, accepted)


def _open_constrained(
    starter: Starter,
    core: Arena,
    tensor: Arena,
    tests: Acceptance | None,
    options: Options,
    log: StageLog,
) -> Opening:
    """The core knows nothing of constraints, gaps or weights, so only the tensor can accept."""
    problem, entrant, accepted = tensor.problem, _algebraic(starter, log), False
    if tests or not problem.source.complete:
        refine(entrant, core, options.glance, "refine", log, near=True)
    # What a free fit cannot pass, a constrained one cannot.
    tests = tests if tests and _passes(tests, entrant, core) else None
    factors = core.leave(entrant.fit.factors)
    if not problem.simple:
        factors = completed(tensor, factors, options.rng)
    entrant.fit = replace(entrant.fit, factors=problem.conform(factors))
    if problem.misfit.robust:
        tensor = settle_scale(entrant, tensor, options, log)
    elif problem.weighted:
        refine(entrant, tensor, options.glance, "refine", log)
    elif not problem.source.complete:
        starter, accepted = _with_gaps(entrant, tensor, starter, options, log)
    elif tests:
        refine(entrant, tensor, options.loose, "refine", log)
        accepted = _passes(tests, entrant, tensor)
    return Opening(entrant, tensor, starter, accepted)


def _algebraic(starter: Starter, log: StageLog) -> Entrant:
    start = starter.algebraic(starter.ways[0], CHEAP)
    log.adopt(start.stages)
    return Entrant(Fit(start.factors), start.origin, 1)


def _lifted(entrant: Entrant, core: Arena) -> Entrant:
    entrant.fit = replace(entrant.fit, factors=core.leave(entrant.fit.factors))
    return entrant


def _with_gaps(
    entrant: Entrant, tensor: Arena, starter: Starter, options: Options, log: StageLog
) -> tuple[Starter, bool]:
    """Fit, and compress again with the fit in the gaps: the means there are not white noise."""
    source, rank = tensor.problem.source, tensor.problem.rank
    # Where the race will lean on the filling, that has to be good. Elsewhere a glance will do.
    glance = has_few_gaps(source) or weighs_race(tensor)
    refine(entrant, tensor, options.glance if glance else options.loose, "refine", log)
    if not entrant.verdict.sound:
        return starter, options.n_starts is None and _is_exact(entrant, tensor)
    compression = compress(source, rank, options.rng, entrant.fit.factors)
    log.add("compress", f"{compression.choice}, gaps filled from the fit")
    tests = Acceptance(compression, rank, trust_gaps=has_few_gaps(source))
    # A tensor that is mostly filled from the fit agrees with that fit, right or wrong.
    hopeful = options.n_starts is None and 2 * source.n_observed >= source.size and tests.can_pass()
    if hopeful and entrant.fit.stop is Stop.LIMIT and glance:
        refine(entrant, tensor, options.loose, "refine", log)
        compression = compress(source, rank, options.rng, entrant.fit.factors)
        tests = Acceptance(compression, rank, trust_gaps=has_few_gaps(source))
    exact = options.n_starts is None and _is_exact(entrant, tensor)
    accepted = exact or (hopeful and _passes(tests, entrant, tensor))
    return Starter(compression, rank, options.method, options.rng), accepted


def _passes(tests: Acceptance, entrant: Entrant, arena: Arena) -> bool:
    if _is_exact(entrant, arena):
        return True
    fit = entrant.fit
    return fit.stop.converged and entrant.verdict.sound and tests.passes(fit.squared_error)


def _is_exact(entrant: Entrant, arena: Arena) -> bool:
    return arena.problem.is_exact(entrant.fit.squared_error - arena.outside)
