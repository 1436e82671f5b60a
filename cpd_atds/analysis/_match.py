"""How alike two CP models are."""

from typing import Any

import numpy as np

from ..cp._given import check_model
from ..numerics._linalg import adjoint
from ..numerics._typing import Array


def factor_match_score(a: Any, b: Any) -> float:
    """The mean, over the best pairing of components, of the product of their columns' cosines.

    It is 1 for models that differ only in the order, scale, sign or phase of their columns. If the
    ranks differ, the extra components are left out.

    Parameters
    ----------
    a, b : CP model, (weights, factors) pair, or list of factors

    Examples
    --------
    >>> factors = [np.eye(2), np.eye(2), np.eye(2)]
    >>> factor_match_score(factors, [-3 * factor[:, ::-1] for factor in factors])
    1.0
    """
    return float(matched_cosines(a, b).prod(axis=0).mean())


def matched_cosines(a: Any, b: Any) -> Array:
    """The absolute cosines, modes by components in the order of `a`, under the best pairing."""
    from scipy.optimize import linear_sum_assignment

    left, right = check_model(a, "a")[1], check_model(b, "b")[1]
    shapes = [tuple(len(factor) for factor in factors) for factors in (left, right)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"a and b must model tensors of one shape, not {shapes[0]} and {shapes[1]}"
        )
    cosines = np.abs([adjoint(x) @ y for x, y in zip(left, right, strict=True)]).clip(max=1)
    rows, columns = linear_sum_assignment(cosines.prod(axis=0), maximize=True)
    return cosines[:, rows, columns]
