"""How hard to search and how far to refine."""

from dataclasses import dataclass

import numpy as np

from ...diagonalization._methods import Method
from ..solve._fit import Goal

# Fits are compared at this tolerance: a tenth of the difference at which two count as the same.
LOOSE_TOL = 1e-5
# This many iterations take a good start most of the way, where the rest would be thrown away.
_GLANCE = 10
# Fits are compared after at most this many iterations. Only the winner gets the rest.
_BRIEF = 100


@dataclass(frozen=True)
class Options:
    """The checked options of `cpd` that do not change the problem.

    `seeks_buried` says that a component which no mode shows above the noise is worth a race.
    """

    method: Method
    rng: np.random.Generator
    tol: float
    max_iter: int
    n_starts: int | None = None
    seeks_buried: bool = True

    @property
    def final(self) -> Goal:
        return Goal(self.tol, self.max_iter)

    @property
    def loose(self) -> Goal:
        return Goal(max(self.tol, LOOSE_TOL), self.max_iter)

    @property
    def brief(self) -> Goal:
        return Goal(max(self.tol, LOOSE_TOL), min(self.max_iter, _BRIEF))

    @property
    def glance(self) -> Goal:
        return Goal(max(self.tol, LOOSE_TOL), min(self.max_iter, _GLANCE), rough=True)
