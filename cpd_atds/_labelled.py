"""A tensor together with the names of its modes and of their entries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .numerics._checks import as_array
from .numerics._typing import Array

Labels: TypeAlias = tuple[Array | None, ...]
ModeNames: TypeAlias = tuple[str | None, ...]


@dataclass(frozen=True, eq=False)
class LabelledTensor:
    """What `load` returns. Every function that takes a tensor takes this too.

    Make one yourself to give labels to a model and its plots. Labels or names that do not fit
    the shape of the values raise ValueError.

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
    labels: Labels = ()
    mode_names: ModeNames = ()

    def __post_init__(self) -> None:
        if not hasattr(self.values, "shape"):
            raise TypeError(
                f"values must be an array, but is a {type(self.values).__name__}; convert it with "
                "numpy.asarray"
            )
        shape = tuple(self.values.shape)
        axes = _per_mode(self.labels, "labels", shape)
        names = _per_mode(self.mode_names, "mode_names", shape)
        labels = tuple(_check_axis(axis, mode, shape) for mode, axis in enumerate(axes))
        object.__setattr__(self, "labels", labels)
        object.__setattr__(self, "mode_names", tuple(n if n is None else str(n) for n in names))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)


def _per_mode(given: Any, name: str, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """One item for each mode; nothing at all stands for None in every mode."""
    if isinstance(given, str | Mapping) or not (given is None or np.iterable(given)):
        raise TypeError(f"{name} must be a tuple with one item for each mode, but is {given!r}")
    items = () if given is None else tuple(given)
    if len(items) not in (0, len(shape)):
        raise ValueError(
            f"{name} must have one item for each of the {len(shape)} modes, but has {len(items)}; "
            "put None for a mode that has none"
        )
    return items or (None,) * len(shape)


def _check_axis(given: Any, mode: int, shape: tuple[int, ...]) -> Array | None:
    if given is None:
        return None
    axis = as_array(given, f"labels[{mode}]")
    if axis.shape != (shape[mode],):
        raise ValueError(
            f"labels[{mode}] must have one label for each of the {shape[mode]} entries of mode "
            f"{mode}, but has shape {axis.shape}; the values have shape {shape}"
        )
    return axis
