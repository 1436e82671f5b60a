"""Every start, handed to tensorly's own ALS, beside the full `cpd`."""

import itertools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from tensorly import backend_context
from tensorly.decomposition import parafac
from tensorly.decomposition._cp import initialize_cp

from ..cp._cpd import cpd
from ..cp._given import check_model
from ..cp.solve._objective import residual
from ..diagonalization._methods import METHODS, MethodLike
from ..interpret._match import factor_match_score
from ..numerics._checks import check_flag, check_integer, check_rank, check_seed
from ..numerics._linalg import squared_norm
from ..numerics._typing import Array
from ..sources._base import Block
from ..sources._dataset import open_dataset
from ..support._progress import track
from ..support._quiet import quiet
from ..support._table import Table, column
from ._entrants import StartLike, algebraic_start, check_entries, given_start

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_ENTRIES = 2**27
# The starts that are always compared: ours, and then tensorly's.
STARTS = (*METHODS, "svd", "random")


@dataclass(frozen=True, eq=False)
class ComparisonRow:
    """One way to the answer. `seconds` and `n_iter` come after the start; `note` says what failed.

    `trace` holds (seconds since the beginning, relative error) pairs. `start` and `model` are the
    models before and after, where the method gave them.
    """

    method: str = column("start")
    start_error: float | None = column("start\nerror", ".4g", default=None)
    start_seconds: float | None = column("start\ntime/s", ".4f", default=None)
    n_iter: int | None = column("then\nsteps", "d", default=None)
    seconds: float | None = column("then\ntime/s", ".4f", default=None)
    error: float | None = column("final\nerror", ".7g", default=None)
    converged: bool | None = column("conv.", default=None)
    start_match: float | None = column("start\nmatch", ".4f", default=None)
    match: float | None = column("final\nmatch", ".4f", default=None)
    note: str = column("note", default="")
    trace: tuple[tuple[float, float], ...] = field(default=(), repr=False)
    start: Any = field(default=None, repr=False)
    model: Any = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Table[ComparisonRow]):
    """What `compare` returns: a table with `rows`, `to_csv` and `plot`."""

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the error of each method against time."""
        from ..plots import plot_comparison

        return plot_comparison(self, ax=ax)

    def _caption(self) -> str:
        return (
            "Steps are sweeps of tensorly's parafac with line search, from each start;\n"
            "in the cpd row, our sweeps and Gauss-Newton steps. Each time is of a single run.\n"
            "tensorly's own starts are not scaled to the data, so their errors can pass 1."
        )


def compare(
    tensor: Any,
    rank: int,
    *,
    methods: Mapping[str, MethodLike] | None = None,
    starts: Mapping[str, StartLike] | None = None,
    truth: Any = None,
    mask: Any = None,
    max_sweeps: int = 2000,
    random_state: Any = 0,
    progress: bool = False,
) -> Comparison:
    """Run tensorly's ALS from each JEVD start and from its own two, and `cpd` beside them.

    ALS runs with line search and its default tolerance, a change of 1e-8 in the relative error.

    Parameters
    ----------
    tensor : array_like
        As for `cpd`, with at most 2²⁷ entries, since tensorly holds it in memory.
    rank, mask, random_state, progress
        As for `cpd`.
    methods : dict, optional
        Further rows: from a name to a function that maps (K, n, n) matrices to a diagonalizer.
    starts : dict, optional
        Further rows: from a name to a function that maps the tensor and the rank to factors. The
        tensor has NaN in its gaps.
    truth : CP model, (weights, factors) pair, or list of factors, optional
        Adds each start's and each result's `factor_match_score`.
    max_sweeps : int
        The limit on ALS sweeps.

    Returns
    -------
    Comparison
        One row for each method. A method that fails has the reason in its ``note``.

    Notes
    -----
    Each time is of a single run, and `cpd` and ALS stop by different rules. Read the times together
    with the final errors, or draw error against time with `Comparison.plot`. So that the
    JEVD methods are on equal terms, the ATDS start gets none of `cp_init`'s whitened sweeps.

    Examples
    --------
    >>> from cpd_atds.experiments import cp_problem
    >>> table = compare(cp_problem((8, 8, 8), 2, snr=30).tensor, 2)
    >>> [row.method for row in table]
    ['atds', 'shrt', 'jdtm', 'eig', 'jdte', 'rjea', 'svd', 'random', 'cpd']
    """
    rank, max_sweeps = check_rank(rank), check_integer(max_sweeps, "max_sweeps")
    methods, starts = check_entries(methods, starts, (*STARTS, "cpd"))
    data = open_dataset(tensor, mask)
    shape = data.shape
    if math.prod(shape) > _MAX_ENTRIES:
        raise ValueError(
            f"tensor has {math.prod(shape):,} entries, above the limit of {_MAX_ENTRIES:,} for "
            "compare; compare on a part of it, or use cpd alone"
        )
    if truth is not None and tuple(map(len, check_model(truth, "truth")[1])) != shape:
        raise ValueError(f"truth must be a model of the tensor's shape, {shape}")
    seed, source = check_seed(random_state), data.source
    contest = Contest(source.gather(), rank, truth, max_sweeps, seed, source.decoding.scale)

    runs: dict[str, Callable[[], ComparisonRow]] = {
        **{name: partial(contest.als, name) for name in STARTS},
        **{name: partial(contest.als, name, method=each) for name, each in methods.items()},
        **{name: partial(contest.als, name, function=each) for name, each in starts.items()},
        "cpd": contest.ours,
    }
    rows = []
    with quiet(), backend_context("numpy", local_threadsafe=True):
        _warm_up()
        for name in track(runs, "methods", check_flag(progress, "progress"), len(runs)):
            try:
                rows.append(runs[name]())
            except Exception as error:  # tensorly's failures have no common type
                rows.append(
                    ComparisonRow(name, note=f"failed: {str(error) or type(error).__name__}")
                )
    for model in (model for row in rows for model in (row.start, row.model) if model is not None):
        model.weights = model.weights * source.decoding.scale
    return Comparison(tuple(rows))


@dataclass(frozen=True)
class Contest:
    """The data has been divided by `scale`."""

    data: Block
    rank: int
    truth: Any
    max_sweeps: int
    seed: int
    scale: float = 1.0

    def als(
        self, name: str, method: MethodLike | None = None, function: StartLike | None = None
    ) -> ComparisonRow:
        """From the user's JEVD `method` or `function`, or else from the start of this name."""
        values, observed = self.data.values, self.data.observed
        mask = None if observed is None else observed.astype(float)
        method = name if name in METHODS else method
        note, began = "", time.perf_counter()
        if method is not None:
            start = algebraic_start(values, self.rank, method, observed, self.seed)
            note = f"start was {start.method}" if start.method.endswith("random") else ""
        elif function is not None:
            given = values if observed is None else np.where(observed, values, np.nan)
            start = given_start(function, given * self.scale, self.rank)
            start.weights = start.weights / self.scale
        else:
            start = initialize_cp(values, self.rank, init=name, random_state=self.seed, mask=mask)
        if observed is not None and not (method is None and function is None):
            # parafac's first sweep fits whatever stands in the gaps.
            values = np.where(observed, values, start.to_tensor())
        start_seconds = time.perf_counter() - began
        start_error, start_match = self._error(start), self._match(start)

        trace: list[tuple[float, float]] = []
        began = time.perf_counter() - start_seconds
        fit = parafac(
            values,
            self.rank,
            init=start,
            n_iter_max=self.max_sweeps,
            linesearch=True,
            mask=mask,
            callback=lambda _, error: trace.append((time.perf_counter() - began, abs(error))),
        )
        seconds = time.perf_counter() - began - start_seconds
        sweeps, error = len(trace) - 1, self._error(fit)
        # With gaps, tensorly divides by the norm of the filled tensor: put its curve on our scale.
        ratio = error / trace[-1][1] if mask is not None and trace[-1][1] else 1.0
        points = [(start_seconds, start_error), *((t, float(e * ratio)) for t, e in trace[1:])]
        converged = sweeps < self.max_sweeps
        return ComparisonRow(
            *(name, start_error, start_seconds, sweeps, seconds, error, converged),
            *(start_match, self._match(fit), note, tuple(points), start, fit),
        )

    def ours(self) -> ComparisonRow:
        began = time.perf_counter()
        model = cpd(self.data.values, self.rank, mask=self.data.observed, random_state=self.seed)
        total = time.perf_counter() - began
        clock = itertools.accumulate(stage.seconds for stage in model.stages)
        points = [
            (seconds, stage.error)
            for seconds, stage in zip(clock, model.stages, strict=True)
            if stage.error is not None and stage.name != "compress"
        ]
        notes = ["degenerate"] * bool(model.degenerate)
        notes += [f"start was {model.method}"] * (model.method != "atds")
        start_seconds, start_error = points[0]
        return ComparisonRow(
            *("cpd", start_error, start_seconds, model.n_iter, total - start_seconds),
            *(model.relative_error, model.converged, None, self._match(model), "; ".join(notes)),
            trace=(*points[:-1], (total, model.relative_error)),
            model=model,
        )

    def _error(self, model: Any) -> float:
        weights, factors = model
        misfit: Array = residual(self.data, [factors[0] * weights, *factors[1:]])
        error = math.sqrt(squared_norm(misfit) / (squared_norm(self.data.values) or 1.0))
        if not math.isfinite(error):
            raise ArithmeticError("the factors contain NaN or infinity")
        return error

    def _match(self, model: Any) -> float | None:
        return None if self.truth is None else factor_match_score(model, self.truth)


def _warm_up() -> None:
    """Pay for first calls into the libraries before any clock starts."""
    small = np.random.default_rng(0).standard_normal((3, 3, 3))
    parafac(small, 2, n_iter_max=2)
    cpd(small, 2, max_iter=1)
