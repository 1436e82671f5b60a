"""A start for a high rank and components that are far apart, where the algebraic one is too dear.

Sweeps from the singular vectors get there in a few dozen, but for a component or two that they may
spend twice. What is then missing stands out in the residual, and takes the spare one's place.
"""

from dataclasses import replace

import numpy as np

from ...numerics._linalg import squared_norm
from .._stages import StageLog
from ..solve._fit import Fit, Goal, balance
from ..solve._objective import residual
from ..solve._representation import Representation
from ..start._compress import Compression
from ._acceptance import Acceptance
from ._halving import Candidate
from ._options import Options
from ._refine import record, refine
from ._starts import components_of, fresh, replaced

# From this rank on, the algebraic start costs more than a hundred sweeps.
_DEAR_RANK = 24
# The strongest direction of a mode holds about 4/R of the energy if the factors are Gaussian, and
# most of it if they are collinear.
_EVEN_SHARE = 0.25
# Sweeps that gain less than this fraction have found what they will. The test that the fit must
# pass allows a few times as much.
_STALLED = 5e-4
# So many rounds of so many sweeps cost about as much as the algebraic start.
_ROUNDS, _SWEEPS = 8, 30


def suits_sweeps(compression: Compression, rank: int) -> bool:
    core = compression.core
    if rank < _DEAR_RANK or sum(side >= rank for side in core.shape) < 2:
        return False
    strongest = sorted(squared_norm(core.take(0, mode)) for mode in range(core.ndim))
    return strongest[1] < _EVEN_SHARE * squared_norm(core)


def from_singular_vectors(
    core: Representation, tests: Acceptance, options: Options, log: StageLog
) -> Candidate:
    """A fit on the core, as far as this start can take it."""
    assert core.source is not None
    rank, block = core.problem.rank, core.source.gather()
    factors = fresh(core, options.rng, rank)
    for factor in factors:
        # The core is ordered, so its axes are the singular vectors. A short mode has too few.
        factor[:, : len(factor)] = np.eye(len(factor), min(rank, len(factor)))
    candidate, trace = Candidate(Fit(balance(factors)), "svd", 1), list[tuple[float, float]]()
    goal = Goal(max(options.tol, _STALLED), min(options.max_iter, _SWEEPS), rough=True)
    for repairs in range(_ROUNDS):
        if repairs:
            factors = candidate.fit.factors
            missing = components_of(residual(block, factors), [False] * len(factors), options.rng)
            candidate.fit = Fit(replaced(factors, missing[0], None))
        refine(candidate, core, goal)
        trace += candidate.fit.trace
        if tests.passes(candidate.fit.squared_error) or core.problem.is_exact(
            candidate.fit.squared_error, rough=True
        ):
            break
    candidate.fit = replace(candidate.fit, trace=tuple(trace))
    done = f"{candidate.iterations} sweeps, with {repairs} of the components replaced"
    record(candidate, core, "refine", f"on {core.name}: {done}", log)
    return candidate
