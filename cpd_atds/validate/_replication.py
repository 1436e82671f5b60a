"""How well each component of a model comes back when two halves of the data are fitted afresh."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..cp._fit import fit
from ..cp._model import CPModel
from ..cp._request import Request
from ..interpret._match import all_cosines, best_pairing, moved_like
from ..interpret._pairs import Pair
from ..numerics._linalg import unit_columns
from ..numerics._typing import Array
from ..support._workers import Workers
from ._halves import cut_in_half
from ._refit import afresh, loss_of, steadied
from ._split_half import SAME_COSINE
from ._splits import Splitter

# Splits are added until, for each component, those on one side lead the others by this many.
_LEAD, _MOST = 4, 12
# This many are enough where a component is precise or halfway from its limit to 1 in all of them,
# and for ranks that are only probed.
_FEWEST = 2
# A component is borderline if this share of the splits, or more, is on the losing side.
_DISSENT = 0.25
# A half is fitted at most this many times. Later attempts get this many times the iterations.
_ATTEMPTS, _LONGER = 3, 2
# Losses that differ by less than this share of the squared norm are those of exact fits.
_EXACT = 1e-10
# The level of chance is this quantile of what so many shuffles of the loadings give.
_QUANTILE, _SHUFFLES = 0.95, 100
# A component replicates well above chance if it is this share of the way from there to 1.
_MARGIN = 0.3


class Replication(NamedTuple):
    """For each component, as medians over the splits.

    `product` is that of its cosines between the halves in the compared modes, and `lowest` is the
    lowest of those cosines. `chance` is the product for loadings that are shuffled. `lone` says
    that one sample holds nearly all of the component. The splits were `cut_short` if they
    ended while they still disagreed about some component. `passed` counts the splits in which each
    component was real, and `drawn` has the result of each.
    """

    product: Array
    lowest: Array
    chance: Array
    lone: Array
    n_splits: int = 1
    cut_short: bool = False
    passed: Array | None = None
    drawn: tuple[Any, ...] = ()

    @property
    def borderline(self) -> Array:
        """Where other random halves could well have given the other answer."""
        passed = self.real * self.n_splits if self.passed is None else self.passed
        return np.asarray(np.minimum(passed, self.n_splits - passed) >= _DISSENT * self.n_splits)

    @property
    def limit(self) -> Array:
        return self.chance + _MARGIN * (1 - self.chance)

    @property
    def precise(self) -> Array:
        return self.lowest >= SAME_COSINE

    @property
    def real(self) -> Array:
        """Precise components count as real, since nearly constant loadings agree even when
        shuffled.

        A lone component does not otherwise count: a half without its one sample can match it only
        by accident.
        """
        return np.asarray(self.precise | ((self.product > self.limit) & ~self.lone))


def is_lone(model: CPModel, samples: int) -> Array:
    """For each component, whether one sample has nine tenths of its squared scores."""
    return np.asarray((np.abs(model.factors[samples]) ** 2).max(axis=0) > 0.9)


def replicate(
    request: Request,
    model: CPModel,
    splitter: Splitter,
    workers: Workers,
    sought: int = 0,
    earlier: Replication | None = None,
) -> Replication | None:
    """None if no mode is left to compare, or if the gaps leave no halves that can be fitted.

    A half is given nothing of the whole tensor's fit, and has random starts of its own. Its search
    is quick, as one that misses its best fit is less likely to agree with the others. If a number
    of real components is `sought`, the rank is only probed: the splits end once that is plain or
    out of reach. They go on from `earlier` ones that were cut short.
    """
    spec, request = request.spec, afresh(request).hurried()
    # A fixed mode would agree whatever the data, and tied modes would count twice.
    known = (splitter.mode, *spec.tied[1:])
    modes = [n for n, each in enumerate(spec.constraints) if n not in known and not each.fixed]
    drawn = list(earlier.drawn) if earlier else []
    while modes and (count := _splits_wanted(drawn, sought)):
        numbers = range(len(drawn), len(drawn) + count)
        rngs = [np.random.default_rng([request.plan.seed, number]) for number in numbers]
        tasks = [
            partial(_fit_half, request.planned(seed=int(seed)), model, splitter.mode, first, side)
            for rng in rngs
            for first in [splitter.first_half(rng)]
            for side, seed in enumerate(rng.integers(2**31, size=2))
        ]
        halves = list(workers.run(tasks))
        for one, other, rng in zip(halves[::2], halves[1::2], rngs, strict=True):
            rows = {n: one[1][n] for n in modes} if one else {}
            drawn.append(
                one and other and _compare(model, [one[0], other[0]], rows, splitter.mode, rng)
            )
    if not (splits := list(filter(None, drawn))):
        return None
    product, lowest, chance = np.median([each[:3] for each in splits], axis=0)
    passed, short = np.sum([each.real for each in splits], axis=0), _splits_wanted(drawn, 0) > 0
    return Replication(
        product, lowest, chance, splits[0].lone, len(splits), short, passed, tuple(drawn)
    )


def _splits_wanted(drawn: list[Replication | None], sought: int) -> int:
    """The fewest further ones that could settle the matter. None stands for one that failed."""
    if not (splits := list(filter(None, drawn))):
        return _FEWEST * (len(drawn) <= _LEAD)
    lead = np.sum([2 * each.real - 1 for each in splits], axis=0)
    clear = np.all([each.precise | (2 * each.product > 1 + each.limit) for each in splits], axis=0)
    wanted = min(int((np.where(clear, _FEWEST, _LEAD) - np.abs(lead)).max()), _MOST - len(drawn))
    if not sought:
        return max(wanted, 0)
    undecided = np.count_nonzero(lead >= _FEWEST) < sought <= np.count_nonzero(lead > -_FEWEST)
    return int(wanted > 0 and undecided and len(drawn) <= _LEAD)


def _fit_half(
    request: Request, whole: CPModel, mode: int, first: Array, side: int
) -> tuple[CPModel, tuple[Array, ...]] | None:
    """The model of one half, and the slices that it has of each mode.

    A half is more often degenerate than the whole, which says nothing against a component.
    """
    try:
        half, positions = cut_in_half(request, mode, first)[side]
        rows = [factor[kept] for factor, kept in zip(whole.factors, positions, strict=True)]
        motion = whole._motion and whole._motion.of(rows=positions[whole._motion.samples])
        pair = replace(Pair.of(half.data, (whole.weights, rows)), motion=motion)
        model = _searched(half, pair.factors)
        return steadied(half, model) or model, positions
    except ValueError:
        # The whole tensor was fitted, so only the pattern of the gaps can be at fault.
        return None


def _searched(half: Request, whole: list[Array]) -> CPModel:
    """A quick fit, repeated from other starts if the `whole` tensor's factors fit better."""
    source, plan, loss, fits = half.data.source, half.plan, half.spec.loss, []
    for attempt in range(_ATTEMPTS):
        longer = plan.max_iter * (_LONGER if attempt else 1)
        fits.append(fit(*half.planned(seed=plan.seed + attempt, max_iter=longer)))
        if loss.has_scale and not attempt:
            loss = loss.rescaled(source, Pair.of(half.data, fits[0]).factors)
        losses = [loss_of(each, half.data, loss) for each in fits]
        if min(losses) <= loss.total(source, whole) + _EXACT * source.weighted_norm:
            break
    return fits[int(np.argmin(losses))]


