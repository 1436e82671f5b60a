"""Many small problems at once, beside loops over the single calls and over tensorly."""

import warnings
from functools import partial

import numpy as np
from measured_data import tensor_named
from peers import timed
from report import duration, section
from tensorly.decomposition import parafac
from threadpoolctl import threadpool_limits

import cpd_atds as ca
from cpd_atds.experiments import cp_problem, jevd_problem, study

COUNT, SEED = 1000, 9000
HEADINGS = ["Problems", "Batch", "Loop", "Times sooner", "In the batch", "As good"]


def _row(name: str, batch: float, loop: float, batched: np.ndarray, ratios: np.ndarray) -> list:
    times = duration(batch), duration(loop), f"{loop / batch:.1f}"
    return [name, *times, f"{np.mean(batched):.1%}", f"{np.mean(ratios <= 1.001):.1%}"]


def _loop(solve: partial, stack: np.ndarray) -> list:
    return [solve(each) for each in stack]


def tuples(n: int, snr: float, kind: type = float, count: int = COUNT) -> np.ndarray:
    """Ten matrices each, with a Gaussian diagonalizer and Gaussian eigenvalues."""
    rng, parts = np.random.default_rng(SEED), [1, 1j] if kind is complex else [1]
    basis, values, noise = (
        rng.normal(size=(count, *shape, len(parts))) @ parts
        for shape in ((1, n, n), (10, 1, n), (10, n, n))
    )
    clean = (basis * values) @ np.linalg.inv(basis)
    clean_size, size = (np.linalg.norm(a.reshape(count, -1), axis=1) for a in (clean, noise))
    return clean + noise * (clean_size / size / 10 ** (snr / 20))[:, None, None, None]


def _lagged_covariances(series: np.ndarray) -> np.ndarray:
    """At ten lags, of four of these series at a time, which are drawn at random and whitened."""
    rng = np.random.default_rng(SEED)
    rows = series[[rng.choice(len(series), 4, replace=False) for _ in range(COUNT)]]
    white = np.linalg.svd(rows - rows.mean(axis=2, keepdims=True), full_matrices=False).Vh
    lagged = np.stack([white[..., lag:] @ white[..., :-lag].mT for lag in range(1, 11)], axis=1)
    return lagged + lagged.mT


@threadpool_limits.wrap(1)
def diagonalizing() -> None:
    warnings.simplefilter("ignore")
    seeds, rows = range(SEED, SEED + COUNT), []
    cases = {
        f"4 × 4, κ = {k}, 30 dB": [
            jevd_problem(4, 10, condition=k, snr=30, random_state=s).matrices for s in seeds
        ]
        for k in (5, 20, 50)
    } | {
        "4 × 4, Gaussian S, 30 dB": tuples(4, 30),
        "the same, complex": tuples(4, 30, complex),
        "complex, 15 dB": tuples(4, 15, complex),
        "8 × 8, complex, 30 dB": tuples(8, 30, complex),
    }
    if (metro := tensor_named("hangzhou")) is not None:
        cases["SOBI of 4 stations of hangzhou"] = _lagged_covariances(metro.reshape(len(metro), -1))
    for name, stack in cases.items():
        seconds, batch = timed(partial(ca.jevd_batch, np.array(stack)), 1)
        loop, each = timed(partial(_loop, partial(ca.jevd), stack), 0.01)
        ratios = batch.residuals / [result.residual for result in each]
        rows.append(_row(name, seconds, loop, batch.batched, ratios))
    section(f"{COUNT} tuples of ten matrices", HEADINGS, rows)
    problem = partial(jevd_problem, 4, 10, condition=5, snr=30)
    run = partial(study, problem, draws=COUNT, refine=True, random_state=SEED)
    rows = []
    for name, method in {"jevd_batch": ca.jevd_batch, "atds": "atds"}.items():
        seconds, found = timed(partial(run, {name: method}), 0.01)
        rows.append([name, duration(seconds), f"{found.errors[name][0] / found.bound[0]:.3f}"])
    section("A whole study of the first row", ["Method", "Time", "Error over the bound"], rows)


def _tensors(shape: tuple[int, ...], **options: object) -> np.ndarray:
    seeds = range(SEED, SEED + COUNT)
    return np.array([cp_problem(shape, 3, snr=20, random_state=s, **options).tensor for s in seeds])


@threadpool_limits.wrap(1)
def decomposing() -> None:
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(SEED), []
    clean = np.einsum("bir,bjr,bkr->bijk", *(rng.gamma(1, size=(COUNT, n, 3)) for n in (8, 8, 10)))
    noise = 0.05 * clean.std(axis=(1, 2, 3), keepdims=True) * rng.normal(size=clean.shape)
    cases = {
        "8 × 8 × 10, 20 dB": (_tensors((8, 8, 10)), False),
        "the same, cosines 0.7": (_tensors((8, 8, 10), cosines=0.7), False),
        "6 × 5 × 4 × 4": (_tensors((6, 5, 4, 4)), False),
        "non-negative": (clean + noise, True),
    }
    if (bikes := tensor_named("oslo_bike")) is not None:
        cases["100 stations of oslo_bike, non-negative"] = bikes[:100], True
    for name, (stack, nonnegative) in cases.items():
        seconds, models = timed(partial(ca.cpd_batch, stack, 3, nonnegative=nonnegative), 1)
        loop, each = timed(
            partial(_loop, partial(ca.cpd, rank=3, nonnegative=nonnegative), stack), 0.01
        )
        ours, best = (np.array([m.relative_error for m in fits]) for fits in (models, each))
        batched = np.array([model.stages[0].name == "batch" for model in models])
        rows.append([*_row(name, seconds, loop, batched, ours / best), "-", "-"])
        if not nonnegative:
            seconds, fits = timed(partial(_loop, partial(parafac, rank=3), stack), 0.01)
            errors = [
                np.linalg.norm(f.to_tensor() - x) / np.linalg.norm(x)
                for f, x in zip(fits, stack, strict=True)
            ]
            rows[-1][-2:] = duration(seconds), f"{np.mean(errors / best <= 1.001):.1%}"
    section(f"{COUNT} tensors of rank 3", [*HEADINGS, "tensorly", "As good"], rows)
