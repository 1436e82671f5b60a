"""How often the verdict of `analyse` is right, on planted tensors and on measured ones."""

import os
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measured_data import tensor_named
from report import duration, section
from threadpoolctl import threadpool_limits

import cpd_atds as ca

# The rules were set on other seeds than this.
SEED, DRAWS = 2612, 12
# Each kind of noise, with the options that a user would choose for it.
KINDS = {
    "white, signed factors": {},
    "white": {"nonnegative": True},
    "a level for each sample": {"nonnegative": True},
    'levels in two modes, `sigma="auto"`': {"nonnegative": True, "sigma": "auto"},
    "relative": {"nonnegative": True},
    'gaps and spikes, `loss="huber"`': {"nonnegative": True, "loss": "huber"},
    "counts, least squares": {"nonnegative": True},
    'counts, `loss="poisson"`': {"loss": "poisson"},
}
# Name, whether the factors are non-negative, the mode of the samples, and the rank if it is known.
MEASURED = [
    ("port_survey", True, 0, 6),
    ("dorrit", True, 0, 4),
    ("sugar", True, 0, 4),
    ("claus", True, 0, 3),
    ("pesticides", True, 0, 3),
    ("dorrit_included", True, 0, 4),
    ("knoevenagel", True, 0, 3),
    ("apple_juice", True, 0, None),
    ("goldenrod", True, 0, None),
    ("IL-2", True, 0, None),
    ("oslo_bike", True, 0, None),
    ("hangzhou", True, 1, None),
    ("birmingham", True, 1, None),
    ("tv", False, 2, None),
    ("brod", False, 0, None),
    ("chocolate", False, 2, None),
    ("eeg", False, 0, None),
]


class Draw(NamedTuple):
    tensor: np.ndarray
    rank: int
    noise_alone: np.ndarray


def draw(kind: str, rng: np.random.Generator) -> Draw:
    """A random shape, rank, collinearity and level of noise. A third of the draws have order 4."""
    rank, sides = int(rng.integers(2, 7)), [rng.integers(16, 61), *rng.integers(10, 41, size=2)]
    if rng.random() < 1 / 3:
        sides[1:] = [*rng.integers(8, 17, size=2), rng.integers(3, 7)]
    signed, common = "signed" in kind, rng.choice([0, 0.3, 0.6])
    factors = [
        rng.normal(size=(side, rank + 1)) if signed else rng.gamma(0.7, size=(side, rank + 1))
        for side in sides
    ]
    # Each column is mixed with one that all the components of its mode share.
    factors = [
        (1 - common * (n > 0)) * f[:, 1:] + common * (n > 0) * f[:, :1]
        for n, f in enumerate(factors)
    ]
    factors = [f / np.linalg.norm(f, axis=0) for f in factors]
    signal = compose(rng.uniform(0.5, 1, rank), factors)
    if "counts" in kind:
        mean = signal / signal.mean() * 10 ** rng.uniform(0, 1.3)
        return Draw(rng.poisson(mean) * 1.0, rank, rng.poisson(mean.mean(), signal.shape) * 1.0)
    sigma = 10 ** rng.uniform(-1.5, -0.3) * np.sqrt(np.mean(signal**2))
    if kind == "relative":
        sigma = rng.uniform(0.05, 0.3) * signal
    for mode in range(("each sample" in kind) + 2 * ("two modes" in kind)):
        sigma = sigma * rng.lognormal(sigma=0.6, size=(sides[mode], *[1] * (len(sides) - mode - 1)))
    noise = sigma * rng.normal(size=signal.shape)
    if "spikes" in kind:
        noise[rng.random(noise.shape) < 0.01] += 10 * signal.std()
        noise[rng.random(noise.shape) < 0.15] = np.nan
    return Draw(signal + noise, rank, noise)


