"""The tensors that MATLAB toolboxes store as something else: a matrix, or a list of entries."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..numerics._typing import Array
from ..support._npz import NUMERIC_KINDS, Stored

_SHAPE_NAME = re.compile("dim|siz|shape", re.IGNORECASE)
_MAX_ORDER = 32


def unfolded(name: str, siblings: Mapping[str, Any]) -> Stored | None:
    """A matrix with a row for each sample and its shape beside it, as the N-way Toolbox has it.

    MATLAB folds it with the first index fastest.
    """
    matrix = siblings[name]
    if len(matrix.shape) != 2 or matrix.dtype.kind not in NUMERIC_KINDS:
        return None
    own = [other for other in siblings if other.lower() == f"dim{name}".lower()]
    shapes = {_as_shape(siblings[other]) for other in own or filter(_SHAPE_NAME.search, siblings)}
    fitting = [s for s in shapes if s and (s[0], math.prod(s[1:])) == matrix.shape]
    if len(fitting) != 1:
        return None
    return Stored(fitting[0], matrix.dtype, lambda: matrix.read().reshape(fitting[0], order="F"))


def sparse(fields: Mapping[str, Any]) -> Stored | None:
    """Tensor Toolbox's sptensor: subscripts from 1, values and the size."""
    shape, subscripts, values = (
        _as_shape(fields.get("size")),
        fields.get("subs"),
        fields.get("vals"),
    )
    if not (shape and isinstance(subscripts, Stored) and isinstance(values, Stored)):
        return None
    dtype = np.dtype(complex if values.dtype.kind == "c" else float)

    def read() -> Array:
        indices = subscripts.read().reshape(-1, len(shape)).astype(np.int64) - 1
        tensor = np.zeros(shape, dtype)
        tensor.flat[np.ravel_multi_index(tuple(indices.T), shape)] = values.read().ravel()
        return tensor

    return Stored(shape, dtype, read)


def _as_shape(node: Any) -> tuple[int, ...] | None:
    if not isinstance(node, Stored) or node.dtype.kind not in "iuf":
        return None
    if not 3 <= math.prod(node.shape) <= _MAX_ORDER:
        return None
    sides = node.read().ravel().tolist()
    return tuple(map(int, sides)) if all(s >= 1 and float(s).is_integer() for s in sides) else None
