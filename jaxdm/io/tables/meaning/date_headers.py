"""Read what the name of a column of dates says: its time zone, and what its numbers count from.

A name such as "time [UTC+8]" or "seconds since 2024-01-01" is applied. One that hints at a zone or
a clock without fixing it, such as "local time", "time CST" or "GPS time", is refused.
"""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterable
from typing import NamedTuple

from dateutil import tz

from jaxdm.errors import InputError
from jaxdm.io.tables.layout.fields import CLOCK
from jaxdm.physics.time.date_text import parse_moment

SECONDS_PER_DAY = 86_400.0
_UNIX_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MJD_EPOCH = datetime.datetime(1858, 11, 17, tzinfo=datetime.UTC)  # of the modified Julian date
_LARGEST_OFFSET = datetime.timedelta(hours=14)  # of any zone from UTC

# Patterns for `has_word`.
START_WORDS = "start|begin|from|on"
END_WORDS = "end|stop|to|until|off"
_SECONDS_IN_UNIT = {
    r"ns|nsec|nanos\w*": 1e-9,
    r"[uμµ]s|[uμµ]sec|micros\w*": 1e-6,
    r"ms|msec|millis\w*": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": SECONDS_PER_DAY,
}
# Clocks that are offset from UTC, or that count from another start than a Unix time's.
_OTHER_CLOCKS = r"gps\w*|tai|tt|tdb|ntp|labview|mac|cocoa|excel|matlab|igor|j2000|met|mission"
_OTHER_ZONES = (
    r"local|beijing|china|korean?|japan|indian?|eastern|central|pacific|mountain|standard"
    r"|daylight|summer|winter"
)
_MORE_ZONE_NAMES = r"lt|[ecmp]t|localtime|ortszeit|mes?z"  # which count in a name, but not in prose

_UTC_NAMES = {"utc", "ut", "gmt"}
# Words so usual in a name that they need not be looked up among the zones, which is slow.
_USUAL_WORDS = {"date", "time", "datetime", "timestamp", "event", "start", "end", "stop"}
_CONTINENTS = ("Africa/", "America/", "Asia/", "Australia/", "Europe/", "Pacific/")

_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")  # UTC|Time
_CITY_ZONE = re.compile(r"\b[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+")  # Europe/Rome
# UTC+8, GMT-05:30, UTC+5.5, or +0100 on its own.
_OFFSET = re.compile(
    r"(?i)(?:(?<![a-z])(?:utc?|gmt)[ _]?|(?<![\w:])(?=[-+]\d\d:?\d\d\b))"
    r"(?P<sign>[-+]) ?(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d)|(?P<decimals>\.\d+))?(?![\d.:])"
)
# UTC followed by any sign of an offset, readable or not: UTC+8, utc_p8, "GMT minus 5".
_UTC_WITH_OFFSET = re.compile(r"(?i)(?<![a-z])(utc?|gmt)[ _]?([-+±\d]|plus|minus|[pm]\d|offset)")
# A particular moment: "2026-06-02 14:30 CET", "2026-06-02 CET", "14:30".
_TIME_STAMP = re.compile(rf"\d{{4}}-\d\d-\d\d(?:[T ]{CLOCK}| [A-Z]{{3,4}}\b)?|{CLOCK}")
_SINCE = re.compile(r"(?i)(?<![a-z])(?:since|after|from)[ _]+(?P<start>.*)")  # since 2024-01-01
_HAS_FULL_DATE = re.compile(r"\d{4}\D\d|\d\D.*\d{4}")  # 2024-01-01, 1 Jan 2024; not 1970 alone
_MEANS_1970 = re.compile(r"(?i)(the )?(unix |posix )?(epoch|1970)\b.*")  # "the Unix epoch"


class TimeScale(NamedTuple):
    """What the numbers in a column of dates count.

    Attributes:
        name: what messages call it, such as "unix".
        origin: the moment at which the number is 0.
        step_seconds: the time for which the number rises by 1, in seconds.
    """

    name: str
    origin: datetime.datetime
    step_seconds: float


