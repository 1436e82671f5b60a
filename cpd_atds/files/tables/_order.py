"""Sort labels that are text by what they stand for: times, dates, durations or quantities."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from ._cells import natural_key

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|inf)"
_INTERVAL = re.compile(rf"[(\[]\s*({_NUMBER})\s*,\s*({_NUMBER})\s*[)\]]")
_QUANTITY = re.compile(r"([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d{1,3})?)\s*([^\d.,:]*)")
_CLOCK = re.compile(
    r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?", re.I
)
# A date, and then perhaps a time of day and the name of a zone, which is ignored.
_DATE_AND_TIME = re.compile(r"([^:]+?)(?:[ T,]+(\d\d?:[\d:.,]+(?: ?[aApP][mM])?)(?: [A-Z]{3,4})?)?")
_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/. ])(\d\d?)\2(\d{4}|\d\d?)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/.](\d{4})")
_NAMED_MONTH = re.compile(r"(\d*)[-/. ]*([a-z]{3,9})([-/. ]*)(\d*)(?:[-/, ]+(\d+))?", re.I)
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
# A study's dates lie close together. The place of a short year is sure if the other place would
# spread them over this many times as long.
_SPREAD = 5


class Order(NamedTuple):
    """It is `doubtful` if the labels may be dates whose order depends on how they are read."""

    labels: list[str]
    doubtful: bool = False


def by_value(labels: Sequence[str]) -> Order:
    """`labels` are distinct, and in the order in which they first appear.

    Those that stand for nothing of the kind are in natural order, with s2 before s10. Words without
    a digit, such as "blank", come after the values.
    """
    natural = sorted(labels, key=natural_key)
    valued = [label for label in natural if re.search(r"\d", label)]
    words = [label for label in natural if not re.search(r"\d", label)]
    for value in (_moment, _seconds, _interval, *[_quantity] * _are_quantities(valued)):
        if ordered := _sorted(valued, value):
            return Order(ordered + words)
    known = set(valued)
    dates = _as_dates(valued, [label for label in labels if label in known])
    return Order(natural) if dates is None else Order(dates.labels + words, dates.doubtful)


def _are_quantities(labels: list[str]) -> bool:
    """Whether they have one unit or none, and are not codes such as 1.1 and 1.10."""
    found = [each for each in map(_QUANTITY.fullmatch, labels) if each]
    if len(found) < len(labels) or len({each[2] for each in found}) != 1:
        return False
    return bool(found[0][2]) or len(set(map(_quantity, labels))) == len(labels)


def _as_dates(natural: list[str], given: list[str]) -> Order | None:
    """`given` has the same labels in the order in which they first appear."""
    readings = {way: _sorted(natural, partial(_date, way=way)) for way in ("dmy", "mdy", "ymd")}
    valid = {way: order for way, order in readings.items() if order}
    # Dates with full stops never have the month first.
    if "dmy" in valid and "." in natural[0][:3]:
        valid.pop("mdy", None)
    if not valid:
        return None
    spans = {way: _date(order[-1], way) - _date(order[0], way) for way, order in valid.items()}
    if "ymd" in valid and len(valid) > 1:
        year_last = min(span for way, span in spans.items() if way != "ymd")
        if spans["ymd"] > _SPREAD * year_last:
            del valid["ymd"]
        elif year_last > _SPREAD * spans["ymd"]:
            valid = {"ymd": valid["ymd"]}
    orders = [valid[way] for way in ("mdy", "dmy", "ymd") if way in valid]
    # Short numbers that are not padded, as in 1.2.10, may well be a code.
    parts = [found for found in map(_THREE_NUMBERS.fullmatch, natural) if found]
    if any(len(each[1]) == 1 and len(each[4]) == 2 and each[2] != "/" for each in parts):
        if given == natural:
            return Order(natural)
        orders.append(natural)
    return Order(given if given in orders else orders[0], any(o != orders[0] for o in orders))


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


def _quantity(label: str) -> Decimal:
    """A comma groups thousands in 1,000, and is a decimal mark in 0,25."""
    number = _parts(_QUANTITY, label)[0]
    return Decimal(number.replace(",", "" if re.fullmatch(r"-?[1-9]\d*,\d{3}", number) else "."))


def _date(label: str, way: str) -> datetime:
    """`way` gives the places of the day, the month and the year where all three are numbers."""
    date, time = _parts(_DATE_AND_TIME, label)
    year, month, day = _year_month_day(date, way)
    # Years of two digits run from 1969 to 2068, as in POSIX.
    full = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
    if len(year) not in (2, 4):
        raise ValueError(label)
    return datetime(full, month, int(day)) + timedelta(seconds=_seconds(time) if time else 0)


def _year_month_day(date: str, way: str) -> tuple[str, int, str]:
    if found := _THREE_NUMBERS.fullmatch(date):
        named = dict(zip(way, found.group(1, 3, 4), strict=True))
        return named["y"], int(named["m"]), named["d"]
    if found := _MONTH_AND_YEAR.fullmatch(date):
        return found[2], int(found[1]), "1"
    before, name, mark, after, last = _parts(_NAMED_MONTH, date)
    month = [each.startswith(name.lower()) for each in _MONTHS].index(True) + 1
    if len(before) == 4:
        return before, month, after or "1"
    if before:
        return after or "2000", month, before
    # Spreadsheets write January 2021 as Jan-21.
    if not last and (len(after) == 4 or mark == "-"):
        return after, month, "1"
    return last or "2000", month, after
