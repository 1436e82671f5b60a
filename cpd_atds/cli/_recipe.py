"""What decompose did to its data, in a form that can be saved and done again to new samples."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..cp._model import CPModel
from ..fluorescence._scatter import SCATTER, scatter_mask
from ..numerics._modes import mode_title
from ..numerics._typing import Array
from ..prepare._align import aligned
from ..prepare._preprocess import centre_and_scale, noted
from ..prepare._repeat import repeat_corrections
from ..sources._dataset import Dataset
from ..support._bad_files import BadFileError
from ..support._npz import open_npz

STEPS = "preprocessing.npz"


class Recipe(NamedTuple):
    """`shape` is the file's, and `dropped` has positions in it for each mode.

    `scatter` has the arguments of `scatter_mask`. `center` and `scale` are modes.
    """

    shape: list[int]
    dropped: list[list[int]]
    scatter: dict[str, Any] | None = None
    center: int | None = None
    scale: int | None = None

    def kept(self, mode: int) -> Array:
        return np.delete(np.arange(self.shape[mode]), self.dropped[mode])


def repeat(
    recipe: Recipe,
    new: Dataset,
    model: CPModel,
    samples: int,
    folder: Path,
    steps: list[str],
    anew: dict[str, Any],
) -> Dataset:
    """Prepare new samples as the model's were. `folder` holds the result of that fit.

    `anew` has the arguments of the corrections that are not the model's.
    """
    names, before = model.mode_names, new.shape
    for mode, axis in enumerate(new.tensor.labels):
        if mode != samples and axis is None and before[mode] == recipe.shape[mode]:
            new = new.take(mode, recipe.kept(mode))
            labels = (*new.tensor.labels[:mode], None, *new.tensor.labels[mode + 1 :])
            new = replace(new, tensor=replace(new.tensor, labels=labels))
    new = aligned(new, model, [np.ones(side, bool) for side in model.shape], samples)[0]
    for mode, (side, length) in enumerate(zip(new.shape, before, strict=True)):
        if side < length:
            steps.append(f"Kept the model's {side} of {length} in {mode_title(mode, names)}.")
    new = repeat_corrections(new, model._steps, anew)
    steps += [step.text for step in new.notes.steps if step.name != SCATTER]
    if recipe.scatter is not None:
        # A model of an earlier release had gaps below the ridge too.
        if not new.notes.step(SCATTER):
            new = new.masked(scatter_mask(new.tensor, **recipe.scatter))
        steps.append("Cut the scatter as for the model.")
    if recipe.center is None and recipe.scale is None:
        return new

    with open_npz(folder / STEPS) as arrays:
        if not {"offset", "scale"} <= arrays.keys():
            raise BadFileError("offset or scale is absent. Run decompose again.", folder / STEPS)
        offset, scale = arrays["offset"].read(), arrays["scale"].read()
    # What was worked out from each sample's own values is worked out again.
    across = None if recipe.center == samples else recipe.center
    within = samples if recipe.scale == samples else None
    values = new.read() - (offset if recipe.center == samples else 0)
    spread = centre_and_scale(values, across, within)[1]
    if within is None:
        values, spread = values / scale, scale
    done = {"centred": recipe.center, "scaled": recipe.scale}
    actions = " and ".join(action for action, mode in done.items() if mode is not None)
    steps.append(f"{actions.capitalize()} as for the model.")
    notes = noted(new, recipe.center, recipe.scale, np.where(spread > 0, spread, 1))
    return Dataset(
        replace(new.tensor, values=values, _notes=notes), None, scaled_sigma(new, spread)
    )


def scaled_sigma(entries: Dataset, scale: Array) -> Array | None:
    """Noise is scaled with the data."""
    if entries.sigma is None:
        return None
    return entries.sigma[tuple(slice(0, side) for side in entries.shape)] / scale
