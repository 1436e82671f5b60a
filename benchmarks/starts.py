"""The start alone: how near `cp_init` comes to the least-squares fit, and at what cost."""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorly as tl
from measured_data import tensor_named
from peers import Data, tensorly_als, timed
from report import describe, duration, section
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.experiments import cp_problem
from cpd_atds.experiments._entrants import algebraic_start
from cpd_atds.interpret._match import matched_cosines

# No setting of the start was chosen on these seeds.
_FIRST_SEED = 9000
# Shape, rank, cosines, SNR, draws, and whether it is complex. The settings were chosen on other
# draws of the first six.
CASES = [
    ((15, 15, 15), 5, 0.9, 20, 15, False),
    ((30, 30, 30), 10, 0.9, 22, 15, False),
    ((20, 20, 20), 5, (0.99, 0.99, 0), 30, 15, False),
    ((11, 11, 11), 8, None, 15, 15, False),
    ((12, 12, 4), 10, None, 30, 15, False),
    ((20, 20, 20), 5, None, -5, 15, False),
    ((17, 40, 23), 7, (0.8, 0.95, 0.5), 25, 9, False),
    ((55, 70, 48), 6, 0.9, 15, 9, False),
    ((9, 25, 3), 7, None, 25, 9, False),
    ((14, 9, 18), 6, 0.85, 20, 9, True),
    ((9, 7, 10, 8), 5, 0.6, 15, 9, False),
    ((5, 6, 4, 6, 5), 4, None, 5, 9, True),
]
LIMITS = [
    ((15, 15, 15), 5, 0.9, 15, 9, False),
    ((15, 15, 15), 5, 0.9, 10, 9, False),
    ((20, 20, 20), 5, None, -10, 9, False),
    ((16, 14, 2), 8, None, 30, 9, False),
    ((10, 9, 8, 9), 6, 0.9, 25, 9, False),
    ((5, 6, 40), 12, None, 40, 9, False),
    ((28, 32, 26), 22, None, 12, 3, False),
    ((42, 38, 40), 32, 0.6, 30, 3, False),
    ((90, 90, 90), 64, 0.9, 30, 3, False),
    ((80, 80, 5), 60, None, 30, 3, False),
    ((10, 10, 10), 14, None, 30, 9, False),
    ((20, 20, 20), 28, None, 30, 3, False),
]
HIGH_RANK = [
    ((60, 60, 60), 52, None, 20, 3, False),
    ((60, 60, 60), 52, None, 20, 3, True),
    ((90, 90, 90), 64, 0.7, 20, 3, False),
    ((90, 90, 90), 64, 0.7, 30, 3, False),
    ((80, 80, 12), 60, None, 20, 3, False),
    ((80, 80, 12), 60, (0.7, 0.7, None), 30, 3, False),
    ((155, 155, 155), 100, 0.7, 30, 1, False),
    ((240, 240, 240), 200, None, 20, 1, False),
]
REDUCED = [
    ((4, 4, 9), 9),
    ((5, 7, 40), 17),
    ((6, 6, 30), 20),
    ((8, 8, 100), 36),
    ((100, 8, 8), 40),
    ((10, 10, 80), 64),
]
MEASURED = [
    ("claus", 3),
    ("dorrit_included", 4),
    ("sugar", 3),
    ("kinetic", 4),
    ("IL-2", 4),
    ("Indian Pines", 8),
    ("oslo_bike", 3),
    ("oslo_bike", 8),
    ("hangzhou", 20),
    ("birmingham", 5),
    ("tv", 3),
]
_PROBLEM = "Tensor, rank, cosines, SNR"
# ATDS with its whitened sweeps. Under their names, the methods have none.
_DEFAULT = "`cp_init`"
_ALS_SWEEPS, _MEASURED_SWEEPS = 1000, 200
# ALS ends at the optimum, so it need not follow a start that is by chance nearer to the truth.
_AS_CLOSE = 10 ** (0.1 / 10)  # 0.1 dB
# Many free fits of measured tensors are degenerate, and creep on below any tighter margin.
_MEASURED_MARGIN = 1e-3


def squared_angle(model: Any, truth: Any) -> float:
    return float(np.mean(np.arccos(matched_cosines(model, truth)) ** 2))


def draws(case: tuple) -> Iterator[tuple[Any, float]]:
    """Each problem, and the mean squared angle at which ALS ends from the true factors."""
    shape, rank, cosines, snr, count, is_complex = case
    for seed in range(_FIRST_SEED, _FIRST_SEED + count):
        problem = cp_problem(
            shape, rank, cosines=cosines, snr=snr, complex=is_complex, random_state=seed
        )
        options = {"n_iter_max": 3000, "tol": 1e-12, "linesearch": True}
        optimum = parafac(problem.tensor, rank, init=problem.truth, **options)
        yield problem, squared_angle(optimum, problem.truth)


def name_of(case: tuple) -> str:
    return describe(*case[:4]) + ", complex" * case[5]


