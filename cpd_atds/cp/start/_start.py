"""Starts for the fit of a core: the algebraic one, its completion, and the random fallback."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ...diagonalization._methods import Method
from ...diagonalization._pivot_free import Effort
from ...numerics._linalg import gaussian, squared_norm, unit_columns
from ...numerics._multilinear import compose_tensor, unfold
from ...numerics._typing import Array
from .._stages import Stage, StageLog
from ._arrange import Arrangement, arrangements, mode_strengths, reach_of, shortfall
from ._compress import Compression, hosvd
from ._corner import Corner, leading_corner
from ._margin import ENERGY_ROUNDING, fitted_noise, leaves_only_noise, noise_margin
from ._recover import solve_mode, unmerge
from ._reduce import recover_reduced, square_slices
from ._square import solve_square
from ._whitened import whitened_sweeps

# A squared error below this share of the core's is rounding: 1e-13 of its norm.
_EXACT = 1e-26
# As many arrangements as a third-order core has.
_MAX_WAYS = 6
# Among more starts than these, one can pass for the best by chance.
_FIRST_OPINIONS = 3
# The length of the noise added to a unit random column, so that it can point in any direction.
_SCATTER = 0.3

# What refinement follows needs only to be in the right basin. More steps, vectors or slices cost
# more time than they save it.
QUICK = Effort(steps=1, vectors=4, slices=12, rough=True)
# The count is a cap, which only nearly square factors, or data far from low rank, come up to.
THOROUGH = Effort(steps=30)
# Sweeps of orthogonal iteration that improve the corner of the core for a thorough start.
_CORNER_SWEEPS = 5
# The name of the stage.
SWEEPS = "whitened sweeps"


@dataclass(frozen=True)
class Start:
    """Factors of the core, their squared error on it, and how they were found."""

    factors: list[Array]
    squared_error: float
    origin: str
    stages: list[Stage]


class Starter:
    """Makes starts of one rank for one core."""

    def __init__(
        self, compression: Compression, rank: int, method: Method, rng: np.random.Generator
    ) -> None:
        self.compression, self.rank, self.method, self.rng = compression, rank, method, rng
        self._strengths = mode_strengths(compression.core, rank)
        self.ways = arrangements(self._strengths, rank)
        self._corners: dict[int, Corner] = {}

    def best(self, sweeps: bool = True) -> tuple[Start, str]:
        """The start of `cp_init`, and in words how it was chosen.

        With `sweeps`, a start that leaves more than noise at a high rank gets whitened sweeps.
        """
        starts, merits = list[Start](), []
        shape = [len(basis) for basis in self.compression.bases]
        for way, effort in self._trials():
            start = self.algebraic(way, effort)
            if sweeps and self.suits_sweeps and not self._settled([start]):
                start = self.swept(start)
            starts.append(start)
            error = start.squared_error + self.compression.discarded
            if effort.dense_side < self.rank <= THOROUGH.dense_side:
                # In heavy noise the rank-1 form lowers the error by fitting more of that noise.
                error += fitted_noise(error, shape, self.rank)
            merits.append((start.origin == "random", error))
            if len(starts) <= _FIRST_OPINIONS and self._settled(starts):
                break
        best = starts[merits.index(min(merits))]
        if len(starts) == 1:
            return best, "the first start, which leaves only noise"
        return best, f"best of {len(starts)} algebraic starts"

    def algebraic(self, arrangement: Arrangement, effort: Effort) -> Start:
        """The JEVD start, completed if it cannot reach the rank, or random if it breaks down."""
        core, log = self.compression.core, StageLog()
        corner, groups = self._corner(0 if effort is QUICK else _CORNER_SWEEPS), arrangement.groups
        sides = [[corner.values.shape[mode] for mode in group] for group in groups]
        slices = corner.values.transpose(sum(groups, ())).reshape(list(map(math.prod, sides)))
        bases = None
        if core.ndim > 3:
            slices, bases = hosvd(np.ascontiguousarray(slices), self.rank)
            slices = slices[tuple(slice(len(s)) for s in mode_strengths(slices, self.rank))]
        found = self._solve(slices, str(arrangement), effort, log)
        if found is None:
            return self.random(f"fallback, as {self.method.name} found no regular pivot or basis")
        if bases is not None:
            found = [basis[:, : len(f)] @ f for basis, f in zip(bases, found, strict=True)]

        factors, reach = list(corner.bases), found[0].shape[1]
        for group, lengths, merged in zip(groups, sides, found, strict=True):
            for mode, factor in zip(group, unmerge(merged, lengths), strict=True):
                factors[mode] = corner.bases[mode][:, : len(factor)] @ factor
        error = squared_norm(core - compose_tensor(factors))
        log.add("recover", f"{reach} rank-1 splits", self.relative_error(error))
        if reach == self.rank:
            return Start(factors, error, self.method.name, log.stages)
        return self._complete(factors, error, shortfall(self.rank, slices.shape), log)

    @property
    def suits_sweeps(self) -> bool:
        """They follow ATDS where it can lose components: at a high rank, or one out of reach.

        Any other method is asked for to see its own start.
        """
        beyond = self.ways[0].reach < self.rank
        return self.method.is_atds and (beyond or self.rank > THOROUGH.dense_side)

    def swept(self, start: Start) -> Start:
        """After whitened sweeps on the core, if those lower its error."""
        core, log, error = self.compression.core, StageLog(), math.inf
        if start.factors[0].shape[1] < self.rank:
            return start
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            factors, count = whitened_sweeps(core, start.factors)
            error = squared_norm(core - compose_tensor(factors))
        if not error < start.squared_error:
            log.add(SWEEPS, "tried on the core, and discarded")
            return replace(start, stages=start.stages + log.stages)
        log.add(SWEEPS, f"{count} on the core", self.relative_error(error))
        return Start(factors, error, start.origin, start.stages + log.stages)

    def random(self, reason: str) -> Start:
        core, log = self.compression.core, StageLog()
        factors = self._random_columns(core, self.rank)
        error = squared_norm(core - compose_tensor(factors))
        log.add("random start", reason, self.relative_error(error))
        return Start(factors, error, "random", log.stages)

    def relative_error(self, core_error: float) -> float:
        """The error on the whole tensor of a model with this squared error on the core."""
        discarded = self.compression.discarded
        total = discarded + squared_norm(self.compression.core)
        return math.sqrt((core_error + discarded) / total)

    def _trials(self) -> list[tuple[Arrangement, Effort]]:
        """Each way to cut the slices, and then its transpose with the other form of null vectors.

        At a low rank the dense ones are the better in white noise, and the rank-1 ones on measured
        data. A method that needs a pivot draws a new one each time, and so gets more trials.
        """
        ways = self.ways[:_MAX_WAYS]
        splits = [(way.groups[0], frozenset(way.groups[1:])) for way in ways]
        distinct = [way for i, way in enumerate(ways) if splits[i] not in splits[:i]]
        second = [way for way in ways if way not in distinct] or distinct
        if self.method.without_pivot is None:
            return [(way, THOROUGH) for way in distinct + second + distinct + ways]
        rank_one = THOROUGH._replace(dense_side=0)
        return [(way, THOROUGH) for way in distinct] + [(way, rank_one) for way in second]

    def _settled(self, starts: list[Start]) -> bool:
        """Whether the best of these starts leaves only noise, or has been found twice."""
        shape = [len(basis) for basis in self.compression.bases]
        least, *others = sorted(s.squared_error + self.compression.discarded for s in starts)
        corner = self._corner(_CORNER_SWEEPS).values
        energy = self.compression.discarded + squared_norm(self.compression.core)
        outside = energy - squared_norm(corner)
        if least <= ENERGY_ROUNDING * energy:
            return True
        if leaves_only_noise(least - outside, outside, corner.shape, shape, self.rank):
            return True
        return bool(others) and others[0] - least <= noise_margin(least, shape, self.rank)

    def _corner(self, sweeps: int) -> Corner:
        if sweeps not in self._corners:
            sides = list(map(len, self._strengths))
            self._corners[sweeps] = leading_corner(self.compression.core, sides, sweeps)
        return self._corners[sweeps]

    def _solve(self, slices: Array, way: str, effort: Effort, log: StageLog) -> list[Array] | None:
        """Factors for the (slices, rows, columns) of a stack, of the rank that it can reach."""
        _, rows, columns = slices.shape
        reach = reach_of(self.rank, *slices.shape)
        if reach > min(rows, columns):
            squares, basis = square_slices(slices)
            log.add(
                "reduce", f"{reach} slices of {rows} x {columns} to as many of {reach} x {reach}"
            )
            # The noise in these is far from white, and denoising them as if it were gains nothing.
            found = self._solve(squares, way, effort._replace(steps=0), log)
            return None if found is None else recover_reduced(slices, basis, found[1])
        return solve_square(slices[:, :reach, :reach], self.method, effort, self.rng, log, way)

    def _complete(self, factors: list[Array], error: float, why: str, log: StageLog) -> Start:
        core, reach = self.compression.core, factors[0].shape[1]
        extra = self.rank - reach
        if error <= _EXACT * squared_norm(core):
            log.add("complete", f"exact at rank {reach}; {extra} more with zero weight")
            return Start(factors, error, self.method.name, log.stages)
        added = self._random_columns(core - compose_tensor(factors), extra)
        factors = [np.hstack(pair) for pair in zip(factors, added, strict=True)]
        error = squared_norm(core - compose_tensor(factors))
        log.add(
            "complete",
            f"the algebraic start reaches rank {reach}, as {why}; "
            f"{extra} more from seeded random columns",
            self.relative_error(error),
        )
        return Start(factors, error, f"{self.method.name}+random", log.stages)

    def _random_columns(self, target: Array, count: int) -> list[Array]:
        """Random columns that lean toward the strong directions of `target`, fitted in one mode."""
        factors = []
        for mode, side in enumerate(target.shape):
            fibres = unfold(target, mode)
            leaning = fibres @ gaussian(self.rng, (fibres.shape[1], count), target.dtype)
            noise = gaussian(self.rng, (side, count), target.dtype)
            factors.append(unit_columns(leaning)[0] + _SCATTER * unit_columns(noise)[0])
        longest = int(np.argmax(target.shape))
        factors[longest] = solve_mode(target, factors, longest)
        return factors