def has_word(name: str, words: str) -> bool:
    """Tell whether the name has one of the whole words in this pattern, in any case.

    >>> has_word("eventTime", "time"), has_word("EVENT_TIME", "time"), has_word("lifetime", "time")
    (True, True, False)
    """
    whole_word = rf"(?i)(?<![^\W_])(?:{words})(?![^\W_])"  # with no letter or digit beside it
    spellings = (name, _CAMEL_CASE_JOINT.sub(" ", name))
    return any(re.search(whole_word, spelling) for spelling in spellings)


def stated_zone(name: str) -> datetime.tzinfo | None:
    """Give the zone in a name such as "time [UTC+8]" or "date (Europe/Rome)", or None for no zone.

    A name that hints at a zone without fixing its offset is refused.
    """
    name = name.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    name = re.sub(r"(?<=[a-z])(?=UTC|GMT)", " ", name)  # timeUTC -> time UTC
    city = _CITY_ZONE.search(name)
    if city and (zone := tz.gettz(city[0])):
        return zone
    if match := _OFFSET.search(name):
        hours = float(match["hours"] + (match["decimals"] or ""))
        offset = datetime.timedelta(hours=hours, minutes=int(match["minutes"] or 0))
        if offset <= _LARGEST_OFFSET:
            return datetime.timezone(-offset if match["sign"] == "-" else offset)
    if _says_plain_utc(name):
        return datetime.UTC
    vague_words = "|".join([_OTHER_ZONES, _MORE_ZONE_NAMES, _OTHER_CLOCKS])
    if _UTC_WITH_OFFSET.search(name) or has_word(name, vague_words) or _has_zone_word(name):
        raise InputError(
            f"{name[:60]!r} does not fix the offset from UTC; write that in the header, as in "
            "'time [UTC+9]' or 'time [Asia/Seoul]', or with each time, as in 12:00+09:00"
        )
    return None


def _says_plain_utc(text: str) -> bool:
    """Tell whether the text says UTC or GMT, with no offset after it."""
    return has_word(text, "|".join(_UTC_NAMES)) and not _UTC_WITH_OFFSET.search(text)


def _has_zone_word(name: str) -> bool:
    """Tell whether a word of a column's name is a zone's abbreviation or city, as in "time_cet"."""
    without_camel_case = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    words = set(re.findall(r"[a-z]{3,}", without_camel_case.lower()))
    unusual_words = words - _USUAL_WORDS - _UTC_NAMES
    return bool(unusual_words) and not unusual_words.isdisjoint(_zone_words())


@functools.cache
def _zone_words() -> frozenset[str]:
    """Collect the abbreviations and the cities in this system's database of time zones."""
    # The common abbreviations, in case the system has no database.
    words = {"cet", "cest", "est", "edt", "cst", "cdt", "mst", "mdt", "pst", "pdt", "jst", "bst"}
    words |= {"kst", "ist", "sgt", "hkt", "aest", "aedt", "brt", "art", "clt"}
    winter_and_summer = [datetime.datetime(2020, month, 15) for month in (1, 7)]
    for key in zoneinfo.available_timezones():
        if key.startswith(_CONTINENTS):
            zone = zoneinfo.ZoneInfo(key)
            words |= {str(zone.tzname(moment)).lower() for moment in winter_and_summer}
            _, _, city = key.rpartition("/")
            words.add(city.lower())
    return frozenset(words - _UTC_NAMES - {"center"})  # Center is a town in North Dakota.


def refuse_zone_in_notes(notes: Iterable[str]) -> None:
    """Refuse a table if one of its `notes`, a title or a comment, suggests a zone that is not UTC.

    A zone in a note is not applied, so the times could be misread.
    """
    for note in notes:
        if _suggests_other_zone(note):
            raise InputError(
                f"{note[:60]!r} may give the time zone; write that in the header, as in "
                "'time [UTC]' or 'time [UTC+1]'"
            )


