"""What a race runs on in place of the tensor: as a rule, a small Tucker core of it."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from ...numerics._linalg import adjoint, inner, squared_norm
from ...numerics._multilinear import mode_product, unfold
from ...numerics._typing import Array
from ...sources._array import core_source
from ...sources._base import Adjustment, Source
from .._plan import Plan
from ..solve._problem import Problem
from ..solve._representation import Representation, has_few_gaps
from ..solve._soundness import Judge
from ..solve._views import MemoryView
from ..solve._weights import Weights
from ..start._compress import Compression, compress_to, hosvd, leading_basis
from ..start._sparse import compress_listed

# A race uses the true weights if a sweep with them takes at most this many products, about 1 ms.
_AFFORDABLE = 8e6
# A core for a race has at most this many entries (2 MB), unless the rank alone asks for more.
_CORE_ENTRIES = 2**18
# A core for the final is this many times wider than the race's, with at most this many entries.
_FINER, _FINER_ENTRIES = 3, 2**19
# A tensor in memory gets a core for the final if it has more entries than this.
_LARGE_ENTRIES = 2**20
# A core must be this many times smaller than the tensor to pay for the final on the tensor.
_WORTHWHILE = 2.5
# Up to this size a sweep of the tensor costs about as much as one of any core.
_SMALL_ENTRIES = 30_000


def on_core(
    problem: Problem, judge: Judge, compression: Compression, filling: list[Array] | None = None
) -> Representation:
    """Free modes live in the core's coordinates. Constrained ones keep their full length."""
    core, outside = compression.core, compression.discarded
    free = [each.free for each in problem.constraints]
    frames = [basis if own else None for basis, own in zip(compression.bases, free, strict=True)]
    bases = [None if own else basis for basis, own in zip(compression.bases, free, strict=True)]
    view = cache(lambda: MemoryView(core, bases, None, squared_norm(core) + outside, problem.rank))
    source = core_source(core) if all(free) else None
    name = f"a core of {' x '.join(map(str, core.shape))}"
    floor = outside + squared_norm(core) - squared_norm(core[(slice(problem.rank),) * core.ndim])
    return Representation(
        name, problem, judge, lambda _: view(), source, outside, frames, filling, floor
    )


def for_race(
    tensor: Representation, model: list[Array], plan: Plan, ready: Compression | None
) -> Representation:
    """The cheapest form of the data that has the same minima. `model` is the best fit so far.

    A core as narrow as the rank loses what tells the minima apart. One of side 2R + 8 ranked them
    as the tensor does on every measured tensor tried. It may be `ready` from the first fit.
    """
    problem, source, rng = tensor.problem, tensor.problem.source, plan.rng
    if problem.loss.is_deviance:
        # A core is a least-squares approximation, whose minima are not those of a deviance.
        return tensor
    if _weighs_race(tensor):
        return _with_weights(tensor, model, 2 * problem.rank + 8)
    side = race_side(problem)
    if (listed := problem.loss.listed(source)) is not None:
        if not source.complete:
            return tensor
        compression = compress_listed(listed, side, side, rng)
        narrow = max(compression.core.shape) <= problem.rank
        return tensor if narrow else on_core(problem, tensor.judge, compression)
    if problem.transparent and source.in_memory and not pays(_entries(source, side), source):
        return tensor
    if problem.transparent and source.in_memory is None:
        return _with_finer_core(tensor, side, rng)
    fill = None if problem.transparent else Adjustment(problem.loss.cleaned, model)
    # A second round of the sketch finds the weak directions, which tell the local minima apart.
    compression = (fill is None and ready) or compress_to(
        source, side, rng, fill, rounds=1 if plan.quick else 2
    )
    core = on_core(problem, tensor.judge, compression, fill and model)
    if fill is None and source.size > _LARGE_ENTRIES:
        return replace(core, finer=_with_one_mode_compressed(tensor, compression))
    return core


