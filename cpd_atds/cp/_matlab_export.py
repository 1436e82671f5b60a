"""Write a model for MATLAB and Octave. Nothing reads it back."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from ..numerics._typing import Array


def write_mat(
    model: Any, record: dict[str, Any], axes: Sequence[Array | None], stream: BinaryIO
) -> None:
    """`record` holds the plain facts of the fit, and `axes` the labels as numbers or text."""
    from scipy.io import savemat

    def cell(items: Any) -> Array:
        return np.fromiter(items, object)

    def axis(labels: Any) -> Array:
        plain = np.empty(0) if labels is None else labels
        return cell(plain.tolist()) if plain.dtype.kind == "U" else plain.astype(float)

    stages = [
        (s.name, s.choice, np.nan if s.error is None else s.error, s.seconds, float(s.passes))
        for s in model.stages
    ]
    fields = [(name, object) for name in ("name", "choice", "error", "seconds", "passes")]
    variables = record | {
        "weights": model.weights,
        "factors": cell(model.factors),
        "labels": cell(map(axis, axes)),
        "mode_names": cell(name or "" for name in model.mode_names),
        "degenerate": np.array(model.degenerate, float) + 1,
        "stages": np.array(stages, fields),
    }
    savemat(stream, variables, oned_as="column")
