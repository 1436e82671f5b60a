"""The one loop of every study: each method on the same draws, at each value of one argument."""

import itertools
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from ..numerics._typing import Array
from ..support._progress import track
from ..support._quiet import quiet
from ..support._table import Table, column
from ..support._workers import Workers, check_jobs
from ._errors import bound_of, whiteness_scores
from ._problems import CPProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The noise is not white if a score of all the draws together is further than this from zero. The
# scores of small problems are skewed, hence so many standard deviations.
_NOT_WHITE = 6
# A batch has at most so many draws, with at most so many entries in all.
_BATCH_DRAWS, _BATCH_ENTRIES = 250, 2**21


class Entrant(NamedTuple):
    """`solve` maps a problem and a seed to an answer, and is timed.

    `judge` maps the problem and that answer to its mean squared angle, and to any details. If it
    is `batched`, `solve` maps a list of problems to a list of answers.
    """

    solve: Callable[[Any, int], Any]
    judge: Callable[[Any, Any], tuple[float, Any]]
    batched: bool = False


class _Failure(str):
    """In words, how an attempt failed."""


# The error, the seconds and the details, unless it failed.
Attempt: TypeAlias = tuple[float, float, Any] | _Failure


class Running(NamedTuple):
    """How the draws are run, which changes no error."""

    progress: bool = False
    n_jobs: int | None = None