def _with_one_mode_compressed(tensor: Representation, race: Compression) -> Representation | None:
    """For the final on a large tensor, in the race's basis of the mode that loses least by it.

    That is a smooth one, as of spectra, and the tensor is then nearly all there.
    """
    problem, source = tensor.problem, tensor.problem.source
    assert source.in_memory is not None
    modes = [n for n, basis in enumerate(race.bases) if len(basis) > _WORTHWHILE * basis.shape[1]]
    if not modes:
        return None
    mode = min(modes, key=lambda n: squared_norm(race.core.take(-1, n)))
    source.store.count_pass()
    core = mode_product(source.in_memory.values, adjoint(race.bases[mode]), mode)
    bases = [basis if n == mode else None for n, basis in enumerate(race.bases)]
    view = MemoryView(core, bases, None, source.squared_norm, problem.rank)
    name = f"a core of {' x '.join(map(str, core.shape))}"
    return Representation(name, problem, tensor.judge, lambda _: view)


def _with_finer_core(tensor: Representation, side: int, rng: np.random.Generator) -> Representation:
    """For a tensor on disk. The same passes give a second, larger core for the final."""
    problem, source = tensor.problem, tensor.problem.source
    sides = range(_FINER * side, side, -1)
    wide = next((each for each in sides if _entries(source, each) <= _FINER_ENTRIES), side)
    outer = compress_to(source, wide, rng, None, rounds=2)
    finer = on_core(problem, tensor.judge, outer)
    if max(outer.core.shape) <= side:
        return finer
    core, bases = hosvd(outer.core, side)
    discarded = outer.discarded + squared_norm(outer.core) - squared_norm(core)
    bases = [a @ b for a, b in zip(outer.bases, bases, strict=True)]
    inner = Compression(core, bases, discarded, outer.choice)
    return replace(on_core(problem, tensor.judge, inner), finer=finer)


def race_side(problem: Problem) -> int:
    side = 2 * problem.rank + 8
    while side > problem.rank + 4 and _entries(problem.source, side) > _CORE_ENTRIES:
        side -= 1
    return side


def pays(entries: int, source: Source) -> bool:
    """Whether a core of so many entries saves more time than the final on the tensor costs."""
    return source.size > max(_WORTHWHILE * entries, _SMALL_ENTRIES)


def _weighs_race(tensor: Representation) -> bool:
    """Whether the race should, and can afford to, leave the gaps open and use the true weights."""
    problem, source = tensor.problem, tensor.problem.source
    # With few gaps or outliers, a core that has them filled from a model ranks the fits well.
    if (has_few_gaps(source) and not source.weighted) or source.in_memory is None:
        return False
    observed = None if problem.weighted else tensor.judge.observed
    patterns = source.size if observed is None else observed.core.size
    return problem.rank * (source.size + (problem.rank + 1) / 2 * patterns) <= _AFFORDABLE


def _entries(source: Source, side: int) -> int:
    return math.prod(min(side, length) for length in source.shape)


def _with_weights(tensor: Representation, model: list[Array], side: int) -> Representation:
    """Compress only the modes along which the weights do not change, which keeps them exact."""
    problem, block = tensor.problem, tensor.problem.source.in_memory
    assert block is not None
    if problem.loss.has_scale:
        block = block._replace(weights=problem.loss.weights(block, model))
    core, weights = block.values, tensor.judge.observed
    if block.weights is not None:
        core, weights = core * block.weights, Weights(block.weights)
    assert weights is not None
    energy, bases = inner(core, block.values), list[Array | None]([None] * core.ndim)
    for mode, length in enumerate(core.shape):
        if weights.core.shape[mode] == 1 and length > _WORTHWHILE * side:
            bases[mode] = basis = leading_basis(unfold(core, mode), side)
            core = mode_product(core, adjoint(basis), mode)
    if core.shape == block.values.shape and not problem.loss.has_scale:
        return tensor
    view = MemoryView(core, bases, weights, energy, problem.rank)
    name = f"a weighted core of {' x '.join(map(str, core.shape))}"
    filling = model if problem.loss.has_scale else None
    return Representation(name, problem, tensor.judge, lambda _: view, filling=filling)
