"""Conversions between users' dates and days since J2000.0, which is noon on 1 January 2000.

Everywhere else in jaxdm, a date is such a number of days. The noon is taken in UTC, which is about
a minute later than the astronomers' epoch in Terrestrial Time, and leap seconds are ignored.
"""

import datetime
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Floats
from jaxdm.errors import InputError, warn
from jaxdm.physics.time.date_text import parse_moment
from jaxdm.quantities.checks import finite

Date: TypeAlias = str | datetime.date | np.datetime64 | float
"""One date as a user may give it. A number counts days since J2000.0."""

Dates: TypeAlias = Date | Sequence[Date] | AnyArray
"""One date or several. A column of pandas will do as well."""

YEAR = 365.25  # days
_EPOCH = datetime.datetime(2000, 1, 1, 12, tzinfo=datetime.UTC)
_NAIVE_EPOCH = _EPOCH.replace(tzinfo=None)  # NumPy's dates have no zone
_DAY = datetime.timedelta(days=1)
# Numbers in this range may be meant as years. As days, they are May to October 2005.
_FIRST_YEAR, _LAST_YEAR = 1950, 2100
# In a column's name, such as "time (UTC+9)" or "local time", this says that it is not in UTC.
_NAMES_A_ZONE = re.compile(r"(?i)(utc|gmt) ?[-+]|local")


def as_days(date: object) -> Floats:
    """Convert a user's `Dates` to days since J2000.0: a float for one, and an array for several.

    A time with no zone is in UTC. Numbers are days already. They are refused if any is over a
    century from J2000.0, and give a warning if all of them could be years. Traced values cannot be
    inspected, and pass as they are.
    """
    if is_traced(date):
        return finite(date, "the date")
    if np.ma.is_masked(date):
        raise InputError("some dates are masked: leave them out")
    array = np.asarray(date)
    if array.dtype.kind == "M":  # NumPy's datetime64
        days = _datetimes_as_days(array, column_name=str(getattr(date, "name", "")))
    elif array.dtype.kind in "OSU":  # objects, bytes or text
        days = np.reshape([_entry_as_days(entry) for entry in array.ravel().tolist()], array.shape)
    elif array.dtype.kind in "fiu":  # numbers
        days = finite(array, "the date")
        _refuse_distant_days(days)
        _warn_if_years(days)
    else:
        raise InputError(f"a date cannot be of the type {array.dtype}")
    return float(days) if np.ndim(days) == 0 else days


def as_days_or_none(date: object) -> Floats | None:
    """`as_days` for a date that may be left out."""
    return None if date is None else as_days(date)


def days_of(moment: datetime.datetime) -> float:
    """Convert one Python datetime to days since J2000.0. If it has no zone, it is in UTC.

    Unlike `as_days`, this takes no other type and checks nothing.
    """
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) / _DAY


def iso_text(days: Floats) -> np.ndarray:
    """Convert days since J2000.0 to ISO text in UTC, to the second."""
    seconds = np.round(np.asarray(days, float) * 86_400).astype("timedelta64[s]")
    return np.datetime_as_string(np.datetime64(_NAIVE_EPOCH, "s") + seconds)


def as_moments(days: Float[np.ndarray, "*dates"]) -> np.ndarray:
    """Convert days since J2000.0 to NumPy's datetime64.

    A file's dates are passed on in this form, so that `as_days` does not check them as a user's
    numbers, and warn that a day such as 2024 might be a year.
    """
    microseconds = np.round(days * 86_400e6).astype("timedelta64[us]")
    return np.datetime64(_NAIVE_EPOCH, "us") + microseconds


def _datetimes_as_days(datetimes: np.ndarray, column_name: str) -> np.ndarray:
    """Convert NumPy's datetime64, unless the name of their pandas column says they are not UTC."""
    if _NAMES_A_ZONE.search(column_name):
        raise InputError(
            f"the dates {column_name[:60]!r} have no zone: use tz_localize or read_events"
        )
    if np.isnat(datetimes).any():
        raise InputError("a date is missing (NaT)")
    since_epoch = datetimes.astype("datetime64[us]") - np.datetime64(_NAIVE_EPOCH)
    return since_epoch / np.timedelta64(1, "D")


def _entry_as_days(date: object) -> float:
    """Convert one entry of a list. Dates of Python and pandas are read from their text."""
    if isinstance(date, int | float | np.number | np.datetime64):
        return float(as_days(date))
    text = date.decode() if isinstance(date, bytes) else str(date)
    try:
        return days_of(parse_moment(text))
    except InputError as error:
        raise InputError(f"the date {error}") from None


def _refuse_distant_days(days: Floats) -> None:
    """Refuse numbers that are over a century from J2000.0, as Modified Julian Dates are."""
    is_distant = np.abs(days) > 100 * YEAR
    if np.any(is_distant):
        first = np.extract(is_distant, days)[0]
        raise InputError(
            f"a date that is a number counts days from J2000.0, and {first:g} "
            "is over a century away: subtract 51544.5 from a Modified Julian Date, or give ISO text"
        )


def _warn_if_years(days: Floats) -> None:
    """Warn if all the numbers could be years, such as 2024.4."""
    if np.size(days) and np.min(days) >= _FIRST_YEAR and np.max(days) <= _LAST_YEAR:
        first = np.ravel(days)[0]
        warn(
            f"a date that is a number counts days from J2000.0, so {first:g} is "
            f"{iso_text(first).item()[:10]}: if it is a year, write it as '{first // 1:.0f}-01-01'"
        )
