"""A table whose columns are arrays: that of a binary file, a pandas object or a NumPy array.

`ColumnTable` has the same methods as the `TextTable` of a text file, so that the code which gives
columns a meaning need not know which of the two it has.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError
from jaxdm.io.tables.layout.fields import is_number, respell_numbers
from jaxdm.io.tables.layout.rows import SUMMARY_LABEL, Rows, refuse_summaries

_MOST_COLUMNS = 10_000  # an array with more was probably saved with its axes swapped
# NumPy's codes for kinds of dtype.
_NUMBER_KINDS = "iuf"  # signed and unsigned integers, and floats
_TEXT_KINDS = "OUS"  # Python objects, strings and bytes


@dataclass
class ColumnTable:
    """A table whose columns are arrays, or functions that load them when they are needed.

    Attributes:
        source: what messages call the table.
        names: each column's name with any unit, or "" for a column that has none.
        arrays: each column's values, which may be masked, or a function that loads them.
        notes: texts that may describe the table. A text file's are kept by line number. These have
            no line, so their keys go from 0 down.
        row_labels: the labels of the rows if they have any, as in a pandas index.
        gap_marks: what the format writes for a value that it lacks.
        kept_rows: the indices of the rows that remain, or None if none is left out.
        numeric_columns: the indices of the columns that are known to hold no text.
    """

    source: str
    names: list[str]
    arrays: Sequence[np.ndarray | Callable[[], np.ndarray]]
    notes: dict[int, str] = field(default_factory=dict)
    row_labels: Sequence[object] = ()
    gap_marks: tuple[str, ...] = ()
    kept_rows: np.ndarray | None = None
    numeric_columns: Collection[int] = ()

    def read(self, columns: list[int]) -> Rows:
        """Read the columns with these indices as numbers. Rows with a masked value are left out.

        The result has the `values`, with the shape (rows, columns), and each row's number.
        """
        arrays = [self._array(column) for column in columns]
        if len({len(array) for array in arrays}) > 1:
            lengths = ", ".join(
                f"{self.names[column]!r} has {len(array)}"
                for column, array in zip(columns, arrays, strict=True)
            )
            raise InputError(f"{self.source}: the columns differ in length: {lengths}")
        return self._rows(arrays)

    def read_bin_column(self, column: int) -> Rows:
        """Read one column of a histogram as numbers, without its last cell if that is empty or NaN.

        Counts beside a list of edges end one row early. Masked values are refused.
        """
        array = self._array(column)
        if np.ma.is_masked(array):
            raise InputError(f"{self.source}: a histogram cannot be masked; leave those bins out")
        if len(array) and _cell_text(array[-1]) in ("", "nan"):
            array = array[:-1]
        return self._rows([array])

    def cells(self, column: int) -> list[str]:
        """Give one column as text, with an empty cell for a missing value."""
        array = self._array(column)
        cells = zip(np.ma.getdata(array), np.ma.getmaskarray(array), strict=True)
        return ["" if is_masked else _cell_text(cell) for cell, is_masked in cells]

    def first_cell(self, column: int) -> str:
        """Give the column's text in the first row, or "" if there is none or it cannot be loaded.

        Callers try this on every column, to find those that hold dates or times of day. So a column
        that is known to hold numbers is not loaded, and gives "" too.
        """
        if column in self.numeric_columns:
            return ""
        try:
            first_row = np.ma.getdata(self._array(column)[:1])
        except InputError:  # it is reported if the column is used
            return ""
        return _cell_text(first_row[0]) if len(first_row) else ""

    def without_rows(self, is_left_out: Sequence[bool]) -> "ColumnTable":
        """Give a copy without the rows marked True. There is a mark for each row that remains."""
        rows = np.arange(len(is_left_out)) if self.kept_rows is None else self.kept_rows
        return replace(self, kept_rows=rows[~np.array(is_left_out)])

    def _array(self, column: int) -> np.ndarray:
        """Load a column if need be, and give its values in the rows that remain."""
        stored = self.arrays[column]
        array = np.asanyarray(stored() if callable(stored) else stored)
        if self.kept_rows is None:
            return array
        # Columns may differ in length, so this one may lack some of the kept rows.
        return array[self.kept_rows[self.kept_rows < len(array)]]

    def _rows(self, arrays: list[np.ndarray]) -> Rows:
        """Convert columns of one length to floats, without the rows in which any is masked.

        Each row keeps its number in the original table, counted from 1, for messages.
        """
        place = f"{self.source}, row"
        self._refuse_summary_rows(place)
        for array in arrays:
            if array.dtype.kind not in _NUMBER_KINDS + _TEXT_KINDS or array.ndim != 1:
                raise InputError(
                    f"{self.source} holds {array.dtype} values, not plain real numbers"
                )
        is_unmasked = ~np.any([np.ma.getmaskarray(array) for array in arrays], axis=0)
        if self.kept_rows is None:
            row_numbers = np.flatnonzero(is_unmasked) + 1
        else:
            row_numbers = self.kept_rows[: len(is_unmasked)][is_unmasked] + 1
        columns = [
            _as_floats(np.ma.getdata(array)[is_unmasked], place, row_numbers) for array in arrays
        ]
        return Rows(np.column_stack(columns), row_numbers, place)

    def _refuse_summary_rows(self, place: str) -> None:
        """Refuse a row called "Total" or the like, by its label or in a loaded column of text.

        Such a row sums up the others, and is not data. The error starts with `place`.
        """
        text_columns = [
            array
            for array in self.arrays
            if isinstance(array, np.ndarray) and array.dtype.kind in _TEXT_KINDS
        ]
        for cells in (self.row_labels, *text_columns):
            texts = {row: _cell_text(cell) for row, cell in enumerate(cells, 1)}
            labels = {row: text for row, text in texts.items() if SUMMARY_LABEL.fullmatch(text)}
            refuse_summaries(place, labels, len(texts))


def _cell_text(cell: object) -> str:
    """Give any cell as text without surrounding spaces, and None as ""."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return "" if cell is None else str(cell).strip()


