"""What a fit runs on: the tensor itself, or a small Tucker core of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...numerics._linalg import adjoint
from ...numerics._typing import Array
from ...sources._base import Source
from ._equations import Batch
from ._problem import Problem
from ._soundness import Judge, Soundness
from ._views import View

# Up to this share of gaps, a core of the filled tensor has the tensor's sound minima, and none of
# those with hidden components.
FEW_GAPS = 0.02
# Squared errors within this fraction are as good as each other: 0.005% of the error.
SAME_ERROR = 1e-4
# By what share a fit can be behind the best on a core and still win on the tensor, as seen on
# measured data: on a plain core, and on one with many entries filled from a model.
_CORE_DOUBT, _FILLING_DOUBT = 2e-3, 0.02


@dataclass(frozen=True)
class Representation:
    """`view` gives the equations for sweeps from a given model. Gauss-Newton needs `source`.

    `outside` is the squared norm that the core leaves out. A mode with a basis in `frames` is
    fitted in the coordinates of that basis. Gaps and outliers were filled from the model `filling`.
    No fit comes much below the squared error `floor`. `finer` is a larger core for the final.
    """

    name: str
    problem: Problem
    judge: Judge
    view: Callable[[list[Array]], View]
    source: Source | None = None
    outside: float = 0.0
    frames: Sequence[Array | None] = ()
    filling: list[Array] | None = None
    floor: float = 0.0
    finer: "Representation | None" = None

    @property
    def is_tensor(self) -> bool:
        return self.source is self.problem.source

    @property
    def biased(self) -> bool:
        """Whether so many entries were filled from a model that the core favours that model."""
        much = self.problem.weighted or not has_few_gaps(self.problem.source)
        return much and self.filling is not None

    @property
    def doubt(self) -> float:
        """Fits whose squared errors differ here by less than this fraction cannot be ranked."""
        if self.biased:
            return _FILLING_DOUBT
        return SAME_ERROR if self.is_tensor else _CORE_DOUBT

    def enter(self, factors: list[Array]) -> list[Array]:
        pairs = zip(self.frames, factors, strict=False)
        return [f if frame is None else adjoint(frame) @ f for frame, f in pairs] or factors

    def leave(self, factors: list[Array]) -> list[Array]:
        pairs = zip(self.frames, factors, strict=False)
        return [f if frame is None else frame @ f for frame, f in pairs] or factors

    def soundness_of_each(self, batch: Batch) -> list[Soundness]:
        """For models that have been refined."""
        if self.problem.is_always_sound:
            return [Soundness()] * len(batch[0])
        if self.frames and not self.problem.source.complete:
            batch = [factor.mT for factor in self.leave([factor.mT for factor in batch])]
        return self.judge.soundness_of_each(batch, may_read=self.is_tensor)

    def soundness(self, factors: list[Array]) -> Soundness:
        return self.soundness_of_each([factor.T[None] for factor in factors])[0]


def on_tensor(problem: Problem, judge: Judge) -> Representation:
    view = problem.loss.viewer(problem.source, problem.rank, judge, problem.penalty)
    return Representation("the tensor", problem, judge, view, problem.source)


def has_few_gaps(source: Source) -> bool:
    return source.n_observed > (1 - FEW_GAPS) * source.size
