"""How often each answer is right, and how near it comes."""

from functools import partial

import numpy as np
import pyttb
from peers import MARGIN, Data, error_from_truth, pyttb_als, tensorly_als, timed
from report import duration, section
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.experiments import cp_problem, jevd_problem
from cpd_atds.experiments._paper import errors

_PEER_SWEEPS = 2000


def reliability() -> None:
    rng, rows = np.random.default_rng(1), []
    for low, high, draws in [(30, 60, 300), (10, 30, 150), (0, 10, 150)]:
        arrived = []
        for _ in range(draws):
            rank = int(rng.integers(2, 9))
            shape, cosines = rng.integers(rank, 31, size=3), rng.choice([0, 0.5, 0.9], size=3)
            snr = rng.uniform(low, high)
            problem = cp_problem(shape, rank, cosines=cosines, snr=snr, random_state=rng)
            data = Data.of(problem.tensor)
            models = [
                ca.cpd(data.values, rank),
                tensorly_als(data, rank, "svd", n_iter_max=_PEER_SWEEPS, tol=1e-10),
                tensorly_als(data, rank, "random", n_iter_max=_PEER_SWEEPS, tol=1e-10),
                pyttb_als(pyttb.tensor(data.values), rank, maxiters=_PEER_SWEEPS, stoptol=1e-10)[0],
            ]
            target = error_from_truth(data, problem.truth) * (1 + MARGIN)
            arrived.append([data.error(model) <= target for model in models])
        rows.append([f"{low} to {high} dB", draws, *(f"{s:.1%}" for s in np.mean(arrived, axis=0))])
    headings = ["SNR", "Draws", "`cpd`", "tensorly svd", "tensorly random", "pyttb"]
    section("Share that reach the best fit", headings, rows)


def acceleration() -> None:
    found = []
    for seed in range(100):
        problem = jevd_problem(random_state=seed)
        with threadpool_limits(1):
            runs = [
                timed(partial(ca.jevd, problem.matrices, accelerate=each, refine=False), 0.01)
                for each in (True, False)
            ]
        found.append([(s, out.n_iter, errors(problem, out)[1]) for s, out in runs])
    rows = []
    for accelerate, runs in zip((True, False), np.swapaxes(found, 0, 1), strict=True):
        seconds, steps, error = np.median(runs, axis=0)
        share = f"{np.mean(runs[:, 2] <= 1e-4):.0%}"
        rows.append([accelerate, duration(seconds), f"{steps:.0f}", f"{error:.1e}", share])
    headings = ["`accelerate`", "Time", "Steps", "Error of S", "Within 1e-4"]
    section("`jevd` on the paper's problem, 100 draws", headings, rows)
