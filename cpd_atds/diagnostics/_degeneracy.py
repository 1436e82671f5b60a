"""Components that grow without bound and cancel.

Some tensors have no best fit of a given rank: the error keeps falling while a few components turn
parallel, grow, and cancel one another. Collinear components alone are no sign of that. The sign is
a group of nearly parallel components whose sum is much smaller than its members, and stays so or
gets more so as the fit improves.
"""

from collections.abc import Sequence

import numpy as np

from .._linalg import adjoint, connected_groups
from .._typing import Array

_PARALLEL = 0.7
_WINDOW = 10
# Cancellation is the largest weight in a group over the norm of the group's sum.
_SUSPECT = 2.5
_CERTAIN = 30.0
_STALLED = 2e-5


def cancellation(grams: Array) -> tuple[float, list[int]]:
    """The worst cancellation and its components, from the (N, R, R) Gram matrices of a model."""
    overlaps = grams.prod(axis=0)
    weights = np.sqrt(overlaps.diagonal().real)
    linked = np.abs(overlaps) > _PARALLEL * np.outer(weights, weights)
    np.fill_diagonal(linked, True)
    worst: tuple[float, list[int]] = (1.0, [])
    if np.count_nonzero(linked) == len(linked) or (overlaps.real[linked] >= 0).all():
        return worst
    labels = connected_groups(linked)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        largest = weights[members].max()
        if len(members) > 1:
            together = max(overlaps[np.ix_(members, members)].sum().real, (1e-8 * largest) ** 2)
            named = members[weights[members] > 0.1 * largest]
            worst = max(worst, (float(largest / np.sqrt(together)), named.tolist()))
    return worst


def cancelling_components(factors: Sequence[Array], settled: bool) -> list[int]:
    """The components to warn of. A fit that `settled` at a minimum needs far stronger evidence."""
    size, members = cancellation(np.array([adjoint(factor) @ factor for factor in factors]))
    return members if size > (_CERTAIN if settled else _SUSPECT) else []


class DivergenceWatch:
    """Follows a fit, and tells when going on would only make the cancellation worse."""

    def __init__(self) -> None:
        self._steps = self._growing = 0
        self._size, self._error = np.inf, np.inf

    def diverges(self, grams: Array, squared_error: float) -> bool:
        self._steps += 1
        if self._steps % _WINDOW:
            return False
        size = cancellation(grams)[0]
        self._growing = self._growing + 1 if size > max(self._size, _SUSPECT) else 0
        stalled = squared_error > (1 - 2 * _STALLED) * self._error
        self._size, self._error = size, squared_error
        return self._growing >= (1 if stalled else 3 if size > _CERTAIN else 10)
