"""A mode's labels as text for people."""

from typing import Any

import numpy as np

from ..numerics._typing import Array

_MAX_LISTED = 8


def labels_of(holder: Any, mode: int, length: int) -> Array:
    """A mode's labels, or else its positions."""
    return np.arange(length) if holder.labels[mode] is None else holder.labels[mode]


def label_texts(labels: Array) -> list[str]:
    return [f"{each:.8g}" if isinstance(each, float) else str(each) for each in labels.tolist()]


def list_labels(labels: Array) -> str:
    texts = label_texts(labels)
    few = len(texts) <= _MAX_LISTED
    return ", ".join(texts if few else [*texts[: _MAX_LISTED - 2], "...", texts[-1]])
