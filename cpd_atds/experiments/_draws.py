"""The one loop of every study: each method on the same draws, at each value of one argument."""

import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..numerics._typing import Array
from ..support._progress import track
from ..support._quiet import quiet
from ..support._table import Table, column
from ._errors import bound_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Entrant(NamedTuple):
    """`solve` maps a problem and a seed to an answer, and is timed.

    `judge` maps the problem and that answer to its mean squared angle, and to any details.
    """

    solve: Callable[[Any, int], Any]
    judge: Callable[[Any, Any], tuple[float, Any]]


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
        """The Cramér-Rao bound on the errors. NaN for a problem that is too large for it."""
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
        return text + "\nThe problem is too large for the bound." * bool(np.isnan(self.bound).any())


def run_study(
    make: Callable[..., Any],
    entrants: Mapping[str, Entrant],
    seeds: range,
    argument: str | None,
    values: Sequence[Any],
    progress: bool,
    title: str = "study",
) -> Study:
    """`make` takes `random_state`, and the swept `argument` if there is one."""
    results: dict[tuple[str, int], list[Any]] = {
        key: [] for key in itertools.product(entrants, range(len(values)))
    }
    bounds = np.zeros(len(values))
    for seed, (place, value) in track(
        list(itertools.product(seeds, enumerate(values))), title, progress
    ):
        problem = make(random_state=seed, **({argument: value} if argument else {}))
        bounds[place] += bound_of(problem) / len(seeds)
        for name, entrant in entrants.items():
            # The methods get a seed of their own, so that no random start repeats the truth's draw.
            results[name, place].append(_attempt(entrant, problem, seed + len(seeds)))
    rows = (_row(name, values[at], bounds[at], found) for (name, at), found in results.items())
    return Study(tuple(rows), argument, tuple(values), len(seeds))


def _attempt(entrant: Entrant, problem: Any, seed: int) -> tuple[float, float, Any] | str:
    """The error, the seconds and the details, or in words how it failed."""
    try:
        # A method that ends at its iteration limit is judged by its error, like any other.
        with quiet():
            began = time.perf_counter()
            answer = entrant.solve(problem, seed)
            seconds = time.perf_counter() - began
            error, details = entrant.judge(problem, answer)
    except Exception as failure:  # A user's method can raise anything.
        return f"{type(failure).__name__}: {failure}"
    return error, seconds, details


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
        failed[0] if failed else "",
        tuple(each[2] for each in good if each[2] is not None),
    )
