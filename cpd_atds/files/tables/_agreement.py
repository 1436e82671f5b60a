"""Bring the samples' matrices to the axes that most of them have."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from operator import eq
from typing import NamedTuple

import numpy as np

from ...numerics._typing import Array
from ...support._bad_files import BadFileError, format_shape, option
from ._cells import fold, guess_numbers, is_monotonic
from ._matrix import Matrix, Slice

# Labels that differ by less than this share of their smallest step are one axis, as it drifts.
_DRIFT = 0.05


class Conformed(NamedTuple):
    """`drift` is the largest difference of a label from the model's, as a share of a step."""

    values: Array
    drift: float


def mend_trailing_commas(matrices: Sequence[Matrix]) -> None:
    """A header with no corner cell looks whole if it ends in a separator. Another file shows it."""

    def header(item: Matrix) -> tuple[str, ...]:
        return item.top if item.short_header else (item.corner, *item.top[:-1])

    ending = [item for item in matrices if item.top[-1:] == ("",) and not item.short_header]
    shown = [item for item in matrices if item.short_header and ending]
    shown += [item for item in ending if _is_axis(header(item))]
    seen = Counter(tuple(map(_spelled, header(item))) for item in shown)
    for item in ending:
        if seen[tuple(map(_spelled, own := header(item)))] > _is_axis(own):
            item.corner, item.top, item.short_header = "", own, True


def _is_axis(cells: Sequence[str]) -> bool:
    numbers = guess_numbers(cells)
    return len(cells) > 2 and bool(np.isfinite(numbers).all()) and is_monotonic(numbers)


def with_usual_edges(item: Matrix, usual: Matrix, top: bool, left: bool) -> Matrix:
    """With the usual labels in place of its own, unless those are the same in another order.

    It is the same object if nothing had to change.
    """
    if top and left and (item.corner, *item.left) == usual.left and len(item.top) == len(usual.top):
        # Its header was too damaged to be taken for one, so the first row of values took its place.
        first = item.notation.values(item.top, lambda _: item.line)
        return replace(usual, path=item.path, inner=np.vstack([first, item.inner]))
    if item.inner.shape != usual.inner.shape:
        return item
    for name, labelled in {"top": top, "left": left}.items():
        own, wanted = getattr(item, name), getattr(usual, name)
        same = own == wanted or sorted(map(_spelled, own)) == sorted(map(_spelled, wanted))
        if labelled and not same:
            # What is left of its labels may show that it runs the other way.
            ways = (wanted, wanted[::-1])
            agree = [sum(map(eq, map(_spelled, own), map(_spelled, way))) for way in ways]
            item = replace(item, corner=usual.corner, **{name: ways[agree[1] > max(agree[0], 1)]})
    return item


def _spelled(cell: str) -> str:
    number = guess_numbers([cell])[0]
    return str(number) if np.isfinite(number) else fold(cell)


def conform(item: Slice, model: Slice) -> Conformed:
    """The values in the order of the model's labels."""
    values, labels, other, drift = item.values, item.labels, model.path.name, 0.0
    if other == item.path.name:
        other = str(model.path)
    if all(item.names) and item.names == model.names[::-1] != model.names:
        values, labels = values.T, labels[::-1]
    if values.shape != model.values.shape:
        raise BadFileError(
            f"the matrix is {format_shape(values.shape)}, but in {other} it is "
            f"{format_shape(model.values.shape)}. Check that the file is whole and is a sample.",
            item.path,
            item.line_of(len(item.values) - 1)
            if len(values) != len(model.values)
            else item.first_line,
        )
    for axis, (own, wanted) in enumerate(zip(labels, model.labels, strict=True)):
        if own is None or wanted is None or np.array_equal(own, wanted):
            continue
        ours, theirs = _comparable(own), _comparable(wanted)
        if set(ours) == set(theirs):
            position = {label: index for index, label in enumerate(ours)}
            values = values.take([position[label] for label in theirs], axis)
        elif (share := _drift(own, wanted)) < _DRIFT:
            drift = max(drift, share)
        else:
            index = next(i for i, label in enumerate(ours) if label not in set(theirs))
            raise BadFileError(
                f"the {('row', 'column')[axis]} label is {own[index].item()!r} where {other} has "
                f"{wanted[index].item()!r}. Give all samples the same axes or, if these are data, "
                f"say so with {option('labels')}.",
                item.path,
                item.first_line if axis or labels is not item.labels else item.line_of(index),
            )
    return Conformed(values, drift)


def _drift(own: Array, wanted: Array) -> float:
    if "U" in (own.dtype.kind, wanted.dtype.kind) or len(own) < 3 or not is_monotonic(wanted):
        return np.inf
    return float(np.abs(own - wanted).max() / np.abs(np.diff(wanted)).min())


def _comparable(labels: Array) -> list[str]:
    """Labels without what makes no difference: case, spaces, and 250.0 for 250."""
    exact = [str(label).removesuffix(".0") for label in labels.tolist()]
    folded = list(map(fold, exact))
    return folded if len(set(folded)) == len(folded) else exact
