"""The one table from a method's name to its solver, and the user's own function as a method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..numerics._linalg import unit_columns
from ..numerics._typing import Array
from ._atds import atds
from ._eig import eig
from ._jacobi import jdtm, shrt
from ._jdte import jdte
from ._pcd import scaled_if_regular
from ._pivot_free import atds_without_pivot
from ._rjea import rjea
from ._solution import Settings, Solution

# A name in the table, or a function from a (K, n, n) array to a diagonalizer.
MethodLike: TypeAlias = str | Callable[[Array], ArrayLike]

_FINISHES = {
    "sweeps": "",
    "dodo": ", then DODO",
    "pcd": ", then PCD",
    "eigenvectors": ", then their common eigenvectors",
}
# What a model's ``method`` can say, beside the names in the table.
_OTHER_ORIGINS = ("random", "init", "none")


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

    @property
    def is_atds(self) -> bool:
        return self.solve is atds

    def describe(self, solution: Solution, cap: int) -> str:
        """What ran and what was kept, if at most `cap` iterations were allowed."""
        if not self.step:
            return self.name
        plural = "" if solution.n_iter == 1 else "s"
        text, taken = f"{solution.n_iter} {self.step}{plural}", len(solution.history) - 1
        if taken > solution.n_iter:
            text += f" kept of {taken}"
        if taken > 1 and not solution.converged:
            text += " (stopped at the cap)" if taken >= cap else " (not converged)"
        return f"{self.name}: {text}{_FINISHES[solution.finish]}"


METHODS = {
    method.name: method
    for method in (
        Method("atds", atds, 1e-9, 20_000, "Cadzow step", without_pivot=atds_without_pivot),
        Method("shrt", shrt, 1e-6, 2_000, "sweep", takes_complex=False),
        Method("jdtm", jdtm, 1e-6, 2_000, "sweep", takes_complex=False),
        Method("eig", eig),
        Method("jdte", jdte, 1e-6, 500, "sweep"),
        Method("rjea", rjea),
    )
}


def check_method(method: Any, dtype: np.dtype) -> Method:
    if callable(method):
        name = str(getattr(method, "__name__", type(method).__name__))
        # A result must not seem to come from one of ours.
        name = f"own {name}" if name in METHODS or name in _OTHER_ORIGINS else name
        return Method(name, partial(_call, method, name))
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"method {method!r} is unknown; choose one of {', '.join(METHODS)}, or give a function "
            "from the matrices to a diagonalizer"
        )
    if dtype.kind == "c" and not METHODS[method].takes_complex:
        others = ", ".join(each.name for each in METHODS.values() if each.takes_complex)
        raise ValueError(f"method {method!r} takes real input only; for complex input use {others}")
    return METHODS[method]


def _call(
    function: Callable[[Array], Any], name: str, stack: Array, settings: Settings
) -> Solution:
    n = stack.shape[1]
    try:
        answer = function(stack.copy())
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        # Callers would take these for a breakdown of our own steps, and go on without a word.
        raise ValueError(f"method {name} raised {type(error).__name__}: {error}") from error
    try:
        basis = np.asarray(getattr(answer, "diagonalizer", answer))
    except ValueError:
        # Such as a pair of a diagonalizer and its eigenvalues.
        basis = np.asarray(None)
    if basis.shape != (n, n) or basis.dtype.kind not in "iufc":
        what = f"{basis.dtype} of shape {basis.shape}" if basis.ndim else type(answer).__name__
        raise ValueError(f"method {name} must return numbers of shape {(n, n)}, but gave {what}")
    basis = basis.astype(complex if "c" in (basis.dtype.kind, stack.dtype.kind) else float)
    if not np.isfinite(basis).all():
        raise ValueError(f"method {name} returned NaN or infinity")
    if (scaled := scaled_if_regular(basis)) is None:
        raise ValueError(f"method {name} returned a singular matrix, which is no diagonalizer")
    solution = Solution(unit_columns(scaled)[0], name)
    if settings.observe:
        settings.observe(solution)
    return solution
