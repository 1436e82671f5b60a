"""The race: one generation of starts after another, until the best fit can be trusted.

The first generation has the algebraic start and fresh ones. Most later ones have changed copies of
the best fit so far. The race ends when several fresh starts have reached that fit, or when it has
not been improved for long. That is evidence of the best fit, not proof.
"""

from ...numerics._typing import Array
from .._plan import Plan
from ..solve._iterate import Fit
from ..solve._representation import SAME_ERROR, Representation
from ..solve._solve import step_cost, sweep_cost
from ..start._start import Starter
from ._candidate import Candidate, error_to_beat, join, sort_key
from ._halving import (
    KEPT_IF_CHANGED,
    KEPT_IF_FRESH,
    KEPT_IF_QUICK,
    MAJORITY,
    run_generation,
    sweeps_in_a_round,
)
from ._refine import refine
from ._starts import fresh, from_fibres, from_residual, mutated, recombined, replaced

# Starts in a generation. They all miss a minimum that a fifth of starts reach once in 35 times.
_STARTS = 16
# Starts in a quick search, which found the fit of a full one on 25 of 27 halves of measured
# tensors. Counts that are nearly all zero get as many, since over half of their starts reach the
# best fit.
_FEW_STARTS = 8
# A generation has fewer starts, but at least the first number, if one sweep of them all would take
# more multiplications than the second (about 25 ms), or their factors more entries than the third
# (16 MB).
_LEAST_STARTS, _SWEEP_WORK, _BATCH_ENTRIES = 4, 3e8, 2**21
# No generation begins after this many multiplications in all (about 6 s), or this many generations.
_MOST_WORK, _MOST_GENERATIONS = 8e10, 48
# While no sound fit is known, the race ends after the work of this many sweeps of ALS in NumPy,
# whose calls cost as much as the second number of multiplications.
_SWEEPS_IF_UNSOUND, _OVERHEAD_OF_ALS = 500, 1.5e6
# The race ends once this many fresh starts have reached the best fit and one further generation has
# not improved it. Without them, it ends after 14 generations in a row without improvement, or 7
# whose rounds are twice as long.
ENOUGH_AGREEING, _PATIENCE = 3, 14 * sweeps_in_a_round(1)
# If the best fit is unsound, the race ends after this many generations without improvement.
_PATIENCE_IF_UNSOUND = 4
# The first number of generations have fresh starts, unless enough agree sooner. After that, one has
# fresh starts whenever the second number in a row have not improved the best fit.
_FRESH_GENERATIONS, _STALE = 3, 3
# A fit that leaves this share of a sparse tensor has only picked a few of its fibres. There are
# countless such minima, all nearly as good, so no changed copies are tried.
_NEARLY_ALL = 0.99
# The best fit is recombined with one of this many runners-up among the latest fresh starts.
_RUNNERS_UP = 4


