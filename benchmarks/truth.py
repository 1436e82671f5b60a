"""How near the answers come to the truth where the noise is uneven, or most entries are missing."""

import os
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from hard import thinned
from measured_data import tensor_named
from peers import Data, timed
from planted import KINDS, planted
from report import duration, section
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment
from tensorly.decomposition import non_negative_parafac_hals, parafac
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.experiments import cp_problem

DRAWS = range(15)
# Name, rank, whether the factors are non-negative, and the mode of the samples.
HALVES = [
    ("claus", 3, True, 1),
    ("dorrit", 4, True, 0),
    ("dorrit_included", 4, True, 0),
    ("sugar", 4, True, 0),
    ("apple_juice", 3, True, 0),
    ("goldenrod", 4, True, 0),
    ("kinetic", 4, True, 0),
    ("IL-2", 3, True, 0),
    ("oslo_bike", 3, True, 0),
    ("hangzhou", 5, True, 1),
    ("birmingham", 5, True, 1),
    ("tv", 3, False, 2),
    ("brod", 2, False, 0),
    ("chocolate", 2, False, 0),
    ("eeg", 2, False, 0),
]
# Name, rank, and the share of the entries that is kept.
COMPLETION = [("oslo_bike", 8, 0.05), ("hangzhou", 15, 0.05), ("birmingham", 10, 0.1)]
RIDGES = (0.03, 0.1, 0.3, 1, 3, 10, 30)
SELECTION = [((42, 28, 11), 5), ((20, 20, 20), 3), ((60, 15, 9), 2), ((25, 40, 18), 6)]


def squared_angles(truth: list[np.ndarray], found: list[np.ndarray]) -> np.ndarray:
    """The mean of each mode, with the components in their best order."""

    def units(factor: np.ndarray) -> np.ndarray:
        return factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300)

    cosines = np.abs([units(a).T @ units(b) for a, b in zip(truth, found, strict=True)])
    rows, columns = linear_sum_assignment(cosines.prod(axis=0), maximize=True)
    return (np.arccos(cosines[:, rows, columns].clip(max=1)) ** 2).mean(axis=1)


def _best_of_tensorly(tensor: np.ndarray, rank: int) -> list[np.ndarray]:
    fit = partial(non_negative_parafac_hals, tensor, rank, 300, tol=1e-9)
    fits = [fit(init="svd"), *(fit(init="random", random_state=seed) for seed in range(2))]
    return min(fits, key=Data.of(tensor).error).factors


@threadpool_limits.wrap(1)
def planted_noise() -> None:
    rows = []
    for kind, name in KINDS.items():
        angles, seconds = [], []
        for seed in DRAWS:
            tensor, truth, sigma = planted(kind, (42, 28, 11), 5, seed)
            fit = partial(ca.cpd, tensor, 5, nonnegative=True)
            times, models = zip(timed(fit), timed(partial(fit, sigma="auto")), strict=True)
            found = [_best_of_tensorly(tensor, 5), *(model.factors for model in models)]
            found.append(fit(sigma=np.maximum(sigma, 1e-3 * sigma.mean()), init=truth).factors)
            angles.append([squared_angles(truth, each) for each in found])
            seconds.append([times[1], times[1] / times[0]])
        loadings, every = np.mean(np.array(angles)[..., 1:], axis=2), np.mean(angles, axis=2)
        gains = (np.median(10 * np.log10(each[:, 1] / each[:, 2])) for each in (loadings, every))
        own, ratio = np.median(seconds, axis=0)
        rows.append(
            [
                name,
                *(f"{each:.2f}°" for each in np.degrees(np.sqrt(np.median(loadings, axis=0)))),
                *(f"{gain:.1f} dB" for gain in gains),
                *(duration(own), f"{ratio:.1f}"),
            ]
        )
    headings = [
        "Noise",
        "tensorly",
        "`cpd`",
        '`sigma="auto"`',
        "True sigma",
        "Gain",
        "With the scores",
    ]
    section("Angles to the true loadings", [*headings, "Time", "Times as long"], rows)


