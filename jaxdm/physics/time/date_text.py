"""Reading dates as people write them.

dateutil does the reading, but it guesses where a text is incomplete or ambiguous. A wrong guess
would silently move an event through the year, so such texts are refused here.
"""

import datetime
import re

from dateutil import parser

from jaxdm.errors import InputError

_LONGEST_TEXT = 100  # characters

# 02.06.2026 or 6/2/26: the day and the month are both numbers, and come before the year.
_YEAR_LAST = re.compile(r"(?<![\d:/.-])\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?(?!\d)")
# 2026/6/2. The group is the number in the month's place.
_YEAR_FIRST = re.compile(r"\d{4}[-/.](\d\d?)[-/.]\d")
# 14.30 or 14:30.5 after a date. Python would read 14.30 as 14:00:00.30.
_TIME_WITH_POINT = re.compile(r"\d[T ]\d\d?(:\d\d)?[.,]\d")
# The UTC of UTC+8. dateutil would read that as POSIX does, as eight hours behind UTC.
_UTC_BEFORE_OFFSET = re.compile(r"(?i)\b(?:UTC?|GMT) ?(?=[-+]\d)")

# dateutil takes a part that the text lacks from a default. These two differ in the year, the month
# and the day, so an incomplete date gives two different results.
_DEFAULTS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3)
# A moment on which a user's format is tried.
_EXAMPLE = datetime.datetime(2031, 11, 23, 14, 35, 56, tzinfo=datetime.UTC)


def parse_moment(text: str) -> datetime.datetime:
    """Read a date, such as "2024-06-02 14:30" or "2 Jun 2024", and refuse an ambiguous one.

    Without a time of day it is midnight. The result has a time zone only if the text gives one.
    """
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if _TIME_WITH_POINT.search(text):
        raise InputError(f"{text[:40]!r} needs colons in its time, as in 14:30:00")
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        pass
    if _YEAR_LAST.search(text):
        raise InputError(
            f"{text[:40]!r} could have its day or its month first; write it as 2026-06-02, or give "
            "a file's date_format, such as %d.%m.%Y"
        )
    return _parse_without_guessing(text)


def _parse_without_guessing(text: str) -> datetime.datetime:
    """Read a text with dateutil, and refuse it if a part of the date was filled in or swapped.

    A year that is not written with four digits counts as filled in.
    """
    unreadable = InputError(f"{text[:40]!r} is not a date such as 2026-06-02 or 2 Jun 2026 14:30")
    with_bare_offset = _UTC_BEFORE_OFFSET.sub("", text[:_LONGEST_TEXT])
    try:
        moment, with_other_default = (
            parser.parse(with_bare_offset, default=default, tzinfos=_time_zone)
            for default in _DEFAULTS
        )
        moment.utcoffset()  # raises if the offset is impossible
    except InputError as error:
        raise InputError(f"{text[:40]!r} {error}") from None
    except (ValueError, ArithmeticError):
        raise unreadable from None
    year_first = _YEAR_FIRST.match(text)
    is_swapped = year_first is not None and int(year_first[1]) != moment.month
    is_incomplete = moment != with_other_default or f"{moment.year:04}" not in text
    if is_incomplete or is_swapped or len(text) > _LONGEST_TEXT:
        raise unreadable
    return moment


def _time_zone(name: str | None, offset: int | None) -> datetime.tzinfo | None:
    """The zone for what dateutil found: an `offset` from UTC in seconds, a `name`, or neither."""
    if offset is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    if name == "UT":
        return datetime.UTC
    if name is not None:
        raise InputError(
            f"has the zone {name}, and such names are not unique: give the offset, as in UTC+9"
        )
    return None


def check_format(form: str) -> None:
    """Refuse a format for `strptime` that does not fix the day, or that drops a zone or a PM."""
    try:
        read_back = datetime.datetime.strptime(_EXAMPLE.strftime(form), form)
    except (ValueError, re.error) as error:
        raise InputError(f"the date format {form!r} is not valid: {error}") from None
    if "%Z" in form:
        raise InputError("a date format cannot use %Z, as zones' names are not unique: use %z")
    if read_back.date() != _EXAMPLE.date():
        raise InputError(f"the date format {form!r} needs the year, month and day, as in %d.%m.%Y")
    if "%I" in form and read_back.hour != _EXAMPLE.hour:
        raise InputError(f"the date format {form!r} needs %p beside %I, or %H for 24 hours")


def parse_with_format(text: str, form: str) -> datetime.datetime:
    """Read a date and time that is written in the `strptime` format `form`."""
    try:
        return datetime.datetime.strptime(text, form)
    except ValueError:
        raise InputError(f"{text[:40]!r} is not a date of the format {form}") from None
