"""A non-negative start from a model of any signs."""

from collections.abc import Sequence

import numpy as np

from ...numerics._linalg import unit_columns
from ...numerics._typing import Array


def nonnegative_start(factors: Sequence[Array], norm: float) -> list[Array]:
    """Turn each column to its more positive side and cut off the rest.

    The model is then shrunk to the data's `norm` if it is larger, as it is when components that
    cancelled have all been made positive.
    """
    turned = [
        np.maximum(factor * np.where((factor * np.abs(factor)).sum(axis=0) < 0, -1, 1), 0)
        for factor in factors
    ]
    units, lengths = zip(*map(unit_columns, turned), strict=True)
    weights = np.clip(np.prod(lengths, axis=0), 1e-3 * norm, norm)
    size = np.sqrt(weights @ np.prod([unit.T @ unit for unit in units], axis=0) @ weights)
    return [units[0] * weights * min(1.0, norm / size), *units[1:]]
