"""What every solver takes and gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..numerics._typing import Array


@dataclass(frozen=True)
class Solution:
    """A diagonalizer, the step that produced it, and the solver's measure at each iteration."""

    diagonalizer: Array
    finish: str
    converged: bool = True
    n_iter: int = 0
    history: tuple[float, ...] = (0.0,)


class Iterate(NamedTuple):
    """One of Cadzow's. `diagonalize` gives its diagonalizer, and the name of the step to that."""

    distance: float
    diagonalize: Callable[[], tuple[Array, str]]


@dataclass(frozen=True)
class Settings:
    """How long to iterate. `observe` sees each iterate and returns True to stop.

    ATDS goes on until its distance is within `tol`, and also within this `share` of the first. If
    it is `bounded`, it takes fewer than `max_iter` steps where those would take minutes.
    """

    tol: float
    max_iter: int
    accelerate: bool = True
    share: float = math.inf
    bounded: bool = True
    observe: Callable[[Solution], object] | None = None
