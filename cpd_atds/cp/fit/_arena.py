"""Where a fit runs: on the tensor itself, or on a small stand-in for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...numerics._linalg import adjoint, inner, squared_norm
from ...numerics._multilinear import mode_product, unfold
from ...numerics._typing import Array
from ...sources._array import core_source
from ...sources._base import Mend, Source
from ..start._compress import Compression, compress_to, leading_basis
from ._constraints import FREE
from ._equations import Batch
from ._problem import Problem
from ._soundness import Judge, Verdict
from ._views import BlockView, MemoryView, RobustView, View
from ._weights import Weights

# Up to this share of gaps, a core of the filled tensor has the sound basins of the tensor, and
# spares the search its ghosts.
FEW_GAPS = 0.02
# A race uses the true weights if a sweep with them takes at most this many products, about 1 ms.
_AFFORDABLE = 8e6
# A core for a race has at most this many entries (2 MB), unless the rank alone asks for more.
_CORE_ENTRIES = 2**18
# A core must be this many times smaller than the tensor to pay for the final on the tensor.
_WORTHWHILE = 2.5
# Squared errors within this fraction are as good as each other: 0.005% of the error.
SAME_ERROR = 1e-4
# How far behind the best a fit can be on a stand-in and still win on the tensor, as seen on
# measured data: on a plain core, with a model in many gaps, and with a robust loss's weights held
# at those of one fit, which overstates the loss of every other.
_CORE_DOUBT, _FILLING_DOUBT, _ROBUST_DOUBT = 2e-3, 0.02, 0.5


@dataclass(frozen=True)
class Arena:
    """`view` makes what sweeps need for a fit from these factors. Gauss-Newton needs `source`.

    `outside` is the squared error that lies outside that source. A mode with a basis in `frames`
    is fitted in its coordinates. `filled` says that a model stands in for gaps or doubtful entries.
    No fit comes much below the squared error `floor`.
    """

    name: str
    problem: Problem
    judge: Judge
    view: Callable[[list[Array]], View]
    source: Source | None = None
    outside: float = 0.0
    frames: Sequence[Array | None] = ()
    filled: bool = False
    floor: float = 0.0

    @property
    def is_tensor(self) -> bool:
        return self.source is self.problem.source

    @property
    def biased(self) -> bool:
        """Whether it leans toward the fit that it was made from."""
        return self.filled and (self.problem.weighted or not has_few_gaps(self.problem.source))

    @property
    def doubt(self) -> float:
        """Fits whose squared errors differ here by less than this fraction cannot be ranked."""
        if self.biased:
            return _ROBUST_DOUBT if self.problem.misfit.robust else _FILLING_DOUBT
        return SAME_ERROR if self.is_tensor else _CORE_DOUBT

    def enter(self, factors: list[Array]) -> list[Array]:
        pairs = zip(self.frames, factors, strict=False)
        return [f if frame is None else adjoint(frame) @ f for frame, f in pairs] or factors

    def leave(self, factors: list[Array]) -> list[Array]:
        pairs = zip(self.frames, factors, strict=False)
        return [f if frame is None else frame @ f for frame, f in pairs] or factors

    def verdicts(self, batch: Batch) -> list[Verdict]:
        if self.frames and not self.problem.source.complete:
            batch = [factor.mT for factor in self.leave([factor.mT for factor in batch])]
        return self.judge.verdicts(batch, may_read=self.is_tensor)

    def verdict(self, factors: list[Array]) -> Verdict:
        return self.verdicts([factor.T[None] for factor in factors])[0]


def on_tensor(problem: Problem, judge: Judge) -> Arena:
    source = problem.source

    @cache
    def least_squares() -> View:
        block = source.in_memory
        if block is None:
            return BlockView(source, problem.rank)
        values, weights = block.values, judge.observed
        if block.weights is not None:
            values, weights = values * block.weights, Weights(block.weights)
        whole = [None] * values.ndim
        return MemoryView(values, whole, weights, source.weighted_norm, problem.rank, source)

    def view(factors: list[Array]) -> View:
        robust = problem.misfit.robust
        return RobustView(source, problem.misfit, factors) if robust else least_squares()

    return Arena("the tensor", problem, judge, view, source)


def on_core(problem: Problem, judge: Judge, compression: Compression, filled: bool) -> Arena:
    """Free modes live in the core's coordinates. Constrained ones keep their full length."""
    core, outside = compression.core, compression.discarded
    free = [each is FREE and m not in problem.tied for m, each in enumerate(problem.constraints)]
    frames = [basis if own else None for basis, own in zip(compression.bases, free, strict=True)]
    bases = [None if own else basis for basis, own in zip(compression.bases, free, strict=True)]
    view = cache(lambda: MemoryView(core, bases, None, squared_norm(core) + outside, problem.rank))
    source = core_source(core) if all(free) else None
    name = f"a core of {' x '.join(map(str, core.shape))}"
    floor = outside + squared_norm(core) - squared_norm(core[(slice(problem.rank),) * core.ndim])
    return Arena(name, problem, judge, lambda _: view(), source, outside, frames, filled, floor)