def _as_floats(array: np.ndarray, place: str, row_numbers: np.ndarray) -> Float[np.ndarray, "rows"]:
    """Convert a column of numbers or of text to float64. Text must have decimal points.

    An error starts with `place`, such as "run.h5, row", and the bad cell's entry in `row_numbers`.
    """
    if array.dtype.kind in _NUMBER_KINDS:
        return np.asarray(array, np.float64)
    cells = [_cell_text(cell) for cell in array]
    for row_number, cell in zip(row_numbers, cells, strict=True):
        if not is_number(cell) or "," in cell:
            raise InputError(f"{place} {row_number}: {cell[:40]!r} is not a number")
    return np.array([float(respell_numbers(cell, decimal_comma=False)) for cell in cells])


def array_table(source: str, array: np.ndarray, name: str = "") -> ColumnTable:
    """Make a table of an array with one or two dimensions, or with one and named fields.

    The array's own `name` names a single column, and is a note for several.
    """
    field_names = array.dtype.names
    allowed_dimensions = (1,) if field_names else (1, 2)
    if array.ndim not in allowed_dimensions:
        raise InputError(f"{source}: an array of shape {array.shape} is not a table")
    if array.size == 0 and not (name or field_names):
        raise InputError(f"{source} is empty: the array has no values")
    if field_names:
        return ColumnTable(source, list(field_names), [array[key] for key in field_names])
    if array.ndim == 1 or 1 in array.shape:
        return ColumnTable(source, [name], [array.ravel()])
    width = array.shape[1]
    if width > _MOST_COLUMNS:
        raise InputError(f"{source} has {width:,} columns; save the array's transpose")
    return ColumnTable(source, [""] * width, list(array.T), notes={0: name} if name else {})
