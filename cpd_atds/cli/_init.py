"""Read --init, and cut it as the data was cut."""

from pathlib import Path
from typing import Any

import numpy as np

from ..cp._format import load_factors
from ..cp._model import load_model
from ..cp.solve._constraints import FIXED
from ..interpret._project import project
from ..numerics._modes import check_mode, mode_title
from ..numerics._typing import Array
from ..prepare._align import positions_of
from ..sources._sigma import is_auto
from ..support._bad_files import BadFileError
from ..support._labels import labels_of, same_labels
from ._prepare import Prepared


def read_init(
    path: Path, data: Prepared, constraints: dict[Any, str]
) -> tuple[Array | None, list[Array]]:
    """A model of other samples serves too, unless their mode is fixed."""
    weights, given = load_factors(path)
    try:
        labels = load_model(path).labels
    except BadFileError:  # Bare factors.
        labels = (None,) * len(given)
    tensor, samples = data.tensor, data.sample_mode
    if len(given) != len(tensor.labels):
        raise BadFileError(
            f"this model has {len(given)} modes, but the tensor has {len(tensor.labels)}.", path
        )
    fixed = [
        check_mode(mode, tensor.mode_names, "the mode in --constraint")
        for modes, name in constraints.items()
        for mode in (modes if isinstance(modes, tuple) else [modes])
        if name == FIXED.name
    ]
    rows = [_rows(data, mode, len(given[mode]), axis) for mode, axis in enumerate(labels)]
    for mode, found in enumerate(rows):
        if found is None and (mode != samples or mode in fixed):
            raise BadFileError(
                f"its {len(given[mode])} rows in {mode_title(mode, tensor.mode_names)} do not "
                f"match the {tensor.values.shape[mode]} slices that are fitted, by label or by "
                "number. Give a model of this data, from before or after its preparation.",
                path,
            )
    factors = [f if kept is None else f[kept] for f, kept in zip(given, rows, strict=True)]
    if rows[samples] is not None:
        return weights, factors
    sigma = None if is_auto(data.sigma) else data.sigma
    scores = project(tensor, factors, samples, mask=data.mask, sigma=sigma)
    # The scores belong to columns of length 1.
    factors = [f / np.where(f.any(axis=0), np.linalg.norm(f, axis=0), 1) for f in factors]
    factors[samples] = np.nan_to_num(np.asarray(scores))
    return None, factors


def _rows(data: Prepared, mode: int, length: int, labels: Array | None) -> Array | None:
    """Which of a factor's rows belong to the fitted slices, if that can be told."""
    side, raw = data.tensor.values.shape[mode], data.recipe.shape[mode]
    wanted = labels_of(data.tensor, mode, side)
    if labels is None or same_labels(wanted, labels):
        kept = {raw: data.recipe.kept(mode), side: np.arange(side)}
        return kept.get(length)
    if data.tensor.labels[mode] is None and length == side:
        return np.arange(side)
    try:
        return positions_of(wanted, labels, "")
    except ValueError:
        return None
