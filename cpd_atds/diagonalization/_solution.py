"""What every solver takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass

from .._typing import Array


@dataclass(frozen=True)
class Solution:
    """A diagonalizer, the step that produced it, and the solver's measure at each iteration."""

    diagonalizer: Array
    finish: str
    converged: bool
    history: tuple[float, ...]

    @property
    def n_iter(self) -> int:
        return len(self.history) - 1


@dataclass(frozen=True)
class Settings:
    """How long to iterate. `observe` sees each iterate and returns True to stop."""

    tol: float
    max_iter: int
    accelerate: bool = True
    min_iter: int = 0
    accuracy: float = 0.0
    observe: Callable[[Solution], object] | None = None
