"""Write fluorescence.npz: a SIMULATED excitation-emission tensor, with its true factors.

Nothing in it was measured. Three made-up fluorophores with overlapping bands are mixed in eight
samples, and white noise is added.
"""

from pathlib import Path

import numpy as np


def bands(wavelengths: np.ndarray, peaks: list[float], widths: list[float]) -> np.ndarray:
    """Gaussian in wavenumber, which gives the long red tail of real spectra."""
    return np.exp(-0.5 * ((1 - peaks / wavelengths[:, None]) * np.divide(peaks, widths)) ** 2)


def simulate() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    emission, excitation = np.arange(300, 460, 4), np.arange(240, 300, 2)
    factors = [
        rng.uniform(0.1, 1, (8, 3)) * 100,
        bands(emission, [325, 350, 385], [14, 20, 25]),
        bands(excitation, [258, 274, 283], [9, 9, 11]),
    ]
    signal = np.einsum("ir,jr,kr->ijk", *factors)
    return {
        "simulated_intensity": signal + 0.5 * rng.standard_normal(signal.shape),
        "sample": np.array([f"mix {number}" for number in range(1, 9)]),
        "emission": emission,
        "excitation": excitation,
        **{f"factor_{mode}": factor for mode, factor in enumerate(factors)},
    }


if __name__ == "__main__":
    np.savez(Path(__file__).with_name("fluorescence.npz"), **simulate())
