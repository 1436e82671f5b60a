"""How well each component of a model comes back when two halves of the data are fitted afresh."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..cp._fit import fit
from ..cp._model import CPModel
from ..cp._request import Request
from ..cp._spec import FitSpec
from ..cp.solve._constraints import FIXED
from ..interpret._match import all_cosines, best_pairing
from ..numerics._linalg import unit_columns
from ..numerics._typing import Array
from ._halves import cut_in_half
from ._refit import afresh, steadied
from ._split_half import SAME_COSINE
from ._splits import Splitter

# Splits are added, from the fewest to the most, while they disagree about some component.
_FEWEST, _MOST = 2, 5
# Cosines are read to two or three digits, which need no finer fit than this.
_TOL = 1e-4
# A half is searched for this many heats. One that misses its best fit can only agree less.
QUICK_HEATS = 4
# The level of chance is this quantile of what so many shuffles of the loadings give.
_QUANTILE, _SHUFFLES = 0.95, 100
# A component replicates well above chance if it is this share of the way from there to 1.
_MARGIN = 0.3


class Replication(NamedTuple):
    """For each component, as medians over the splits.

    `product` is that of its cosines between the halves in the compared modes, and `lowest` is the
    lowest of those cosines. `chance` is the product for loadings that are shuffled. `lone` says
    that one sample holds nearly all of the component.
    """

    product: Array
    lowest: Array
    chance: Array
    lone: Array
    n_splits: int = 1

    @property
    def limit(self) -> Array:
        return self.chance + _MARGIN * (1 - self.chance)

    @property
    def precise(self) -> Array:
        return self.lowest >= SAME_COSINE

    @property
    def real(self) -> Array:
        """Being precise is enough, as loadings that are nearly constant agree when shuffled too.

        A half that lacks the one sample of a lone component can only resemble it by accident.
        """
        return np.asarray(self.precise | ((self.product > self.limit) & ~self.lone))


def is_lone(model: CPModel, samples: int) -> Array:
    """For each component, whether one sample has nine tenths of its squared scores."""
    return np.asarray((np.abs(model.factors[samples]) ** 2).max(axis=0) > 0.9)


def replicate(request: Request, model: CPModel, splitter: Splitter) -> Replication | None:
    """None if no mode is left to compare, or if the gaps leave no halves that can be fitted."""
    spec, plan = request.spec, request.plan
    # A fixed mode would agree whatever the data, and tied modes would count twice.
    known = (splitter.mode, *spec.tied[1:])
    modes = [n for n, each in enumerate(spec.constraints) if n not in known and each is not FIXED]
    request = afresh(request).planned(
        tol=max(plan.tol, _TOL), max_heats=QUICK_HEATS, seeks_buried=False
    )
    rng, splits = np.random.default_rng(plan.seed), list[Replication]()
    for _ in range(_MOST if modes else 0):
        try:
            halves = cut_in_half(request, splitter.mode, splitter.first_half(rng))
            fits = [_sound_if_possible(half.request) for half in halves]
        except ValueError:
            # The whole tensor was fitted, so only the pattern of the gaps can be at fault.
            continue
        rows = {n: halves[0].positions[n] for n in modes}
        splits.append(_compare(model, fits, rows, splitter.mode, rng))
        lead = np.abs(np.sum([2 * each.real - 1 for each in splits], axis=0))
        if (lead >= _FEWEST).all():
            break
    if not splits:
        return None
    product, lowest, chance = np.median([each[:3] for each in splits], axis=0)
    return Replication(product, lowest, chance, splits[0].lone, len(splits))


def _sound_if_possible(request: Request) -> CPModel:
    """A half is more often degenerate than the whole, which says nothing against a component."""
    model = fit(*request)
    return steadied(request, model) or model


def _compare(
    model: CPModel,
    halves: Sequence[CPModel],
    rows: dict[int, Array],
    samples: int,
    rng: np.random.Generator,
) -> Replication:
    """Pair the halves through the model. `rows` has the slices that they kept of each mode.

    A component agrees no better than either half does with the model, and not at all if its partner
    is empty or degenerate.
    """
    whole, partners = [unit_columns(model.factors[n][kept])[0] for n, kept in rows.items()], []
    for half in halves:
        usable = (half.weights > 0) & ~np.isin(np.arange(half.rank), half.degenerate)
        columns = [half.factors[n] * usable for n in rows]
        order = best_pairing(all_cosines(whole, columns).prod(axis=0))[1]
        partners.append([each[:, order] for each in columns])
    pairs = itertools.combinations([whole, *partners], 2)
    cosines = np.min([all_cosines(*pair).diagonal(axis1=1, axis2=2) for pair in pairs], axis=0)
    chance = by_chance(model._spec, dict(zip(rows, zip(*partners, strict=True), strict=True)), rng)
    return Replication(cosines.prod(axis=0), cosines.min(axis=0), chance, is_lone(model, samples))


def by_chance(
    spec: FitSpec, pairs: Mapping[int, Sequence[Array]], rng: np.random.Generator
) -> Array:
    """The product of cosines that is seldom exceeded when the loadings are shuffled.

    `pairs` has two factors for each compared mode. Where signs are free, they are random too.
    """
    shuffled = np.ones((_SHUFFLES, spec.rank))
    for mode, (a, b) in pairs.items():
        choices = [1] if spec.constraints[mode].nonnegative else [-1, 1]
        for product in shuffled:
            product *= np.abs(np.vecdot(a.T, rng.permutation(b).T * rng.choice(choices, len(b))))
    return np.asarray(np.quantile(shuffled, _QUANTILE, axis=0))
