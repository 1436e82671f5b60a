"""How often the bootstrap's intervals hold the truth, and what they and cross-validation cost."""

from functools import partial

import numpy as np
from measured_data import tensor_named
from peers import timed
from planted import KINDS, planted
from report import duration, section
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import cpd_atds as ca

DRAWS = range(8)
# The kind of noise, the number of samples, and whether the noise is learned.
CASES = [
    ("white", 42, False),
    ("white", 15, False),
    ("samples", 42, False),
    ("samples", 42, True),
    ("two modes", 42, True),
    ("relative", 42, False),
    ("relative", 42, True),
]
MEASURED = [("sugar", 4), ("dorrit_included", 4), ("IL-2", 3), ("oslo_bike", 3)]


def covered(truth: list[np.ndarray], model: ca.CPModel, bands: ca.Intervals) -> list[np.ndarray]:
    """For the loadings and the scores of the stable components, whether each is inside."""
    lengths = [np.linalg.norm(factor, axis=0) for factor in truth]
    units = [factor / length for factor, length in zip(truth, lengths, strict=True)]
    cosines = np.prod([ours.T @ unit for ours, unit in zip(model.factors, units, strict=True)], 0)
    order = linear_sum_assignment(cosines, maximize=True)[1]
    units = [unit[:, order] for unit in units]
    units[0] = units[0] * np.prod(lengths, axis=0)[order] / model.weights
    inside = [
        np.delete((low <= unit) & (unit <= high), bands.unstable, axis=1).ravel()
        for low, unit, high in zip(bands.lower, units, bands.upper, strict=True)
    ]
    return [np.concatenate(inside[1:]), inside[0]]


@threadpool_limits.wrap(1)
def intervals() -> None:
    rows = []
    for kind, samples, learned in CASES:
        found, unstable, options = [], 0, {"sigma": "auto" if learned else None}
        for seed in DRAWS:
            tensor, truth, _ = planted(kind, (samples, 28, 11), 3, seed)
            model = ca.cpd(tensor, 3, nonnegative=True, **options)
            bands = ca.bootstrap(tensor, model)
            found.append(covered(truth, model, bands))
            unstable += len(bands.unstable)
        shares = (f"{np.concatenate(each).mean():.1%}" for each in zip(*found, strict=True))
        fit = '`sigma="auto"`' if learned else "least squares"
        rows.append([KINDS[kind], samples, fit, *shares, f"{unstable}/{3 * len(DRAWS)}"])
    headings = ["Noise", "Samples", "Fit", "Loadings covered", "Scores covered", "Unstable"]
    section("95% intervals", headings, rows)
    rows = []
    for name, rank in MEASURED:
        if (tensor := tensor_named(name)) is not None:
            seconds, model = timed(partial(ca.cpd, tensor, rank, nonnegative=True))
            resampling, bands = timed(partial(ca.bootstrap, tensor, model))
            folding, folds = timed(partial(ca.cross_validate, tensor, rank, nonnegative=True))
            cells = [duration(resampling), len(bands.unstable), duration(folding)]
            rows.append([f"{name}, {rank}", duration(seconds), *cells, f"{folds.error:.4f}"])
    headings = ["Data, rank", "`cpd`", "`bootstrap`", "Unstable", "`cross_validate`"]
    section("The cost of certainty", [*headings, "Held-out error"], rows)
