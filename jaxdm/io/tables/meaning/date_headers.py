"""What the name of a column of dates says: its time zone, and what its numbers count from."""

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

_UNIX_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MJD_EPOCH = datetime.datetime(1858, 11, 17, tzinfo=datetime.UTC)
_SECONDS_IN = {
    r"ns|nsec|nanos\w*": 1e-9,
    r"[uμµ]s|[uμµ]sec|micros\w*": 1e-6,
    r"ms|msec|millis\w*": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"d|days?": 86_400.0,
}
_OTHER_CLOCKS = r"gps\w*|tai|tt|tdb|ntp|labview|mac|cocoa|excel|matlab|igor|j2000|met|mission"
_OTHER_ZONES = (
    r"local|beijing|china|korean?|japan|indian?|eastern|central|pacific|mountain|standard"
    r"|daylight|summer|winter"
)
_MORE_ZONE_NAMES = r"lt|[ecmp]t|localtime|ortszeit|mes?z"
_UTC_NAMES = {"utc", "ut", "gmt"}
_STAMP = re.compile(rf"\d{{4}}-\d\d-\d\d(?:[T ]{CLOCK}| [A-Z]{{3,4}}\b)?|{CLOCK}")
_OFFSET = re.compile(
    r"(?i)(?:(?<![a-z])(?:utc?|gmt)[ _]?|(?<![\w:])(?=[-+]\d\d:?\d\d\b))"
    r"([-+]) ?(\d\d?)(?::?([0-5]\d)|(\.\d+))?(?![\d.:])"
)
_NEAR_UTC = re.compile(r"(?i)(?<![a-z])(utc?|gmt)[ _]?([-+±\d]|plus|minus|[pm]\d|offset)")
_PLACE = re.compile(r"\b[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+")
_ORIGIN = re.compile(r"(?i)(?<![a-z])(?:since|after|from)[ _]+(.*)")


def says(name: str, words: str) -> bool:
    """Whether the name has one of these words, in any case and however words are joined."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    pattern = rf"(?i)(?<![^\W_])(?:{words})(?![^\W_])"
    return any(re.search(pattern, text) for text in (name, apart))


def stated_zone(name: str) -> datetime.tzinfo | None:
    """The zone in a name such as "time [UTC+8]" or "date (Europe/Rome)". Others are refused."""
    name = name.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    name = re.sub(r"(?<=[a-z])(?=UTC|GMT)", " ", name)
    if (place := _PLACE.search(name)) and (zone := tz.gettz(place[0])):
        return zone
    if offset := _OFFSET.search(name):
        sign, hours, minutes, fraction = offset.groups("")
        size = datetime.timedelta(hours=float(hours + fraction), minutes=int(minutes or 0))
        if size <= datetime.timedelta(hours=14):
            return datetime.timezone(-size if sign == "-" else size)
    if _says_plain_utc(name):
        return datetime.UTC
    others = "|".join([_OTHER_ZONES, _MORE_ZONE_NAMES, _OTHER_CLOCKS])
    if _NEAR_UTC.search(name) or says(name, others) or _names_a_zone(name):
        raise InputError(
            f"{name[:60]!r} does not fix the offset from UTC; write that in the header, as in "
            "'time [UTC+9]' or 'time [Asia/Seoul]', or with each time, as in 12:00+09:00"
        )
    return None


def _says_plain_utc(text: str) -> bool:
    return says(text, "|".join(_UTC_NAMES)) and not _NEAR_UTC.search(text)


def _names_a_zone(name: str) -> bool:
    words = set(re.findall(r"[a-z]{3,}", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    usual = {"date", "time", "datetime", "timestamp", "event", "start", "end", "stop", *_UTC_NAMES}
    return bool(words - usual) and not (words - usual).isdisjoint(_zone_words())


@functools.cache
def _zone_words() -> frozenset[str]:
    """The abbreviations and the cities in this system's database of time zones."""
    words = {"cet", "cest", "est", "edt", "cst", "cdt", "mst", "mdt", "pst", "pdt", "jst", "bst"}
    words |= {"kst", "ist", "sgt", "hkt", "aest", "aedt", "brt", "art", "clt"}  # if it has none
    for key in zoneinfo.available_timezones():
        if key.startswith(("Africa/", "America/", "Asia/", "Australia/", "Europe/", "Pacific/")):
            seasons = (datetime.datetime(2020, month, 15) for month in (1, 7))
            words |= {str(zoneinfo.ZoneInfo(key).tzname(moment)).lower() for moment in seasons}
            words.add(key.rpartition("/")[2].lower())
    return frozenset(words - _UTC_NAMES - {"center"})


