"""The measured tensors, their best known errors, and the traps.

tensorly ships kinetic, IL-2 and Indian Pines. Set CPD_ATDS_DATA to a folder with the rest, as
README.md in this folder lists them; a case whose file is absent is left out.
"""

import os
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tensorly as tl
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file

import cpd_atds as ca


class Case(NamedTuple):
    """`best` is the lowest error of a sound fit that any program has reached."""

    name: str
    rank: int
    nonnegative: bool
    best: float | None = None

    def __str__(self) -> str:
        return f"{self.name}, {self.rank}, {'non-negative' if self.nonnegative else 'free'}"


SUITE = [
    Case("dorrit", 4, True, 0.306640),
    Case("dorrit_included", 4, False, 0.303833),
    Case("dorrit_included", 5, True, 0.271510),
    Case("sugar", 3, False, 0.057299),
    Case("sugar", 4, True, 0.034286),
    Case("sugar", 5, True, 0.026036),
    Case("kinetic", 4, True, 0.028841),
    Case("IL-2", 4, True, 0.227655),
    Case("Indian Pines", 8, True, 0.086094),
    Case("oslo_bike", 3, True, 0.344548),
    Case("oslo_bike", 8, True, 0.282731),
    Case("hangzhou", 20, True, 0.103578),
    Case("birmingham", 5, True, 0.068342),
    Case("tv", 3, False, 0.709939),
]
# Here the lowest errors belong to models that nobody should interpret.
TRAPS = [
    Case("sugar", 3, False, 0.057299),
    Case("sugar", 6, True, 0.020710),
    Case("apple_juice", 3, True),
    Case("apple_juice", 4, True),
    Case("chocolate", 3, False),
    Case("goldenrod", 8, True, 0.030587),
    Case("eeg", 4, False),
    Case("hangzhou", 10, False),
    Case("birmingham", 10, False),
]


@cache
def tensor_named(name: str) -> np.ndarray | None:
    """With NaN in the gaps; None if its file is not at hand."""
    if name == "kinetic":
        kinetic = tl.datasets.load_kinetic()
        values = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    elif name == "IL-2":
        values = tl.datasets.load_IL2data().tensor
    elif name == "Indian Pines":
        values = tl.datasets.load_indian_pines().tensor
    elif name == "kernel":
        if (values := _convolution_kernel()) is None:
            return None
    else:
        folder = Path(os.environ.get("CPD_ATDS_DATA", os.devnull))
        paths = [folder / f"{name}.mat", folder / "measured" / f"{name}.npz"]
        path = next((path for path in paths if path.exists()), None)
        if path is None:
            return None
        values = ca.load(path).values
    return np.ascontiguousarray(values, dtype=float)


def _convolution_kernel() -> np.ndarray | None:
    """The first 64 × 64 × 3 × 3 kernel of timm's ResNet-18, from the Hugging Face Hub."""
    try:
        path = hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    except OSError:
        return None
    return load_file(path)["layer1.0.conv1.weight"]


def at_hand(cases: Iterable[Case]) -> Iterator[tuple[Case, np.ndarray]]:
    for case in cases:
        if (tensor := tensor_named(case.name)) is not None:
            yield case, tensor
