"""Accept a CP model in any of the forms that users have."""

from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from ..numerics._checks import check_finite_array
from ..numerics._linalg import unit_columns
from ..numerics._typing import Array


def check_model(model: Any, name: str = "model") -> tuple[Array, list[Array]]:
    """Real weights and unit columns, from (weights, factors) or a bare list of factors."""
    if not isinstance(model, CPTensor | tuple | list):
        raise TypeError(
            f"{name} must be a CP model, a (weights, factors) pair or a list of factors"
        )
    weights, given = model if len(model) == 2 else (None, model)
    factors = [check_finite_array(factor, f"a factor of {name}") for factor in given]
    if len(factors) < 3 or any(
        f.ndim != 2 or f.size == 0 or f.shape[1] != factors[0].shape[1] for f in factors
    ):
        raise ValueError(
            f"{name} must have three or more factor matrices with the same number of columns, "
            f"but their shapes are {[factor.shape for factor in factors]}"
        )
    rank = factors[0].shape[1]
    weights = np.ones(rank) if weights is None else check_finite_array(weights, f"{name}'s weights")
    if weights.shape != (rank,):
        raise ValueError(f"{name} must have {rank} weights, one for each column")
    dtype, units = np.result_type(weights, *factors), []
    for factor in factors:
        largest = np.abs(factor).max(axis=0)
        unit, lengths = unit_columns(factor / np.where(largest > 0, largest, 1))
        units.append(unit.astype(dtype))
        weights = weights * (lengths * largest)
    units[0] *= np.where(weights == 0, 1, np.sign(weights))
    return np.abs(weights), units