def for_race(tensor: Arena, model: list[Array], rng: np.random.Generator) -> Arena:
    """The cheapest place in which the basins are the tensor's. `model` is the best fit so far.

    A core as narrow as the rank throws away what tells the basins apart. One of side 2R + 8 ranked
    them as the tensor does on every measured tensor tried.
    """
    problem, source = tensor.problem, tensor.problem.source
    side = 2 * problem.rank + 8
    if weighs_race(tensor):
        return _with_weights(tensor, model, side)
    while side > problem.rank + 4 and _entries(source, side) > _CORE_ENTRIES:
        side -= 1
    filled = problem.weighted or not source.complete
    if not filled and source.in_memory and _WORTHWHILE * _entries(source, side) > source.size:
        return tensor
    fill = Mend(problem.misfit.cleaned, model) if filled else None
    # The weak directions that a wide core is for take a second round to come out.
    compression = compress_to(source, side, rng, fill, rounds=2)
    return on_core(problem, tensor.judge, compression, filled)


def has_few_gaps(source: Source) -> bool:
    return source.n_observed > (1 - FEW_GAPS) * source.size


def weighs_race(tensor: Arena) -> bool:
    """Whether the race should, and can afford to, leave the gaps open and use the true weights."""
    problem, source = tensor.problem, tensor.problem.source
    # Outliers are few, like few gaps, so a cleaned core serves for them too.
    if (has_few_gaps(source) and not source.weighted) or source.in_memory is None:
        return False
    observed = None if problem.weighted else tensor.judge.observed
    patterns = source.size if observed is None else observed.core.size
    return problem.rank * (source.size + (problem.rank + 1) / 2 * patterns) <= _AFFORDABLE


def _entries(source: Source, side: int) -> int:
    return math.prod(min(side, length) for length in source.shape)


def _with_weights(tensor: Arena, model: list[Array], side: int) -> Arena:
    """Compress only the modes along which the weights do not change, which keeps them exact."""
    problem, block = tensor.problem, tensor.problem.source.in_memory
    assert block is not None
    if problem.misfit.robust:
        block = problem.misfit.reweighted(block, model)
    core, weights = block.values, tensor.judge.observed
    if block.weights is not None:
        core, weights = core * block.weights, Weights(block.weights)
    assert weights is not None
    energy, bases = inner(core, block.values), list[Array | None]([None] * core.ndim)
    for mode, length in enumerate(core.shape):
        if weights.core.shape[mode] == 1 and length > _WORTHWHILE * side:
            bases[mode] = basis = leading_basis(unfold(core, mode), side)
            core = mode_product(core, adjoint(basis), mode)
    if core.shape == block.values.shape and not problem.misfit.robust:
        return tensor
    view = MemoryView(core, bases, weights, energy, problem.rank)
    name = f"a weighted core of {' x '.join(map(str, core.shape))}"
    return Arena(name, problem, tensor.judge, lambda _: view, filled=problem.misfit.robust)
