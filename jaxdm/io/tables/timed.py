"""Read dates: those of events, and a detector's live periods."""

import re

import numpy as np

from jaxdm.errors import InputError, unknown
from jaxdm.headings import heading
from jaxdm.io.tables.choices import with_suffix
from jaxdm.io.tables.names import Column, chosen, only
from jaxdm.io.tables.table import Readable, Table, open_table
from jaxdm.physics.dates import as_days

FORMATS = ("iso", "unix", "mjd")
_DATE = r"dates?|datum|datetime|time|timestamp|t|utc|mjd|jd|unix\w*|epoch|posix|day"
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d(:\d\d(:\d\d([.,]\d+)?)?)? ?(Z|[-+]\d\d(:?\d\d)?)?)?")
_CLOCK = re.compile(r"\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?")
_PER_SECOND = {"ms|millis\\w*": 1e3, "us|μs|micros\\w*": 1e6, "ns|nanos\\w*": 1e9}
_MJD_OF_J2000, _UNIX_OF_J2000 = 51544.5, 946_728_000.0
_PLAUSIBLE = (-7305.5, 36525.0)  # 1980 to 2100


def _says(name: str, words: str) -> bool:
    return re.search(rf"(?<![^\W_])(?:{words})(?![^\W_])", heading(name).text) is not None


def event_dates(
    table: Table, dates: Column | bool, form: str | None, required: bool
) -> np.ndarray | None:
    """Days since J2000.0, from the column named by `dates` or found from the header."""
    names = table.names
    if dates is not True:
        return _days(table, chosen(table.source, names, dates, "date column"), form)  # type: ignore[arg-type]
    found = [i for i, name in enumerate(names) if _says(name, _DATE) and not _says(name, "drift")]
    if not found:
        found = [i for i in range(len(names)) if _ISO.fullmatch("".join(table.cells(i)[:1]))]
    if not found and not required and form is None:
        return None
    found = [i for i in found if not _is_clock(table, i)]
    return _days(table, only(table.source, names, found, "date", "dates"), form)


def _is_clock(table: Table, column: int) -> bool:
    return column < len(table.names) and bool(_CLOCK.fullmatch("".join(table.cells(column)[:1])))


def _days(table: Table, column: int, form: str | None) -> np.ndarray:
    name, cells = table.names[column], table.cells(column)
    where = f"{table.source}, column {name[:40] or column + 1!r}"
    if form is not None and form not in FORMATS:
        raise unknown("date format", form, FORMATS)
    named = "mjd" if _says(name, "mjd|modified") else None
    named = named or ("unix" if _says(name, "unix\\w*|posix|epoch") else None)
    if form and named and form != named:
        raise InputError(f"{where}: the header says {named}, but date_format is {form}")
    if (form := form or named) in (None, "iso"):
        if _says(name, "local|[ecmp][sd]t|ces?t|jst|bst"):
            raise InputError(f"{where}: give times in UTC, or with their offset as in 12:00+01:00")
        if _is_clock(table, column + 1):
            cells = [*map("T".join, zip(cells, table.cells(column + 1), strict=True))]
        return _from_text(where, cells)
    values = table.read([column]).values[:, 0]
    per_second = next((size for unit, size in _PER_SECOND.items() if _says(name, unit)), 1.0)
    unix = (values / per_second - _UNIX_OF_J2000) / 86_400
    days = values - _MJD_OF_J2000 if form == "mjd" else unix
    if (bad := (days < _PLAUSIBLE[0]) | (days > _PLAUSIBLE[1])).any():
        raise InputError(
            f"{where}: {values[bad][0]:.15g} is not between 1980 and 2100 in the format {form}; "
            "a Unix time may name its unit, as in 'unix time [ms]'"
        )
    return days


def _from_text(where: str, cells: list[str]) -> np.ndarray:
    cells = [re.sub(r"^(\d{4})/(\d\d)/(?=\d\d)", r"\1-\2-", cell) for cell in cells]
    for row, cell in enumerate(cells, 1):
        if _ISO.fullmatch(cell):
            continue
        if re.fullmatch(r"[-+\d.,eE]+", cell) and len(re.findall(r"[-.]", cell)) < 2:
            why = "could count days or seconds from any start; say unix or mjd in the header, "
            why += "or as in FILE?date_format=mjd"
        elif re.match(r"\d\d?[-/.]\d\d?[-/.]\d", cell):
            why = "could have its day or its month first; write dates as 2026-06-02"
        else:
            why = "is not a date of the form 2026-06-02 or 2026-06-02T14:30:00"
        raise InputError(f"{where}, data row {row}: {cell[:40]!r} {why}")
    try:
        return np.asarray(as_days(np.array(cells, str)), float)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def read_periods(path: Readable) -> np.ndarray:
    """Rows of a start and an end in days since J2000.0, from a table of two columns of dates."""
    path, given = with_suffix(path, table=None, date_format=None)
    try:
        table = open_table(path, is_curve=True, table=given["table"])
    except InputError as error:
        raise InputError(
            f"{error}; live periods need two columns of dates such as 2026-06-02"
        ) from None
    names, ends = table.names, []
    for end, words in enumerate(("start|begin|from|on", "end|stop|to|until|off")):
        found = [i for i, name in enumerate(names) if _says(name, words)]
        if len(found) != 1 and len(names) != 2:
            raise InputError(f"{table.source}: name one column 'start' and one 'end'")
        ends.append(found[0] if len(found) == 1 else end)
    others = [name for name in names if _says(name, "live\\w*|fraction|exposure|dead\\w*")]
    if others and len(names) > 2:
        raise InputError(
            f"{table.source}: the exposure is spread evenly over the periods, so "
            f"{others[0]!r} cannot be used; remove it, or split the data into sets"
        )
    return np.stack([_days(table, column, given["date_format"]) for column in ends], axis=1)
