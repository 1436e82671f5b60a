"""When not to rely on a diagonalizer, in words."""

import math
from contextlib import suppress

import numpy as np

from ..numerics._linalg import condensed, squared_norm
from ..numerics._typing import Array
from ._atds import atds
from ._finish import Finished
from ._misfit import advice_for_slices, better_mixing, squared_turns
from ._optimum import BEFORE_A_FINISH, search
from ._pcd import NotDiagonalizableError
from ._tangent import Tangent
from ._uncertainty import column_uncertainty

# A column that may be off by more than this many degrees gets a warning.
_UNCERTAIN = 10
# A misfit above this share of the norm is mentioned. It is that of noise at 20 dB.
_FAR = 0.1
# Without a finish, a method's answer is judged only if it misses by more than this share.
_JUDGED = 0.03
_MOST_NAMED = 10


def doubt_of_finish(found: Finished, uncertainty: Array, cause: str) -> str | None:
    """`cause` says why a finish may have failed."""
    if not found.converged:
        return _far(found.tangent) + (
            f"the Gauss-Newton finish of jevd stopped after {found.n_steps} steps without "
            f"reaching a minimum, so S is not the least-squares optimum. {cause}"
        )
    return _uncertain(found.tangent, uncertainty)


def doubt_of_method(stack: Array, traceless: Array, diagonalizer: Array) -> str | None:
    """For an answer that had no finish. It is held against the optimum, if it leaves a misfit."""
    own, size = Tangent(condensed(traceless), diagonalizer), squared_norm(traceless)
    if own.misfit <= _JUDGED**2 * size:
        return None
    with suppress(NotDiagonalizableError):
        found = search(own.stack, atds(own.stack, BEFORE_A_FINISH).diagonalizer, "")[0]
        if wrong := wrong_model(stack, found.tangent, own.basis):
            return wrong
        # In slight noise, a method that falls short of the optimum is doing as it was published.
        if _far(found.tangent):
            turns = squared_turns(own.basis, found.tangent.basis)
            return _uncertain(found.tangent, turns + column_uncertainty(found, len(stack)).mean())
    return None


def wrong_model(stack: Array, optimum: Tangent, basis: Array) -> str | None:
    """`stack` has its traces."""
    mixing = better_mixing(condensed(stack), len(stack), optimum)
    if mixing is None or (angle := _degrees(squared_turns(basis, mixing).max())) <= _UNCERTAIN:
        return None
    return (
        "the matrices are far from simultaneously diagonalizable: slices A D_k Bᵀ fit them clearly "
        f"better than S D_k S⁻¹, with columns up to {angle:.0f}° from those of S, so do not rely "
        f"on S. {advice_for_slices(stack)}"
    )


def _uncertain(optimum: Tangent, uncertainty: Array) -> str | None:
    arbitrary = np.isinf(uncertainty)
    loose = ~arbitrary & (uncertainty > math.radians(_UNCERTAIN) ** 2)
    findings = []
    if arbitrary.any():
        findings.append(
            f"the data does not determine {_columns(arbitrary)}: each has the same eigenvalues as "
            "another, to within the noise, and so is uncertain by any angle"
        )
    if loose.any():
        angle = _degrees(uncertainty[loose].max())
        findings.append(f"the noise leaves {_columns(loose)} uncertain by up to {angle:.0f}°")
    if not findings:
        return None
    return f"{_far(optimum)}{'; also, '.join(findings)}. Do not rely on those columns."


def _far(optimum: Tangent) -> str:
    """The first part of a sentence, if the misfit is large."""
    share = math.sqrt(min(optimum.misfit / (squared_norm(optimum.stack) or 1.0), 1))
    return (
        f"the matrices are far from simultaneously diagonalizable, by {share:.0%} of their norm "
        "without the trace; "
    ) * (share > _FAR)


def _columns(flags: Array) -> str:
    *most, last = map(str, np.flatnonzero(flags))
    if flags.all():
        return "the columns of S"
    if len(most) >= _MOST_NAMED:
        most, last = most[:_MOST_NAMED], f"{flags.sum() - _MOST_NAMED} more"
    listed = f"columns {', '.join(most)} and {last}" if most else f"column {last}"
    return f"{listed} of S (counting from 0)"


def _degrees(squared_angle: float) -> float:
    return min(math.degrees(math.sqrt(squared_angle)), 90)
