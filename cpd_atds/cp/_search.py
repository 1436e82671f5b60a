"""Finding the basin of the best fit: one cheap start, and more only when it is in doubt.

The truncated HOSVD at the same rank has more parameters than the CP model. If the CP model is
right, its squared error exceeds the HOSVD's by about the noise variance times that number of
parameters, and the part that the HOSVD discards gives the variance. A fit that passes this test is
accepted. Otherwise other arrangements, pivots and random starts are tried until the best error has
been reached several times.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from .._linalg import squared_norm
from .._typing import Array
from ..sources._array import ArraySource
from ..sources._base import Source
from ._arrange import Arrangement, arrangements
from ._nonnegative import nonnegative_start
from ._refine import COLD, Fit, refine
from ._stages import Stage, StageLog
from ._start import CHEAP, THOROUGH, Start, Starter

_MAX_STARTS = 12
_SEARCH_TOL = 1e-5
_SAME_ERROR = 1e-4
_EXACT = 1e-24
# Up to this size a step on the tensor costs about as much as one on the core.
_SMALL_ENTRIES = 40_000


@dataclass(frozen=True)
class Candidate:
    """A refined start, with factors of the full tensor and its squared error there."""

    factors: list[Array]
    squared_error: float
    fit: Fit
    n_iter: int
    origin: str
    stages: list[Stage]


class Search:
    def __init__(
        self, source: Source, starter: Starter, nonnegative: bool, tol: float, max_iter: int
    ) -> None:
        self._source, self._starter, self._nonnegative = source, starter, nonnegative
        self._tol, self._max_iter = max(tol, _SEARCH_TOL), max_iter
        self._core = ArraySource.of_core(starter.compression.core)
        # The core knows nothing of gaps or bounds, so it cannot judge such fits.
        self._core_can_judge = source.complete and not nonnegative

    def run(self, log: StageLog) -> Candidate:
        ways = arrangements(self._starter.strengths, self._starter.rank)
        best = self._on_core(self._starter.algebraic(ways[0], CHEAP))
        if self._core_can_judge and self._explained(best):
            log.adopt(best.stages)
            return best

        on_tensor = not self._core_can_judge or (
            self._source.size <= _SMALL_ENTRIES and self._source.whole is not None
        )
        if on_tensor:
            best = self._on_tensor(best)
        errors, kept = [best.squared_error], 1
        starts = self._more_starts(ways)
        while len(errors) < _MAX_STARTS and not self._settled(errors):
            candidate = self._on_core(next(starts), skip=on_tensor)
            if on_tensor:
                candidate = self._on_tensor(candidate)
            errors.append(candidate.squared_error)
            if candidate.squared_error < (1 - _SAME_ERROR / 10) * best.squared_error:
                best, kept = candidate, len(errors)
        log.adopt(best.stages)
        if len(errors) > 1:
            log.add(
                "restarts",
                f"{len(errors)} starts, of which {_times_reached(errors)} reached the best error; "
                f"kept start {kept} ({best.origin})",
                self._relative(best.squared_error),
            )
        return best

    def _more_starts(self, ways: list[Arrangement]) -> Iterator[Start]:
        rotation = itertools.cycle(sorted(ways[1:6], key=lambda w: w.groups[0] == ways[0].groups[0]) + ways[:1])
        for count in itertools.count(1):
            if count % 2:
                yield self._starter.algebraic(next(rotation), CHEAP if count == 1 else THOROUGH)
            else:
                yield self._starter.random("seeded restart")

    def _settled(self, errors: list[float]) -> bool:
        if min(errors) <= _EXACT * self._source.squared_norm:
            return True
        reached = _times_reached(errors)
        return reached >= (3 if self._core_can_judge else 2) + (reached < len(errors))

    def _on_core(self, start: Start, skip: bool = False) -> Candidate:
        compression, log = self._starter.compression, StageLog()
        fit = Fit(start.factors, start.squared_error, "converged", 0, COLD)
        if not skip:
            limit = self._max_iter if self._core_can_judge else min(self._max_iter, 20)
            fit = refine(self._core, start.factors, self._tol, limit, outside=compression.discarded)
            error = self._starter.relative_error(fit.squared_error)
            log.add("refine", f"{fit.n_iter} Gauss-Newton steps on the core", error)
        return Candidate(
            compression.expand(fit.factors),
            fit.squared_error + compression.discarded,
            fit,
            fit.n_iter,
            start.origin,
            start.stages + log.stages,
        )

    def _on_tensor(self, candidate: Candidate) -> Candidate:
        log, factors = StageLog(self._source), candidate.factors
        if self._nonnegative:
            factors = nonnegative_start(factors, math.sqrt(self._source.squared_norm))
        fit = refine(self._source, factors, self._tol, self._max_iter, self._nonnegative)
        steps = f"{fit.n_iter} Gauss-Newton steps on the tensor"
        log.add("refine", steps, self._relative(fit.squared_error))
        return Candidate(
            fit.factors,
            fit.squared_error,
            fit,
            candidate.n_iter + fit.n_iter,
            candidate.origin,
            candidate.stages + log.stages,
        )

    def _explained(self, candidate: Candidate) -> bool:
        """Whether noise alone accounts for what the fit leaves."""
        source, rank = self._source, self._starter.rank
        core = self._starter.compression.core
        if candidate.fit.squared_error <= _EXACT * source.squared_norm:
            return True
        if candidate.fit.status != "converged":
            return False
        sides = [min(side, rank) for side in core.shape]
        corner = squared_norm(core[tuple(map(slice, sides))])
        outside = max(squared_norm(core) - corner, 0.0) + self._starter.compression.discarded
        tucker = math.prod(sides) + sum(
            side * (length - side) for side, length in zip(sides, source.shape, strict=True)
        )
        if source.size - tucker < 20:
            return False
        extra = max(tucker - rank * (sum(source.shape) - len(sides) + 1), 0)
        variance = outside / (source.size - tucker)
        spread = math.sqrt(2 * (extra + 1) * (1 + extra / (source.size - tucker)))
        return candidate.squared_error - outside <= variance * (extra + 3 * spread)

    def _relative(self, squared_error: float) -> float:
        return math.sqrt(squared_error / self._source.squared_norm)


def _times_reached(errors: list[float]) -> int:
    return sum(error <= (1 + _SAME_ERROR) * min(errors) for error in errors)
