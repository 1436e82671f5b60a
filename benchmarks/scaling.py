"""Time and memory against the size of the tensor, and time against the rank."""

import math
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from peers import Data, error_from_truth, timed
from report import describe, duration, section
from speed import THREADS, race, summary
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.diagonalization import cadzow, project_low_rank, project_structured, xi
from cpd_atds.experiments import cp_problem, jevd_problem


def peak_bytes(call: Callable[[], Any]) -> tuple[int, Any]:
    """The most memory that the call has allocated at one time, and its result."""
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def product_seconds(tensor: np.ndarray, rank: int) -> float:
    """The quicker way to multiply the first unfolding by a matrix of `rank` columns."""
    matrix = tensor.reshape(len(tensor), -1)
    left, right = np.ones((rank, len(matrix))), np.ones((matrix.shape[1], rank))
    return min(timed(lambda: left @ matrix)[0], timed(lambda: matrix @ right)[0])


def size() -> None:
    rows = []
    for shape, rank, cosines, snr in [
        ((100,) * 3, 10, (0.9, 0.9, None), 20),
        ((200,) * 3, 10, None, 10),
        ((431,) * 3, 10, None, 10),
        ((384, 3, 3, 384), 10, None, 20),
        ((500_000, 8, 8), 4, None, 20),
    ]:
        tensor = cp_problem(shape, rank, cosines=cosines, snr=snr, random_state=1).tensor
        call = partial(ca.cpd, tensor, rank)
        cells = []
        for threads in THREADS:
            with threadpool_limits(threads):
                seconds = timed(call, budget=3)[0]
                cells += [duration(seconds), f"{seconds / product_seconds(tensor, rank):.0f}"]
        peak = peak_bytes(call)[0]
        memory = f"{peak / 1e6:.0f} MB, {peak / tensor.nbytes:.0%}"
        rows.append(
            [describe(shape, rank, cosines, snr), f"{tensor.nbytes / 1e6:.0f} MB", *cells, memory]
        )
    headings = ["Size", "1 thread", "In products", "2 threads", "In products", "Extra memory"]
    section("Size", ["Tensor, rank, cosines, SNR", *headings], rows)


def rank() -> None:
    """The peers are left out at rank 200, where a run of theirs would take many minutes."""
    rows = []
    for side, rank in [(100, r) for r in (5, 10, 20, 30, 50)] + [(200, 100), (300, 200)]:
        problem = cp_problem((side,) * 3, rank, cosines=0.7, snr=40, random_state=1)
        name, call = f"{side}³, {rank}", partial(ca.cpd, problem.tensor, rank)
        peak, model = peak_bytes(call)
        match = ca.factor_match_score(model, problem.truth)
        cells = [model.method, f"{match:.5f}", f"{peak / 1e6:.0f} MB"]
        if rank == 200:
            with threadpool_limits(1):
                rows.append([name, 1, duration(timed(call)[0]), "-", "-", *cells])
            continue
        known = error_from_truth(Data.of(problem.tensor), problem.truth)
        for threads in THREADS if rank < 100 else THREADS[:1]:
            with threadpool_limits(threads):
                found = summary([race(problem.tensor, rank, known, patience=90)])
            rows.append([name, threads, *found[:3], *cells])
    headings = ["Threads", "`cpd`", "Fastest peer", "Times sooner", "Start", "Match"]
    section("Rank (cosines 0.7, 40 dB)", ["Tensor, rank", *headings, "Extra memory"], rows)


def step() -> None:
    rows = []
    for n in (5, 10, 20, 30, 40, 50, 100):
        matrices = jevd_problem(n, 8, condition=3, snr=40, random_state=1).matrices
        with threadpool_limits(1):
            ours = timed(lambda m=matrices: list(islice(cadzow(m), 5)))[0] / 5
            literal = math.nan
            if n <= 50:
                stacked = xi(matrices)
                literal = timed(lambda s=stacked: project_structured(project_low_rank(s)))[0]
        cells = ["-", "-"] if n > 50 else [duration(literal), f"{literal / ours:.0f}"]
        rows.append([n, duration(ours), *cells])
    section(
        "One Cadzow step on 8 matrices, 1 thread", ["n", "`cadzow`", "Literal SVD", "Ratio"], rows
    )
