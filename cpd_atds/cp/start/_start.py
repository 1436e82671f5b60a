"""Starts for the fit of a core: the algebraic one, its completion, and the random fallback."""

import math
from dataclasses import dataclass

import numpy as np

from ...diagonalization._methods import Method
from ...diagonalization._pcd import NotDiagonalizableError
from ...diagonalization._solution import Settings
from ...numerics._linalg import binary_scale, gaussian, squared_norm, unit_columns
from ...numerics._multilinear import compose_tensor, unfold
from ...numerics._typing import Array
from .._stages import Stage, StageLog
from ._arrange import Arrangement, arrangements, mode_strengths
from ._compress import Compression, hosvd
from ._recover import real_basis, recover, solve_mode, unmerge
from ._whiten import whiten

_EXACT = 1e-26
# A Cadzow step costs O(Kn⁴), and the slices are ordered by energy, so a high rank takes the first.
_ALL_SLICES_LIMIT = 32
_LEADING_SLICES = 8


@dataclass(frozen=True)
class Effort:
    """`cadzow_tol` is divided by the pivot's condition, which magnifies what is left."""

    pivot_descents: int
    cadzow_steps: int
    cadzow_tol: float


CHEAP = Effort(pivot_descents=1, cadzow_steps=2, cadzow_tol=0.04)
THOROUGH = Effort(pivot_descents=8, cadzow_steps=10, cadzow_tol=1e-5)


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

    def best(self) -> tuple[Start, str]:
        """The start of `cp_init`, and in words how it was chosen."""
        starts = [self.algebraic(way, THOROUGH) for way in self.ways[:6]]
        best = min(starts, key=lambda start: (start.origin == "random", start.squared_error))
        return best, f"best of {len(starts)} arrangements of the modes"

    def algebraic(self, arrangement: Arrangement, effort: Effort) -> Start:
        """The JEVD start, completed if it cannot reach the rank, or random if it breaks down."""
        core, log = self.compression.core, StageLog()
        corner = core[tuple(slice(len(s)) for s in self._strengths)]
        groups = arrangement.groups
        slices = corner.transpose(sum(groups, ())).reshape(
            [math.prod(corner.shape[mode] for mode in group) for group in groups]
        )
        bases, reach = None, arrangement.reach
        if core.ndim > 3:
            slices, bases = hosvd(np.ascontiguousarray(slices), self.rank)
            depth, rows, columns = map(len, mode_strengths(slices, self.rank))
            slices, reach = slices[:depth], min(reach, rows, columns)
        found = self._solve(slices[:, :reach, :reach], arrangement, effort, log)
        if found is None:
            return self.random(f"fallback, as {self.method.name} found no regular pivot or basis")
        if bases is not None:
            found = [basis[:, : len(f)] @ f for basis, f in zip(bases, found, strict=True)]

        factors = [np.zeros((side, reach), core.dtype) for side in core.shape]
        for group, merged in zip(groups, found, strict=True):
            for mode, factor in zip(
                group, unmerge(merged, [corner.shape[mode] for mode in group]), strict=True
            ):
                factors[mode][: len(factor)] = factor
        error = squared_norm(core - compose_tensor(factors))
        log.add("recover", f"{reach} rank-1 splits", self.relative_error(error))
        if reach == self.rank:
            return Start(factors, error, self.method.name, log.stages)
        return self._complete(factors, error, log)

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

    def _solve(
        self, slices: Array, arrangement: Arrangement, effort: Effort, log: StageLog
    ) -> list[Array] | None:
        whitening = whiten(slices, self.rng, effort.pivot_descents)
        if whitening is None:
            return None
        log.add("whiten", f"{arrangement}; pivot condition {whitening.condition:.2g}")
        method, matrices = self.method, whitening.matrices
        settings = Settings(method.tol, min(method.max_iter, 100))
        if method.name == "atds":
            tol = effort.cadzow_tol / whitening.condition
            settings = Settings(tol, effort.cadzow_steps, rough=True)
            if matrices.shape[1] > _ALL_SLICES_LIMIT:
                matrices = matrices[:_LEADING_SLICES]
        try:
            solution = method.solve(matrices / binary_scale(np.abs(matrices).max()), settings)
        except NotDiagonalizableError:
            return None
        log.add("jevd", f"{method.describe(solution)}, on {len(matrices)} matrices")
        basis = solution.diagonalizer
        basis = basis if slices.dtype.kind == "c" else real_basis(basis)
        return recover(slices, whitening.row_scales[:, None] * basis)

    def _complete(self, factors: list[Array], error: float, log: StageLog) -> Start:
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
            f"the algebraic start reaches rank {reach}; {extra} more from seeded random columns",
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
            factors.append(unit_columns(leaning)[0] + 0.3 * unit_columns(noise)[0])
        longest = int(np.argmax(target.shape))
        factors[longest] = solve_mode(target, factors, longest)
        return factors
