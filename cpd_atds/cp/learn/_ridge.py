"""Choose the ridge that best predicts entries that the fit has not seen.

Each value on a falling ladder is fitted to most of the entries and judged on the rest. If the fit
to all of them is then unsound, the ridge is raised until it is not.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ...numerics._multilinear import compose_tensor
from ...numerics._typing import Array
from ...sources._base import Block, Source, Sums
from ...sources._folds import without_each_fold
from ...sources._open import slice_sums
from .._stages import StageLog
from ..search._candidate import Candidate
from ..search._opening import Opening
from ..search._options import Options
from ..search._refine import refine
from ..search._search import Outcome
from ..search._starts import completed
from ..solve._fit import Fit
from ..solve._problem import Problem
from ..solve._representation import on_tensor

_FOLDS = 7
# Further folds are held out until so many entries have judged each value.
_JUDGES = 2000
# The ladder falls by this ratio, over at most this many rungs, from a ridge that halves a component
# which holds all of the data.
_STEP, _RUNGS = math.sqrt(10), 16
# A lower ridge must gain this share of the held-out loss. The ladder ends when two in a row fail.
_GAIN, _PATIENCE = 2e-3, 2


def search_with_ridge(
    problem: Problem,
    open_on: Callable[[Problem], Opening],
    finish: Callable[[Opening, Options, StageLog], Outcome],
    options: Options,
    log: StageLog,
) -> Outcome:
    ridge = _choose(problem, open_on, options, log)
    outcome = finish(open_on(replace(problem, ridge=ridge)), options, log)
    if outcome.problem.source is not problem.source:
        # The noise was learned, and under its weights another ridge may be best.
        ridge = _choose(outcome.problem, open_on, options, log)
        outcome = finish(open_on(replace(problem, ridge=ridge)), options, log)
    for higher in reversed([each for each in _ladder(problem.source) if each > ridge]):
        if outcome.winner.verdict.clear or problem.is_exact(outcome.winner.fit.squared_error):
            break
        log.add("ridge", f"raised to {higher:g}, as the fit was wholly or nearly degenerate")
        outcome = finish(open_on(replace(problem, ridge=higher)), options, log)
    return outcome


def unshrunk(source: Source, factors: list[Array]) -> list[Array]:
    """With each slice scaled back up to the data.

    If the ridge's shrinking counted as noise, the slice would lose weight and shrink further.
    """
    factors = list(factors)
    for mode in range(len(factors)):
        overlaps, energies = source.accumulate(partial(_gains, mode=mode), factors).per_mode[mode].T
        gains = np.divide(overlaps, energies, out=np.ones_like(overlaps), where=energies > 0)
        factors[mode] = factors[mode] * np.maximum(gains, 1)[:, None]
    return factors


def _gains(block: Block, factors: list[Array], mode: int) -> Sums:
    model = compose_tensor(factors)
    dual = model.conj() if block.precision is None else model.conj() * block.precision
    sums = [slice_sums((each * dual).real)[mode] for each in (block.values, model)]
    return Sums(0, {mode: np.column_stack(sums)})


def _ladder(source: Source) -> list[float]:
    """A component of weight w, seen on a share s of the entries, has Gram matrix s w^(2 − 2/N)."""
    top = math.floor(
        math.log(source.n_observed / source.size ** (1 / len(source.shape)) / 2, _STEP)
    )
    return [float(f"{_STEP ** (top - rung):.1g}") for rung in range(_RUNGS)]


def _choose(
    problem: Problem, open_on: Callable[[Problem], Opening], options: Options, log: StageLog
) -> float:
    ladder = _ladder(problem.source)
    parts = without_each_fold(problem.source, _FOLDS, problem.tied, options.rng, _JUDGES)
    folds = [_Fold(problem, part, ladder[4], open_on, options) for part in parts]
    if not folds:
        log.add("ridge", "0, as too few entries are observed to hold some out")
        return 0.0
    best, least, failures, tried = 0.0, math.inf, 0, []
    for ridge in ladder:
        loss = sum(fold.held_out_loss(ridge) for fold in folds)
        tried.append(ridge)
        # A ridge that wipes out most of the model can tie with the next, long before the best.
        failures = 0 if loss < (1 - _GAIN) * least else failures + (len(tried) > 3)
        if loss < (1 - _GAIN) * least:
            best, least = ridge, loss
        if failures == _PATIENCE:
            break
    best *= best != ladder[-1]
    held = sum(problem.source.n_observed - fold.tensor.problem.source.n_observed for fold in folds)
    log.add(
        "ridge",
        f"{best:g}, the best from {tried[-1]:g} to {tried[0]:g} on {held:,} held-out entries",
    )
    return best


class _Fold:
    def __init__(
        self,
        problem: Problem,
        part: Source,
        ridge: float,
        open_on: Callable[[Problem], Opening],
        options: Options,
    ) -> None:
        opening = open_on(replace(problem, source=part, ridge=ridge))
        self.tensor, self._whole, self._options = opening.tensor, problem.source, options
        self._start = completed(self.tensor, opening.candidate.fit.factors, options.rng)

    def held_out_loss(self, ridge: float) -> float:
        problem = replace(self.tensor.problem, ridge=ridge)
        candidate = Candidate(Fit(self._start), "", 1)
        goal = self._options.brief._replace(rough=True)
        refine(candidate, on_tensor(problem, self.tensor.judge), goal)
        whole, part = (
            problem.misfit.on(source, candidate.fit.factors)
            for source in (self._whole, problem.source)
        )
        return float(whole - part)