def compose(weights: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    operands = [part for n, factor in enumerate(factors) for part in (factor, [n, 9])]
    return np.einsum(weights, [9], *operands, list(range(len(factors))))


@threadpool_limits.wrap(1)
def judged(kind: str, problem: Draw) -> dict[str, bool]:
    tensor, rank, noise = problem
    options = KINDS[kind]
    low, right, high = (ca.analyse(tensor, rank + step, **options) for step in (-1, 0, 1))
    # Counts have a mean, which is a real first component, so their noise is judged at rank 2.
    alone = ca.analyse(noise, 1 + ("counts" in kind or "spikes" in kind), **options)
    chosen = ca.analyse(tensor, **options).selection
    return {
        "Too low": low.complete is False and low.status != "validated",
        "Right": right.status.startswith("validated") and bool(right.complete),
        "Plainly": right.status == "validated",
        "Too high": high.status in ("not validated", "unsound"),
        "Noise": alone.status in ("not validated", "unsound"),
        "Rank found": chosen.rank == rank,
        "In the range": chosen.allowed[0] <= rank <= chosen.allowed[1],
        "Firm and wrong": not chosen.weak and chosen.rank != rank,
    }


def planted() -> None:
    """Nothing is timed here, so the draws share the cores."""
    rows, everything = [], []
    for number, kind in enumerate(KINDS):
        draws = (draw(kind, np.random.default_rng([SEED, number, n])) for n in range(DRAWS))
        with ProcessPoolExecutor() as pool:
            found = list(pool.map(judged, [kind] * DRAWS, draws))
        rows.append([kind, *(sum(each[name] for each in found) for name in found[0])])
        everything += found
    shares = (f"{np.mean([each[name] for each in everything]):.0%}" for name in everything[0])
    section(f"Verdicts, of {DRAWS} draws", ["Noise", *everything[0]], [*rows, ["All", *shares]])


def _measured() -> Iterator[tuple[str, object, bool, int, int | None]]:
    for name, nonnegative, mode, known in MEASURED:
        if (tensor := tensor_named(name)) is None:
            continue
        if name == "dorrit":
            tensor = ca.fluorescence.remove_scatter(_dorrit_without_faults())
        yield (
            name,
            ca.preprocess(tensor, center=0) if name == "brod" else tensor,
            nonnegative,
            mode,
            known,
        )


def _dorrit_without_faults() -> ca.LabelledTensor:
    data = ca.load(Path(os.environ["CPD_ATDS_DATA"], "dorrit.mat")).drop(
        "Sample", labels=[1, 9, 12]
    )
    data = data.drop("Excitation", labels=slice(None, 225))
    return data.drop("Emission", labels=slice(None, 249)).drop("Emission", labels=slice(500, None))


@threadpool_limits.wrap(1)
def measured() -> None:
    rows = []
    for name, tensor, nonnegative, mode, known in _measured():
        began = time.perf_counter()
        review = ca.analyse(tensor, mode=mode, nonnegative=nonnegative)
        seconds, (low, high) = time.perf_counter() - began, review.selection.allowed
        grades = Counter(row.grade or "untested" for row in review.components)
        ranks = (known - 1, known, known + 1) if known else ()
        at = [ca.analyse(tensor, rank, mode=mode, nonnegative=nonnegative) for rank in ranks]
        verdicts = [f"{each.status}, {each.further}" for each in at]
        free = ca.analyse(tensor, mode=mode).selection if known else None
        rows.append(
            [
                *(name, known or "-", review.model.rank, f"{low} to {high}" if low < high else low),
                ", ".join(f"{count} {grade}" for grade, count in sorted(grades.items())),
                *(review.status, "yes" if review.complete else "no", duration(seconds)),
                *(verdicts or ["-"] * 3),
                "{}, of {} to {}".format(free.rank, *free.allowed) if free else "-",
            ]
        )
    headings = ["Data", "Known rank", "Chosen", "Allowed", "Grades", "Status", "Complete", "Time"]
    headings += ["One too few", "Known", "One too many", "With free factors"]
    section("`analyse` on measured tensors", headings, rows)
