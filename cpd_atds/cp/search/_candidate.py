"""A start and the fit that comes of it, and how such fits are ranked and told apart."""

from dataclasses import dataclass, field

import numpy as np

from ...numerics._typing import Array
from .._plan import LOOSE_TOL
from ..solve._equations import as_batch, congruences
from ..solve._iterate import Fit
from ..solve._representation import SAME_ERROR, Representation
from ..solve._soundness import Soundness

# Two models are one if each component has this congruence with one of the other's. Distinct local
# minima of the measured suite all have a component below it.
_SAME_MODEL = 0.995
# Where nearly all counts are zero, moving one count to another component changes a fit this much.
_SAME_IF_THIN = 0.98


@dataclass(eq=False)
class Candidate:
    """A start, and later the fit that came of it. `number` counts the starts from 1.

    `agreeing` has the starts that came to this fit. A start that was made by changing the fit of a
    `parent`, and falls back into that fit, is no independent evidence for it and is not counted.
    """

    fit: Fit
    origin: str
    number: int
    parent: "Candidate | None" = None
    iterations: int = 0
    soundness: Soundness = field(default_factory=Soundness)
    agreeing: list["Candidate"] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.agreeing = [self]

    @property
    def n_independent(self) -> int:
        """How many fresh starts reached this fit. Zero if it is unsound."""
        return sum(each.parent is None for each in self.agreeing) * self.soundness.sound

    @property
    def trusted(self) -> bool:
        """Whether it shows that the tensor has a sound minimum."""
        return self.soundness.clear and self.fit.stop.converged

    def absorb(self, other: "Candidate") -> None:
        both = self.agreeing + other.agreeing
        self.agreeing = [each for each in both if each.parent not in both]

    def advance(self, fit: Fit) -> None:
        self.fit, self.iterations = fit, self.iterations + fit.sweeps + fit.steps


def squared_error(candidate: Candidate) -> float:
    return candidate.fit.squared_error


def sort_key(candidate: Candidate) -> tuple[bool, float]:
    """The key that sorts sound fits first, and then by their error."""
    return not candidate.soundness.sound, candidate.fit.squared_error


def error_to_beat(candidate: Candidate, others: list[Candidate], data: Representation) -> float:
    """The squared error that this candidate must reach to stay in the race.

    A sound fit need not beat an unsound one.
    """
    counted = [each for each in others if each.soundness.sound or not candidate.soundness.sound]
    least = min((each.fit.squared_error for each in counted), default=np.inf)
    return least * (1 + data.doubt)


def same_models(fits: list[Fit], thin: bool = False, first: int = 0) -> Array:
    """For each fit from the `first` on, which of all the fits have the same components."""
    alike = congruences(as_batch([each.factors for each in fits]), first)
    alike = alike > (_SAME_IF_THIN if thin else _SAME_MODEL)
    return np.asarray(np.all(alike.any(axis=3), axis=1) & np.all(alike.any(axis=1), axis=2))


def join(candidate: Candidate, ranked: list[Candidate], data: Representation) -> None:
    """Add a fit to a ranked list, or merge it with one that is the same or as good.

    Fits that are as good on a core may differ on the tensor, so there they must agree closely.
    """
    margin = SAME_ERROR if data.is_tensor else 2 * LOOSE_TOL
    fits = [each.fit for each in (*ranked, candidate)]
    twins = np.flatnonzero(same_models(fits, first=len(ranked))[0])
    for place, other in enumerate(ranked):
        low, high = sorted((candidate, other), key=sort_key)
        level = high.fit.squared_error <= (1 + margin) * low.fit.squared_error
        if other.soundness.sound == candidate.soundness.sound and (level or place in twins):
            # If both have the same error, the model names the earlier start as its origin.
            near = high.fit.squared_error <= (1 + 2 * LOOSE_TOL) * low.fit.squared_error
            kept, merged = (high, low) if near and high.number < low.number else (low, high)
            kept.absorb(merged)
            ranked[place] = kept
            break
    else:
        ranked.append(candidate)
    ranked.sort(key=sort_key)
