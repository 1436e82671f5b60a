"""`study`: methods side by side on problems with known answers."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..cp._cpd import cpd
from ..cp._cpd_batch import cpd_batch
from ..cp._model import CPModel
from ..diagonalization._jevd_batch import jevd_batch
from ..diagonalization._methods import MethodLike, check_method
from ..diagonalization._pcd import compose
from ..diagonalization._result import JEVDResult
from ..diagonalization._run import Run
from ..numerics._checks import check_flag, check_integer, check_seed
from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ..support._workers import check_jobs
from ._draws import Entrant, Running, Study, run_study, warn_of_failures
from ._entrants import StartLike, algebraic_start, check_entries, given_start
from ._errors import squared_angle, squared_pole_error
from ._problems import CPProblem, HarmonicProblem, JEVDProblem


def study(
    problem: Callable[..., JEVDProblem | CPProblem],
    methods: Mapping[str, MethodLike] | None = None,
    draws: int = 100,
    *,
    starts: Mapping[str, StartLike] | None = None,
    refine: bool = False,
    random_state: Any = 0,
    progress: bool = False,
    n_jobs: int | None = None,
    **arguments: Any,
) -> Study:
    """Run named methods on the same random problems, while one argument of the problem is swept.

    Parameters
    ----------
    problem : callable
        `jevd_problem`, `cp_problem`, `harmonic_problem`, or your own function that takes
        `random_state` and returns what one of them does.
    methods : dict
        From a name to a `method` of `jevd`: one of its names, or a function from (K, n, n)
        matrices to a diagonalizer. On a CP problem each gives a start, as in `cp_init`.
        `jevd_batch` itself is a method too. It finds the least-squares optimum of many draws at
        once, whatever `refine` says, and each draw gets an equal share of the time.
    draws : int
        The problems at each value. Draw i has the same seed at every value.
    starts : dict, optional
        For CP problems: from a name to a function that maps the tensor and the rank to factors.
        `cpd_batch` itself may be one, and gives the finished fits of many draws at once.
    refine : bool
        Refine every answer to the nearest minimum of least squares, from that one start. By default
        none is refined, not even that of ATDS.
    random_state : int, numpy.random.Generator or None
    progress : bool
    n_jobs : int, optional
        How many draws to run at once, as for `analyse`. It changes no error, but draws that share
        the machine can each take longer.
    **arguments
        Those of `problem`. The one that is a list, a range or an array is swept. Give a value that
        has several parts, such as the `cosines` of the modes, as a tuple.

    Returns
    -------
    Study
        With ``.errors[name]``, ``.times[name]``, ``.failures[name]``, ``.bound``, ``.plot()`` and
        ``.to_csv(path)``.

    Warns
    -----
    UserWarning
        If a method raises an error, or returns NaN or a wrong shape. Those draws are counted, and
        left out of that method's errors.

    Notes
    -----
    The error is the mean squared angle between the columns and the true ones, so a few draws that
    go wrong can outweigh the rest. The table has the median too. For a harmonic problem it is
    that of the poles, abs(log z − log ẑ)², and each method diagonalizes the shift matrices.

    The bound is for unbiased estimates in white Gaussian noise, and is given up to n = 64 for JEVD.
    It is NaN, and is not drawn, where the noise of your own problem fails a test of that.

    Examples
    --------
    >>> from cpd_atds.experiments import jevd_problem
    >>> def first(matrices):
    ...     return np.linalg.eig(matrices[0]).eigenvectors
    >>> found = study(jevd_problem, {"ours": "atds", "mine": first}, draws=10, snr=[40, 60])
    >>> found.errors["ours"] < 2 * found.bound, found.errors["mine"] < 2 * found.bound
    (array([ True,  True]), array([False, False]))
    """
    if not callable(problem):
        raise TypeError(f"problem must be a function such as jevd_problem, but is {problem!r}")
    methods, starts = check_entries(methods, starts)
    if not (methods or starts):
        raise ValueError("methods is empty; name at least one, as in {'ours': 'atds'}")
    draws, seed = check_integer(draws, "draws"), check_seed(random_state)
    refine = check_flag(refine, "refine")
    running = Running(check_flag(progress, "progress"), check_jobs(n_jobs))
    argument, values = _swept(arguments)
    make = partial(problem, **{name: each for name, each in arguments.items() if name != argument})
    # A value that the problem refuses is found before any time is spent.
    for value in values:
        sample = make(random_state=seed, **({argument: value} if argument else {}))
        if not isinstance(sample, JEVDProblem | CPProblem):
            kind = type(sample).__name__
            raise TypeError(f"problem must return a JEVDProblem or a CPProblem, but gave a {kind}")
    if isinstance(sample, CPProblem):
        if jevd_batch in methods.values():
            raise ValueError("jevd_batch is for JEVD problems; give cpd_batch in starts")
        entrants = {
            name: Entrant(partial(_from_method, each, refine), _judge_model)
            for name, each in methods.items()
        }
        for name, each in starts.items():
            solve = decompose_all if each is cpd_batch else partial(_from_start, each, refine)
            entrants[name] = Entrant(solve, _judge_model, each is cpd_batch)
    elif starts:
        raise ValueError("starts are for CP problems; give a JEVD method in methods")
    else:
        entrants = {
            name: Entrant(diagonalize_all, _judge_diagonalizer, batched=True)
            if each is jevd_batch
            else Entrant(partial(diagonalize, method=each, refine=refine), _judge_diagonalizer)
            for name, each in methods.items()
        }
    found = run_study(make, entrants, range(seed, seed + draws), argument, values, running)
    return warn_of_failures(found)


def diagonalize(
    problem: JEVDProblem, _: int = 0, *, method: MethodLike, **options: Any
) -> JEVDResult:
    """As `jevd` does, without its warnings and its other starts."""
    stack = np.asarray(problem.matrices) + 0.0
    with single_thread():
        return Run(stack, check_method(method, stack.dtype), rescues=False, **options).solve()


class Diagonalized(NamedTuple):
    """The part of a `JEVDResult` by which a study judges it."""

    diagonalizer: Array
    eigenvalues: Array

    @property
    def approximation(self) -> Array:
        return compose(self.diagonalizer, self.eigenvalues)


def diagonalize_all(problems: list[JEVDProblem], _: int) -> list[Diagonalized]:
    out = jevd_batch([problem.matrices for problem in problems])
    return list(map(Diagonalized, out.diagonalizers, out.eigenvalues))


def decompose_all(problems: list[CPProblem], seed: int) -> list[CPModel]:
    rank, terms = problems[0].truth.rank, getattr(problems[0], "constraints", None)
    return cpd_batch([each.tensor for each in problems], rank, constraints=terms, random_state=seed)


def _swept(arguments: dict[str, Any]) -> tuple[str | None, list[Any]]:
    """A shape that is one list of numbers is a single value."""
    listed = {
        name: each.tolist() if isinstance(each, np.ndarray) else list(each)
        for name, each in arguments.items()
        if isinstance(each, list | range) or (isinstance(each, np.ndarray) and each.ndim)
        if not (name in ("shape", "sides") and len(each) and not np.iterable(each[0]))
    }
    if len(listed) > 1:
        raise ValueError(
            f"only one argument can be swept, but {' and '.join(listed)} are lists; give a value "
            "that has several parts as a tuple"
        )
    name, values = listed.popitem() if listed else (None, [None])
    if not values:
        raise ValueError(f"{name} is empty; list the values to try")
    return name, values


def _from_method(method: MethodLike, refine: bool, problem: CPProblem, seed: int) -> Any:
    terms = getattr(problem, "constraints", None)
    start = algebraic_start(problem.tensor, problem.truth.rank, method, None, seed, terms)
    if start.method == "random":
        raise ValueError("it found no regular pivot or basis")
    return cpd(problem.tensor, start.rank, init=start, constraints=terms) if refine else start


def _from_start(function: StartLike, refine: bool, problem: CPProblem, _: int) -> Any:
    start = given_start(function, problem.tensor, problem.truth.rank)
    terms = getattr(problem, "constraints", None)
    return cpd(problem.tensor, start.rank, init=start, constraints=terms) if refine else start


def _judge_model(problem: CPProblem, model: Any) -> tuple[float, None]:
    if math.isnan(getattr(model, "relative_error", 0)):
        raise ValueError(model.stages[0].choice)
    if isinstance(problem, HarmonicProblem):
        return squared_pole_error(problem, model.factors), None
    return squared_angle(problem.truth.factors, model.factors), None


def _judge_diagonalizer(problem: JEVDProblem, result: Any) -> tuple[float, None]:
    if np.isnan(result.diagonalizer).any():
        raise ValueError("jevd refuses this tuple")
    return squared_angle([problem.diagonalizer], [result.diagonalizer]), None