@dataclass(frozen=True, eq=False)
class StudyRow:
    """One method at one `value` of the swept argument.

    The errors are squared angles in radians², over the draws that did not fail, and `seconds` is
    their median time. All three are None if every draw failed. `note` has the first failure.
    """

    method: str = column("method")
    value: Any = column("value")  # noqa: RUF009
    error: float | None = column("mean\nerror", ".2e")
    median_error: float | None = column("median\nerror", ".2e")
    bound: float | None = column("Cramér-Rao\nbound", ".2e")
    seconds: float | None = column("time/s", ".2g")
    failures: int = column("failures", "d")
    note: str = column("note")
    _details: tuple[Any, ...] = field(default=(), repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Study(Table[StudyRow]):
    """What `study` returns: a table with `rows`, `to_csv` and `plot`.

    `errors`, `times` and `failures` map each method's name to an array with one entry for each of
    the `values` of the swept `argument`. An entry is NaN where every draw failed.
    """

    argument: str | None
    values: tuple[Any, ...]
    draws: int
    _white: bool = field(default=True, kw_only=True)

    @property
    def errors(self) -> dict[str, Array]:
        """The mean squared angle between the columns and the true ones, in radians²."""
        return self._by_method("error", float)

    @property
    def times(self) -> dict[str, Array]:
        """The median time of one draw, in seconds."""
        return self._by_method("seconds", float)

    @property
    def failures(self) -> dict[str, Array]:
        """The draws in which the method raised an error, or gave no usable answer."""
        return self._by_method("failures", int)

    @property
    def bound(self) -> Array:
        """The Cramér-Rao bound in white noise. NaN for other noise, or too large a problem."""
        return next(iter(self._by_method("bound", float).values()))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw each method's error against the swept argument, with the bound."""
        from ..plots._study import plot_study

        return plot_study(self, ax)

    def _by_method(self, name: str, dtype: type) -> dict[str, Array]:
        return {
            method: np.array([getattr(row, name) for row in self if row.method == method], dtype)
            for method in dict.fromkeys(row.method for row in self)
        }

    def _caption(self) -> str:
        text = f"Errors are squared angles in radians², over {self.draws} draws."
        text += f" The value is that of {self.argument}." if self.argument else ""
        if not self._white:
            return text + "\nThe bound is left out where the noise is not white and Gaussian."
        return text + "\nThe problem is too large for the bound." * bool(np.isnan(self.bound).any())


def run_study(
    make: Callable[..., Any],
    entrants: Mapping[str, Entrant],
    seeds: range,
    argument: str | None,
    values: Sequence[Any],
    running: Running,
    title: str = "study",
) -> Study:
    """`make` takes `random_state`, and the swept `argument` if there is one."""
    results: dict[tuple[str, int], list[Any]] = {
        key: [] for key in itertools.product(entrants, range(len(values)))
    }
    bounds, scores = np.zeros(len(values)), np.zeros((len(values), 2))
    makers = [partial(make, **({argument: value} if argument else {})) for value in values]
    sizes = [_draws_at_once(each, seeds[0], entrants) for each in makers]
    groups = [
        (place, seeds[first : first + size])
        for first in range(len(seeds))
        for place, size in enumerate(sizes)
        if first % size == 0
    ]
    # The methods get a seed of their own, so that no random start repeats the truth's draw.
    tasks = (partial(_draws, makers[place], entrants, own, len(seeds)) for place, own in groups)
    with Workers(min(check_jobs(running.n_jobs), len(groups))) as workers:
        done = track(workers.run(tasks), title, running.progress, len(groups))
        for (bound, score, attempts), (place, _) in zip(done, groups, strict=True):
            bounds[place] += bound / len(seeds)
            scores[place] += score / math.sqrt(len(seeds))
            for name, own in zip(entrants, attempts, strict=True):
                results[name, place] += own
    white = np.abs(scores).max(axis=1) <= _NOT_WHITE
    bounds[~white] = math.nan
    rows = (_row(name, values[at], bounds[at], found) for (name, at), found in results.items())
    return Study(tuple(rows), argument, tuple(values), len(seeds), _white=bool(white.all()))


def warn_of_failures(found: Study) -> Study:
    """The same study, with a warning for each method that failed in some draws."""
    for name, failures in found.failures.items():
        if failures.any():
            note = next(row.note for row in found if row.method == name and row.note)
            total = found.draws * len(found.values)
            message = f"{name} failed in {failures.sum()} of {total} draws, first with {note}"
            warnings.warn(message, UserWarning, stacklevel=3)
    return found


def _draws_at_once(make: Callable[..., Any], seed: int, entrants: Mapping[str, Entrant]) -> int:
    if not any(each.batched for each in entrants.values()):
        return 1
    problem = make(random_state=seed)
    entries = np.size(problem.tensor if isinstance(problem, CPProblem) else problem.matrices)
    return min(max(_BATCH_ENTRIES // entries, 1), _BATCH_DRAWS)


def _draws(
    make: Callable[..., Any], entrants: Mapping[str, Entrant], seeds: range, offset: int
) -> tuple[float, Array, list[list[Attempt]]]:
    """The sums of the problems' bounds and of their whiteness, and each entrant's attempts."""
    problems, attempts = [make(random_state=seed) for seed in seeds], []
    for entrant in entrants.values():
        if entrant.batched:
            attempts.append(_attempts(entrant, problems, seeds[0] + offset))
        else:
            pairs = zip(problems, seeds, strict=True)
            attempts.append([_attempts(entrant, [one], seed + offset)[0] for one, seed in pairs])
    scores = np.sum([whiteness_scores(each) for each in problems], axis=0)
    return sum(map(bound_of, problems)), scores, attempts


def _attempts(entrant: Entrant, problems: list[Any], seed: int) -> list[Attempt]:
    """From one call of the entrant, whose time the problems share equally."""
    # A method that ends at its iteration limit is judged by its error, like any other.
    with quiet():
        began = time.perf_counter()
        answers = _or_failure(entrant.solve, problems if entrant.batched else problems[0], seed)
        seconds = (time.perf_counter() - began) / len(problems)
        if isinstance(answers, _Failure):
            return [answers] * len(problems)
        pairs = zip(problems, answers if entrant.batched else [answers], strict=True)
        judged = [_or_failure(entrant.judge, *pair) for pair in pairs]
    return [each if isinstance(each, _Failure) else (each[0], seconds, each[1]) for each in judged]


def _or_failure(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as failure:  # A user's method can raise anything.
        return _Failure(f"{type(failure).__name__}: {failure}")


def _row(name: str, value: Any, bound: float, results: list[Any]) -> StudyRow:
    failed = [each for each in results if isinstance(each, str)]
    good = [each for each in results if not isinstance(each, str)]
    errors, seconds = [each[0] for each in good], [each[1] for each in good]
    return StudyRow(
        name,
        value,
        float(np.mean(errors)) if good else None,
        float(np.median(errors)) if good else None,
        None if math.isnan(bound) else float(bound),
        float(np.median(seconds)) if good else None,
        len(failed),
        str(failed[0]) if failed else "",
        tuple(each[2] for each in good if each[2] is not None),
    )