def _compare(
    model: CPModel,
    halves: Sequence[CPModel],
    rows: dict[int, Array],
    samples: int,
    rng: np.random.Generator,
) -> Replication:
    """How well the halves agree, with the components of each matched to those of the model.

    `rows` has the slices that they kept of each mode. A component agrees no better than either half
    does with the model, and not at all if its match is empty or degenerate.
    """
    whole, partners = [unit_columns(model.factors[n][kept])[0] for n, kept in rows.items()], []
    for half in halves:
        usable = (half.weights > 0) & ~np.isin(np.arange(half.rank), half.degenerate)
        factors = moved_like(half, model)
        columns = [factors[n] * usable for n in rows]
        order = best_pairing(all_cosines(whole, columns).prod(axis=0))[1]
        partners.append([each[:, order] for each in columns])
    pairs = itertools.combinations([whole, *partners], 2)
    cosines = np.min([all_cosines(*pair).diagonal(axis1=1, axis2=2) for pair in pairs], axis=0)
    chance = by_chance(model, dict(zip(rows, zip(*partners, strict=True), strict=True)), rng)
    return Replication(cosines.prod(axis=0), cosines.min(axis=0), chance, is_lone(model, samples))


def by_chance(
    model: CPModel, pairs: Mapping[int, Sequence[Array]], rng: np.random.Generator
) -> Array:
    """The product of cosines that is seldom exceeded when the loadings are shuffled.

    `pairs` has two factors for each compared mode. Where signs are free, they are random too.
    Known columns agree whatever the data, and so are not shuffled.
    """
    shuffled = np.ones((_SHUFFLES, model.rank))
    for mode, (a, b) in pairs.items():
        # The empty slices of a sparse tensor would make any two columns look unrelated.
        if 2 * (used := a.any(axis=1) | b.any(axis=1)).sum() < len(a):
            a, b = a[used], b[used]
        terms = model._spec.constraints[mode]
        choices = [1] if terms.nonnegative else [-1, 1]
        rows = rng.permuted(np.tile(np.arange(len(b)), (_SHUFFLES, 1)), axis=1)
        signs = rng.choice(choices, rows.shape)
        # Column by column, since a long mode's shuffles would otherwise be very large.
        for r in np.flatnonzero(~terms.are_given(model.factors[mode])):
            shuffled[:, r] *= np.abs((b[rows, r] * signs) @ a[:, r].conj())
    return np.asarray(np.quantile(shuffled, _QUANTILE, axis=0))
