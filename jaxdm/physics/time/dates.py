"""Dates as days since J2000.0, which is noon UTC on 1 January 2000."""

import datetime
import re
from typing import Any

import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, warn
from jaxdm.physics.time.date_text import parse_moment
from jaxdm.quantities.checks import finite

YEAR = 365.25  # days
_EPOCH = datetime.datetime(2000, 1, 1, 12, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)
_YEARS = (1950, 2100)  # as days, these are May to October 2005


def as_days(date: Any) -> OldNumbers:
    """Text, dates or times of Python, NumPy or pandas, or days; one or an array of them.

    A time with no zone is UTC. None stays None. Numbers that look like years give a warning.
    """
    if date is None or is_traced(date):
        return date if date is None else finite(date, "the date")
    if np.ma.is_masked(date):
        raise InputError("some dates are masked: leave them out")
    array = np.asarray(date)
    if array.dtype.kind == "M":
        if re.search(r"(?i)(utc|gmt) ?[-+]|local", name := str(getattr(date, "name", ""))):
            raise InputError(
                f"the dates {name[:60]!r} have no zone: use tz_localize or read_events"
            )
        if np.isnat(array).any():
            raise InputError("a date is missing (NaT)")
        since = array.astype("datetime64[us]") - np.datetime64(_EPOCH.replace(tzinfo=None))
        days = since / np.timedelta64(1, "D")
    elif array.dtype.kind in "OSU":
        days = np.reshape([_one(each) for each in array.ravel().tolist()], array.shape)
    elif array.dtype.kind in "fiu":
        days = _plausible(finite(array, "the date"))
        _question_years(days)
    else:
        raise InputError(f"a date cannot be of the type {array.dtype}")
    return float(days) if np.ndim(days) == 0 else days


def iso_text(days: OldNumbers) -> np.ndarray:
    """Days as ISO text in UTC, to the second."""
    seconds = np.round(np.asarray(days, float) * 86_400).astype("timedelta64[s]")
    return np.datetime_as_string(np.datetime64(_EPOCH.replace(tzinfo=None), "s") + seconds)


def days_of(moment: datetime.datetime) -> float:
    """Days since J2000.0. A moment with no zone is in UTC."""
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) / _DAY


def as_moments(days: np.ndarray) -> np.ndarray:
    """Days as NumPy's dates, which no later step can take for years."""
    since = np.round(days * 86_400e6).astype("timedelta64[us]")
    return np.datetime64(_EPOCH.replace(tzinfo=None), "us") + since


def _one(date: Any) -> float:
    if isinstance(date, int | float | np.number | np.datetime64):
        return as_days(date)
    text = date.decode() if isinstance(date, bytes) else str(date)
    try:
        return days_of(parse_moment(text))
    except InputError as error:
        raise InputError(f"the date {error}") from None


def _question_years(days: OldNumbers) -> None:
    if np.size(days) and _YEARS[0] <= np.min(days) and np.max(days) <= _YEARS[1]:
        first = np.ravel(days)[0]
        warn(
            f"a date that is a number counts days from J2000.0, so {first:g} is "
            f"{iso_text(first).item()[:10]}: if it is a year, write it as '{first // 1:.0f}-01-01'"
        )


def _plausible(days: OldNumbers) -> OldNumbers:
    if np.any(far := np.abs(days) > 100 * YEAR):
        raise InputError(
            f"a date that is a number counts days from J2000.0, and {np.extract(far, days)[0]:g} "
            "is over a century away: subtract 51544.5 from a Modified Julian Date, or give ISO text"
        )
    return days
