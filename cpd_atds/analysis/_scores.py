"""The scores of one sample, given the other factors: a small regression, solved exactly."""

from typing import NamedTuple

import numpy as np

from ..cp.solve._losses import LOSSES, Loss
from ..numerics._linalg import adjoint
from ..numerics._typing import Array

# The design's columns have length 1 over a whole sample. If some mixture of them is shorter than
# this on the observed entries, rounding in the factors decides the scores.
_LEAST_SINGULAR_VALUE = 1e-8
# Reweighting gains about a digit in every few rounds, and more slowly if most entries are outliers.
_TOL, _MAX_ROUNDS = 1e-11, 2000


class Solution(NamedTuple):
    """`scores` is None if the observed entries do not determine them."""

    scores: Array | None
    converged: bool = True


class Regression:
    """`design` has a row for each entry of a sample, and a column for each component."""

    def __init__(self, design: Array, nonnegative: bool, loss: Loss, scale: float) -> None:
        self.design, self._nonnegative, self._loss, self._scale = design, nonnegative, loss, scale
        self._last: tuple[Array, tuple[Array, Array] | None] | None = None

    def solve(self, values: Array, roots: Array) -> Solution:
        """`roots` is 1 / sigma. It is zero in the gaps, and so are the values."""
        # Samples mostly share their gaps, and then the factorization too.
        if self._last is None or not np.array_equal(self._last[0], roots):
            self._last = roots, self._factorize(roots) if self._determined(roots > 0) else None
        if self._last[1] is None:
            return Solution(None)
        solution = Solution(self._least_squares(self._last[1], values, roots))
        if self._loss.shape is not None:
            # Huber's loss is convex, and its one minimum starts a loss that may have several.
            for loss in dict.fromkeys([LOSSES["huber"], self._loss]):
                solution = self._reweight(loss, solution, values, roots)
        return solution

    def _determined(self, observed: Array) -> bool:
        rows = self.design[observed]
        return len(rows) >= rows.shape[1] and bool(
            (np.linalg.svd(rows, compute_uv=False) > _LEAST_SINGULAR_VALUE).all()
        )

    def _factorize(self, roots: Array) -> tuple[Array, Array]:
        basis, triangle = np.linalg.qr(self.design * (roots / roots.max())[:, None])
        return basis, triangle

    def _least_squares(self, parts: tuple[Array, Array], values: Array, roots: Array) -> Array:
        from scipy.optimize import nnls

        basis, triangle = parts
        target = adjoint(basis) @ (values * (roots / roots.max()))
        scores = np.linalg.solve(triangle, target)
        if not self._nonnegative or (scores >= 0).all():
            return scores
        size = np.abs(target).max()
        return nnls(triangle, target / size, maxiter=100 * len(scores))[0] * size

    def _reweight(self, loss: Loss, start: Solution, values: Array, roots: Array) -> Solution:
        scores = start.scores
        assert loss.shape is not None and scores is not None
        for _ in range(_MAX_ROUNDS):
            sizes = np.abs(values - self.design @ scores) * roots / (loss.width * self._scale)
            trusted = roots * np.sqrt(loss.shape(sizes**2)[1])
            before, scores = scores, self._least_squares(self._factorize(trusted), values, trusted)
            if np.abs(scores - before).max(initial=0) <= _TOL * np.abs(scores).max(initial=0):
                return Solution(scores)
        return Solution(scores, converged=False)
