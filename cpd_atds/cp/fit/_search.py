"""Finding the basin of the best fit: one cheap start, and more only when it is in doubt.

If `_acceptance` does not pass the first fit, other arrangements, better pivots and random starts
are tried until the best error has been reached several times.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...sources._array import ArraySource
from ...sources._base import Source
from .._stages import Stage, StageLog
from ..start._compress import compress
from ..start._start import CHEAP, THOROUGH, Start, Starter
from ._acceptance import Acceptance
from ._nonnegative import nonnegative_start
from ._refine import Fit, refine

_MAX_STARTS = 12
_SEARCH_TOL = 1e-5
_SAME_ERROR = 2e-4
_EXACT = 1e-24
_FEW_GAPS = 0.02
# Up to this size a step on the tensor costs about as much as one on the core.
_SMALL_ENTRIES = 30_000


@dataclass(frozen=True)
class Candidate:
    """A refined start. Its `fit` has factors of the full tensor, and the squared error there."""

    fit: Fit
    origin: str
    stages: list[Stage]
    polished: bool


class Search:
    def __init__(
        self, source: Source, starter: Starter, nonnegative: bool, tol: float, max_iter: int
    ) -> None:
        self._source, self._starter, self._nonnegative = source, starter, nonnegative
        self._tol, self._max_iter = tol, max_iter
        # The core knows nothing of gaps or bounds, so only the tensor can judge such fits.
        self._plain = source.complete and not nonnegative
        self._small = source.size <= _SMALL_ENTRIES and source.whole is not None
        self._few_gaps = source.n_observed > (1 - _FEW_GAPS) * source.size
        self._judged_on_tensor = self._small or not self._plain

    def run(self, log: StageLog) -> Candidate:
        """The best fit found, polished. Its stages go into the log."""
        best = self._attempt(self._starter.algebraic(self._starter.ways[0], CHEAP))
        if not self._source.complete and best.fit.status == "converged":
            best = self._refill(best)
        tried, errors, kept = [best], [best.fit.squared_error], 1
        if not self._accepted(best.fit):
            starts = self._more_starts()
            while len(errors) < _MAX_STARTS and not self._settled(errors, best.fit):
                candidate = self._attempt(next(starts), best.fit.squared_error)
                tried.append(candidate)
                errors.append(candidate.fit.squared_error)
                if errors[-1] < (1 - _SAME_ERROR / 2) * best.fit.squared_error:
                    best, kept = candidate, len(errors)
        if kept > 1:
            spent = [stage for candidate in tried[: kept - 1] for stage in candidate.stages]
            seconds, passes = sum(s.seconds for s in spent), sum(s.passes for s in spent)
            choice = f"the starts before start {kept}, which ended worse"
            log.adopt([Stage("discarded", choice, None, seconds, passes)])
        log.adopt(best.stages)
        if len(errors) > 1:
            log.add(
                "restarts",
                f"{len(errors)} starts, of which {_times_reached(errors)} reached the best error; "
                f"kept start {kept} ({best.origin})",
                self._source.relative_error(best.fit.squared_error),
            )
        if best.polished or (best.fit.status == "diverging" and self._judged_on_tensor):
            return best
        fit = self._on_tensor(best.fit, "polish", self._tol, log)
        return replace(best, fit=fit)

    def _refill(self, candidate: Candidate) -> Candidate:
        """Compress again with the fit in the gaps: the test and later starts need a clean core."""
        log, old = StageLog(self._source), self._starter
        compression = compress(self._source, old.rank, old.rng, candidate.fit.factors)
        self._starter = Starter(compression, old.rank, old.method, old.rng)
        log.add("compress", f"{compression.choice}, gaps filled from the fit")
        return replace(candidate, stages=candidate.stages + log.stages)

    def _more_starts(self) -> Iterator[Start]:
        """Algebraic and random starts in turn; other slicing modes come first."""
        ways = self._starter.ways
        others = sorted(ways[1:6], key=lambda way: way.groups[0] == ways[0].groups[0])
        effort = CHEAP
        for way in itertools.cycle([*others, ways[0]]):
            yield self._starter.algebraic(way, effort)
            yield self._starter.random("seeded restart")
            effort = THOROUGH

    def _attempt(self, start: Start, rival: float = math.inf) -> Candidate:
        first = rival == math.inf
        log, loose = StageLog(self._source), max(self._tol, _SEARCH_TOL)
        compression = self._starter.compression
        fit = Fit(start.factors, start.squared_error, "start")
        if self._visits_core(start):
            core = ArraySource.of_core(compression.core)
            limit = min(self._max_iter, 10) if first and not self._plain else self._max_iter
            fit = refine(core, fit, loose, limit, outside=compression.discarded, rival=rival)
            error = self._starter.relative_error(fit.squared_error)
            log.add("refine", f"Gauss-Newton on the core: {fit}", error)
        fit = replace(
            fit,
            factors=compression.expand(fit.factors),
            squared_error=fit.squared_error + compression.discarded,
        )
        if self._nonnegative:
            factors = nonnegative_start(fit.factors, math.sqrt(self._source.squared_norm))
            fit = Fit(factors, math.inf, "start", fit.n_iter)
        polished = first and self._plain and self._small
        if polished:
            fit = self._on_tensor(fit, "polish", self._tol, log)
        elif self._judged_on_tensor:
            fit = self._on_tensor(fit, "refine", loose, log, rival)
        return Candidate(fit, start.origin, start.stages + log.stages, polished)

    def _visits_core(self, start: Start) -> bool:
        if self._plain:
            return not self._small
        # Filled gaps pull a fit toward the model that filled them, and bounds change the basins,
        # so a random start is an independent trial only if it goes straight to the tensor.
        return start.origin != "random" or (self._few_gaps and not self._nonnegative)

    def _on_tensor(
        self, start: Fit, name: str, tol: float, log: StageLog, rival: float = math.inf
    ) -> Fit:
        fit = refine(
            self._source, start, tol, self._max_iter, nonnegative=self._nonnegative, rival=rival
        )
        kind = "non-negative Gauss-Newton" if self._nonnegative else "Gauss-Newton"
        log.add(
            name, f"{kind} on the tensor: {fit}", self._source.relative_error(fit.squared_error)
        )
        return replace(fit, n_iter=start.n_iter + fit.n_iter)

    def _settled(self, errors: list[float], best: Fit) -> bool:
        if min(errors) <= _EXACT * self._source.squared_norm:
            return True
        reached = _times_reached(errors)
        return reached >= 3 + (reached < len(errors)) + 2 * (best.status != "converged")

    def _accepted(self, fit: Fit) -> bool:
        compression, exact = self._starter.compression, _EXACT * self._source.squared_norm
        if fit.squared_error <= exact + (compression.discarded if self._plain else 0):
            return True
        # A tensor that is mostly filled from the fit agrees with that fit, right or wrong.
        if fit.status != "converged" or 2 * self._source.n_observed < self._source.size:
            return False
        tests = Acceptance(compression, self._starter.rank, fit.squared_error)
        return tests.leaves_only_noise() or (self._few_gaps and tests.leaves_no_room())


def _times_reached(errors: list[float]) -> int:
    return sum(error <= (1 + _SAME_ERROR) * min(errors) for error in errors)
