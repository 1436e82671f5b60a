"""Non-negative tensors with known factors, under five kinds of noise."""

from typing import NamedTuple

import numpy as np

KINDS = {
    "white": "white",
    "samples": "each sample has its own level",
    "two modes": "each sample and each row have",
    "relative": "relative noise of 40%",
    "counts": "counts with a mean of 1",
}
# The noise of a median slice, as a share of the signal's root mean square.
_LEVEL = 0.2


class Planted(NamedTuple):
    tensor: np.ndarray
    factors: list[np.ndarray]
    sigma: np.ndarray


def planted(kind: str, shape: tuple[int, ...], rank: int, seed: int) -> Planted:
    """The factors are gamma(0.7), and the slices' levels are log-normal with σ = 1."""
    rng = np.random.default_rng(seed)
    factors = [rng.gamma(0.7, size=(side, rank)) for side in shape]
    signal = np.einsum("ir,jr,kr->ijk", *factors)
    if kind == "counts":
        mean = signal / signal.mean()
        return Planted(rng.poisson(mean).astype(float), factors, np.sqrt(mean))
    sigma = 0.4 * signal if kind == "relative" else _LEVEL * np.sqrt(np.mean(signal**2))
    if kind in ("samples", "two modes"):
        sigma = sigma * rng.lognormal(size=(shape[0], 1, 1))
    if kind == "two modes":
        sigma = sigma * rng.lognormal(size=(shape[1], 1))
    sigma = np.broadcast_to(sigma, shape)
    return Planted(signal + sigma * rng.standard_normal(shape), factors, sigma)
