"""Check a tensor together with a model of it."""

import math
from typing import Any

import numpy as np

from ..cp._given import check_model, mode_names_of
from ..cp._model import CPModel
from ..cp.learn._levels import weighted_by
from ..cp.solve._losses import POISSON
from ..cp.solve._objective import plain_error
from ..numerics._modes import check_mode
from ..numerics._typing import Array
from ..sources._base import Source
from ..sources._open import open_tensor, survey
from ._entries import Entries, open_entries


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


def check_fitted(tensor: Any, model: Any, mask: Any, sigma: Any) -> Entries:
    """The entries, if they are those that this model was fitted to."""
    if not isinstance(model, CPModel):
        raise TypeError(
            f"model must be what cpd returns, but is a {type(model).__name__}; make one from other "
            "factors with cpd(tensor, rank, init=factors)"
        )
    entries = open_entries(tensor, mask, sigma)
    if model.has_sigma is not None and model.has_sigma != (entries.sigma is not None):
        raise ValueError(
            f"the model was fitted {'with' if model.has_sigma else 'without'} an array for sigma, "
            f"so {'pass' if model.has_sigma else 'leave out'} sigma here too"
        )
    source, weights, units = check_pair(entries.tensor, model, entries.mask)
    total = plain_error(source, [units[0] * weights, *units[1:]])
    error = source.relative_error(total)
    if not math.isclose(error, model.relative_error, rel_tol=1e-3, abs_tol=1e-5):
        raise ValueError(
            f"the model's relative error is {error:.4g} on this tensor, and was "
            f"{model.relative_error:.4g} in its fit; pass the tensor and the mask that were fitted"
        )
    return entries


def with_learned_noise(source: Source, model: Any, weights: Array, units: list[Array]) -> Source:
    """The source of `check_pair`, weighted by the noise that the model learned, if it did."""
    noise = getattr(model, "noise", None)
    if noise is None or source.weighted:
        return source
    return weighted_by(source, noise, [units[0] * weights, *units[1:]], noise.level)


def is_of_counts(model: Any) -> bool:
    return getattr(model, "loss", None) == POISSON.name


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
