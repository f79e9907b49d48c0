"""Open a file, a pandas object or an array as a `Table`, whatever its format.

A table has the `names` of its columns and `notes`, which are the titles and comments around it. Its
numbers are read only on request, some columns at a time and still in the file's own units. The
modules in `meaning/` decide which columns to read.
"""

import copy
import os
import re
from collections.abc import Collection, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats import containers, hdf5, hepdata, numpy_files, root, text, workbook
from jaxdm.io.tables.formats.data_frames import frame_table
from jaxdm.io.tables.formats.path_options import TableChoice, chosen_table_index
from jaxdm.io.tables.formats.sources import Source, open_source
from jaxdm.io.tables.layout.body import parse_body, parse_cell, parse_cells, parse_first_cell
from jaxdm.io.tables.layout.column_table import ColumnTable, array_table
from jaxdm.io.tables.layout.detection import find_layout
from jaxdm.io.tables.layout.fields import NumberedLines
from jaxdm.io.tables.layout.rows import Rows
from jaxdm.quantities.named_arrays import PandasObject, is_pandas

Readable: TypeAlias = str | os.PathLike[str] | np.ndarray | PandasObject
"""A path, "-" for standard input, a NumPy array, or a pandas Series or DataFrame."""

_INFINITE = ("inf", "+inf", ".inf", "+.inf", "infinity", "∞")
_UNIT_COLUMN = re.compile(r"(?i)(\w+[ _])?units?")  # "unit", "energy_units"
_MOST_UNIT_NOTES = 10  # from one such column
# The bytes at which HDF5's signature may start. MATLAB, for one, puts a header of its own first.
_HDF5_OFFSETS = (0, 512, 1024, 2048)


class TextTable:
    """A table in text, which is parsed anew whenever columns are read.

    Attributes:
        source: what messages call the table.
        layout: how it is written.
        names: each column's name with any unit, or "" for a column that has none.
        notes: the titles and comments that may describe it, by line number. Notes that have no
            line, such as a sheet's title, have keys from 0 down.
        gap_marks: what the format writes for a value that it lacks.
    """

    def __init__(self, file: Source, encoding: str, *, needs_two_columns: bool) -> None:
        """Find the layout from the start of the file. `needs_two_columns` is as in `open_table`."""
        self._file = file
        self._encoding = encoding
        self._left_out_lines: frozenset[int] = frozenset()
        first_block = next(text.blocks(file, encoding), text.Block(first_line=1, text=""))
        self.source = file.name
        self.layout = find_layout(
            self.source, first_block.text, needs_two_columns=needs_two_columns
        )
        self.names = self.layout.names
        self.notes = self.layout.notes
        self.gap_marks: tuple[str, ...] = ()

    def read(self, columns: list[int]) -> Rows:
        """Read the columns with these indices as numbers."""
        return parse_body(self.source, self._blocks(), self.layout, columns)

    def read_bin_column(self, column: int) -> Rows:
        """Read one column of a histogram as numbers, without its last cell if that is empty.

        Counts beside a list of edges end one row early. "nan" and "-" count as empty there.
        """
        cells = self._cells_by_line(column)
        if cells and cells[max(cells)].lower() in ("", "nan", "-"):
            del cells[max(cells)]
        values = [
            parse_cell(self.source, line_number, cell, column, self.layout)
            for line_number, cell in cells.items()
        ]
        line_numbers = np.array(list(cells))
        return Rows(np.array(values).reshape(-1, 1), line_numbers, f"{self.source}, line")

    def cells(self, column: int) -> list[str]:
        """Give one column as text, with an empty cell for a missing value."""
        return list(self._cells_by_line(column).values())

    def first_cell(self, column: int) -> str:
        """Give the column's text in the first row, or "" if there is none.

        Callers use it to find the columns of dates or times of day without reading the whole file.
        """
        return parse_first_cell(self._blocks(), self.layout, column)

    def without_rows(self, is_left_out: Sequence[bool]) -> "TextTable":
        """Give a copy without the rows that are marked True."""
        line_numbers = list(self._cells_by_line(0))
        marked = zip(line_numbers, is_left_out, strict=True)
        shorter = copy.copy(self)
        shorter._left_out_lines |= {line_number for line_number, is_out in marked if is_out}
        return shorter

    def _cells_by_line(self, column: int) -> NumberedLines:
        """Give one column's text by line number."""
        return parse_cells(self.source, self._blocks(), self.layout, column)

    def _blocks(self) -> Iterator[text.Block]:
        """Yield the file's text in blocks of whole lines, from its start.

        Rows dropped by `without_rows` become blank lines, so the others keep their line numbers.
        """
        for block in text.blocks(self._file, self._encoding):
            if self._left_out_lines:
                numbered = enumerate(block.text.split("\n"), block.first_line)
                lines = [
                    "" if number in self._left_out_lines else line for number, line in numbered
                ]
                block = block._replace(text="\n".join(lines))
            yield block


Table = TextTable | ColumnTable
"""A table in any format. The two kinds have the same methods."""


