"""Convert a column of dates to days since J2000.0, which is noon on 1 January 2000.

The dates may be numbers, such as Unix times, or text. Text may have its time of day in a second
column, which is called a clock column here. A time with no zone of its own takes that of the
header, and otherwise UTC. `date_format` is the user's argument of `jaxdm.read_events`.
"""

import contextlib
import datetime
import re
from collections.abc import Iterator

import numpy as np
from dateutil import tz
from jaxtyping import Float

from jaxdm.errors import InputError, unknown, warn
from jaxdm.io.tables.layout.fields import CLOCK, is_number
from jaxdm.io.tables.meaning.date_headers import (
    END_WORDS,
    SECONDS_PER_DAY,
    START_WORDS,
    TimeScale,
    has_word,
    refuse_zone_in_notes,
    stated_time_scale,
    stated_zone,
)
from jaxdm.io.tables.table import Table
from jaxdm.physics.time.date_text import check_format, parse_moment, parse_with_format
from jaxdm.physics.time.dates import days_of
from jaxdm.results.inputs import note_library

_NAMED_FORMATS = ("iso", "unix", "mjd")
# The years 1980 and 2100. A number outside them is in another unit or format than was stated.
_EARLIEST_DAY, _LATEST_DAY = -7305.5, 36525.0
_ZONE_COLUMN = r"time[ _]?zone|tz|utc[ _]?offset"  # words in its name
_UTC_CELLS = {"UTC", "Z", "0"}


def column_place(table: Table, column: int) -> str:
    """Name a column for a message, as in "run.csv, column 'date'", or by its number from 1."""
    return f"{table.source}, column {table.names[column][:40] or column + 1!r}"


def days_in_column(
    table: Table, column: int, clocks: list[int], date_format: str | None
) -> Float[np.ndarray, "rows"]:
    """Read a column of dates in days since J2000.0.

    Dates that have no time of day take it from one of the clock columns with the indices `clocks`.
    """
    is_pattern = date_format is not None and "%" in date_format
    pattern = date_format if is_pattern else None
    if pattern:
        check_format(pattern)
    elif date_format is not None and date_format not in _NAMED_FORMATS:
        raise unknown("date format", date_format, [*_NAMED_FORMATS, "a pattern such as %d.%m.%Y"])

    cells = table.cells(column)
    place = column_place(table, column)
    time_scale = None
    if cells and is_number(cells[0]) and not pattern:
        with _errors_at(place):
            time_scale = stated_time_scale(table.names[column], date_format)
    if time_scale is None:
        return _days_from_text(table, column, cells, clocks, pattern)
    if clocks:
        warn(f"{column_place(table, clocks[0])}: not used, since the dates are numbers")
    return _days_from_numbers(place, table.read([column]).values[:, 0], time_scale)


