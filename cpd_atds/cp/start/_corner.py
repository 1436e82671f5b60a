"""The part of the core that the algebraic start works on: at most `rank` directions in each mode.

The core is ordered by energy, so its leading corner is a truncated HOSVD. In heavy noise the energy
of one unfolding orders the directions badly. Sweeps of orthogonal iteration then turn the corner
toward the signal, as each mode sees only the noise that the other modes have kept.
"""

from dataclasses import dataclass

import numpy as np

from ...numerics._linalg import adjoint, squared_norm
from ...numerics._multilinear import mode_products, unfold
from ...numerics._typing import Array
from ._compress import leading_basis

# A sweep that gains less than this share of the energy outside the corner is the last.
_SETTLED = 1e-4


@dataclass(frozen=True)
class Corner:
    """The core is about `values` ×₁ bases[0] ×₂ bases[1] ..., after this many sweeps."""

    values: Array
    bases: list[Array]
    sweeps: int


def leading_corner(core: Array, sides: list[int], max_sweeps: int) -> Corner:
    values = core[tuple(map(slice, sides))]
    bases = [np.eye(*pair, dtype=core.dtype) for pair in zip(core.shape, sides, strict=True)]
    cut = [mode for mode, side in enumerate(sides) if side < core.shape[mode]]
    sweeps = 0
    while len(cut) > 1 and sweeps < max_sweeps:
        sweeps, before = sweeps + 1, squared_norm(values)
        for mode in cut:
            others = mode_products(core, {m: adjoint(bases[m]) for m in cut if m != mode})
            bases[mode] = leading_basis(unfold(others, mode), sides[mode])
        values = mode_products(others, {mode: adjoint(bases[mode])})
        kept = squared_norm(values)
        if kept - before <= _SETTLED * abs(squared_norm(core) - kept):
            break
    return Corner(values, bases, sweeps)
