"""The measured suite and its traps beside tensorly, and Gaussian factors of high rank."""

import time
from functools import partial

import numpy as np
from measured_data import SUITE, TRAPS, at_hand
from measured_peer import PATIENCE, time_to_answer
from peers import MARGIN, Data, error_from_truth
from report import duration, section
from speed import race, summary
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.experiments import cp_problem

SEEDS = range(5)


def _fits(tensor: np.ndarray, case) -> list[tuple[float, ca.CPModel]]:
    fits = []
    for seed in SEEDS:
        began = time.perf_counter()
        model = ca.cpd(tensor, case.rank, nonnegative=case.nonnegative, random_state=seed)
        fits.append((time.perf_counter() - began, model))
    return fits


def _peer_times(tensor: np.ndarray, case) -> list[float]:
    """One for each seed. Only restarts depend on the seed, so a run that has none serves all."""
    run = partial(time_to_answer, Data.of(tensor), case.rank, case.nonnegative)
    seconds, starts = run(case.best * (1 + MARGIN), SEEDS[0])
    others = [seconds if starts == 1 else run(case.best * (1 + MARGIN), s)[0] for s in SEEDS[1:]]
    return [seconds, *others]


@threadpool_limits.wrap(1)
def suite() -> None:
    rows, totals = [], []
    for case, tensor in at_hand(SUITE):
        seconds, models = zip(*_fits(tensor, case), strict=True)
        ours, theirs = np.median(seconds), np.median(_peer_times(tensor, case))
        arrived = sum(m.converged and m.relative_error <= case.best * (1 + MARGIN) for m in models)
        won = sum(model.method == "atds" for model in models)
        at_least = "≥ " if theirs >= PATIENCE else ""
        rows.append(
            [
                *(str(case), f"{case.best:.6f}", f"{min(m.relative_error for m in models):.6f}"),
                *(duration(ours), at_least + duration(theirs), f"{at_least}{theirs / ours:.1f}"),
                *(f"{arrived}/{len(SEEDS)}", f"{won}/{len(SEEDS)}"),
                f"{np.median([model.n_starts for model in models]):.0f}",
            ]
        )
        totals.append((ours, theirs, arrived, won))
    ours, theirs, arrived, won = np.transpose(totals)
    runs = len(rows) * len(SEEDS)
    rows.append(
        [
            *(
                "All",
                "",
                "",
                duration(ours.sum()),
                "≥ " * any(theirs >= PATIENCE) + duration(theirs.sum()),
            ),
            f"median {np.median((theirs / ours)[theirs < PATIENCE]):.1f}",
            *(f"{arrived.sum():.0f}/{runs}", f"{won.sum():.0f}/{runs}", ""),
        ]
    )
    headings = ["Data, rank, factors", "Best known", "Our lowest", "`cpd`", "tensorly"]
    headings += ["Times sooner", "Arrived", "ATDS start kept", "Starts"]
    section("Measured tensors", headings, rows)


@threadpool_limits.wrap(1)
def traps() -> None:
    rows = []
    for case, tensor in at_hand(TRAPS):
        seconds, models = zip(*_fits(tensor, case), strict=True)
        silent = [model for model in models if not model.degenerate]
        cells = ["-"] * 3
        if silent:
            errors = [model.relative_error for model in silent]
            shares, sizes = np.transpose([_flaws(tensor, model) for model in silent])
            cells = [
                f"{min(errors):.6f} to {max(errors):.6f}",
                f"{shares.min():.0%}",
                f"{sizes.max():.1f}",
            ]
        counts = [len(models) - len(silent), len(silent)]
        rows.append([str(case), duration(np.median(seconds)), *counts, *cells])
    headings = ["Data, rank, factors", "`cpd`", "Warned", "Sound", "Their errors"]
    section("Traps", [*headings, "Least share observed", "Largest weight / norm"], rows)


def _flaws(tensor: np.ndarray, model: ca.CPModel) -> tuple[float, float]:
    """Worked out from the full components, apart from the package's own judge."""
    observed, shares = ~np.isnan(tensor), []
    for column in np.flatnonzero(model.weights):
        vectors = [factor[:, column] for factor in model.factors]
        shares.append(np.sum(np.prod(np.meshgrid(*vectors, indexing="ij"), axis=0)[observed] ** 2))
    return min(shares), model.weights.max() / np.linalg.norm(tensor[observed])


@threadpool_limits.wrap(1)
def high_rank() -> None:
    rows = []
    for side, rank in [(60, 50), (90, 80), (120, 100)]:
        races, starts = [], set()
        for seed in (1, 2, 3):
            problem = cp_problem((side,) * 3, rank, snr=30, random_state=seed)
            known = error_from_truth(Data.of(problem.tensor), problem.truth)
            races.append(race(problem.tensor, rank, known))
            starts.add(ca.cpd(problem.tensor, rank).method)
        rows.append([f"{side}³, {rank}", *summary(races), ", ".join(sorted(starts))])
    headings = ["Tensor, rank", "`cpd`", "Fastest peer", "Times sooner", "Most often fastest"]
    section("Gaussian factors of high rank, 30 dB", [*headings, "Start"], rows)