class Race:
    """`entered` counts the starts, with those of earlier races, and `count` the generations.

    The race is `cut_short` if it gave up without a fit that is known to be sound. `runners_up` are
    the best distinct fits of its fresh starts, converged or not.
    """

    def __init__(
        self, data: Representation, starter: Starter | None, plan: Plan, entered: int
    ) -> None:
        self._data, self._starter, self._plan = data, starter, plan
        self.entered, self.count, self.cut_short = entered, 0, False
        self._known: list[Candidate] = []
        self.runners_up: list[Candidate] = []
        # A fit, and the components from its residual that have not been tried yet.
        self._from_residual: tuple[Candidate | None, list[list[Array]]] = None, []

    def run(self, first: Candidate) -> list[Candidate]:
        """The distinct fits that the race found, the best first."""
        data, wanted = self._data, self._plan.n_starts
        trusted = first.trusted
        first.fit = Fit(data.enter(first.fit.factors))
        entries = sum(factor.size for factor in first.fit.factors)
        room = min(_SWEEP_WORK / sweep_cost(data, first.fit, _STARTS), _BATCH_ENTRIES / entries)
        small = self._plan.quick or data.view(first.fit.factors).thin
        width = int(max(_LEAST_STARTS, min(room, _FEW_STARTS if small else _STARTS)))
        work, unimproved, changed = self._generation([first], width, changes=False), 0, False
        while self.entered != wanted:
            best = self._known[0]
            n_independent = best.n_independent
            if wanted is None:
                if self._settled(n_independent, unimproved if changed else 0) or work > _MOST_WORK:
                    break
                if not trusted and self._hopeless(work):
                    self.cut_short = True
                    break
            before = sort_key(best)
            stale = changed and unimproved > 0 and unimproved % _STALE == 0
            ready = self.count >= _FRESH_GENERATIONS or n_independent >= ENOUGH_AGREEING
            changes = self._can_change() and ready and not stale
            # Many small generations improve a fit sooner than a few large ones.
            work += self._generation([], width // 2 if changes or stale else width, changes)
            unsound, error = sort_key(self._known[0])
            unimproved = 0 if (unsound, error * (1 + SAME_ERROR)) < before else unimproved + 1
            changed = changes or not self._can_change()
        return self._known

    def _hopeless(self, work: float) -> bool:
        """Whether to give up, because much work is spent and every fit may be degenerate.

        Non-negative components cannot cancel, so their search goes on. A core whose gaps were
        filled from a model favours that model, so a sound fit there does not show that the tensor
        has one.
        """
        data, problem = self._data, self._data.problem
        if all(each.nonnegative for each in problem.constraints) or not (
            data.biased or self._degenerate()
        ):
            return False
        products = len(problem.constraints) * problem.source.size * problem.rank
        return work > _SWEEPS_IF_UNSOUND * (products + _OVERHEAD_OF_ALS)

    def _degenerate(self) -> bool:
        strained = any(each.soundness.strained for each in self._known)
        return strained and not any(each.trusted for each in self._known)

    def _can_change(self) -> bool:
        return self._known[0].soundness.sound and self._data.problem.rank > 1

    def _settled(self, n_independent: int, unimproved: int) -> bool:
        least = min(each.fit.squared_error for each in self._known)
        spent = self._plan.quick or self.count >= _MOST_GENERATIONS
        if spent or self._data.problem.is_exact(least, rough=True):
            return True
        if n_independent >= MAJORITY * self.entered:
            return True
        if not self._known[0].soundness.sound:
            return unimproved >= _PATIENCE_IF_UNSOUND
        source = self._data.problem.source
        if source.listed and not self._data.is_tensor and least > _NEARLY_ALL * source.squared_norm:
            return self.count >= _FRESH_GENERATIONS
        patience = _PATIENCE // sweeps_in_a_round(self._data.problem.rank)
        return unimproved >= (1 if n_independent >= ENOUGH_AGREEING else patience)

    def _generation(self, candidates: list[Candidate], width: int, changes: bool) -> float:
        """Add starts up to `width` and run them. Return the multiplications that this took."""
        data, plan = self._data, self._plan
        spare, make = list[list[Array]](), self._changed if changes else self._fresh
        if changes:
            best, (owner, spare) = self._known[0], self._from_residual
            if owner is not best or not spare:
                spare = from_residual(data, best.fit.factors, plan.rng)
                self._from_residual = best, spare
        elif self._starter:
            spare = from_fibres(data, self._starter.compression, plan.rng, width // 2)
        while len(candidates) < width and self.entered != plan.n_starts:
            self.entered += 1
            candidates.append(make(len(candidates), spare))
        kept = KEPT_IF_CHANGED if changes else KEPT_IF_QUICK if plan.quick else KEPT_IF_FRESH
        survivors, sweeps = run_generation(data, candidates, self._known, kept, plan.max_iter)
        work = sweeps * sweep_cost(data, candidates[0].fit, width // 2)
        self.count += 1
        # How many sound and unsound fits are refined further. One that turns out unsound does not
        # use up a place for a sound one.
        places = {True: 1, False: 1} if plan.quick else {True: 2 if changes else 3, False: 2}
        for candidate in survivors:
            if places[candidate.soundness.sound] > 0:
                work += self._finish(candidate)
                places[candidate.soundness.sound] -= 1
        if not changes:
            everyone = candidates + self._known
            merged = {id(each) for one in everyone for each in one.agreeing if each is not one}
            distinct = [each for each in candidates if id(each) not in merged]
            earlier = self.runners_up if self.count <= _FRESH_GENERATIONS else []
            self.runners_up = sorted(earlier + distinct, key=sort_key)[:_RUNNERS_UP]
        return work

    def _finish(self, candidate: Candidate) -> float:
        """Refine it and add it to the known fits. Return the products that this took."""
        data, goal = self._data, self._plan.brief
        refine(candidate, data, goal._replace(to_beat=error_to_beat(candidate, self._known, data)))
        fit = candidate.fit
        join(candidate, self._known, data)
        return fit.sweeps * sweep_cost(data, fit) + (fit.steps and fit.steps * step_cost(data, fit))

    def _fresh(self, place: int, fibres: list[list[Array]]) -> Candidate:
        """Random columns and `fibres` of the data in turn."""
        if fibres and place % 2:
            return self._candidate(fibres.pop(), None)
        return self._candidate(fresh(self._data, self._plan.rng, self._data.problem.rank), None)

    def _changed(self, place: int, spare: list[list[Array]]) -> Candidate:
        """The best fit with a `spare` component put in, recombined with a runner-up, or mutated."""
        best, rng = self._known[0], self._plan.rng
        runners_up = [each for each in self.runners_up if each is not best]
        if spare and place % 4 == 1:
            factors = replaced(best.fit.factors, spare.pop(0), rng)
        elif runners_up and place % 2 == 0:
            other = runners_up[rng.integers(len(runners_up))]
            factors = recombined(best.fit.factors, other.fit.factors, rng)
        else:
            factors = mutated(best.fit.factors, rng)
        return self._candidate(factors, best)

    def _candidate(self, factors: list[Array], parent: Candidate | None) -> Candidate:
        problem = self._data.problem
        if problem.tied or problem.fixed or problem.known:
            factors = problem.conform(factors)
        return Candidate(Fit(factors), "random", self.entered, parent)
