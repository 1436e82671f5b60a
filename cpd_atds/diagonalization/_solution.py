"""What every solver takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass

from ..numerics._typing import Array


@dataclass(frozen=True)
class Solution:
    """A diagonalizer, the step that produced it, and the solver's measure at each iteration."""

    diagonalizer: Array
    finish: str
    converged: bool = True
    n_iter: int = 0
    history: tuple[float, ...] = (0.0,)


@dataclass(frozen=True)
class Settings:
    """How long to iterate. `observe` sees each iterate and returns True to stop.

    `rough` is for a quick look at a tuple. ATDS then solves its eigenproblems loosely,
    lengthens its steps, and ends with one more step, which the last distance has already paid for.
    """

    tol: float
    max_iter: int
    accelerate: bool = True
    rough: bool = False
    observe: Callable[[Solution], object] | None = None
