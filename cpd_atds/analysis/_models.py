"""Check a tensor together with a model of it."""

from typing import Any

import numpy as np

from ..cp._given import check_model, mode_names_of
from ..numerics._modes import check_mode
from ..numerics._typing import Array
from ..sources._base import Source
from ..sources._open import open_tensor, survey


def check_pair(
    tensor: Any, model: Any, mask: Any, sigma: Any = None
) -> tuple[Source, Array, list[Array]]:
    """The surveyed tensor, and the model with its weights on the source's scale."""
    weights, factors = check_model(model)
    opened = open_tensor(tensor, mask, sigma)
    check_shapes(factors, opened.store.shape)
    source = survey(opened)
    dtype = np.result_type(source.dtype, factors[0])
    return source, weights / source.decoding.scale, [f.astype(dtype) for f in factors]


def check_shapes(factors: list[Array], shape: tuple[int, ...]) -> None:
    if (modelled := tuple(map(len, factors))) != shape:
        raise ValueError(
            f"model has shape {modelled}, but tensor has shape {shape}; pass the tensor that the "
            "model was fitted to"
        )


def pair_mode(mode: Any, tensor: Any, model: Any, order: int) -> int:
    """The number of a mode, which may go by the tensor's name for it or else by the model's."""
    if not isinstance(mode, str):
        return check_mode(mode, (None,) * order)
    names = zip(open_tensor(tensor).mode_names, mode_names_of(model, order), strict=True)
    return check_mode(mode, [ours or theirs for ours, theirs in names])
