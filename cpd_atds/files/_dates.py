"""Times that a file stores as numbers since a date."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..numerics._typing import Array


def dates_of(numbers: Any, units: Any, calendar: Any) -> Array | None:
    """For units such as "days since 2020-01-01". None for others, or if no date holds them."""
    if "since" not in str(units):
        return None
    with suppress(AttributeError, ImportError, OverflowError, TypeError, ValueError):
        from netCDF4 import num2date

        dates: Any = num2date(numbers, str(units), calendar or "standard")
        return np.array([date.isoformat().removesuffix("T00:00:00") for date in dates])
    return None
