"""A table in any format, read one set of columns at a time."""

import copy
import os
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats import containers, hdf5, hepdata, text, workbook
from jaxdm.io.tables.formats.data_frames import frame_table
from jaxdm.io.tables.formats.path_options import Choice, pick
from jaxdm.io.tables.formats.sources import Source, open_source
from jaxdm.io.tables.layout.body import parse_body, parse_cell, parse_cells, parse_first_cell
from jaxdm.io.tables.layout.detection import find_layout
from jaxdm.io.tables.layout.rows import ColumnTable, Rows, array_table
from jaxdm.quantities.named_arrays import is_pandas

Readable: TypeAlias = str | os.PathLike[str] | Any
"""A path, "-" for standard input, a pandas Series or DataFrame, or a NumPy array."""

_INFINITE = ("inf", "+inf", ".inf", "+.inf", "infinity", "∞")


class TextTable:
    """A table in a text file."""

    def __init__(self, data: Source, encoding: str, is_curve: bool) -> None:
        self._data, self._encoding = data, encoding
        self.source = data.name
        _, start = next(text.blocks(data, encoding), (1, ""))
        self.layout = find_layout(self.source, start, is_curve)
        self.names = self.layout.names
        self.notes = self.layout.notes
        self.no_value: tuple[str, ...] = ()  # what the format writes for a value that it lacks
        self._left_out: frozenset[int] = frozenset()  # the numbers of lines

    def read(self, columns: list[int]) -> Rows:
        """The values in the columns with these indices."""
        values, lines = parse_body(self.source, self._blocks(), self.layout, columns)
        return Rows(values, lines, f"{self.source}, line")

    def cells(self, column: int) -> list[str]:
        """One column as text, with an empty cell for a missing value."""
        return self._cells(column)[0]

    def column(self, column: int) -> Rows:
        """One column, which may end a row before the others."""
        rows = list(zip(*self._cells(column), strict=True))
        if rows and rows[-1][0].lower() in ("", "nan", "-"):
            rows.pop()
        values = [parse_cell(self.source, n, cell, column, self.layout) for cell, n in rows]
        numbers = np.array([number for _, number in rows])
        return Rows(np.array(values).reshape(-1, 1), numbers, f"{self.source}, line")

    def _cells(self, column: int) -> tuple[list[str], list[int]]:
        return parse_cells(self.source, self._blocks(), self.layout, column)

    def first_cell(self, column: int) -> str:
        """The column's text in the first row, or "" if there is none."""
        return parse_first_cell(self._blocks(), self.layout, column)

    def without(self, is_left_out: Sequence[bool]) -> "TextTable":
        """A copy without these rows."""
        lines = zip(self._cells(0)[1], is_left_out, strict=True)
        shorter = copy.copy(self)
        shorter._left_out = self._left_out | {number for number, is_out in lines if is_out}
        return shorter

    def _blocks(self) -> Iterator[tuple[int, str]]:
        for first, block in text.blocks(self._data, self._encoding):
            if self._left_out:
                lines = enumerate(block.split("\n"), first)
                block = "\n".join("" if n in self._left_out else line for n, line in lines)
            yield first, block


Table = TextTable | ColumnTable


def open_table(path: Readable, *, is_curve: bool, table: Choice = None) -> Table:
    """The chosen table of a file, whose format is told from its content and not from its name.

    A text file that `is_curve` has two or more columns, so "1,5" is not one number.
    """
    found: Table
    if is_pandas(path):
        found = frame_table(path, is_curve)
    elif isinstance(path, np.ndarray):
        found = array_table("the array", path)
    elif isinstance(path, str | os.PathLike):
        source = open_source(os.path.expanduser(os.fsdecode(path)))
        return _with_unit_column(_in_file(source, is_curve, table))
    else:
        raise InputError(
            "expected the path of a file, a pandas object or an array, "
            f"not a value of type {type(path).__name__}"
        )
    pick(found.source, ["its only table"], table)
    if not found.names:
        raise InputError(f"{found.source} is empty: it has no columns")
    return _with_unit_column(found)


def _with_unit_column(table: Table) -> Table:
    """A column of units is not applied. As notes, they are refused where they would matter."""
    for index, name in enumerate(table.names):
        if re.fullmatch(r"(?i)(\w+[ _])?units?", name):
            for unit in sorted(set(table.cells(index)))[:10]:
                table.notes[min(table.notes | {0: ""}) - 1] = f"unit [{unit}]"
    return table


def without_gaps(table: Table, column: int, marks: Collection[str] = ()) -> Table:
    """Leave out, with a warning, the rows that have one of the `marks` for this column's value."""
    marks = {*marks, *table.no_value}
    is_gap = [cell.lower() in marks for cell in table.cells(column)] if marks else []
    if not any(is_gap):
        return table
    name = table.names[column][:40] or column + 1
    warn(f"{table.source}: left out {sum(is_gap)} of {len(is_gap)} rows, with no value in {name!r}")
    return table.without(is_gap)


def without_open_bin(table: Table, high: int) -> Table | None:
    """The table without its last row, if that bin has no upper edge in the column `high`."""
    cells = table.cells(high)
    if len(cells) < 2 or cells[-1].lower() not in (*_INFINITE, *table.no_value):
        return None
    return table.without([False] * (len(cells) - 1) + [True])


def _sheet_table(source: Source, is_curve: bool, table: Choice) -> TextTable:
    with containers.reading(source, "a spreadsheet") as file:
        sheet = workbook.read_sheet(source, file, table)
    found = TextTable(sheet.text, "utf-8", is_curve)
    found.notes[0] = sheet.title
    for index, unit in sheet.units.items():
        if index < len(found.names) and f"[{unit}]" not in found.names[index]:
            found.names[index] = f"{found.names[index]} [{unit}]".lstrip()
    return found


def _in_file(source: Source, is_curve: bool, table: Choice) -> Table:
    head = source.head()
    if head.startswith(b"PK\x03\x04"):
        if not containers.is_workbook(source):
            return containers.npz_table(source, table)
        return _sheet_table(source, is_curve, table)
    # HDF5 may follow a block of the user's, as in MATLAB's files.
    if any(head.startswith(b"\x89HDF\r\n", at) for at in (0, 512, 1024, 2048)):
        return hdf5.hdf5_table(source, table)
    if head.startswith(b"root\x00"):
        return containers.root_table(source, table)
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        pick(source.name, ["its only array"], table)
        return containers.npy_table(source)
    encoding = text.text_encoding(source.name, head)
    start = head.decode(encoding, "replace")
    is_yaml = hepdata.is_yaml(start)
    if is_yaml or hepdata.is_csv(start):
        lines = text.blocks(source, encoding, is_table=not is_yaml)
        whole = "\n".join(block for _, block in lines)
        found: Table
        if is_yaml:
            found = hepdata.yaml_table(source.name, whole, table)
        else:
            found = TextTable(hepdata.csv_block(source.name, whole, table), "utf-8", is_curve)
        found.no_value = hepdata.NO_VALUE
        return found
    pick(source.name, ["its only table"], table)
    return TextTable(source, encoding, is_curve)
