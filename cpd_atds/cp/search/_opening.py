"""The first start: the algebraic one, refined just far enough to see whether it settles the matter.

Where the data is a CP model plus white noise it usually does, and no race is run.
"""

from dataclasses import dataclass, replace

from ...sources._base import Mend
from .._stages import StageLog
from ..solve._constraints import FREE
from ..solve._fit import Fit, Stop
from ..solve._problem import Problem
from ..solve._representation import Representation, has_few_gaps, on_tensor
from ..solve._soundness import Judge
from ..start._compress import compress
from ..start._fill import mean_model
from ..start._sharpen import sharpen
from ..start._start import CHEAP, Starter
from ._acceptance import Acceptance
from ._halving import Candidate
from ._high_rank import from_singular_vectors, suits_sweeps
from ._options import Options
from ._refine import refine, settle_scale
from ._starts import completed
from ._surrogate import on_core, weighs_race

# Up to this size a step on the tensor costs about as much as one on the core.
_SMALL_ENTRIES = 30_000


@dataclass(frozen=True)
class Opening:
    """`candidate` has factors of the full tensor. `polished` says that they met the final `tol`."""

    candidate: Candidate
    tensor: Representation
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
    core: Representation,
    tensor: Representation,
    tests: Acceptance | None,
    options: Options,
    log: StageLog,
) -> Opening:
    """The core knows the whole problem, so a fit on it can be accepted as it is."""
    source = tensor.problem.source
    if tests and options.may_skip_start and suits_sweeps(starter.compression, starter.rank):
        log.add("svd start", f"{options.method.name} skipped: the rank is high, the modes even")
        candidate = from_singular_vectors(core, tests, options, log)
        if _passes(tests, candidate, core):
            return Opening(_lifted(candidate, core), tensor, starter, accepted=True)
        log.add("discarded", "that start did not settle the matter")
    candidate = _algebraic(starter, log)
    if tests is None:
        return Opening(_lifted(candidate, core), tensor, starter, accepted=False)
    if source.size <= _SMALL_ENTRIES and source.whole is not None:
        refine(_lifted(candidate, core), tensor, options.final, "polish", log, near=True)
        return Opening(candidate, tensor, starter, _passes(tests, candidate, tensor), polished=True)
    refine(candidate, core, options.loose, "refine", log, near=True)
    accepted = _passes(tests, candidate, core)
    return Opening(_lifted(candidate, core), tensor, starter, accepted)


def _open_constrained(
    starter: Starter,
    core: Representation,
    tensor: Representation,
    tests: Acceptance | None,
    options: Options,
    log: StageLog,
) -> Opening:
    """The core knows nothing of constraints, gaps or weights, so only the tensor can accept."""
    problem, candidate, accepted = tensor.problem, _algebraic(starter, log), False
    if tests or not problem.source.complete:
        refine(candidate, core, options.glance, "refine", log, near=True)
    # What a free fit cannot pass, a constrained one cannot.
    tests = tests if tests and _passes(tests, candidate, core) else None
    factors = core.leave(candidate.fit.factors)
    if not problem.simple:
        factors = completed(tensor, factors, options.rng)
    candidate.fit = replace(candidate.fit, factors=problem.conform(factors))
    if problem.misfit.robust:
        tensor = settle_scale(candidate, tensor, options, log)
    elif problem.weighted:
        refine(candidate, tensor, options.glance, "refine", log)
    elif not problem.source.complete:
        starter, accepted = _with_gaps(candidate, tensor, starter, options, log)
    elif tests:
        refine(candidate, tensor, options.loose, "refine", log)
        accepted = _passes(tests, candidate, tensor)
    return Opening(candidate, tensor, starter, accepted)


def _algebraic(starter: Starter, log: StageLog) -> Candidate:
    start = starter.algebraic(starter.ways[0], CHEAP)
    log.adopt(start.stages)
    return Candidate(Fit(start.factors), start.origin, 1)


def _lifted(candidate: Candidate, core: Representation) -> Candidate:
    candidate.fit = replace(candidate.fit, factors=core.leave(candidate.fit.factors))
    return candidate


def _with_gaps(
    candidate: Candidate, tensor: Representation, starter: Starter, options: Options, log: StageLog
) -> tuple[Starter, bool]:
    """Fit, and compress again with the fit in the gaps: the means there are not white noise."""
    source, rank = tensor.problem.source, tensor.problem.rank
    # Where the race will lean on the filling, that has to be good. Elsewhere a glance will do.
    glance = has_few_gaps(source) or weighs_race(tensor)
    refine(candidate, tensor, options.glance if glance else options.loose, "refine", log)
    if not candidate.verdict.sound:
        return starter, options.n_starts is None and _is_exact(candidate, tensor)
    compression = compress(source, rank, options.rng, candidate.fit.factors)
    log.add("compress", f"{compression.choice}, gaps filled from the fit")
    tests = Acceptance(compression, rank, trust_gaps=has_few_gaps(source))
    # A tensor that is mostly filled from the fit agrees with that fit, right or wrong.
    hopeful = options.n_starts is None and 2 * source.n_observed >= source.size and tests.can_pass()
    if hopeful and candidate.fit.stop is Stop.LIMIT and glance:
        refine(candidate, tensor, options.loose, "refine", log)
        compression = compress(source, rank, options.rng, candidate.fit.factors)
        tests = Acceptance(compression, rank, trust_gaps=has_few_gaps(source))
    exact = options.n_starts is None and _is_exact(candidate, tensor)
    accepted = exact or (hopeful and _passes(tests, candidate, tensor))
    return Starter(compression, rank, options.method, options.rng), accepted


def _passes(tests: Acceptance, candidate: Candidate, data: Representation) -> bool:
    if _is_exact(candidate, data):
        return True
    fit = candidate.fit
    return fit.stop.converged and candidate.verdict.sound and tests.passes(fit.squared_error)


def _is_exact(candidate: Candidate, data: Representation) -> bool:
    return data.problem.is_exact(candidate.fit.squared_error - data.outside)
