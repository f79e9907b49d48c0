"""Find the columns of dates in a table: those of events, and those of a detector's live periods.

A date may have its time of day in a second column, which is called a clock column here. Once the
columns are found, `date_cells.py` converts them to days since J2000.0, which is noon on 1 January
2000. Lists of columns, such as `clocks`, hold indices from 0, and a cell is one entry of a column.
"""

import re

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats.path_options import merge_path_options
from jaxdm.io.tables.layout.fields import CLOCK, is_date
from jaxdm.io.tables.meaning.column_names import chosen_column, only_column
from jaxdm.io.tables.meaning.date_cells import column_place, days_in_column
from jaxdm.io.tables.meaning.date_headers import END_WORDS, START_WORDS, has_word
from jaxdm.io.tables.table import Readable, Table, open_table

# Patterns for whole words of a column's name.
_DATE = r"dates?|datum|datetime|time|timestamp|t|utc|mjd|jd|unix\w*|epoch|posix|day|since.*\d{4}"
_TIME_OF_DAY = r"time|zeit|uhrzeit|heure|hours?|hh|hhmm\w*|tod|clock|minutes?|seconds?|utc"
_DURATION = r"drift|rise|fall|decay|live\w*|dead\w*|duration|elapsed|length|width|delay"
_EXPOSURE_WORDS = r"live\w*|fraction|exposure|dead\w*"


def event_dates(
    table: Table, dates: str | int | bool, date_format: str | None, *, required: bool
) -> Float[np.ndarray, "events"] | None:
    """Read each event's date in days since J2000.0.

    If all dates fall at midnight, this warns of any unused column that may hold the times of day.

    Args:
        table: the list of events.
        dates: the column's name or its number from 1, or True to find it from the header.
        date_format: as in `jaxdm.read_events`.
        required: whether a table with no sign of dates is an error. If not, it gives None,
            unless a column or a `date_format` was given.
    """
    names = table.names
    clocks = _clock_columns(table)
    if dates is True:
        candidates = _date_candidates(table, clocks)
        if not (candidates or clocks or required or date_format):
            return None
        if candidates and _has_no_rows(table, candidates[0]):
            return np.empty(0)
        column = only_column(table.source, names, candidates, "date", "dates")
    else:
        column = chosen_column(table.source, names, dates, "date column")
    event_clocks = [
        index for index in clocks if has_word(names[index], _TIME_OF_DAY) or not names[index]
    ]
    days = days_in_column(table, column, event_clocks, date_format)
    are_all_at_midnight = not np.mod(days + 0.5, 1).any()  # the days count from a noon
    if are_all_at_midnight:
        _warn_of_unused_times(table, clocks, used=[column, *event_clocks])
    return days


def _clock_columns(table: Table) -> list[int]:
    """List the columns that start with a time of day such as 14:30, and are not durations."""
    return [
        index
        for index, name in enumerate(table.names)
        if re.fullmatch(CLOCK, table.first_cell(index)) and not has_word(name, _DURATION)
    ]


def _date_candidates(table: Table, clocks: list[int]) -> list[int]:
    """List the columns that are named as dates, or else those whose first cell looks like one."""
    named = [
        index
        for index, name in enumerate(table.names)
        if has_word(name, _DATE) and not has_word(name, _DURATION) and index not in clocks
    ]
    return named or [index for index in range(len(table.names)) if is_date(table.first_cell(index))]


def _has_no_rows(table: Table, column: int) -> bool:
    """Tell whether a column is empty. Its first cell is tried first, since that is quick."""
    return not (table.first_cell(column) or table.cells(column))


def _warn_of_unused_times(table: Table, clocks: list[int], used: list[int]) -> None:
    """Warn of each column that may hold the times of day which the events' dates lack.

    `clocks` and `used` are the indices of the clock columns and of the columns that were read.
    """
    for index, name in enumerate(table.names):
        may_be_time = index in clocks or has_word(name, _TIME_OF_DAY)
        if may_be_time and index not in used and not has_word(name, _DURATION):
            warn(
                f"{column_place(table, index)}: not used, so each event is at the start of its "
                "day; write a time of day as 14:30:00, in a column called 'time'"
            )


def read_periods(path: Readable) -> Float[np.ndarray, "periods 2"]:
    """Read the start and the end of each period in which a detector was live.

    The table has two columns of dates, each perhaps with a clock column. The options `table` and
    `date_format` may follow the path. The result is in days since J2000.0.
    """
    path, options = merge_path_options(path, table=None, date_format=None)
    try:
        table = open_table(path, needs_two_columns=True, table=options["table"])
    except InputError as error:
        raise InputError(
            f"{error}; live periods need two columns of dates such as 2026-06-02"
        ) from None
    names = table.names
    clocks = _clock_columns(table)
    start_column = _boundary_column(table, clocks, START_WORDS, default_position=0)
    end_column = _boundary_column(table, clocks, END_WORDS, default_position=1)

    exposure_names = [name for name in names if has_word(name, _EXPOSURE_WORDS)]
    if exposure_names and len(names) > 2:
        raise InputError(
            f"{table.source}: the exposure is spread evenly over the periods, so "
            f"{exposure_names[0]!r} cannot be used; remove it, or split the data into sets"
        )
    start_clocks = _boundary_clocks(names, clocks, start_column, START_WORDS)
    end_clocks = _boundary_clocks(names, clocks, end_column, END_WORDS)
    stray_clocks = [index for index in clocks if index not in start_clocks + end_clocks]
    if stray_clocks:
        place = column_place(table, stray_clocks[0])
        raise InputError(f"{place}: name the times of day 'start time' and 'end time'")

    starts = days_in_column(table, start_column, start_clocks, options["date_format"])
    ends = days_in_column(table, end_column, end_clocks, options["date_format"])
    return np.stack([starts, ends], axis=1)


def _boundary_column(table: Table, clocks: list[int], words: str, default_position: int) -> int:
    """Find the dates at which periods start, or end, by one of these `words` in their name.

    The result is the column's index. If no single name matches and the table has just two columns
    beside its clocks, `default_position` picks the first (0) or the second (1).
    """
    not_clocks = [index for index in range(len(table.names)) if index not in clocks]
    named = [index for index in not_clocks if has_word(table.names[index], words)]
    if len(named) == 1:
        return named[0]
    if len(not_clocks) == 2:
        return not_clocks[default_position]
    raise InputError(f"{table.source}: name one column 'start' and one 'end'")


def _boundary_clocks(
    names: list[str], clocks: list[int], date_column: int, words: str
) -> list[int]:
    """List the clock columns for the start, or the end, of periods.

    Those are the `clocks` that have one of the `words` in their name. Failing that, it is the clock
    column right after `date_column`, if its name says neither start nor end. There may be none.
    """
    named = [index for index in clocks if has_word(names[index], words)]
    if named:
        return named
    following = date_column + 1
    if following in clocks and not has_word(names[following], f"{START_WORDS}|{END_WORDS}"):
        return [following]
    return []
