"""A sheet of an .xlsx workbook as CSV, with the units that its cells' formats show."""

import csv
import datetime
import functools
import io
import re
from typing import IO, Any, NamedTuple

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.containers import library
from jaxdm.io.tables.formats.path_options import Choice, pick
from jaxdm.io.tables.formats.sources import Source, check_size
from jaxdm.io.tables.meaning.conversion import is_unit

_FRACTION = "fraction"
_BYTES_PER_CELL = 64  # a cell that a far one only implies takes as long to visit as to read


class Sheet(NamedTuple):
    """The `text` of a sheet, the `units` that formats give to some columns, and its `title`."""

    text: Source
    units: dict[int, str]
    title: str


def read_sheet(source: Source, file: IO[bytes], table: Choice) -> Sheet:
    """The chosen sheet, without its empty columns."""
    load = functools.partial(library("openpyxl", source).load_workbook, file, read_only=True)
    book = load(data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs store the wrong ones.
    used = [s for s in book.worksheets if any(any(c is not None for c in r) for r in s.values)]
    sheet = used[pick(source.name, [s.title for s in used], table)]
    formulas = load()[sheet.title]
    formulas.reset_dimensions()
    rows, units = _rows_and_units(source.name, sheet, formulas)
    # A cell shown as 50% holds 0.5, whatever the header says.
    for row in rows:
        for i in range(len(row)):
            if units.get(i) == _FRACTION:
                row[i] = re.sub(r"(?i)(?<!\d)%|percent\w*", _FRACTION, row[i])
    filled = sorted({i for row in rows for i, cell in enumerate(row) if cell})
    text = io.StringIO()
    for row in rows:
        kept = [row[i] if i < len(row) else "" for i in filled]
        csv.writer(text, delimiter=";", lineterminator="\n").writerow(kept if any(kept) else [])
    of_filled = {filled.index(i): unit for i, unit in units.items()}
    return Sheet(Source(source.name, text.getvalue().encode()), of_filled, sheet.title)


def _rows_and_units(name: str, sheet: Any, formulas: Any) -> tuple[list[list[str]], dict[int, str]]:
    rows: list[list[str]] = []
    units: dict[int, str] = {}
    size = 0
    for cells, written in zip(sheet.iter_rows(), formulas.values, strict=True):
        place = f"{name}, row {len(rows) + 1}"
        for i, (cell, formula) in enumerate(zip(cells, written, strict=True)):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise InputError(
                    f"{place}: a formula has no stored value; open the workbook and save it again"
                )
            is_value = isinstance(cell.value, int | float | datetime.date | datetime.time)
            unit = _shown_unit(cell.number_format) if is_value else None
            if unit and units.setdefault(i, unit) != unit:
                raise InputError(f"{place}: the column's formats show {units[i]} and {unit}")
        rows.append([_text(cell.value) for cell in cells])
        size += sum(map(len, rows[-1])) + _BYTES_PER_CELL * len(cells)
        check_size(name, size)  # many cells may share one long text
    return rows, units


@functools.lru_cache(maxsize=256)
def _shown_unit(number_format: str) -> str | None:
    """That of a format such as 0.0% or 0.00 "eV", or the zone of one such as hh:mm "CET"."""
    positive = number_format.partition(";")[0]
    literal = r'"(.*?)"|\\(.)'
    if "%" in re.sub(literal, "", positive):
        return _FRACTION
    text = "".join(map("".join, re.findall(literal, positive))).strip()
    if re.fullmatch(r"[A-Z]{2,3}T|(UTC|GMT)[-+].*", text) and ":" in positive:
        return text
    if not is_unit(text):
        return None
    # Each comma after the digits shows the value a thousand times smaller.
    commas = re.search(r"[0#](,+)[^0#]*$", re.sub(literal, "", positive))
    return f"1e-{3 * len(commas[1])} {text}" if commas else text


def _text(value: object) -> str:
    if isinstance(value, datetime.timedelta) and value.days == 0:
        value = (datetime.datetime.min + value).time()
    return "" if value is None else " ".join(str(value).split())
