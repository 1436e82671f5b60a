"""A mode's labels: their one form, when two are the same, and their text for people."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from numbers import Real
from typing import Any

import numpy as np

from ..numerics._typing import Array

_MAX_LISTED = 8
# Coordinates that went through single precision keep about seven digits.
_SAME_COORDINATE = 1e-6
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d(?::\d\d){0,2}(?:\.\d*)?)(Z|[-+]\d\d:\d\d)?")
_UNITS = {"days": 86_400 * 10**9, "hours": 3600 * 10**9, "minutes": 60 * 10**9, "seconds": 10**9}
_UNITS |= {"milliseconds": 10**6, "microseconds": 1000, "nanoseconds": 1}
_COUNTED = re.compile(rf"(-?\d{{1,20}}) ({'|'.join(_UNITS)})")
_CLOCKED = re.compile(r"(-?\d{1,9}) days \+?(\d\d):(\d\d):(\d\d)(?:\.(\d{1,9}))?")


def plain_labels(given: Any) -> Array:
    """Numbers or Unicode text, which any file can hold. A tuple's parts are joined by commas."""
    axis = np.asarray(given)
    if axis.dtype.kind == "O" and all(isinstance(each, Real) for each in axis):
        numbers = np.array(axis.tolist())
        axis = numbers if numbers.tolist() == axis.tolist() else axis
    if axis.dtype.kind == "M":
        return np.datetime_as_string(axis, unit="auto")
    if axis.dtype.kind == "m":
        return np.array([_duration(str(each)) for each in axis], str)
    return axis if axis.dtype.kind in "iufU" else np.array(list(map(_text, axis)), str)


def label_keys(labels: Array) -> list[Any]:
    """What each label is compared by: a whole number exactly, and a time however it is spelled."""
    axis = plain_labels(labels)
    return list(map(_one_spelling, axis.tolist()) if axis.dtype.kind == "U" else axis.tolist())


def same_labels(ours: Array, theirs: Array) -> bool:
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if ours.shape != theirs.shape or "f" not in kinds or not kinds <= set("iuf"):
        return list(map(str, label_keys(ours))) == list(map(str, label_keys(theirs)))
    # Large numbers that lie close together, such as time stamps, must agree within their spacing.
    step = np.diff(np.sort(ours.astype(float))).min(initial=np.inf)
    if step == 0:
        return bool(ours.tolist() == theirs.tolist())
    return bool((abs(ours - theirs) <= np.minimum(_SAME_COORDINATE * abs(ours), step / 4)).all())


def by_position(ours: Array | None, theirs: Array | None, *names: str | None) -> bool:
    """Whether labels cannot match two axes: one has none, or only the row numbers of pandas.

    Such numbers are labels too, unless the other axis shares none of them.
    """
    if ours is None or theirs is None:
        return True
    pairs = zip((ours, theirs), names, strict=True)
    numbered = any(name is None and axis.tolist() == [*range(len(axis))] for axis, name in pairs)
    return numbered and len(ours) == len(theirs) and {*ours.tolist()}.isdisjoint(theirs.tolist())


def _text(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_text, label))
    return label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)


def _one_spelling(text: str) -> str:
    if not (moment := _MOMENT.fullmatch(text)):
        return _duration(text)
    day, time = moment[1], re.sub(r"\D", "", moment[2])
    if moment[3]:
        with suppress(ValueError, OverflowError):
            utc = datetime.fromisoformat(f"{day}T{time[:4]}{moment[3]}").astimezone(UTC)
            day, time = utc.date().isoformat(), f"{utc:%H%M}{time[4:]}"
    return f"{day}T{time.rstrip('0')}".removesuffix("T")


def _duration(text: str) -> str:
    """NumPy's or pandas' text for one, in the longest unit that divides it. Other text stays."""
    if found := _COUNTED.fullmatch(text):
        total = int(found[1]) * _UNITS[found[2]]
    elif found := _CLOCKED.fullmatch(text):
        *parts, fraction = found.groups("")
        total = sum(int(n) * size for n, size in zip(parts, _UNITS.values(), strict=False))
        total += int(fraction.ljust(9, "0"))
    else:
        return text
    return next(f"{total // size} {unit}" for unit, size in _UNITS.items() if total % size == 0)


def labels_of(holder: Any, mode: int, length: int) -> Array:
    """A mode's labels, or else its positions."""
    return np.arange(length) if holder.labels[mode] is None else holder.labels[mode]


def label_texts(labels: Array) -> list[str]:
    return [f"{each:.8g}" if isinstance(each, float) else str(each) for each in labels.tolist()]


def list_labels(labels: Array) -> str:
    texts = label_texts(labels)
    few = len(texts) <= _MAX_LISTED
    return ", ".join(texts if few else [*texts[: _MAX_LISTED - 2], "...", texts[-1]])