def gaps(title: str, cases: list[tuple], methods: tuple[str, ...]) -> None:
    rows = []
    for case in cases:
        found: dict[str, list[float]] = {
            m: [] for m in methods if not case[5] or m not in ("jdtm", "shrt")
        }
        optima = []
        for problem, optimum in draws(case):
            optima.append(optimum)
            for method, decibels in found.items():
                if method == _DEFAULT:
                    start = ca.cp_init(problem.tensor, case[1])
                else:
                    start = algebraic_start(problem.tensor, case[1], method, None, 0)
                decibels.append(10 * math.log10(squared_angle(start, problem.truth) / optimum))
        cells = [f"{np.median(found[m]):.1f}" if m in found else "-" for m in methods]
        angle = f"{math.degrees(np.median(optima) ** 0.5):.1f}°"
        rows.append([name_of(case), angle, *cells, f"{max(found[methods[0]]):.1f}"])
    section(title, [_PROBLEM, "Optimum", *methods, f"{methods[0]}, worst draw"], rows)


def accuracy() -> None:
    gaps(
        "The start, in dB above the optimum", CASES, ("atds", "jdtm", "shrt", "eig", "jdte", "rjea")
    )


def high_rank() -> None:
    rows = []
    for case in HIGH_RANK:
        found = []
        for problem, optimum in draws(case):
            with threadpool_limits(1):
                seconds, start = timed(partial(ca.cp_init, problem.tensor, case[1]))
            gap = 10 * math.log10(squared_angle(start, problem.truth) / optimum)
            found.append((optimum, gap, seconds))
        optimum, gap, seconds = np.median(found, axis=0)
        cells = [f"{gap:.1f}", f"{max(each[1] for each in found):.1f}", duration(seconds)]
        rows.append([name_of(case), f"{math.degrees(optimum**0.5):.1f}°", *cells])
    headings = [_PROBLEM, "Optimum", "atds", "Worst draw", "Time"]
    section("Above rank 50, in dB above the optimum", headings, rows)


def limits() -> None:
    gaps(
        "Where the start stops holding, in dB above the optimum",
        LIMITS,
        (_DEFAULT, "atds", "jdtm", "eig"),
    )


def als_time(problem: Any, rank: int, target: float, init: str) -> float:
    """Seconds until ALS is this near the truth. An untimed run finds the sweep."""
    data, angles = Data(problem.tensor, None), []

    def watch(model: Any, _: float) -> bool:
        angles.append(squared_angle(model, problem.truth))
        return angles[-1] <= target

    tensorly_als(data, rank, init, n_iter_max=_ALS_SWEEPS, tol=1e-10, callback=watch)
    if angles[-1] > target:
        return math.inf
    return timed(partial(tensorly_als, data, rank, init, n_iter_max=len(angles) - 1), 0.03)[0]


def cost() -> None:
    rows = []
    for case in CASES:
        rank, found = case[1], []
        for problem, optimum in draws((*case[:4], 7, case[5])):
            with threadpool_limits(1):
                ours, start = timed(partial(ca.cp_init, problem.tensor, rank), 0.03)
                target = max(squared_angle(start, problem.truth), _AS_CLOSE * optimum)
                theirs = min(als_time(problem, rank, target, init) for init in ("svd", "random"))
            found.append((ours, theirs, theirs / ours))
        ours, theirs, ratio = np.median(found, axis=0)
        rows.append([name_of(case), duration(ours), duration(theirs), f"{ratio:.1f}"])
    headings = [_PROBLEM, "`cp_init`", "ALS, to get as close", "Times sooner"]
    section("The cost of the start", headings, rows)


def reduction() -> None:
    rows = []
    for shape, rank in REDUCED:
        matches, seconds = [], []
        for seed in range(_FIRST_SEED, _FIRST_SEED + 5):
            problem, began = cp_problem(shape, rank, random_state=seed), time.perf_counter()
            start = ca.cp_init(problem.tensor, rank)
            seconds.append(time.perf_counter() - began)
            matches.append(ca.factor_match_score(start, problem.truth))
        sides = " × ".join(map(str, shape))
        rows.append([f"{sides}, {rank}", f"{min(matches):.8f}", duration(max(seconds))])
    headings = ["Exact tensor, rank", "Lowest factor match", "Longest time"]
    section("Rank above two sides, 5 draws", headings, rows)


def errors_by_sweep(data: Data, rank: int, init: Any) -> list[float]:
    """The error of the start and after each sweep. One of our starts also fills the gaps."""
    values, errors = data.values, []
    if data.mask is not None:
        mean = values.sum() / data.mask.sum()
        values = np.where(
            data.mask, values, mean if isinstance(init, str) else tl.cp_to_tensor(init)
        )
    tensorly_als(
        Data(values, data.mask),
        rank,
        init,
        n_iter_max=_MEASURED_SWEEPS,
        tol=1e-9,
        callback=lambda model, _: errors.append(data.error(model)),
    )
    return errors


def measured() -> None:
    """Set CPD_ATDS_DATA to the folder of measured tensors; an absent one is left out."""
    methods, rows = ("atds", "jdtm", "eig"), []
    for name, rank in MEASURED:
        if (tensor := tensor_named(name)) is None:
            continue
        starts = [ca.cp_init(tensor, rank, method=method) for method in methods]
        paths = [errors_by_sweep(Data.of(tensor), rank, s) for s in (*starts, "svd", "random")]
        lowest, cells = min(map(min, paths)), []
        for path in paths:
            arrived = np.flatnonzero(np.array(path) <= lowest * (1 + _MEASURED_MARGIN))
            cells.append(f"{path[0]:#.4g}, {arrived[0] if len(arrived) else '-'}")
        rows.append([f"{name}, {rank}", f"{lowest:#.4g}", *cells])
    headings = ["Data, rank", "Lowest", *methods, "svd", "random"]
    section(
        "Measured tensors: the start's error, and the sweeps that ALS then needs", headings, rows
    )
