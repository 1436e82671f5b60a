"""A tensor together with the names of its modes and of their entries."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .numerics._typing import Array

Labels: TypeAlias = tuple[Array | None, ...]
ModeNames: TypeAlias = tuple[str | None, ...]


@dataclass(frozen=True, eq=False)
class LabelledTensor:
    """What `load` returns. Every function that takes a tensor takes this too.

    Make one yourself to give labels to a model and its plots.

    Attributes
    ----------
    values : ndarray
        The entries, with NaN where one is missing. A large ``.npy`` file is memory-mapped.
    labels : tuple
        For each mode, None or a one-dimensional array of numbers or of text.
    mode_names : tuple
        For each mode, None or its name.
    """

    values: Array
    labels: Labels
    mode_names: ModeNames

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)
