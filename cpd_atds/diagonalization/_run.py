"""One run of a method on a checked tuple: its steps, its finish, and what went wrong."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..numerics._linalg import binary_scale, condensed, squared_norms
from ..numerics._typing import Array
from ._doubts import doubt_of_finish, doubt_of_method, wrong_model
from ._eig import eig
from ._finish import Finished
from ._methods import METHODS, Method
from ._misfit import relative_distance
from ._optimum import BEFORE_A_FINISH, finish_at, finish_from, search
from ._pcd import compose, fit_eigenvalues
from ._result import JEVDResult
from ._solution import Settings, Solution
from ._tangent import Tangent
from ._uncertainty import column_uncertainty
from ._xi import scalar_part

# Without a finish, ATDS by default goes down to this share of its first distance. A fixed
# tolerance alone would stop too soon in slight noise.
_SHARE = 1e-4
# A member is a multiple of the identity if it differs from one by this share, which is rounding.
_SCALAR = 1e-12
# Sweeps are limited by default to this many, over K n³, which takes about a minute.
_SWEEP_WORK = 2e9


@dataclass
class Run:
    """The options are those of `jevd`. `rescues` lets ATDS's finish try other starts."""

    stack: Array
    method: Method
    refine: bool | None = None
    accelerate: bool = True
    tol: float | None = None
    max_iter: int | None = None
    callback: Callable[[JEVDResult], object] | None = None
    sigma: Array | None = None
    rescues: bool = True

    def __post_init__(self) -> None:
        """A multiple of the identity changes no eigenvector, so no step sees the traces."""
        self._scale = binary_scale(np.abs(self.stack).max())
        sigma = np.ones(1) if self.sigma is None else self.sigma
        # With each matrix divided by its noise level, plain least squares is the weighted fit.
        self._levels = (sigma / sigma.min())[:, None, None]
        self._scaled = self.stack / self._scale / self._levels
        self._scalars = scalar_part(self._scaled)
        self._traceless = self._scaled - self._scalars
        self._traceless[
            squared_norms(self._traceless) <= _SCALAR**2 * squared_norms(self._scaled)
        ] = 0
        self._stopped = self._cut_short = False
        self._found: Finished | None = None
        self._wants_finish = self.method.is_atds if self.refine is None else self.refine
        self._settings = self._choose_settings()

    @property
    def is_default(self) -> bool:
        """Whether it asks for the least-squares optimum, and says nothing of how to get there."""
        limited = not (self.tol is None and self.max_iter is None and self.callback is None)
        return self.method.is_atds and self._wants_finish and self.accelerate and not limited

    def solve(self) -> JEVDResult:
        method, traceless = self.method, self._traceless
        self._check_diagonalizable()
        few = condensed(traceless) if self._wants_finish else traceless
        given = few if self._settings.tol == math.inf else traceless
        solution = method.solve(
            given if method in METHODS.values() else self.stack / self._levels, self._settings
        )
        self._cut_short = self._stopped or (
            solution.n_iter == self.max_iter and not solution.converged
        )
        if not self._wants_finish or (self._cut_short and not self.refine):
            return self._describe(solution)
        if method.is_atds and self.rescues:
            return self._refined(solution, *search(few, solution.diagonalizer, method.name))
        return self._refined(solution, finish_from(few, solution.diagonalizer), method.name)

    def adopt(self, minimum: Array, start: str) -> JEVDResult:
        """The result for a minimum that a batch has found."""
        self._check_diagonalizable()
        found = finish_at(condensed(self._traceless), minimum)
        return self._refined(Solution(minimum, "eig"), found, start)

    def _check_diagonalizable(self) -> None:
        """`eig` refuses a tuple with no diagonalizable member."""
        eig(self._traceless, Settings(0.0, 0))

    def _refined(self, solution: Solution, found: Finished, start: str) -> JEVDResult:
        self._found, columns = found, column_uncertainty(found, len(self.stack))
        return replace(
            self._describe(solution, found),
            converged=found.converged,
            refined=True,
            n_refine=found.n_steps,
            start=start,
            uncertainty=float(columns.mean()),
            column_uncertainty=columns,
        )

    def doubt_of_model(self, minimum: Array) -> str | None:
        """The warning that another model fits better than this diagonalizer does."""
        optimum = Tangent(condensed(self._traceless), minimum)
        return wrong_model(self._scaled, optimum, optimum.basis)

    def troubles(self, result: JEVDResult, tests_model: bool = True) -> Iterator[str]:
        """A result that the caller cut short says nothing of how near the tuple is to any other."""
        doubt = None
        if self._found and result.column_uncertainty is not None:
            cause = (
                "The noise may be too large for so ill-conditioned a diagonalizer."
                if self.method.is_atds
                else f"The answer of {self.method.name} may be too poor a start, so try atds."
            )
            optimum = self._found.tangent
            doubt = wrong_model(self._scaled, optimum, optimum.basis) if tests_model else None
            doubt = doubt or doubt_of_finish(self._found, result.column_uncertainty, cause)
        elif not self._cut_short:
            doubt = doubt_of_method(self._scaled, self._traceless, result.diagonalizer)
        if doubt:
            yield doubt
        if not (result.refined or result.converged or self._stopped):
            yield self._why_stopped(result)

    def _choose_settings(self) -> Settings:
        method, (count, n, _) = self.method, self.stack.shape
        settings = Settings(method.tol, method.max_iter, share=_SHARE)
        if self.tol is not None:
            settings = Settings(self.tol, method.max_iter)
        elif method.is_atds and self._wants_finish and self.accelerate:
            settings = BEFORE_A_FINISH
        most = min(settings.max_iter, max(math.ceil(_SWEEP_WORK / (count * n**3)), 20))
        if self.max_iter is not None:
            most = min(self.max_iter, most) if settings is BEFORE_A_FINISH else self.max_iter
        return replace(
            settings,
            max_iter=most,
            accelerate=self.accelerate,
            bounded=self.max_iter is None,
            observe=self._observe if self.callback else None,
        )

    def _observe(self, solution: Solution) -> bool:
        self._stopped = bool(self.callback and self.callback(self._describe(solution)))
        return self._stopped

    def _describe(self, solution: Solution, found: Finished | None = None) -> JEVDResult:
        basis, traceless = solution.diagonalizer, self._traceless
        if found and found.tangent.misfit < math.inf:
            basis, values = found.tangent.basis, found.tangent.project(traceless)[0]
        elif self.method.is_atds and (solution.finish != "dodo" or solution.n_iter):
            values = fit_eigenvalues(traceless, basis)
        else:
            values = np.einsum("kii->ki", np.linalg.solve(basis, traceless @ basis))
        approximation = (compose(basis, values) + self._scalars) * self._levels
        return JEVDResult(
            basis,
            (values + self._scalars[:, :1, 0]) * self._levels[:, 0] * self._scale,
            approximation * self._scale,
            solution.converged,
            solution.n_iter,
            np.array(solution.history),
            self.method.name,
            solution.finish,
            relative_distance(self.stack / self._scale, approximation),
        )

    def _why_stopped(self, result: JEVDResult) -> str:
        method, at_limit = self.method, result.n_iter == self._settings.max_iter
        mend = "raise max_iter or tol" if at_limit else "it cycles or diverges, so try atds"
        if method.is_atds:
            mend = mend if at_limit else "it stalls, or would take minutes more"
            mend += "; refine=True goes on by Gauss-Newton steps"
        goal = "its tolerance" if self.tol is None else f"tol={self.tol:g}"
        return (
            f"jevd with {method.name} stopped after {result.n_iter} {method.step}s without "
            f"meeting {goal}; {mend}"
        )