@contextlib.contextmanager
def _errors_at(place: str) -> Iterator[None]:
    """Put the `place` before the message of any `InputError` inside the `with` block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _days_from_numbers(
    place: str, numbers: Float[np.ndarray, "rows"], time_scale: TimeScale
) -> Float[np.ndarray, "rows"]:
    """Convert numbers on a time scale to days since J2000.0, and refuse implausible ones.

    The `time_scale` has the moment at which the numbers are 0 and the seconds in one step. `place`
    names the column in messages.
    """
    days = days_of(time_scale.origin) + numbers * (time_scale.step_seconds / SECONDS_PER_DAY)
    is_implausible = (days < _EARLIEST_DAY) | (days > _LATEST_DAY)
    if is_implausible.any():
        raise InputError(
            f"{place}: {numbers[is_implausible][0]:.15g} is not between 1980 and 2100 in the "
            f"format {time_scale.name}; a Unix time may name its unit, as in 'unix time [ms]'"
        )
    return days


def _days_from_text(
    table: Table, column: int, cells: list[str], clocks: list[int], pattern: str | None
) -> Float[np.ndarray, "rows"]:
    """Parse a column's `cells`, add any times of day and zone, and give days since J2000.0.

    `clocks` are the indices of the clock columns, which are used only if all the dates are at
    midnight. `pattern` is a format such as "%d.%m.%Y", or None.
    """
    note_library("python-dateutil")
    place = column_place(table, column)
    moments = _parse_dates(place, cells, pattern)

    time_columns = [column]
    if clocks and any(moment.time() != datetime.time() for moment in moments):
        warn(f"{column_place(table, clocks[0])}: not used, since the dates have their own times")
    elif clocks:
        clock = _only_clock(table, column, clocks)
        moments = _with_times_of_day(column_place(table, clock), moments, table.cells(clock))
        time_columns.append(clock)
    if any(table.first_cell(index).upper() in ("AM", "PM") for index in range(len(table.names))):
        raise InputError(f"{place}: write AM or PM in the same cell as the time")

    if not all(moment.tzinfo for moment in moments):
        with _errors_at(place):
            zone = _default_zone(table, time_columns)
            moments = [_in_zone(moment, zone) for moment in moments]
    return np.array([days_of(moment) for moment in moments], float)


def _parse_dates(place: str, cells: list[str], pattern: str | None) -> list[datetime.datetime]:
    """Parse each cell by a `pattern` such as "%d.%m.%Y", or else as unambiguous text."""
    moments = []
    for row, cell in enumerate(cells, 1):
        try:
            if pattern:
                moments.append(parse_with_format(cell, pattern))
            elif is_number(cell):
                raise InputError(
                    f"{cell[:40]!r} could count days or seconds from any start; say unix or mjd in "
                    "the header, or give date_format, as in FILE?date_format=mjd or %Y%m%d"
                )
            else:
                moments.append(parse_moment(cell))
        except InputError as error:
            raise InputError(f"{place}, data row {row}: {error}") from None
    return moments


def _only_clock(table: Table, date_column: int, clocks: list[int]) -> int:
    """Choose the clock column that follows the dates, or else the only one."""
    if date_column + 1 in clocks:
        return date_column + 1
    if len(clocks) > 1:
        raise InputError(
            f"{table.source}: cannot tell which column is the time of day; put it after the date"
        )
    return clocks[0]


def _with_times_of_day(
    place: str, dates: list[datetime.datetime], times: list[str]
) -> list[datetime.datetime]:
    """Join each date to its time of day, such as "14:30". The time's zone overrules the date's."""
    moments = []
    for row, (date, time) in enumerate(zip(dates, times, strict=True), 1):
        try:
            if not re.fullmatch(CLOCK, time):
                raise InputError(f"{time[:40]!r} is not a time of day such as 14:30:00")
            moment = parse_moment(f"{date.date()} {time}")
        except InputError as error:
            raise InputError(f"{place}, data row {row}: {error}") from None
        moments.append(moment.replace(tzinfo=moment.tzinfo or date.tzinfo))
    return moments


def _default_zone(table: Table, columns: list[int]) -> datetime.tzinfo:
    """Give the zone for the times in these columns that state none: the header's, or else UTC.

    If their headers state no zone, the table is refused when a column of zones, a title or a
    comment may name another than UTC. Failing that, the zone is the one in the header of any column
    for the start or the end of a period, and UTC comes last.
    """
    stated = [stated_zone(table.names[index]) for index in columns]
    zones = [zone for zone in stated if zone]
    if len(zones) > 1 and zones[0] != zones[1]:
        raise InputError("the headers of the date and of the time give different zones")
    if zones:
        return zones[0]
    for index, name in enumerate(table.names):
        if has_word(name, _ZONE_COLUMN) and not _UTC_CELLS.issuperset(table.cells(index)):
            raise InputError(f"the zones in {name!r} are not read: write times as 12:00+01:00")
    refuse_zone_in_notes(table.notes.values())
    # The start of a period may name the zone for its end too.
    boundaries = [name for name in table.names if has_word(name, f"{START_WORDS}|{END_WORDS}")]
    boundary_zones = [stated_zone(name) for name in boundaries]
    return next((zone for zone in boundary_zones if zone), datetime.UTC)


def _in_zone(moment: datetime.datetime, zone: datetime.tzinfo) -> datetime.datetime:
    """Give a moment this zone if it has none. One that summer time skips or repeats is refused."""
    if moment.tzinfo is not None:
        return moment
    local = moment.replace(tzinfo=zone)
    has_fixed_offset = isinstance(zone, datetime.timezone)
    if not has_fixed_offset and (tz.datetime_ambiguous(local) or not tz.datetime_exists(local)):
        raise InputError(f"{moment} falls in a change of the clocks: give its offset, as in +01:00")
    return local
