"""Constraints, uneven noise and robust losses: time and accuracy, beside tensorly where it can."""

from functools import partial

import numpy as np
import tensorly as tl
from measured_data import tensor_named
from peers import MARGIN, Data, timed
from report import duration, section
from tensorly.decomposition import constrained_parafac
from threadpoolctl import threadpool_limits

import cpd_atds as ca

SHAPE, RANK, NOISE, DRAWS = (30, 60, 60), 4, 0.1, 5
# Ours, and the same for `constrained_parafac`, which has no exact form of the last two.
CASES = {
    "non-negative": ({(0, 1, 2): "nonnegative"}, {"non_negative": True}),
    "unimodal in two modes": (
        {0: "nonnegative", (1, 2): "unimodal"},
        {"non_negative": {0: True}, "unimodality": {1: True, 2: True}},
    ),
    "fixed in one mode": ({0: "fixed"}, {"fixed_modes": [0]}),
    "orthogonal in one mode": ({2: "orthogonal"}, None),
    "symmetric": ({(1, 2): "symmetric"}, None),
}
_MEASURED = {"amino acids, non-negative": ("claus", 3), "sugar, non-negative": ("sugar", 4)}


def spectra(rng: np.random.Generator) -> list[np.ndarray]:
    """Positive scores, and overlapping peaks in the other modes."""
    factors = [rng.random((SHAPE[0], RANK))]
    for side in SHAPE[1:]:
        centres = (rng.permutation(RANK) + rng.uniform(0.3, 0.7, RANK)) / RANK
        offsets = np.linspace(0, 1, side)[:, None] - centres
        factors.append(np.exp(-((offsets / rng.uniform(0.15, 0.3, RANK)) ** 2)))
    return factors


def _noisy(factors: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    clean = tl.cp_to_tensor((None, factors))
    return clean + NOISE * clean.std() * rng.standard_normal(SHAPE)


def _peer(data: Data, target: float, truth: list, **options) -> tuple[float, float, bool]:
    """Double the iterations until it arrives, then halve the gap. Its time and match there."""

    def run(count: int):
        own = dict(options)
        if "init" in own:
            own["init"] = (np.ones(RANK), [factor.copy() for factor in own["init"]])
        return constrained_parafac(data.values, RANK, count, tol_outer=0, random_state=0, **own)

    low, high = 0, 4
    while not (arrived := data.error(model := run(high)) <= target) and high < 64:
        low, high = high, 2 * high
    while arrived and high - low > high // 8:
        middle = (low + high) // 2
        low, high = (low, middle) if data.error(run(middle)) <= target else (middle, high)
        if high - low == 1:
            break
    return timed(partial(run, high), 0.01)[0], ca.factor_match_score(model, truth), arrived


@threadpool_limits.wrap(1)
def constraints() -> None:
    rows = []
    for name, (ours, theirs) in CASES.items():
        found, peers = [], []
        for seed in range(DRAWS):
            rng = np.random.default_rng(seed)
            truth, options = spectra(rng), {}
            if "orthogonal" in ours.values():
                truth[2] = np.linalg.qr(truth[2]).Q
            if "symmetric" in ours.values():
                truth[2] = truth[1]
            if "fixed" in ours.values():
                options["init"] = [truth[0], *(rng.random(f.shape) for f in truth[1:])]
            data = Data.of(_noisy(truth, rng))
            call = partial(ca.cpd, data.values, RANK, constraints=ours, **options)
            seconds, model = timed(call)
            gaps = timed(partial(call, mask=rng.random(SHAPE) > 0.1))[0]
            good = model.relative_error <= data.error((None, truth))
            found.append((seconds, gaps, ca.factor_match_score(model, truth), good))
            if theirs is not None:
                target = model.relative_error * (1 + MARGIN)
                peers.append(_peer(data, target, truth, **theirs, **options))
        seconds, gaps, match, _ = np.median(found, axis=0)
        row = [name, duration(seconds), duration(gaps), f"{match:.5f}"]
        row += [f"{sum(each[3] for each in found)}/{DRAWS}"]
        if peers:
            seconds, match, _ = np.median(peers, axis=0)
            row += [duration(seconds), f"{match:.5f}", f"{sum(each[2] for each in peers)}/{DRAWS}"]
        rows.append(row if peers else [*row, "-", "-", "-"])
    headings = ["Constraint", "`cpd`", "With 10% gaps", "Match", "As good as the truth"]
    section("Constraints", [*headings, "tensorly", "Its match", "It arrived"], rows)


@threadpool_limits.wrap(1)
def losses() -> None:
    """A measured tensor's reference is its fit without the spikes, under the same loss."""
    rows = []
    for name in ("Gaussian factors", "spectra, non-negative", *_MEASURED):
        stem, rank = _MEASURED.get(name, (None, RANK))
        measured, found = tensor_named(stem) if stem else None, []
        if stem and measured is None:
            continue
        for seed in range(DRAWS):
            rng, nonnegative = np.random.default_rng(seed), "non-negative" in name
            truth = spectra(rng) if nonnegative else [rng.standard_normal((n, RANK)) for n in SHAPE]
            tensor = _noisy(truth, rng)
            tensor = tensor if measured is None else measured
            spikes = (rng.random(tensor.shape) < 0.02) * rng.uniform(0, 30, tensor.shape)
            call = partial(
                ca.cpd, tensor + np.nanstd(tensor) * spikes, rank, nonnegative=nonnegative
            )
            found.append([])
            for loss in ("squared", "huber", "cauchy"):
                if measured is not None:
                    truth = ca.cpd(measured, rank, nonnegative=True, loss=loss)
                seconds, model = timed(partial(call, loss=loss), 0.01)
                found[-1].append((ca.factor_match_score(model, truth), seconds))
        least, seconds = np.min(found, axis=0)[:, 0], np.median(found, axis=0)[:, 1]
        rows.append(
            [name, *(f"{m:.4f}, {duration(s)}" for m, s in zip(least, seconds, strict=True))]
        )
    section("2% spikes: the lowest match, and time", ["Data", "squared", "huber", "cauchy"], rows)
