"""Read dates: those of events, and a detector's live periods."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
from dateutil import tz

from jaxdm.errors import InputError, unknown, warn
from jaxdm.io.tables.formats.path_options import with_suffix
from jaxdm.io.tables.layout.fields import CLOCK, is_date, is_number
from jaxdm.io.tables.meaning.column_names import Column, chosen, only
from jaxdm.io.tables.meaning.date_headers import (
    Count,
    refuse_zone_in_notes,
    says,
    stated_count,
    stated_zone,
)
from jaxdm.io.tables.table import Readable, Table, open_table
from jaxdm.physics.time.date_text import check_format, parse_moment, parse_with_format
from jaxdm.physics.time.dates import days_of
from jaxdm.results.inputs import note_library

FORMATS = ("iso", "unix", "mjd")
_DATE = r"dates?|datum|datetime|time|timestamp|t|utc|mjd|jd|unix\w*|epoch|posix|day|since.*\d{4}"
_TIME_OF_DAY = r"time|zeit|uhrzeit|heure|hours?|hh|hhmm\w*|tod|clock|minutes?|seconds?|utc"
_DURATION = r"drift|rise|fall|decay|live\w*|dead\w*|duration|elapsed|length|width|delay"
_ENDS = ("start|begin|from|on", "end|stop|to|until|off")
_PLAUSIBLE = (-7305.5, 36525.0)  # 1980 to 2100


def event_dates(
    table: Table, dates: Column | bool, form: str | None, required: bool
) -> np.ndarray | None:
    """Days since J2000.0, from the column named by `dates` or found from the header."""
    names, clocks = table.names, _clock_columns(table)
    if dates is True:
        found = [i for i, n in enumerate(names) if says(n, _DATE) and not says(n, _DURATION)]
        found = [i for i in found if i not in clocks] or _written_as_dates(table)
        if not (found or clocks or required or form):
            return None
        if found and not (table.first_cell(found[0]) or table.cells(found[0])):  # no events
            return np.empty(0)
        column = only(table.source, names, found, "date", "dates")
    else:
        column = chosen(table.source, names, dates, "date column")  # type: ignore[arg-type]
    own = [i for i in clocks if says(names[i], _TIME_OF_DAY) or not names[i]]
    days = _days(table, column, own, form)
    if not np.mod(days + 0.5, 1).any():
        unused = [i for i, n in enumerate(names) if i in clocks or says(n, _TIME_OF_DAY)]
        _report_unused_times(table, [i for i in unused if i not in (column, *own)])
    return days


def read_periods(path: Readable) -> np.ndarray:
    """Rows of a start and an end in days since J2000.0, from a table of two columns of dates."""
    path, given = with_suffix(path, table=None, date_format=None)
    try:
        table = open_table(path, is_curve=True, table=given["table"])
    except InputError as error:
        raise InputError(
            f"{error}; live periods need two columns of dates such as 2026-06-02"
        ) from None
    names, clocks = table.names, _clock_columns(table)
    others = [i for i in range(len(names)) if i not in clocks]
    ends = []
    for end, words in enumerate(_ENDS):
        found = [i for i in others if says(names[i], words)]
        if len(found) != 1 and len(others) != 2:
            raise InputError(f"{table.source}: name one column 'start' and one 'end'")
        ends.append(found[0] if len(found) == 1 else others[end])
    shares = [name for name in names if says(name, r"live\w*|fraction|exposure|dead\w*")]
    if shares and len(names) > 2:
        raise InputError(
            f"{table.source}: the exposure is spread evenly over the periods, so "
            f"{shares[0]!r} cannot be used; remove it, or split the data into sets"
        )
    own_clocks = [_clocks_of_end(names, clocks, *pair) for pair in zip(ends, _ENDS, strict=True)]
    if strays := [i for i in clocks if i not in own_clocks[0] + own_clocks[1]]:
        raise InputError(
            f"{_place(table, strays[0])}: name the times of day 'start time' and 'end time'"
        )
    pairs = zip(ends, own_clocks, strict=True)
    return np.stack([_days(table, end, own, given["date_format"]) for end, own in pairs], axis=1)


def _clocks_of_end(names: list[str], clocks: list[int], column: int, words: str) -> list[int]:
    """Those that are named for this end of a period, or else one that follows its date."""
    named = [i for i in clocks if says(names[i], words)]
    return named or [i for i in clocks if i == column + 1 and not says(names[i], "|".join(_ENDS))]


def _written_as_dates(table: Table) -> list[int]:
    return [i for i in range(len(table.names)) if is_date(table.first_cell(i))]


def _clock_columns(table: Table) -> list[int]:
    """Those that hold times of day, as 14:30."""
    return [
        i
        for i, name in enumerate(table.names)
        if re.fullmatch(CLOCK, table.first_cell(i)) and not says(name, _DURATION)
    ]


def _report_unused_times(table: Table, columns: list[int]) -> None:
    """For dates that are all at midnight."""
    for i in columns:
        if not says(table.names[i], _DURATION):
            warn(
                f"{_place(table, i)}: not used, so each event is at the start of its day; write "
                "a time of day as 14:30:00, in a column called 'time'"
            )


def _place(table: Table, column: int) -> str:
    return f"{table.source}, column {table.names[column][:40] or column + 1!r}"


def _days(table: Table, column: int, clocks: list[int], form: str | None) -> np.ndarray:
    """The dates in a column, with the times of day of one of the `clocks` if they have none."""
    if form is not None and "%" in form:
        check_format(form)
    elif form is not None and form not in FORMATS:
        raise unknown("date format", form, [*FORMATS, "a pattern such as %d.%m.%Y"])
    cells, where = table.cells(column), _place(table, column)
    are_numbers = bool(cells) and is_number(cells[0]) and "%" not in (form or "")
    try:
        count = stated_count(table.names[column], form) if are_numbers else None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if count is None:
        return _from_text(table, column, cells, clocks, form)
    if clocks:
        warn(f"{_place(table, clocks[0])}: not used, since the dates are numbers")
    return _from_numbers(where, table.read([column]).values[:, 0], count)


def _from_numbers(where: str, values: np.ndarray, count: Count) -> np.ndarray:
    days = days_of(count.origin) + values * (count.seconds / 86_400)
    if (bad := (days < _PLAUSIBLE[0]) | (days > _PLAUSIBLE[1])).any():
        raise InputError(
            f"{where}: {values[bad][0]:.15g} is not between 1980 and 2100 in the format "
            f"{count.kind}; a Unix time may name its unit, as in 'unix time [ms]'"
        )
    return days


def _from_text(
    table: Table, column: int, cells: list[str], clocks: list[int], form: str | None
) -> np.ndarray:
    note_library("python-dateutil")
    where, moments = _place(table, column), []
    for row, cell in enumerate(cells, 1):
        try:
            moments.append(_moment(cell, form))
        except InputError as error:
            raise InputError(f"{where}, data row {row}: {error}") from None
    if clocks and any(moment.time() != datetime.time() for moment in moments):
        warn(f"{_place(table, clocks[0])}: not used, since the dates have their own times")
        clocks = []
    elif clocks:
        clocks = [_only_clock(table, column, clocks)]
        moments = _at_times(_place(table, clocks[0]), moments, table.cells(clocks[0]))
    if any(table.first_cell(i).upper() in ("AM", "PM") for i in range(len(table.names))):
        raise InputError(f"{where}: write AM or PM in the same cell as the time")
    if not all(moment.tzinfo for moment in moments):
        try:
            zone = _zone(table, [column, *clocks])
            moments = [_in_zone(moment, zone) for moment in moments]
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
    return np.array([days_of(moment) for moment in moments], float)


def _only_clock(table: Table, column: int, clocks: list[int]) -> int:
    found = [i for i in clocks if i == column + 1] or clocks
    if len(found) > 1:
        raise InputError(
            f"{table.source}: cannot tell which column is the time of day; put it after the date"
        )
    return found[0]


def _moment(cell: str, form: str | None) -> datetime.datetime:
    if form is not None and "%" in form:
        return parse_with_format(cell, form)
    if is_number(cell):
        raise InputError(
            f"{cell[:40]!r} could count days or seconds from any start; say unix or mjd in the "
            "header, or give date_format, as in FILE?date_format=mjd or %Y%m%d"
        )
    return parse_moment(cell)


def _at_times(
    where: str, dates: Sequence[datetime.datetime], times: list[str]
) -> list[datetime.datetime]:
    moments = []
    for row, (date, time) in enumerate(zip(dates, times, strict=True), 1):
        try:
            if not re.fullmatch(CLOCK, time):
                raise InputError(f"{time[:40]!r} is not a time of day such as 14:30:00")
            moment = parse_moment(f"{date.date()} {time}")
        except InputError as error:
            raise InputError(f"{where}, data row {row}: {error}") from None
        moments.append(moment.replace(tzinfo=moment.tzinfo or date.tzinfo))
    return moments


def _zone(table: Table, columns: list[int]) -> datetime.tzinfo:
    """That of the times in these columns that give none: the header's, or else UTC."""
    zones = [zone for i in columns if (zone := stated_zone(table.names[i]))]
    if len(zones) > 1 and zones[0] != zones[1]:
        raise InputError("the headers of the date and of the time give different zones")
    if zones:
        return zones[0]
    for i, name in enumerate(table.names):
        if says(name, r"time[ _]?zone|tz|utc[ _]?offset") and set(table.cells(i)) - {
            "UTC",
            "Z",
            "0",
        }:
            raise InputError(f"the zones in {name!r} are not read: write times as 12:00+01:00")
    refuse_zone_in_notes(table.notes.values())
    # The start of a period may name the zone for its end too.
    others = [stated_zone(name) for name in table.names if says(name, "|".join(_ENDS))]
    return next(filter(None, others), datetime.UTC)


def _in_zone(moment: datetime.datetime, zone: datetime.tzinfo) -> datetime.datetime:
    if moment.tzinfo is not None:
        return moment
    placed = moment.replace(tzinfo=zone)
    if isinstance(zone, datetime.timezone):
        return placed
    if tz.datetime_ambiguous(placed) or not tz.datetime_exists(placed):
        raise InputError(f"{moment} falls in a change of the clocks: give its offset, as in +01:00")
    return placed
