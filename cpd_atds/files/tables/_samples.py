"""Stack matrices, one for each sample, along the first mode."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._labelled import LabelledTensor
from ..._notes import Notes
from ...numerics._typing import Array
from ...support._bad_files import BadFileError, check_size, format_shape, notify, option
from .._options import LABEL_LAYOUTS, ReadOptions
from ._cells import fold
from ._edges import find_labels
from ._matrix import Matrix, Slice, read_matrix
from ._text import Sheet


class Sample(NamedTuple):
    label: str
    open: Callable[[], Sheet]
    required: bool = True  # otherwise it is left out, with a warning, if it is unlike the others


def stack_samples(path: Path, samples: Sequence[Sample], options: ReadOptions) -> LabelledTensor:
    left_out: list[str] = []

    @contextmanager
    def trying(index: int) -> Iterator[None]:
        try:
            yield
        except (BadFileError, OSError) as error:
            if samples[index].required:
                raise
            left_out.append(str(error))

    matrices: dict[int, Matrix | Slice] = {}
    entries, edges = 0, dict[tuple[str, ...], tuple[str, ...]]()
    for index, sample in enumerate(samples):
        with trying(index):
            matrices[index] = item = read_matrix(sample.open(), options)
            if isinstance(item, Matrix):
                # Equal edges are kept once.
                item.top, item.left = (edges.setdefault(e, e) for e in (item.top, item.left))
            entries += (item.inner if isinstance(item, Matrix) else item.values).size
        check_size(path, "the matrices", [entries], 8)

    layout = _find_layout([m for i, m in matrices.items() if samples[i].required], options)
    slices: dict[int, Slice] = {}
    for index in list(matrices):
        with trying(index):
            item = matrices.pop(index)
            slices[index] = item.cut(*layout) if isinstance(item, Matrix) else item
    _restore_empty(list(slices.values()), *layout)

    required = [item for index, item in slices.items() if samples[index].required]
    model = _commonest(_commonest(required, lambda item: item.values.shape), _label_key)[0]
    arrays: dict[str, Array] = {}
    files = []
    for index, each in slices.items():
        with trying(index):
            arrays[samples[index].label] = _conform(each, model)
            files.append(str(each.path))
    if left_out:
        more = f" And so on for {len(left_out) - 5} more." * (len(left_out) > 5)
        notify(f"{len(left_out)} left out as no sample. {' '.join(left_out[:5])}{more}", path)
    labels = (np.array(list(arrays)), *model.labels)
    values, notes = np.stack(list(arrays.values())), Notes(files=np.array(files))
    return LabelledTensor(values, labels, ("sample", None, None), _notes=notes)


def _find_layout(items: list[Matrix | Slice], options: ReadOptions) -> tuple[bool, bool]:
    if options.labels is not None:
        return LABEL_LAYOUTS[options.labels]
    matrices = [item for item in items if isinstance(item, Matrix)]
    return find_labels(matrices) if 2 * len(matrices) >= len(items) else (True, True)


def _commonest(slices: list[Slice], key: Callable[[Slice], Hashable]) -> list[Slice]:
    """Those with the commonest key, so that a message blames the odd one."""
    keys = list(map(key, slices))
    usual = Counter(keys).most_common(1)[0][0]
    return [item for item, its in zip(slices, keys, strict=True) if its == usual]


def _label_key(item: Slice) -> Hashable:
    return hash(tuple(None if axis is None else tuple(axis.tolist()) for axis in item.labels))


def _restore_empty(slices: list[Slice], top: bool, left: bool) -> None:
    """Put back unlabelled empty rows and columns that hold other files' data in place.

    They are missing values, not padding, if they differ among files whose shapes agree with them.
    """
    heights = {len(item.values) + len(item.empty_rows) for item in slices}
    if not left and len(heights) == 1 and len({item.empty_rows for item in slices}) > 1:
        for item in slices:
            item.values = np.insert(item.values, list(item.empty_rows), np.nan, axis=0)
    if not top and len({item.values.shape[1] + sum(item.margins) for item in slices}) == 1:
        shared = np.min([item.margins for item in slices], axis=0)
        for item in slices:
            before, after = item.margins - shared
            if (before or after) and not (left and before):
                item.values = np.pad(item.values, ((0, 0), (before, after)), constant_values=np.nan)


def _conform(item: Slice, model: Slice) -> Array:
    """The values in the order of the model's labels."""
    values, other = item.values, model.path.name
    if other == item.path.name:
        other = str(model.path)
    if values.shape != model.values.shape:
        raise BadFileError(
            f"the matrix is {format_shape(values.shape)}, but in {other} it is "
            f"{format_shape(model.values.shape)}. Check that the file is whole and is a sample.",
            item.path,
            item.line_of(len(values) - 1) if len(values) != len(model.values) else item.first_line,
        )
    for axis, (own, wanted) in enumerate(zip(item.labels, model.labels, strict=True)):
        if own is None or wanted is None or np.array_equal(own, wanted):
            continue
        ours, theirs = _comparable(own), _comparable(wanted)
        if set(ours) == set(theirs):
            position = {label: index for index, label in enumerate(ours)}
            values = values.take([position[label] for label in theirs], axis)
            continue
        index = next(i for i, label in enumerate(ours) if label not in set(theirs))
        raise BadFileError(
            f"the {('row', 'column')[axis]} label is {own[index].item()!r} where {other} has "
            f"{wanted[index].item()!r}. Give all samples the same axes or, if these are data, say "
            f"so with {option('labels')}.",
            item.path,
            item.first_line if axis else item.line_of(index),
        )
    return values


def _comparable(labels: Array) -> list[str]:
    """Labels without what makes no difference: case, spaces, and 250.0 for 250."""
    exact = [str(label).removesuffix(".0") for label in labels.tolist()]
    folded = list(map(fold, exact))
    return folded if len(set(folded)) == len(folded) else exact
