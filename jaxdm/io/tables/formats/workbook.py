"""Turn a sheet of an .xlsx workbook into CSV text, with openpyxl.

The text is then read like any other file. A sheet can also state a unit by its cells' number
format, which shows 0.5 as "50%" or 8200 as "8200 eV". Such units are passed on beside the text.
"""

import csv
import datetime
import functools
import io
import re
from typing import IO, Any, NamedTuple, TypeAlias

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.containers import optional_library
from jaxdm.io.tables.formats.path_options import TableChoice, chosen_table_index
from jaxdm.io.tables.formats.sources import Source, check_size
from jaxdm.io.tables.meaning.conversion import is_unit

_Worksheet: TypeAlias = Any  # openpyxl is optional, so its types are not imported

_FRACTION = "fraction"  # the unit of a cell that is shown as a percentage
# Each cell counts so much towards the size limit, beside its text. One far cell implies all the
# empty ones before it, which take as long to visit as full ones do to read.
_BYTES_PER_CELL = 64

_PERCENT_IN_NAME = re.compile(r"(?i)(?<!\d)%|percent\w*")  # in "efficiency [%]", not in "90% CL"
# Parts of a number format.
_LITERAL = re.compile(r'"(.*?)"|\\(.)')  # text that is shown as it is: "eV", or \e\V
_SCALING_COMMAS = re.compile(r"[0#](?P<commas>,+)[^0#]*$")  # after the last digit: 0.0,
_TIME_ZONE = re.compile(r"[A-Z]{2,3}T|(UTC|GMT)[-+].*")  # CET, UTC+8


class Sheet(NamedTuple):
    """A sheet's cells as CSV `text`, the `units` in their formats by column, and its `title`."""

    text: Source
    units: dict[int, str]
    title: str


def read_sheet(source: Source, file: IO[bytes], table: TableChoice) -> Sheet:
    """Convert one sheet of the open `file` to CSV text, without its empty columns.

    `table` is the sheet's title, or its number from 1 among those that are not empty. It may be
    None if there is only one such sheet. `source` names the file in messages.
    """
    openpyxl = optional_library("openpyxl", source)
    workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # Some programs store the wrong ones.
    sheets = [sheet for sheet in workbook.worksheets if _has_values(sheet)]
    sheet = sheets[chosen_table_index(source.name, [sheet.title for sheet in sheets], table)]
    # Without `data_only`, openpyxl gives each formula in place of its stored value.
    formulas = openpyxl.load_workbook(file, read_only=True)[sheet.title]
    formulas.reset_dimensions()

    rows, units = _rows_and_units(source.name, sheet, formulas)
    # A cell shown as 50% holds 0.5, so a "%" in that column's header is rewritten as "fraction".
    for row in rows:
        for column, cell in enumerate(row):
            if units.get(column) == _FRACTION:
                row[column] = _PERCENT_IN_NAME.sub(_FRACTION, cell)
    filled_columns = sorted({column for row in rows for column, cell in enumerate(row) if cell})
    return Sheet(
        text=Source(source.name, _as_csv(rows, filled_columns).encode()),
        units={filled_columns.index(column): unit for column, unit in units.items()},
        title=sheet.title,
    )


def _has_values(sheet: _Worksheet) -> bool:
    """Tell whether any cell of the sheet is filled."""
    return any(value is not None for row in sheet.values for value in row)


def _as_csv(rows: list[list[str]], columns: list[int]) -> str:
    """Give the columns at these indices as text with semicolons. An empty row is a blank line."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    for row in rows:
        cells = [row[column] if column < len(row) else "" for column in columns]
        writer.writerow(cells if any(cells) else [])
    return text.getvalue()


def _rows_and_units(
    source: str, sheet: _Worksheet, formulas: _Worksheet
) -> tuple[list[list[str]], dict[int, str]]:
    """Give the text of every cell, and the unit of each column whose formats show one.

    `formulas` is the same sheet with formulas in place of their values. It tells an empty cell
    from a formula whose value was never stored, which is refused. So are a column with two units
    and a sheet that is too large. `source` is the file's name, for those errors.
    """
    rows: list[list[str]] = []
    units: dict[int, str] = {}
    size = 0
    for cells, row_formulas in zip(sheet.iter_rows(), formulas.values, strict=True):
        place = f"{source}, row {len(rows) + 1}"
        for column, (cell, formula) in enumerate(zip(cells, row_formulas, strict=True)):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise InputError(
                    f"{place}: a formula has no stored value; open the workbook and save it again"
                )
            is_value = isinstance(cell.value, int | float | datetime.date | datetime.time)
            unit = _shown_unit(cell.number_format) if is_value else None
            if unit and units.setdefault(column, unit) != unit:
                raise InputError(f"{place}: the column's formats show {units[column]} and {unit}")
        row = [_cell_text(cell.value) for cell in cells]
        rows.append(row)
        size += sum(map(len, row)) + _BYTES_PER_CELL * len(cells)
        check_size(source, size)  # many cells may share one long text in the file
    return rows, units


@functools.lru_cache(maxsize=256)
def _shown_unit(number_format: str) -> str | None:
    """Give the unit or the time zone that a number format shows, or None.

    >>> _shown_unit("0.0%"), _shown_unit('0.0 "eV"'), _shown_unit('hh:mm "CET"')
    ('fraction', 'eV', 'CET')
    >>> _shown_unit('0.0, "keV"')
    '1e-3 keV'
    """
    for_positive_numbers, _, _ = number_format.partition(";")
    codes = _LITERAL.sub("", for_positive_numbers)
    if "%" in codes:
        return _FRACTION
    literals = _LITERAL.findall(for_positive_numbers)
    shown_text = "".join(quoted + escaped for quoted, escaped in literals).strip()
    if _TIME_ZONE.fullmatch(shown_text) and ":" in for_positive_numbers:
        return shown_text
    if not is_unit(shown_text):
        return None
    # Each comma after the digits shows the value a thousand times smaller.
    scaling = _SCALING_COMMAS.search(codes)
    return f"1e-{3 * len(scaling['commas'])} {shown_text}" if scaling else shown_text


def _cell_text(value: object) -> str:
    """Write a cell's value on one line. A duration of under a day is written as a time of day."""
    if isinstance(value, datetime.timedelta) and value.days == 0:
        value = (datetime.datetime.min + value).time()
    return "" if value is None else " ".join(str(value).split())