def _suggests_other_zone(note: str) -> bool:
    """Tell whether a note mentions a zone other than UTC, as "all times CET" or "Rome time" do.

    A note that also says plain "UTC" is taken to mean UTC.
    """
    note = _TIME_STAMP.sub(" ", note)  # The time at which a file was made says nothing of its rows.
    if _says_plain_utc(note):
        return False
    abbreviations = re.findall(r"\b[A-Z]{3,4}\b", note)  # In prose, only capitals mark one.
    before_time = re.findall(r"(\w+)[ _]time", note)
    words = {word.lower() for word in abbreviations + before_time}
    if words and not words.isdisjoint(_zone_words()):
        return True
    phrases = rf"(?:{_OTHER_ZONES}|gps)[ _]?times?|time[ _]?zone|tz|times are local"
    return has_word(note, phrases) or bool(_UTC_WITH_OFFSET.search(note))


def stated_time_scale(name: str, date_format: str | None) -> TimeScale | None:
    """Tell what a column's numbers count, from its name and the user's format "unix" or "mjd".

    The result is None if neither says, and an error if they disagree. A name may also give its own
    origin, as in "seconds since 2024-01-01". Another clock, such as GPS time, is refused.

    >>> scale = stated_time_scale("unix time [ms]", date_format=None)
    >>> scale.origin.year, scale.step_seconds
    (1970, 0.001)
    """
    since = _SINCE.search(name)
    start = since["start"].strip(" )]").replace("_", " ") if since else ""
    if since and _HAS_FULL_DATE.search(start):
        start_date, _, brackets = start.partition("[")
        rest_of_name = f"{name[: since.start()]} {brackets}"
        return _scale_since_date(start_date.strip(), rest_of_name, date_format)

    starts_in_1970 = _MEANS_1970.fullmatch(start)
    has_other_start = has_word(name, _OTHER_CLOCKS) or (start and not starts_in_1970)
    if has_other_start and not has_word(name, r"unix\w*|posix"):
        raise InputError(
            "the numbers count from another start than a Unix time's; convert them to UTC, or name "
            "the start, as in 'seconds since 2024-01-01 00:00'"
        )
    named_format = None
    if has_word(name, "mjd|modified julian"):
        named_format = "mjd"
    elif starts_in_1970 or has_word(name, r"unix\w*|posix|epoch"):
        named_format = "unix"
    if date_format and named_format and date_format != named_format:
        raise InputError(f"the header says {named_format}, but date_format is {date_format}")

    date_format = date_format or named_format
    if date_format not in ("unix", "mjd"):
        return None
    if _UTC_WITH_OFFSET.search(name) or has_word(name, "local"):
        raise InputError(
            f"a time in the format {date_format} is in UTC, but the header gives a zone"
        )
    if date_format == "mjd":
        return TimeScale("mjd", _MJD_EPOCH, SECONDS_PER_DAY)
    return TimeScale("unix", _UNIX_EPOCH, _unit_in_seconds(name) or 1.0)


def _scale_since_date(start: str, rest_of_name: str, date_format: str | None) -> TimeScale:
    """Give the scale of a name such as "seconds since 2024-01-01 00:00:00".

    `start` is the text of the date. The rest of the name holds the unit, and may hold a zone. A
    `date_format` from the user must count from that same date.
    """
    origin = parse_moment(start)
    origin = origin.replace(tzinfo=origin.tzinfo or stated_zone(rest_of_name) or datetime.UTC)
    agrees = (date_format, origin) in (("unix", _UNIX_EPOCH), ("mjd", _MJD_EPOCH))
    if date_format is not None and not agrees:
        raise InputError(f"the header counts from {start}, but date_format is {date_format}")
    step_seconds = _unit_in_seconds(rest_of_name)
    if step_seconds is None:
        raise InputError(f"the header needs a unit of time, as in 'seconds since {start}'")
    return TimeScale(f"since {start}", origin, step_seconds)


def _unit_in_seconds(name: str) -> float | None:
    """Give the length in seconds of the unit of time in a name, or None if it has none."""
    for words, seconds in _SECONDS_IN_UNIT.items():
        if has_word(name, words):
            return seconds
    return None
