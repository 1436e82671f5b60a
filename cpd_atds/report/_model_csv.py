"""A model as tables for a spreadsheet."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..cp._model import CPModel
from ..numerics._typing import Array
from ..support._csv import write_csv
from ..validate._bootstrap import Intervals


def table_names(order: int) -> list[str]:
    return ["weights.csv", "residuals.csv", *(f"factor_{mode}.csv" for mode in range(order))]


def write_tables(
    model: CPModel, residuals: Sequence[Array], folder: Path, intervals: Intervals | None = None
) -> None:
    """Write the files that `table_names` lists. `residuals` has a value per slice of each mode."""
    weights_name, residuals_name, *factor_names = table_names(len(model.factors))
    weights = enumerate(model.weights.tolist(), start=1)
    write_csv(folder / weights_name, [("component", "weight"), *weights], overwrite=False)

    slices: list[Sequence[Any]] = [("mode", "label", "rms_residual")]
    for mode, factor in enumerate(model.factors):
        axis = model.labels[mode]
        labels = range(len(factor)) if axis is None else axis.tolist()
        slices += [(mode, *pair) for pair in zip(labels, residuals[mode].tolist(), strict=True)]

        header, factor = component_columns(factor)
        if intervals:
            stable = np.repeat([row.stable for row in intervals], len(header) // model.rank)
            for end in ("lower", "upper"):
                names, bounds = component_columns(getattr(intervals, end)[mode])
                header += [f"{name}_{end}" for name in names]
                factor = np.hstack([factor, np.where(stable, bounds.astype(object), "")])
        corner = model.mode_names[mode] or ("index" if axis is None else "label")
        rows = ([label, *row] for label, row in zip(labels, factor.tolist(), strict=True))
        write_csv(folder / factor_names[mode], [[corner, *header], *rows], overwrite=False)
    write_csv(folder / residuals_name, slices, overwrite=False)


def component_columns(factor: Array) -> tuple[list[str], Array]:
    """The headings and the real columns. A complex component takes two."""
    header = [f"component_{number}" for number in range(1, factor.shape[1] + 1)]
    if np.iscomplexobj(factor):
        header = [f"{name}_{part}" for name in header for part in ("real", "imag")]
        factor = np.stack([factor.real, factor.imag], axis=-1).reshape(len(factor), -1)
    return header, factor
