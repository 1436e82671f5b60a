"""From a method's diagonalizer to the least-squares optimum, with other starts where it fails."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from ..numerics._linalg import inverses, squared_norm
from ..numerics._typing import Array
from ._finish import Finished, finish
from ._jdte import jdte
from ._large_tuple import beside_identity
from ._pcd import NotDiagonalizableError
from ._pivot_free import DENSE_SIDE, SHRINK, Effort, atds_without_pivot
from ._rjea import real_basis, real_or_paired
from ._solution import Settings
from ._tangent import DENSE_LIMIT, Tangent

# Cadzow's iteration hands over to the finish when it has got this far.
BEFORE_A_FINISH = Settings(math.inf, 20, share=SHRINK)
# A finish of at most this many steps began near its minimum. Local minima took more than that.
_DIRECT = 5
# Above this n the finish takes seconds from a poor start. So if a fit leaves this share of the
# squared norm, which is half of the norm, no other start is tried.
_LARGE_SIDE, _HOPELESS = 20, 0.25
# Two minima are the same if their squared misfits differ by less than this share.
_SAME = 1e-4
# For real data, a real S is kept unless a complex one fits better by three standard deviations.
_SIGNIFICANT = 9
_ROUGH_JDTE, _STEPS_WITHOUT_PIVOT = Settings(1e-2, 10), 10


def finish_from(stack: Array, diagonalizer: Array) -> Finished:
    """Noise can turn two real eigenvalues into a conjugate pair, which no step can part again."""
    real = stack.dtype.kind != "c"
    first = finish(Tangent(stack, real_or_paired(diagonalizer) if real else diagonalizer))
    if not real or first.tangent.basis.dtype.kind != "c":
        return first
    parted = Tangent(stack, real_basis(first.tangent.basis))
    # A pair that is complex beyond all doubt fits far worse when it is made real.
    if _is_direct(first) and parted.misfit > 100 * first.tangent.misfit:
        return first
    return min(first, finish(parted), key=_merit)


def finish_at(stack: Array, minimum: Array) -> Finished:
    """For a minimum that a batch has found. It is made real or paired unless that fits worse."""
    tidy = finish_from(stack, minimum)
    if minimum.dtype == stack.dtype:
        return tidy
    free = finish(Tangent(stack.astype(complex), minimum))
    return tidy if tidy.tangent.misfit <= (1 + 10 * _SAME) * free.tangent.misfit else free


def search(stack: Array, diagonalizer: Array, name: str) -> tuple[Finished, str]:
    """The best minimum, and the name of the start that first reached it.

    On real matrices, a step keeps each column real or in its conjugate pair, so a start with the
    wrong pairs cannot reach the optimum. In complex arithmetic, pairs can form and part.
    """
    first = finish_from(stack, diagonalizer)
    if _is_hopeless(first.tangent) or _is_direct(first):
        return first, name
    all_real = first.tangent.basis.dtype.kind != "c"
    if stack.dtype.kind == "c" or (all_real and len(diagonalizer) > _LARGE_SIDE):
        return _best_of_starts(stack, first, name)
    wider = stack.astype(complex)
    free, start = _best_of_starts(wider, finish_from(wider, diagonalizer.astype(complex)), name)
    paired = finish(Tangent(stack, real_or_paired(free.tangent.basis)))
    fits = [(first, name), (paired, start), (free, start)]
    least = (1 + _SAME) * min(fit.tangent.misfit for fit, _ in fits)
    # A real minimum is kept unless a complex one gains more than the noise's variance.
    if all_real and first.converged and first.tangent.misfit <= least + first.tangent.variance:
        return first, name
    good = (each for each in fits if each[0].tangent.misfit <= least)
    return min(good, key=lambda each: not each[0].converged)


def _best_of_starts(stack: Array, best: Finished, name: str) -> tuple[Finished, str]:
    """Other starts are tried until one goes straight to a minimum, or two reach the same."""
    for other, start in _other_starts(stack):
        with suppress(NotDiagonalizableError, ArithmeticError, np.linalg.LinAlgError):
            found = finish_from(stack, start())
            same = math.isclose(_merit(found), _merit(best), rel_tol=_SAME)
            if same and found.converged and best.converged:
                break
            if _merit(found) < _merit(best) or (same and found.converged):
                best, name = found, other
                if _is_direct(found):
                    break
    return best, name


def _is_hopeless(tangent: Tangent) -> bool:
    large = len(tangent.basis) > _LARGE_SIDE
    return large and math.inf > tangent.misfit > _HOPELESS * squared_norm(tangent.stack)


def _is_direct(found: Finished) -> bool:
    return found.converged and found.n_steps <= _DIRECT


def _merit(found: Finished) -> float:
    tangent = found.tangent
    paired = tangent.basis.dtype != tangent.stack.dtype
    return tangent.misfit + paired * _SIGNIFICANT * tangent.variance


def _other_starts(stack: Array) -> Iterator[tuple[str, Callable[[], Array]]]:
    n, name = stack.shape[1], "atds without a pivot"
    yield name, partial(_without_pivot, stack, True, 0)
    yield "jdte", lambda: jdte(stack, _ROUGH_JDTE).diagonalizer
    if n <= DENSE_SIDE:
        yield name, partial(_without_pivot, stack, True, n)
    if n <= DENSE_LIMIT:
        yield name, partial(_without_pivot, stack, False, 0)


def _without_pivot(stack: Array, transposed: bool, dense_side: int) -> Array:
    """The start of `cpd`, on the matrices and an identity that is as free to move as they are."""
    slices, effort = beside_identity(stack), Effort(_STEPS_WITHOUT_PIVOT, dense_side=dense_side)
    rng = np.random.default_rng(1)
    found = atds_without_pivot(slices.mT if transposed else slices, effort, rng)[0].diagonalizer
    return inverses(found.T[None])[0] if transposed else found
