"""Starts for the fit of a core: the algebraic one, its completion, and the random fallback."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...diagonalization._methods import Method
from ...numerics._linalg import gaussian, squared_norm, unit_columns
from ...numerics._multilinear import compose_tensor, unfold
from ...numerics._typing import Array
from .._stages import Stage, StageLog
from ._arrange import Arrangement, arrangements, mode_strengths, reach_of, shortfall
from ._compress import Compression, hosvd
from ._corner import Corner, leading_corner
from ._margin import ENERGY_ROUNDING, leaves_only_noise, noise_margin
from ._recover import solve_mode, unmerge
from ._reduce import recover_reduced, square_slices
from ._square import Effort, solve_square

# A squared error below this share of the core's is rounding: 1e-13 of its norm.
_EXACT = 1e-26
# A start may magnify that rounding a thousandfold, which no other start would mend.
_NOISELESS = 1e-20
# As many arrangements as a third-order core has.
_MAX_WAYS = 6
# Above this rank a start without a pivot takes seconds, so `best` makes only two.
_COSTLY_RANK = 32
# Among more starts than these, one can pass for the best by chance.
_FIRST_OPINIONS = 3
# The length of the noise added to a unit random column, so that it can point in any direction.
_SCATTER = 0.3

# After a pivot, more than two Cadzow steps cost more time than they save the fit that follows.
CHEAP = Effort(
    sweeps=0, balance=None, denoising_steps=0, pivot_descents=1, cadzow_steps=2, cadzow_tol=0.04
)
# Half balance suits collinear factors, and full balance heavy noise. The counts are caps, which
# only a few slices of a high rank, or data far from low rank, come up to.
THOROUGH = Effort(
    sweeps=5, balance=0.5, denoising_steps=30, pivot_descents=8, cadzow_steps=10, cadzow_tol=1e-5
)
_FULL_BALANCE = replace(THOROUGH, balance=1.0)
# Far from low rank, the last steps can lead real slices to complex factors, so fewer can win.
_FEW_STEPS = replace(THOROUGH, denoising_steps=4)
_WITH_PIVOT = replace(THOROUGH, balance=None)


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

    def best(self) -> tuple[Start, str]:
        """The start of `cp_init`, and in words how it was chosen."""
        energy = squared_norm(self.compression.core)
        if self._outside(CHEAP) <= ENERGY_ROUNDING * energy:
            cheap = self.algebraic(self.ways[0], CHEAP)
            if cheap.squared_error <= _NOISELESS * energy:
                return cheap, "the first start, which leaves no noise to remove"
        starts: list[Start] = []
        for way, effort in self._trials():
            starts.append(self.algebraic(way, effort))
            if len(starts) <= _FIRST_OPINIONS and self._settled(starts):
                break
        best = min(starts, key=lambda start: (start.origin == "random", start.squared_error))
        if len(starts) == 1:
            return best, "the first start, which leaves only noise"
        return best, f"best of {len(starts)} algebraic starts"

    def algebraic(self, arrangement: Arrangement, effort: Effort) -> Start:
        """The JEVD start, completed if it cannot reach the rank, or random if it breaks down."""
        core, log = self.compression.core, StageLog()
        corner, groups = self._corner(effort.sweeps), arrangement.groups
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
        """What `best` tries, in order. Every method gets the same list.

        An arrangement and its transpose give nearly the same start without a pivot, so they differ
        in balance. The last trials win only on tensors that are far from low rank.
        """
        ways = self.ways[:_MAX_WAYS]
        splits = [(way.groups[0], frozenset(way.groups[1:])) for way in ways]
        distinct = [way for i, way in enumerate(ways) if splits[i] not in splits[:i]]
        trials = [(way, THOROUGH) for way in distinct]
        trials += [(way, _FULL_BALANCE) for way in ways if way not in distinct]
        trials += [(way, _FEW_STEPS) for way in distinct]
        if self.rank > _COSTLY_RANK:
            trials = [(ways[0], THOROUGH), (ways[-1], _FULL_BALANCE)]
        return trials + [(way, _WITH_PIVOT) for way in ways]

    def _settled(self, starts: list[Start]) -> bool:
        """Whether the best of these starts leaves only noise, or has been found twice."""
        shape = [len(basis) for basis in self.compression.bases]
        least, *others = sorted(s.squared_error + self.compression.discarded for s in starts)
        outside, corner = self._outside(THOROUGH), self._corner(THOROUGH.sweeps).values.shape
        if leaves_only_noise(least - outside, outside, corner, shape, self.rank):
            return True
        return bool(others) and others[0] - least <= noise_margin(least, shape, self.rank)

    def _outside(self, effort: Effort) -> float:
        """The energy of the tensor outside the corner that this effort works on."""
        energy = self.compression.discarded + squared_norm(self.compression.core)
        return energy - squared_norm(self._corner(effort.sweeps).values)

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
            found = self._solve(squares, way, replace(effort, balance=None), log)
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
