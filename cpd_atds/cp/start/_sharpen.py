"""Orthogonal iteration on the tensor itself, for a start that nothing will refine.

What compression cuts off, no algebra on the core can bring back. Near the noise threshold a weak
direction is spread far beyond the few spare directions of the core, which can cost the start 10 dB.
Each pass here renews every basis from the tensor projected on the other modes' bases, where the
signal is whole and the noise is much less.
"""

import math

import numpy as np

from ...numerics._linalg import adjoint, squared_norm
from ...numerics._multilinear import mode_product, mode_products
from ...numerics._typing import Array
from ...sources._base import BLOCK_ENTRIES, Block, Fill, Source, Sums
from ._compress import Compression, hosvd, leading_basis
from ._corner import leading_corner
from ._margin import ENERGY_ROUNDING, noise_margin

# A guard: three to nine passes settle it, even just above the threshold.
_MAX_PASSES = 20
# The projections may take this share of the tensor's memory, as those of `compress` do.
_MEMORY_SHARE = 1 / 8


def sharpen(source: Source, compression: Compression, rank: int, fill: Fill = None) -> Compression:
    """A core of at most `rank` directions a mode that holds more of the tensor, where one can."""
    sides = [min(rank, side) for side in compression.core.shape]
    cut = [mode for mode, side in enumerate(sides) if side < source.shape[mode]]
    entries = sum(source.shape[mode] * math.prod(sides) // sides[mode] for mode in cut)
    energy = compression.discarded + squared_norm(compression.core)
    if (
        len(cut) < 2
        or compression.discarded <= ENERGY_ROUNDING * energy
        or entries > max(_MEMORY_SHARE * source.size, BLOCK_ENTRIES)
    ):
        return compression
    corner = leading_corner(compression.core, sides, _MAX_PASSES)
    bases = compression.expand(corner.bases)
    best, kept = (corner.values, bases), -math.inf
    before = source.store.passes
    for _ in range(_MAX_PASSES):
        projections = source.accumulate(_project_on_the_others, bases, fill).per_mode
        core = mode_product(projections[0], adjoint(bases[0]), 0)
        gain = squared_norm(core) - kept
        if gain > 0:
            best, kept = (core, bases), squared_norm(core)
        if gain <= noise_margin(energy - kept, source.shape, rank):
            break
        bases = [
            leading_basis(projections[mode].reshape(len(basis), -1), basis.shape[1])
            for mode, basis in enumerate(bases)
        ]
    core, inner = hosvd(best[0], rank)
    return Compression(
        core,
        [outer @ basis for outer, basis in zip(best[1], inner, strict=True)],
        max(energy - squared_norm(core), 0.0),
        f"{compression.choice}, then {source.store.passes - before} passes of orthogonal iteration",
    )


def _project_on_the_others(block: Block, bases: list[Array]) -> Sums:
    parts = {}
    for mode in range(len(bases)):
        others = {m: adjoint(basis) for m, basis in enumerate(bases) if m != mode}
        parts[mode] = np.moveaxis(mode_products(block.values, others), mode, 0)
    return Sums(0, parts)