def open_table(path: Readable, *, needs_two_columns: bool, table: TableChoice = None) -> Table:
    """Open a table. A file's format is told from its content and not from its name.

    Args:
        path: the file, without options after its path, or a pandas object or an array.
        needs_two_columns: whether the caller needs two or more columns, as for a curve. Then "1,5"
            in a text file is not one number, and a Series's index may be a column.
        table: which of the file's tables to open, if it has several.
    """
    opened: Table
    if isinstance(path, str | os.PathLike):
        source = open_source(os.path.expanduser(os.fsdecode(path)))
        opened = _table_in_file(source, table, needs_two_columns=needs_two_columns)
    else:
        opened = _table_in_memory(path, table, needs_two_columns=needs_two_columns)
    _note_unit_columns(opened)
    return opened


def without_gaps(table: Table, column: int, marks: Collection[str] = ()) -> Table:
    """Leave out, with a warning, the rows that have no value in this column.

    Those are the rows with one of the format's own marks for a gap, or with one of the further
    `marks`, which are in lower case.
    """
    marks = {*marks, *table.gap_marks}
    if not marks:
        return table
    is_gap = [cell.lower() in marks for cell in table.cells(column)]
    if not any(is_gap):
        return table
    name = table.names[column][:40] or column + 1
    warn(f"{table.source}: left out {sum(is_gap)} of {len(is_gap)} rows, with no value in {name!r}")
    return table.without_rows(is_gap)


def without_open_bin(table: Table, high_column: int) -> Table | None:
    """Give a table of bins without its last row if that has no upper edge, and otherwise None.

    `high_column` is the index of the upper edges. A table of one row always gives None.
    """
    high_edges = table.cells(high_column)
    if len(high_edges) < 2 or high_edges[-1].lower() not in (*_INFINITE, *table.gap_marks):
        return None
    return table.without_rows([False] * (len(high_edges) - 1) + [True])


def _table_in_memory(data: object, table: TableChoice, *, needs_two_columns: bool) -> ColumnTable:
    """Make a table of a pandas object or a NumPy array, and refuse anything else."""
    if is_pandas(data):
        opened = frame_table(data, needs_two_columns=needs_two_columns)
    elif isinstance(data, np.ndarray):
        opened = array_table("the array", data)
    else:
        raise InputError(
            "expected the path of a file, a pandas object or an array, "
            f"not a value of type {type(data).__name__}"
        )
    chosen_table_index(opened.source, ["its only table"], table)  # refuses any other choice
    if not opened.names:
        raise InputError(f"{opened.source} is empty: it has no columns")
    return opened


def _table_in_file(source: Source, table: TableChoice, *, needs_two_columns: bool) -> Table:
    """Tell a file's format from its first bytes, and open the chosen table."""
    head = source.head()
    if head.startswith(b"PK\x03\x04"):  # a zip archive
        if containers.is_workbook(source):
            return _sheet_table(source, table, needs_two_columns=needs_two_columns)
        return numpy_files.npz_table(source, table)
    if any(head.startswith(b"\x89HDF\r\n", offset) for offset in _HDF5_OFFSETS):
        return hdf5.hdf5_table(source, table)
    if head.startswith(b"root\x00"):
        return root.root_table(source, table)
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        chosen_table_index(source.name, ["its only array"], table)  # refuses any other choice
        return numpy_files.npy_table(source)
    return _table_in_text(source, head, table, needs_two_columns=needs_two_columns)


def _table_in_text(
    source: Source, head: bytes, table: TableChoice, *, needs_two_columns: bool
) -> Table:
    """Open a text file that starts with `head`: HEPData's YAML or CSV, or else a plain table."""
    encoding = text.text_encoding(source.name, head)
    start = head.decode(encoding, "replace")
    is_yaml = hepdata.is_yaml(start)
    if not (is_yaml or hepdata.is_csv(start)):
        chosen_table_index(source.name, ["its only table"], table)  # refuses any other choice
        return TextTable(source, encoding, needs_two_columns=needs_two_columns)
    blocks = text.blocks(source, encoding, is_table=not is_yaml)
    whole_text = "\n".join(block.text for block in blocks)
    opened: Table
    if is_yaml:
        opened = hepdata.yaml_table(source.name, whole_text, table)
    else:
        chosen_part = hepdata.csv_table_text(source.name, whole_text, table)
        opened = TextTable(chosen_part, "utf-8", needs_two_columns=needs_two_columns)
    opened.gap_marks = hepdata.GAP_MARKS
    return opened


def _sheet_table(source: Source, table: TableChoice, *, needs_two_columns: bool) -> TextTable:
    """Read an .xlsx sheet as text, and add the units of its cells' formats to the names."""
    with containers.reading(source, "a spreadsheet") as file:
        sheet = workbook.read_sheet(source, file, table)
    opened = TextTable(sheet.text, "utf-8", needs_two_columns=needs_two_columns)
    opened.notes[0] = sheet.title
    for column, unit in sheet.units.items():
        if column < len(opened.names) and f"[{unit}]" not in opened.names[column]:
            opened.names[column] = f"{opened.names[column]} [{unit}]".lstrip()
    return opened


def _note_unit_columns(table: Table) -> None:
    """Add what any column called "unit" holds to the table's notes.

    Such units are not applied. A reader refuses the table if a note contradicts the unit that it
    would assume.
    """
    for column, name in enumerate(table.names):
        if _UNIT_COLUMN.fullmatch(name):
            for unit in sorted(set(table.cells(column)))[:_MOST_UNIT_NOTES]:
                unused_key = min([0, *table.notes]) - 1
                table.notes[unused_key] = f"unit [{unit}]"
