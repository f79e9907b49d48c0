"""A table in any format, read one set of columns at a time."""

import os
from typing import Any, TypeAlias

import numpy as np

from jaxdm.arrays import is_pandas
from jaxdm.errors import InputError
from jaxdm.io.tables import containers, hepdata, text
from jaxdm.io.tables.body import parse_body, parse_cell, parse_cells
from jaxdm.io.tables.choices import Choice, pick
from jaxdm.io.tables.frames import frame_table
from jaxdm.io.tables.layout import find_layout
from jaxdm.io.tables.rows import ColumnTable, Rows, array_table
from jaxdm.io.tables.sources import Source, open_source

Readable: TypeAlias = str | os.PathLike[str] | Any
"""A path, "-" for standard input, a pandas Series or DataFrame, or a NumPy array."""


class TextTable:
    """A table in a text file."""

    def __init__(self, data: Source, encoding: str, is_curve: bool) -> None:
        self._data, self._encoding = data, encoding
        self.source = data.name
        _, start = next(text.blocks(data, encoding), (1, ""))
        self.layout = find_layout(self.source, start, is_curve)
        self.names = self.layout.names
        self.notes = self.layout.notes

    def read(self, columns: list[int]) -> Rows:
        """The values in the columns with these indices."""
        blocks = text.blocks(self._data, self._encoding)
        return Rows(*parse_body(self.source, blocks, self.layout, columns), f"{self.source}, line")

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
        blocks = text.blocks(self._data, self._encoding)
        return parse_cells(self.source, blocks, self.layout, column)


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
        return _in_file(open_source(os.path.expanduser(os.fsdecode(path))), is_curve, table)
    else:
        raise InputError(
            "expected the path of a file, a pandas object or an array, "
            f"not a value of type {type(path).__name__}"
        )
    pick(found.source, ["its only table"], table)
    if not found.names:
        raise InputError(f"{found.source} is empty: it has no columns")
    return found


def _in_file(source: Source, is_curve: bool, table: Choice) -> Table:
    head = source.head()
    if head.startswith(b"PK\x03\x04"):
        content = containers.zip_content(source, table)
        return TextTable(content, "utf-8", is_curve) if isinstance(content, Source) else content
    # HDF5 may follow a block of the user's, as in MATLAB's files.
    if any(head.startswith(b"\x89HDF\r\n", at) for at in (0, 512, 1024, 2048)):
        return containers.hdf5_table(source, table)
    if head.startswith(b"root\x00"):
        return containers.root_table(source, table)
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        pick(source.name, ["its only array"], table)
        return containers.npy_table(source)
    encoding = text.text_encoding(source.name, head)
    start = head.decode(encoding, "replace")
    if hepdata.is_yaml(start) or hepdata.is_csv(start):
        whole = "\n".join(block for _, block in text.blocks(source, encoding))
        if hepdata.is_yaml(start):
            return hepdata.yaml_table(source.name, whole, table)
        return TextTable(hepdata.csv_block(source.name, whole, table), "utf-8", is_curve)
    pick(source.name, ["its only table"], table)
    return TextTable(source, encoding, is_curve)
