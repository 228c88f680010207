"""Time as whole microseconds since 1970-01-01 UTC, so that equal times compare equal."""

import re
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

import numpy as np

from stream_adjust.model.errors import InputError, show

DAY_US = 86_400_000_000
YEAR_US = 31_557_600_000_000  # 365.25 days

TimeLike = str | date | datetime | np.datetime64

_ZERO = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_YEAR_OR_MONTH = re.compile(r"(\d{4})(?:-(\d{2}))?")
_YEARS = range(1000, 3000)


def parse_time(value: object) -> int:
    """Read an ISO 8601 time, UTC unless it says otherwise.

    `1977-06` and `1977` mean the middle of that month or year.
    """
    try:
        moment = _to_datetime(value)
        moment = moment.replace(tzinfo=UTC) if moment.tzinfo is None else moment.astimezone(UTC)
        if moment.year in _YEARS:
            return (moment - _ZERO) // _MICROSECOND
    except (ValueError, OverflowError, TypeError):
        pass
    raise InputError(f"{show(value)} is not a possible time; write it like 1977-06-15")


def _to_datetime(value: object) -> datetime:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    if not isinstance(value, str | int):
        raise TypeError(value)
    text = str(value).strip()
    match = _YEAR_OR_MONTH.fullmatch(text)
    if match is None:
        return datetime.fromisoformat(text)
    year = int(match[1])
    if match[2] is None:
        start, end = datetime(year, 1, 1), datetime(year + 1, 1, 1)
    else:
        month = int(match[2])
        start, end = datetime(year, month, 1), datetime(year + month // 12, month % 12 + 1, 1)
    return start + (end - start) / 2


@lru_cache(256)  # An epoch's time is in its message, its result and its alerts.
def format_time(time_us: int) -> str:
    """Write a time in ISO 8601, exactly."""
    return (_ZERO + int(time_us) * _MICROSECOND).isoformat().replace("+00:00", "Z")


def format_date(time_us: int) -> str:
    """Write the day of a time, for a sentence."""
    return format_time(time_us)[:10]


def mean_time(times_us: np.ndarray) -> int:
    """The mean of times to the second; the same in any order."""
    first = int(times_us.min())
    seconds = int(((times_us - first) // 1_000_000).sum())
    return first + (2 * seconds + len(times_us)) // (2 * len(times_us)) * 1_000_000
