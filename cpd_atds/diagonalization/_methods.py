"""The one table from a method's name to its solver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics._typing import Array
from ._atds import atds
from ._eig import eig
from ._jacobi import jdtm, shrt
from ._solution import Settings, Solution


@dataclass(frozen=True)
class Method:
    """A solver with its default stopping rule. `step` says what one iteration is."""

    name: str
    solve: Callable[[Array, Settings], Solution]
    tol: float = 0.0
    max_iter: int = 0
    step: str = ""
    takes_complex: bool = True

    def describe(self, solution: Solution) -> str:
        if not self.step:
            return self.name
        plural = "" if solution.n_iter == 1 else "s"
        finish = "" if solution.finish == "sweeps" else f", then {solution.finish.upper()}"
        return f"{self.name}: {solution.n_iter} {self.step}{plural}{finish}"


METHODS = {
    method.name: method
    for method in (
        Method("atds", atds, 1e-9, 20_000, "Cadzow step"),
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
