"""Components that grow without bound.

Some tensors have no best fit of a given rank: the error keeps falling while a few components grow
and cancel one another. Collinear components alone are no sign of that. The sign is a group whose
sum is much smaller than its members, and gets more so as the fit improves.

With missing values a component can also diverge alone, by moving its weight into the gaps.
"""

import math

import numpy as np

from ...numerics._linalg import connected_groups
from ...numerics._typing import Array

# Components are grouped by their congruence, at each of these levels.
_LEVELS = (0.95, 0.7, 0.3)
_WINDOW = 10
# An excess is the largest weight in a group over the norm of the group's sum, or the model's norm
# over the expected one. Between these two it counts only while the fit keeps making it larger.
_SUSPECT, _CERTAIN = 2.5, 30.0
_STALLED = 2e-5


def excess(grams: Array, expected_norm: float) -> tuple[float, list[int]]:
    """The worst excess and its components, from the (N, R, R) Gram matrices of a model.

    `expected_norm` is the norm that the tensor would have if its gaps were like the rest.
    """
    overlaps = grams.prod(axis=0).real
    weights = np.sqrt(overlaps.diagonal())
    worst: tuple[float, list[int]] = (1.0, [])
    oversize = math.sqrt(max(overlaps.sum(), 0.0)) / expected_norm if expected_norm else 0.0
    if oversize > _SUSPECT:
        worst = (oversize, [int(weights.argmax())])
    scales = weights[:, None] * weights
    if (overlaps >= -0.1 * scales).all():
        return worst
    for level in _LEVELS:
        labels = connected_groups(
            (np.abs(overlaps) > level * scales) | np.eye(len(scales), dtype=bool)
        )
        for label in np.flatnonzero(np.bincount(labels) > 1):
            members = np.flatnonzero(labels == label)
            largest = weights[members].max()
            together = max(overlaps[np.ix_(members, members)].sum(), (1e-8 * largest) ** 2)
            named = members[weights[members] > 0.1 * largest]
            worst = max(worst, (float(largest / math.sqrt(together)), named.tolist()))
    return worst


def diverging_components(grams: Array, expected_norm: float, stopped_for_it: bool) -> list[int]:
    """The components to warn of. A fit that was not seen to diverge needs stronger evidence."""
    size, members = excess(grams, expected_norm)
    return members if size > (_SUSPECT if stopped_for_it else _CERTAIN) else []


class DivergenceWatch:
    """Follows a fit, and tells when going on would only make the excess worse."""

    def __init__(self, expected_norm: float) -> None:
        self._expected_norm = expected_norm
        self._steps = self._growing = 0
        self._size, self._error = math.inf, math.inf

    def diverges(self, grams: Array, squared_error: float) -> bool:
        self._steps += 1
        if self._steps % _WINDOW:
            return False
        size, members = excess(grams, self._expected_norm)
        grew = size > max(self._size, _SUSPECT) * (1 if size > _CERTAIN else 1.01)
        self._growing = self._growing + 1 if grew else 0
        stalled = squared_error > (1 - 2 * _STALLED) * self._error
        self._size, self._error = size, squared_error
        if stalled or len(members) == 1:
            # A gap can really hide a peak, so growth there counts only once it no longer pays.
            return stalled and grew
        return self._growing >= (3 if size > _CERTAIN else 10)
