"""`jevd` for many tuples at once."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..numerics._linalg import inverses
from ..numerics._threads import single_thread
from ..numerics._typing import Array
from ..support._batches import check_stack, chunks, warn_of_troubles
from ._jevd import check_sigma, planned_run
from ._many import FAR, Minima
from ._result import JEVDResult
from ._run import Run

# Above this n, the equations of one tuple take long enough that a batch saves nothing.
_LARGEST_SIDE = 10
# A column that is uncertain by 6° may deserve a warning, so it gets the further tests of `jevd`.
_UNCERTAIN = math.radians(6) ** 2


@dataclass(frozen=True, eq=False)
class JEVDBatch:
    """What `jevd_batch` returns. Each array has the problems along its first axis.

    Attributes
    ----------
    diagonalizers, eigenvalues, residuals, converged, column_uncertainty : ndarray
        As in `JEVDResult`. They are complex if any answer is, and NaN for a problem that failed.
    starts : ndarray of str
        What gave each start: "rjea" or "commutant" in the batch, and else what `jevd` reports, or
        "none".
    batched : ndarray of bool
        False where the problem went through `jevd` alone.
    troubles : dict
        From an index to the warning or the error of that problem.
    """

    diagonalizers: Array
    eigenvalues: Array
    residuals: Array
    converged: Array
    column_uncertainty: Array
    starts: Array
    batched: Array
    troubles: dict[int, str]

    def __len__(self) -> int:
        return len(self.converged)


def jevd_batch(stack: Any, *, sigma: Any = None, **options: Any) -> JEVDBatch:
    """Diagonalize many small tuples, as well as `jevd` does and many times sooner.

    Parameters
    ----------
    stack : (B, K, n, n) array_like
        Real or complex. It is read in chunks, so it may be on disk.
    sigma : (K,) or (B, K) array_like, optional
        As for `jevd`, for all the problems or for each.
    **options
        Those of `jevd`. Any but the defaults sends every problem through `jevd`.

    Returns
    -------
    JEVDBatch

    Warns
    -----
    ConvergenceWarning
        Once, with the indices of the problems for which `jevd` warns or raises an error.

    Notes
    -----
    The batch takes the eigenvectors of a mix of the matrices, and then Gauss-Newton steps. If those
    do not end at a well-determined minimum, it starts from matrices that nearly commute with the
    tuple, until two starts agree. A tuple goes through `jevd` if none do, or if n is above 10.

    The test of whether slices A D_k Bᵀ fit better is slow. It is made on the tuple that fits worst,
    and on the next until one passes.

    Examples
    --------
    >>> from cpd_atds.experiments import jevd_problem
    >>> tuples = [jevd_problem(snr=50, random_state=seed).matrices for seed in range(100)]
    >>> out = jevd_batch(tuples)
    >>> out.diagonalizers.shape, bool(out.converged.all())
    ((100, 5, 5), True)
    """
    stack = check_stack(stack, range(4, 5), "(B, K, n, n)")
    count, members, n, _ = stack.shape
    # Options and sizes that no problem could take are refused here, and not once for each.
    run = planned_run(np.broadcast_to(np.zeros((), stack.dtype), stack.shape[1:]), **options)
    rows = sigma if np.shape(sigma) == (count, members) else [sigma]
    levels = np.array(
        [np.ones(1) if each is None else check_sigma(each, None, members) for each in rows]
    )
    levels = np.broadcast_to(levels / levels.min(axis=1, keepdims=True), (count, members))
    answers = _Answers(stack, levels, options, run.stack.dtype)
    with single_thread():
        shared = run.is_default and members > 1 and 1 < n <= _LARGEST_SIDE
        for first, chunk in chunks(stack, n * n * max(members, n * n)) if shared else ():
            answers.solve_together(first, chunk)
        for index in np.flatnonzero(~answers.batched).tolist():
            answers.solve_alone(index)
        answers.test_the_model()
    warn_of_troubles(answers.troubles, count, "the result's troubles has them all")
    return JEVDBatch(
        **answers.arrays,
        converged=answers.converged,
        starts=answers.starts.astype(str),
        batched=answers.batched,
        troubles=dict(sorted(answers.troubles.items())),
    )


class _Answers:
    """The fields of a `JEVDBatch` as they are filled in. `misfits` are without the traces."""

    def __init__(self, stack: Any, levels: Array, options: dict[str, Any], dtype: np.dtype) -> None:
        count, members, n, _ = stack.shape
        self._stack, self._levels, self._options = stack, levels, options
        self.arrays = {
            "diagonalizers": np.full((count, n, n), np.nan, dtype),
            "eigenvalues": np.full((count, members, n), np.nan, dtype),
            "residuals": np.full(count, np.nan),
            "column_uncertainty": np.full((count, n), np.nan),
        }
        self.batched, self.converged = np.zeros((2, count), bool)
        self.misfits, self.starts = np.zeros(count), np.full(count, "none", object)
        self.troubles: dict[int, str] = {}

    def solve_together(self, first: int, chunk: Array) -> None:
        minima, results = _together(chunk, self._levels[first : first + len(chunk), :, None, None])
        sure = minima.found & minima.within(_UNCERTAIN) & (minima.misfits < FAR)
        sure[list(minima.complex_ones)] = False
        at = first + np.flatnonzero(sure)
        self.batched[at], self.converged[at] = True, True
        self.misfits[first : first + len(chunk)] = minima.misfits
        self.starts[at] = np.where(minima.searched[sure], "commutant", "rjea")
        self._store(at, *(each[sure] for each in results))
        for place in np.flatnonzero(minima.found & ~sure).tolist():
            minimum = minima.complex_ones.get(place, minima.diagonalizers[place])
            # A tuple that fails here is left to `jevd`, which says why.
            with suppress(ValueError):
                run = self._run(first + place)
                if (result := run.adopt(minimum, "commutant")).converged:
                    self.batched[first + place] = True
                    self._take(first + place, run, result)

    def solve_alone(self, index: int) -> None:
        try:
            run = self._run(index)
            self._take(index, run, run.solve())
        except ValueError as error:
            self.troubles[index] = str(error)

    def test_the_model(self) -> None:
        """On the tuple that fits worst, and on the next until one passes."""
        at = np.flatnonzero(self.batched)
        for index in at[np.argsort(-self.misfits[at])].tolist():
            run, basis = self._run(index), self.arrays["diagonalizers"][index]
            if not (doubt := run.doubt_of_model(basis)):
                break
            self.troubles[index] = doubt

    def _run(self, index: int) -> Run:
        matrices = next(chunks(self._stack[index : index + 1], 1))[1][0]
        return planned_run(matrices, sigma=self._levels[index], **self._options)

    def _take(self, index: int, run: Run, result: JEVDResult) -> None:
        self.converged[index], self.starts[index] = result.converged, result.start or result.method
        for text in run.troubles(result, tests_model=not self.batched[index]):
            self.troubles[index] = text
        spread = np.nan if result.column_uncertainty is None else result.column_uncertainty
        self._store(index, result.diagonalizer, result.eigenvalues, result.residual, spread)

    def _store(self, at: Array | int, *values: Any) -> None:
        for (name, array), value in zip(self.arrays.items(), values, strict=True):
            self.arrays[name] = array.astype(np.result_type(array, value), copy=False)
            self.arrays[name][at] = value


def _together(chunk: Array, levels: Array) -> tuple[Minima, tuple[Array, ...]]:
    """The minima, and the arrays of the result in the units of the input."""
    n, axes = chunk.shape[2], (1, 2, 3)
    with np.errstate(all="ignore"):
        largest = np.abs(chunk).max(axis=axes, keepdims=True)
        weighted = (scaled := chunk / largest) / levels
        means = np.einsum("bkii->bk", weighted)[..., None] / n
        traceless = weighted - means[..., None] * np.eye(n)
        sizes = np.sqrt((np.abs(traceless) ** 2).sum(axis=axes, keepdims=True))
        # What is left of a multiple of the identity is rounding.
        found = Minima(traceless / np.where(sizes > 1e-6, sizes, math.nan))
        values = (found.eigenvalues * sizes[..., 0] + means) * levels[..., 0]
        rest = np.sqrt(found.misfits) * sizes.ravel()
        if (levels != 1).any():
            basis = found.diagonalizers
            fitted = (basis[:, None] * values[:, :, None]) @ inverses(basis)[:, None]
            rest = np.linalg.norm((scaled - fitted).reshape(len(chunk), -1), axis=1)
        residuals = rest / np.linalg.norm(scaled.reshape(len(chunk), -1), axis=1)
        results = found.diagonalizers, values * largest[..., 0], residuals, found.uncertainties
    return found, results
