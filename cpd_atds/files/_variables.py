"""Choose the tensor among the named variables of a .mat or .npz file, and find its labels."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._labelled import LabelledTensor
from ..numerics._typing import Array
from ..support._bad_files import BadFileError, check_size, format_shape, option
from ..support._npz import NUMERIC_KINDS, Stored

Variables: TypeAlias = dict[str, "Stored | Variables"]


def choose_tensor(path: Path, variables: Variables, variable: str | None) -> LabelledTensor:
    """Read the named variable, or else the only numeric one of order 3 or more."""
    found = {name: rest for name, *rest in _arrays(variables)}
    tensors = [name for name, (stored, *_) in found.items() if _is_tensor(stored)]
    listing = ", ".join(
        f"{name} ({format_shape(found[name][0].shape) or 'scalar'})" for name in tensors or found
    )
    if not tensors:
        raise BadFileError(
            f"there is no numeric array of order 3 or more; found {listing or 'no plain array'}. "
            "Save the tensor as one full array.",
            path,
        )
    if variable is None and len(tensors) == 1:
        variable = tensors[0]
    if variable not in tensors:
        problem = (
            "several arrays could be the tensor"
            if variable is None
            else f"there is no numeric array of order 3 or more named {variable!r}"
        )
        raise BadFileError(f"{problem}. Choose with {option('variable')} from: {listing}.", path)

    stored, fields, siblings = found[variable]
    what = f"{variable} ({format_shape(stored.shape)})"
    check_size(path, what, stored.shape, stored.dtype.itemsize)
    values = stored.read()
    labels, names = [], []
    for mode, (beside, name) in enumerate(_sibling_axes(path, siblings, values.shape)):
        own, title = _dataset_axis(fields, mode, values.shape[mode])
        labels.append(beside if own is None else own)
        names.append(title or (name if own is None else None))
    return LabelledTensor(values, tuple(labels), tuple(names))


def _is_tensor(stored: Stored) -> bool:
    return stored.dtype.kind in NUMERIC_KINDS and len(stored.shape) >= 3 and all(stored.shape)


def _arrays(variables: Variables, prefix: str = "") -> Iterator[tuple[Any, ...]]:
    """Yield (name, array, fields of its object, siblings), looking inside structs too."""
    for name, node in variables.items():
        if isinstance(node, Stored):
            yield prefix + name, node, {}, variables
            continue
        data = node.get("data")
        if isinstance(data, Stored) and _is_tensor(data):
            yield prefix + name, data, node, variables
            node = {key: field for key, field in node.items() if key != "data"}
        yield from _arrays(node, f"{prefix}{name}.")


def _as_labels(array: Array, length: int) -> Array | None:
    """Return `length` finite numbers or non-empty strings, if that is what `array` holds."""
    if array.size != length or max(array.shape, default=0) != length:
        return None
    array = array.ravel()
    if array.dtype.kind == "O":
        if not all(item.dtype.kind == "U" and item.size == 1 for item in array):
            return None
        array = np.array([item.item() for item in array])
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "replace")
    if array.dtype.kind == "U":
        text = [item.strip() for item in array.tolist()]
        return np.array(text) if all(text) else None
    if array.dtype.kind in "iu":
        return array.astype(np.int64)
    return array.astype(float) if array.dtype.kind == "f" and np.isfinite(array).all() else None


def is_monotonic(numbers: Array) -> bool:
    return bool((numbers[1:] > numbers[:-1]).all() or (numbers[1:] < numbers[:-1]).all())


def _sibling_axes(
    path: Path, siblings: Variables, shape: tuple[int, ...]
) -> list[tuple[Array | None, str | None]]:
    """For each mode, the only variable that can be its axis, with that variable's name."""
    matches: list[list[tuple[Array, str]]] = [[] for _ in shape]
    for name, node in siblings.items():
        if not isinstance(node, Stored) or node.dtype.kind not in "iufUSO":
            continue
        if name == "weights" and "factor_0" in siblings:
            continue
        lengths = [length for length in node.shape if length != 1]
        if len(lengths) != 1 or shape.count(lengths[0]) != 1:
            continue
        check_size(path, name, node.shape, node.dtype.itemsize)
        labels = _as_labels(node.read(), lengths[0])
        # The tensor's size is often saved beside it, and may happen to be increasing.
        if labels is None or tuple(labels.tolist()) == shape:
            continue
        if labels.dtype.kind == "U" or is_monotonic(labels):
            matches[shape.index(lengths[0])].append((labels, name))
    return [match[0] if len(match) == 1 else (None, None) for match in matches]


def _dataset_axis(fields: Variables, mode: int, length: int) -> tuple[Array | None, str | None]:
    """The labels and name that a chemometrics dataset gives to one mode.

    Its fields are cells of size modes x 2 x sets: the content, then the content's name. Only the
    first set is used.
    """

    def row(field: str) -> list[Array]:
        node, entries = fields.get(field), []
        if isinstance(node, Stored) and node.dtype.kind == "O":
            cell = node.read()
            if cell.ndim == 2 and cell.shape[0] == 1:
                cell = cell.T
            if mode < len(cell):
                entries = list(cell[mode].ravel(order="F"))
        return [*entries, np.empty(0), np.empty(0)]

    def text(array: Array) -> str | None:
        return array.item().strip() if array.dtype.kind == "U" and array.size == 1 else None

    scale, label = row("axisscale"), row("label")
    numbers, words = _as_labels(scale[0], length), _as_labels(label[0], length)
    counts = numbers is None or np.array_equal(numbers, np.arange(1, length + 1))
    labels, name = (words, label[1]) if counts and words is not None else (numbers, scale[1])
    return labels, text(row("title")[0]) or text(name) or None
