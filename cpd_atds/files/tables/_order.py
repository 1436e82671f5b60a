"""Sort labels that are text by what they stand for: times, dates, durations or quantities."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from ._cells import natural_key

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|inf)"
_INTERVAL = re.compile(rf"[(\[]\s*({_NUMBER})\s*,\s*({_NUMBER})\s*[)\]]")
_QUANTITY = re.compile(rf"({_NUMBER})\s*([^\d.,:]+)")
_CLOCK = re.compile(
    r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.I
)
_DATE = re.compile(r"(\d\d?)([-/. ])(\d\d?|[a-z]{3,9})\2(\d{4}|\d\d)(?:[ T,]+(.+))?", re.I)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


class Order(NamedTuple):
    """It is `doubtful` if the labels are dates whose order depends on which number is the day."""

    labels: list[str]
    doubtful: bool = False


def by_value(labels: Sequence[str]) -> Order:
    """`labels` are distinct, and in the order in which they first appear.

    Those that stand for nothing of the kind are in natural order, with s2 before s10.
    """
    natural = sorted(labels, key=natural_key)
    same_unit = len({found and found[2] for found in map(_QUANTITY.fullmatch, natural)}) == 1
    for value in (_moment, _seconds, _interval, *[_quantity] * same_unit):
        if ordered := _sorted(natural, value):
            return Order(ordered)
    days_first = _sorted(natural, lambda label: _date(label, day_first=True))
    months_first = _sorted(natural, lambda label: _date(label, day_first=False))
    if not (days_first and months_first) or days_first == months_first:
        return Order(days_first or months_first or natural)
    # Dates with full stops have the day first wherever they are written so.
    if "." in natural[0][:3]:
        return Order(days_first)
    return Order(days_first if days_first == list(labels) else months_first, doubtful=True)


def _sorted(labels: list[str], value: Callable[[str], Any]) -> list[str] | None:
    """None unless every label has a value."""
    with suppress(ValueError, OverflowError):
        return sorted(labels, key=value)
    return None


def _parts(pattern: re.Pattern[str], label: str) -> tuple[str, ...]:
    if found := pattern.fullmatch(label):
        return found.groups("")
    raise ValueError(label)


def _moment(label: str) -> tuple[datetime, float]:
    """In ISO form. The fraction of a second may have more digits than Python keeps."""
    if label[4:5] != "-":
        raise ValueError(label)
    moment, fraction = datetime.fromisoformat(label), re.search(r":\d\d[.,](\d+)", label)
    return moment.replace(tzinfo=moment.tzinfo or UTC), float(f"0.{fraction[1] if fraction else 0}")


def _seconds(label: str) -> float:
    """A time of day, or a duration as pandas writes it."""
    days, hours, minutes, seconds, half = _parts(_CLOCK, label)
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    whole = (int(days or 0) * 24 + hour) * 3600 + int(minutes) * 60
    return whole + float(seconds.replace(",", ".") or 0)


def _interval(label: str) -> list[float]:
    return list(map(float, _parts(_INTERVAL, label)))


def _quantity(label: str) -> float:
    return float(_parts(_QUANTITY, label)[0])


def _date(label: str, day_first: bool) -> tuple[datetime, float]:
    first, _, second, year, time = _parts(_DATE, label)
    if second.isalpha():
        day, month = int(first), _MONTHS.index(second[:3].lower()) + 1
    else:
        day, month = (int(first), int(second)) if day_first else (int(second), int(first))
    # Years of two digits run from 1969 to 2068, as in POSIX.
    full = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
    return datetime(full, month, day), _seconds(time) if time else 0.0
