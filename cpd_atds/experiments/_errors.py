"""How far an answer is from a problem's truth, and how near an unbiased one can come."""

import math
from collections.abc import Sequence

import numpy as np

from ..diagonalization._pcd import compose
from ..diagonalization._tangent import DENSE_LIMIT, Tangent
from ..interpret._bound import cramer_rao_bound
from ..interpret._match import best_pairing
from ..numerics._linalg import adjoint, inners, lapack, unit_columns
from ..numerics._typing import Array
from ._problems import CPProblem, JEVDProblem


def squared_angle(truth: Sequence[Array], found: Sequence[Array]) -> float:
    """The mean over the columns of all the factors, once the components are paired."""
    pairs = [(unit_columns(a)[0], unit_columns(b)[0]) for a, b in zip(truth, found, strict=True)]
    order = best_pairing(np.prod([np.abs(adjoint(a) @ b) for a, b in pairs], axis=0))[1]
    angles = []
    for a, b in pairs:
        cosines = inners(a, b[:, order])
        # An arccosine would round every angle below 1e-8 to zero.
        sines = np.linalg.norm(b[:, order] - a * cosines, axis=0)
        angles.append(np.arctan2(sines, np.abs(cosines)))
    return float(np.mean(np.square(angles)))


def bound_of(problem: JEVDProblem | CPProblem) -> float:
    """The Cramér-Rao bound on `squared_angle` in white noise. NaN if the problem is too large."""
    if isinstance(problem, JEVDProblem):
        clean = compose(problem.diagonalizer, problem.eigenvalues)
        variance = float(np.mean(np.abs(problem.matrices - clean) ** 2))
        return variance * _jevd_bound(clean, problem.diagonalizer) if variance else 0.0
    try:
        return float(cramer_rao_bound(problem.truth, problem.noise_variance).mean())
    except ValueError:
        return math.nan


def _jevd_bound(clean: Array, diagonalizer: Array) -> float:
    """For noise of variance 1, with the eigenvalues unknown too.

    The Fisher information of Z in S (I + Z) is the Gauss-Newton matrix H of `Tangent`, so Z has a
    covariance of at least H⁻¹. Column j turns by the part of S Z[:, j] that is orthogonal to it.
    The squared angle is therefore tr(M_j V_j), where V_j is the block of H⁻¹ for that column of Z,
    M_j = P − P[:, j] P[j, :], and P = SᴴS for unit columns.
    """
    n = len(diagonalizer)
    if n > DENSE_LIMIT:
        return math.nan
    if (tangent := Tangent(clean, diagonalizer)).misfit == math.inf:
        return math.inf
    factor, info = lapack("potrf", tangent.basis.dtype)(tangent.matrix(), lower=True)
    if info:
        return math.inf
    root = lapack("trtri", factor.dtype)(factor, lower=True)[0].reshape(n * n, n, n)
    p, total = adjoint(tangent.basis) @ tangent.basis, 0.0
    for j in range(n):
        covariance = adjoint(root[:, :, j]) @ root[:, :, j]
        total += np.trace((p - np.outer(p[:, j], p[j])) @ covariance).real
    return float(total / n)