@threadpool_limits.wrap(1)
def measured_noise() -> None:
    rows = []
    for name, rank, nonnegative, mode in HALVES:
        if (tensor := tensor_named(name)) is None:
            continue
        matches, seconds = [], []
        for sigma in (None, "auto"):
            options = {"nonnegative": nonnegative, "sigma": sigma}
            halve = partial(ca.split_half, tensor, rank, mode, split="random", **options)
            # A split often either finds the components or loses one, so a median would jump.
            matches.append(np.mean([halve(random_state=seed).match for seed in range(12)]))
            spent, model = timed(partial(ca.cpd, tensor, rank, **options))
            seconds.append(spent)
        rows.append(
            [
                f"{name}, {rank}",
                *(f"{match:.3f}" for match in matches),
                *(f"{model.noise.exponent:g}", duration(spent), f"{spent / seconds[0]:.1f}"),
            ]
        )
    headings = ["Data, rank", "Least squares", '`sigma="auto"`', "Exponent", "Time"]
    section("The match of split halves", [*headings, "Times as long"], rows)
    if (path := Path(os.environ.get("CPD_ATDS_DATA", os.devnull), "dorrit.mat")).exists():
        section("Correlations of Dorrit's scores", ["Fit", "Correlations"], _dorrit(path))


def _dorrit(path: Path) -> Iterator[list[str]]:
    raw = ca.load(path)
    data = raw.drop(0, labels=[1, 9, 12])
    data = ca.preprocess(data, mask=ca.scatter_mask(data))
    known = loadmat(path)["Y"]["data"].item()[np.isin(raw.labels[0], data.labels[0])]
    peer = Data.of(data.values)
    fit = partial(parafac, peer.values, 4, 2000, mask=peer.mask, linesearch=True, tol=1e-10)
    fits = {
        "tensorly": min((fit(init="random", random_state=s) for s in range(3)), key=peer.error),
        "`cpd`": ca.cpd(data, 4, nonnegative=True),
        '`sigma="auto"`': ca.cpd(data, 4, nonnegative=True, sigma="auto"),
    }
    for name, model in fits.items():
        correlations = np.abs(np.corrcoef(known.T, model.factors[0].T)[:4, 4:])
        matched = correlations[linear_sum_assignment(correlations, maximize=True)]
        yield [name, ", ".join(f"{each:.3f}" for each in matched)]


@threadpool_limits.wrap(1)
def completion() -> None:
    rows = []
    for name, rank, share in COMPLETION:
        if (whole := tensor_named(name)) is None:
            continue
        for nonnegative in (False, True):
            found = np.array([_complete(whole, rank, share, nonnegative, s) for s in range(3)])
            plain, best, auto, seconds = np.median(found, axis=0)
            rows.append(
                [
                    f"{name}, {rank}, {share:.0%}{', non-negative' * nonnegative}",
                    *(f"{plain:.3g}", f"{best:.3f}", f"{auto:.3f}"),
                    *(f"{max(found[:, 2] / found[:, 1]):.2f}", duration(seconds)),
                ]
            )
    headings = ["Data, rank, share kept", "No ridge", "Best ridge", '`ridge="auto"`']
    section("Error on unseen entries", [*headings, "Worst ratio", "Time"], rows)


def _complete(whole: np.ndarray, rank: int, share: float, nonnegative: bool, seed: int) -> list:
    tensor = thinned(whole, share, seed)
    unseen = Data.of(np.where(np.isnan(tensor), whole, np.nan))
    fit = partial(ca.cpd, whole, rank, mask=~np.isnan(tensor), nonnegative=nonnegative)
    plain, *fixed = (unseen.error(fit(ridge=ridge)) for ridge in (0, *RIDGES))
    began = time.perf_counter()
    model = fit(ridge="auto")
    return [plain, min(fixed), unseen.error(model), time.perf_counter() - began]


@threadpool_limits.wrap(1)
def rank_selection() -> None:
    rows = []
    for kind, name in KINDS.items():
        found = []
        for seed, (shape, rank) in enumerate(SELECTION * 2):
            tensor = planted(kind, shape, rank, seed).tensor
            select = partial(ca.select_rank, tensor, range(1, rank + 3), nonnegative=True)
            for selection in (select(), select(sigma="auto")):
                found += [selection.rank == rank, selection.rank != rank and not selection.weak]
        counts = np.reshape(found, (-1, 4))
        rows.append([name, len(counts), *counts.sum(axis=0)])
    headings = ["Right", "Wrong, not weak", 'Right with `sigma="auto"`', "Wrong, not weak"]
    section("`select_rank`", ["Noise", "Draws", *headings], rows)
    rng, right = np.random.default_rng(1), []
    for rank in [*range(2, 8)] * 20:
        tensor = cp_problem(rng.integers(14, 19, size=3), rank, snr=15, random_state=rng).tensor
        right.append(ca.select_rank(tensor).rank == rank)
    section("Gaussian factors", ["Draws", "Right"], [[len(right), sum(right)]])
