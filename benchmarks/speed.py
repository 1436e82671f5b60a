"""Time to the answer, beside the fastest peer: simulated tensors, then real ones."""

import math
import os
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pyttb
import tensorly as tl
from peers import MARGIN, Data, error_from_truth, fastest_peer, pyttb_als, timed
from report import describe, duration, section
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.experiments import cp_problem

THREADS = (1, 2)
# Shape, rank, cosines, SNR, draws.
CASES = [
    ((20, 20, 20), 5, None, 20, 25),
    ((20, 20, 20), 5, 0.9, 40, 25),
    ((30, 30, 30), 6, (0.99, 0.99, None), 50, 25),
    ((30, 30, 30), 10, 0.9, 40, 25),
    ((100, 100, 100), 10, (0.9, 0.9, None), 20, 9),
    ((200, 200, 200), 10, None, 10, 5),
]
HEADINGS = ["Threads", "`cpd`", "Fastest peer", "Times sooner", "Most often fastest"]


def race(
    tensor: np.ndarray, rank: int, known: float, patience: float = 10
) -> tuple[float, float, str]:
    """Our time, infinite if we miss the best known error; the fastest peer's time; its name."""
    seconds, model = timed(partial(ca.cpd, tensor, rank))
    best = min(known, model.relative_error)
    ours = seconds if model.relative_error <= best * (1 + MARGIN) else math.inf
    return ours, *fastest_peer(Data.of(tensor), rank, best, patience)


def summary(races: list[tuple[float, float, str]]) -> list[str]:
    ours, theirs, names = zip(*races, strict=True)
    ratio = np.median([0 if a == math.inf else b / a for a, b in zip(ours, theirs, strict=True)])
    return [
        duration(np.median(ours)),
        duration(np.median(theirs)),
        f"{ratio:.1f}" if ratio < math.inf else "-",
        Counter(names).most_common(1)[0][0],
    ]


def simulated() -> None:
    rows = []
    for shape, rank, cosines, snr, draws in CASES:
        races: dict[int, list] = {threads: [] for threads in THREADS}
        for seed in range(1, draws + 1):
            problem = cp_problem(shape, rank, cosines=cosines, snr=snr, random_state=seed)
            known = error_from_truth(Data.of(problem.tensor), problem.truth)
            for threads in THREADS:
                with threadpool_limits(threads):
                    races[threads].append(race(problem.tensor, rank, known))
        name = describe(shape, rank, cosines, snr)
        for threads, found in races.items():
            arrived = sum(ours < math.inf for ours, _, _ in found)
            rows.append([name, threads, *summary(found), f"{arrived}/{draws}"])
    section("Time to the answer", ["Tensor, rank, cosines, SNR", *HEADINGS, "`cpd` arrived"], rows)


def defaults() -> None:
    rows = []
    for shape, rank, cosines, snr, draws in CASES:
        found = []
        for seed in range(1, min(draws, 9) + 1):
            problem = cp_problem(shape, rank, cosines=cosines, snr=snr, random_state=seed)
            data, converted = Data.of(problem.tensor), pyttb.tensor(problem.tensor)
            np.random.seed(seed)  # noqa: NPY002 - pyttb's default start uses the global generator
            calls = [
                partial(ca.cpd, problem.tensor, rank),
                partial(parafac, problem.tensor, rank, random_state=0),
                lambda converted=converted, rank=rank: pyttb_als(converted, rank, init="random")[0],
            ]
            with threadpool_limits(1):
                runs = [timed(call, budget=0.05) for call in calls]
            errors = [data.error(model) for _, model in runs]
            best = min(error_from_truth(data, problem.truth), *errors)
            found.append([[run[0] for run in runs], [e <= best * (1 + MARGIN) for e in errors]])
        seconds, arrived = np.median(found, axis=0)[0], np.sum(found, axis=0)[1]
        cells = [
            f"{duration(s)}, {a:.0f}/{len(found)}" for s, a in zip(seconds, arrived, strict=True)
        ]
        rows.append([describe(shape, rank, cosines, snr), *cells])
    headings = ["Tensor, rank, cosines, SNR", "`cpd`", "tensorly", "pyttb"]
    section("Default against default: time, and draws that arrived", headings, rows)


def real() -> None:
    """Set CPD_ATDS_DATA to a folder with the N-way Toolbox's claus, sugar and brod .mat files."""
    kinetic = tl.datasets.load_kinetic()
    sets = [
        (
            "kinetic",
            np.where(kinetic.missing_values_position, np.nan, kinetic.tensor),
            3,
            0.0347237,
        ),
        ("serology", tl.datasets.load_covid19_serology().tensor, 3, 0.46970),
        ("Indian Pines", np.array(tl.datasets.load_indian_pines().tensor, float), 5, math.inf),
    ]
    folder = os.environ.get("CPD_ATDS_DATA")
    for name, stem, rank, known in [
        ("bread", "brod", 2, 0.4867108),
        ("sugar", "sugar", 4, 0.0312406),
        ("amino acids", "claus", 3, 0.0250485),
    ]:
        if folder:
            sets.insert(0, (name, ca.load(Path(folder, f"{stem}.mat")).values, rank, known))
    rows = []
    for name, tensor, rank, known in sets:
        model = ca.cpd(tensor, rank)
        error = f"{model.relative_error:.7f}{', degenerate' * bool(model.degenerate)}"
        for threads in THREADS:
            with threadpool_limits(threads):
                found = race(np.ascontiguousarray(tensor), rank, known, patience=15)
            rows.append([f"{name}, {rank}", error, threads, *summary([found])])
    section("Real data", ["Data, rank", "Error", *HEADINGS[:-1], "Peer"], rows)
