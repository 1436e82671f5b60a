"""The one table from a method's name to its solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics._typing import Array
from ._atds import atds
from ._eig import eig
from ._jacobi import jdtm, shrt
from ._pivot_free import atds_without_pivot
from ._solution import Settings, Solution

_FINISHES = {
    "sweeps": "",
    "dodo": ", then DODO",
    "pcd": ", then PCD",
    "eigenvectors": ", then their common eigenvectors",
}


@dataclass(frozen=True)
class Method:
    """A solver with its default stopping rule. `step` says what one iteration is.

    `without_pivot` is its form for the slices of a tensor, if it has one.
    """

    name: str
    solve: Callable[[Array, Settings], Solution]
    tol: float = 0.0
    max_iter: int = 0
    step: str = ""
    takes_complex: bool = True
    without_pivot: Callable[..., tuple[Solution, Array, str]] | None = None

    def describe(self, solution: Solution) -> str:
        if not self.step:
            return self.name
        plural = "" if solution.n_iter == 1 else "s"
        return f"{self.name}: {solution.n_iter} {self.step}{plural}{_FINISHES[solution.finish]}"


METHODS = {
    method.name: method
    for method in (
        Method("atds", atds, 1e-9, 20_000, "Cadzow step", without_pivot=atds_without_pivot),
        Method("shrt", shrt, 1e-6, 2_000, "sweep", takes_complex=False),
        Method("jdtm", jdtm, 1e-6, 2_000, "sweep", takes_complex=False),
        Method("eig", eig),
    )
}


def check_method(name: Any, dtype: np.dtype) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(f"method {name!r} is unknown; choose one of {', '.join(METHODS)}")
    if dtype.kind == "c" and not METHODS[name].takes_complex:
        others = " or ".join(each.name for each in METHODS.values() if each.takes_complex)
        raise ValueError(f"method {name!r} takes real input only; use {others} for complex input")
    return METHODS[name]