def _gives_a_zone(note: str) -> bool:
    """In prose, only capitals mark an abbreviation. The time when a file was made says nothing."""
    note = _STAMP.sub(" ", note)
    if _says_plain_utc(note):
        return False
    words = {word.lower() for word in re.findall(r"\b[A-Z]{3,4}\b", note)}
    words |= {word.lower() for word in re.findall(r"(\w+)[ _]time", note)}
    is_named = bool(words) and not words.isdisjoint(_zone_words())
    in_words = says(note, rf"(?:{_OTHER_ZONES}|gps)[ _]?times?|time[ _]?zone|tz|times are local")
    return is_named or in_words or bool(_NEAR_UTC.search(note))


def refuse_zone_in_notes(notes: Iterable[str]) -> None:
    """Refuse a title or a comment that may give the times another zone than UTC."""
    for note in notes:
        if _gives_a_zone(note):
            raise InputError(
                f"{note[:60]!r} may give the time zone; write that in the header, as in "
                "'time [UTC]' or 'time [UTC+1]'"
            )


class Count(NamedTuple):
    """Numbers that count from an `origin` in steps of so many `seconds`. `kind` names them."""

    kind: str
    origin: datetime.datetime
    seconds: float


def stated_count(name: str, form: str | None) -> Count | None:
    """What the numbers in a column count, from its name and the format "unix" or "mjd"."""
    origin = _ORIGIN.search(name)
    start = origin[1].strip(" )]").replace("_", " ") if origin else ""
    is_from_1970 = re.fullmatch(r"(?i)(the )?(unix |posix )?(epoch|1970)\b.*", start)
    if origin and re.search(r"\d{4}\D\d|\d\D.*\d{4}", start):
        start, _, zone = start.partition("[")
        return _from_date(f"{name[: origin.start()]} {zone}", start.strip(), form)
    has_other_start = says(name, _OTHER_CLOCKS) or (start and not is_from_1970)
    if has_other_start and not says(name, r"unix\w*|posix"):
        raise InputError(
            "the numbers count from another start than a Unix time's; convert them to UTC, or name "
            "the start, as in 'seconds since 2024-01-01 00:00'"
        )
    named = None
    if says(name, "mjd|modified julian"):
        named = "mjd"
    elif is_from_1970 or says(name, r"unix\w*|posix|epoch"):
        named = "unix"
    if form and named and form != named:
        raise InputError(f"the header says {named}, but date_format is {form}")
    if (kind := form or named) not in ("unix", "mjd"):
        return None
    if _NEAR_UTC.search(name) or says(name, "local"):
        raise InputError(f"a time in the format {kind} is in UTC, but the header gives a zone")
    if kind == "mjd":
        return Count(kind, _MJD_EPOCH, 86_400.0)
    return Count("unix", _UNIX_EPOCH, _step(name) or 1.0)


def _from_date(before: str, start: str, form: str | None) -> Count:
    """As the CF conventions write it: "seconds since 2024-01-01 00:00:00"."""
    origin, step = parse_moment(start), _step(before)
    origin = origin.replace(tzinfo=origin.tzinfo or stated_zone(before) or datetime.UTC)
    if form is not None and (form, origin) not in (("unix", _UNIX_EPOCH), ("mjd", _MJD_EPOCH)):
        raise InputError(f"the header counts from {start}, but date_format is {form}")
    if step is None:
        raise InputError(f"the header needs a unit of time, as in 'seconds since {start}'")
    return Count(f"since {start}", origin, step)


def _step(name: str) -> float | None:
    return next((seconds for unit, seconds in _SECONDS_IN.items() if says(name, unit)), None)
