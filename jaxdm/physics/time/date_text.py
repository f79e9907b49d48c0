"""Dates as people write them. dateutil reads them, and what it would guess is refused."""

import datetime
import re

from dateutil import parser

from jaxdm.errors import InputError

NUMERIC_DATE = r"\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?(?!\d)"
"""One whose day and month are numbers before the year."""

_YEAR_FIRST = re.compile(r"\d{4}[-/.](\d\d?)[-/.]\d")
_FROM_UTC = re.compile(r"(?i)\b(?:UTC?|GMT) ?(?=[-+]\d)")
# A part that the text lacks is taken from the default, so two that differ in every part show it.
_DEFAULTS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3)
_EXAMPLE = datetime.datetime(2031, 11, 23, 14, 35, 56, tzinfo=datetime.UTC)


def parse_moment(text: str) -> datetime.datetime:
    """The date and any time in the text. It has a time zone only if the text gives one."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if re.search(r"\d[T ]\d\d?(:\d\d)?[.,]\d", text):  # Python takes 14.30 for 14:00:00.30
        raise InputError(f"{text[:40]!r} needs colons in its time, as in 14:30:00")
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        pass
    if re.search(rf"(?<![\d:/.-]){NUMERIC_DATE}", text):
        raise InputError(
            f"{text[:40]!r} could have its day or its month first; write it as 2026-06-02, or give "
            "a file's date_format, such as %d.%m.%Y"
        )
    unreadable = InputError(f"{text[:40]!r} is not a date such as 2026-06-02 or 2 Jun 2026 14:30")
    # dateutil would read UTC+8 as POSIX does, as eight hours behind UTC.
    with_offset = _FROM_UTC.sub("", text[:100])
    try:
        moment, again = (parser.parse(with_offset, default=d, tzinfos=_zone) for d in _DEFAULTS)
        moment.utcoffset()
    except InputError as error:
        raise InputError(f"{text[:40]!r} {error}") from None
    except (ValueError, ArithmeticError):
        raise unreadable from None
    year_first = _YEAR_FIRST.match(text)
    is_swapped = year_first is not None and int(year_first[1]) != moment.month
    if moment != again or is_swapped or f"{moment.year:04}" not in text or len(text) > 100:
        raise unreadable
    return moment


def _zone(name: str | None, offset: int | None) -> datetime.tzinfo | None:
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
    """Refuse a format for `strptime` that does not fix the day, or that would drop a zone."""
    try:
        again = datetime.datetime.strptime(_EXAMPLE.strftime(form), form)
    except (ValueError, re.error) as error:
        raise InputError(f"the date format {form!r} is not valid: {error}") from None
    if "%Z" in form:
        raise InputError("a date format cannot use %Z, as zones' names are not unique: use %z")
    if again.date() != _EXAMPLE.date():
        raise InputError(f"the date format {form!r} needs the year, month and day, as in %d.%m.%Y")
    if "%I" in form and again.hour != _EXAMPLE.hour:
        raise InputError(f"the date format {form!r} needs %p beside %I, or %H for 24 hours")


def parse_with_format(text: str, form: str) -> datetime.datetime:
    """The moment in a text of this `strptime` format."""
    try:
        return datetime.datetime.strptime(text, form)
    except ValueError:
        raise InputError(f"{text[:40]!r} is not a date of the format {form}") from None
