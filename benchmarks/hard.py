"""Fits that are costly by nature: where all are degenerate, and where each pass reads the disk."""

from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import dask.array as da
import numpy as np
from measured_data import tensor_named
from peers import Data, timed
from report import duration, section
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.experiments import cp_problem
from cpd_atds.sources import _dataset

SEEDS, SWEEPS = range(3), 500
# Name, rank, and the share of the entries that is kept.
DEGENERATE = [
    ("birmingham", 10, 1.0),
    ("birmingham", 12, 0.3),
    ("birmingham", 20, 0.3),
    ("hangzhou", 10, 1.0),
    ("kernel", 48, 1.0),
]
ON_DASK = [("oslo_bike", 3), ("Indian Pines", 8), ("kinetic", 4), ("sugar", 4)]


def thinned(tensor: np.ndarray, share: float, seed: int) -> np.ndarray:
    return np.where(np.random.default_rng(seed).random(tensor.shape) < share, tensor, np.nan)


@threadpool_limits.wrap(1)
def degenerate() -> None:
    rows = []
    for name, rank, share in DEGENERATE:
        if (whole := tensor_named(name)) is None:
            continue
        found = []
        for seed in SEEDS:
            tensor = thinned(whole, share, seed)
            data = Data.of(tensor)
            ours, model = timed(partial(ca.cpd, tensor, rank, random_state=seed))
            als = partial(parafac, data.values, rank, SWEEPS, mask=data.mask, random_state=seed)
            # A tolerance of zero would turn off the line search.
            runs = [timed(partial(als, tol=1e-300, linesearch=each)) for each in (False, True)]
            theirs, error = min(run[0] for run in runs), min(data.error(run[1]) for run in runs)
            warned = bool(model.degenerate)
            found.append((ours, theirs, ours / theirs, model.relative_error, error, warned))
        ours, theirs, ratio, own, error, _ = np.median(found, axis=0)
        rows.append(
            [
                f"{name}{f', {share:.0%} kept' * (share < 1)}, {rank}",
                *(duration(ours), duration(theirs), f"{ratio:.1f}", f"{own:.5f}", f"{error:.5f}"),
                f"{sum(each[3] <= each[4] for each in found)}/{len(SEEDS)}",
                f"{sum(each[5] for each in found)}/{len(SEEDS)}",
            ]
        )
    headings = ["Data, rank", "`cpd`", f"{SWEEPS} sweeps", "Times as long", "Error", "Their error"]
    section("Where every fit is degenerate", [*headings, "No worse", "Warned"], rows)


def dask_cases() -> Iterator[tuple[str, np.ndarray, int, dict]]:
    rng, problem = np.random.default_rng(1), cp_problem((100,) * 3, 5, snr=20, random_state=1)
    clean, noisy = problem.truth.to_tensor(), problem.tensor
    positive = np.einsum("ir,jr,kr->ijk", *rng.random((3, 100, 5)))
    noise = rng.standard_normal(clean.shape)
    yield "100³ of rank 5, with white noise", noisy, 5, {}
    yield "non-negative factors", positive + 0.01 * noise, 5, {"nonnegative": True}
    yield "10% gaps", thinned(noisy, 0.9, 1), 5, {}
    for name, levels in {
        "for each entry": rng.uniform(0.5, 2, clean.shape),
        "for each sample": np.exp(rng.standard_normal((100, 1, 1))),
        "in proportion to the signal": 0.1 + np.abs(clean) / clean.std(),
    }.items():
        sigma = 0.1 * clean.std() * levels
        yield f"`sigma` {name}", clean + sigma * noise, 5, {"sigma": sigma}
    yield '`loss="huber"`', noisy, 5, {"loss": "huber"}
    for name, rank in ON_DASK:
        if (tensor := tensor_named(name)) is not None:
            yield f"{name}, {rank}, non-negative", tensor, rank, {"nonnegative": True}


@patch.object(_dataset, "GATHERED_ENTRIES", 0)
def passes() -> None:
    """The arrays stand for ones that are too large to be computed at once."""
    rows = []
    for name, tensor, rank, options in dask_cases():
        chunks = tuple(-(-side // 2) for side in tensor.shape)
        model = ca.cpd(da.from_array(tensor, chunks), rank, **options)
        rows.append([name, sum(stage.passes for stage in model.stages)])
    section("Passes over a Dask array", ["Tensor", "Passes"], rows)
