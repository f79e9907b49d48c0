"""Making the `Table` of a CSV file, from rows or from columns.

Results call these in their `csv_tables` method. Such a table has no title and no notes.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np
from jaxtyping import Shaped

from jaxdm.results.display import Table

Row = dict[str, Any]
"""One row of a CSV file or one object of a JSON file: its values by their columns' names."""


def table_of_rows(rows: Sequence[Row]) -> Table:
    """Make a table of rows, with the first row's keys as the header."""
    header = list(rows[0]) if rows else []
    return Table("", header, [[row[name] for name in header] for row in rows])


def table_of_columns(*groups: Mapping[str, Any]) -> Table:
    """Make a table from the columns of several dictionaries, side by side.

    Each maps column names to arrays, lists or single values, which are flattened and must then have
    one length. A name in two dictionaries gives two columns, since a name that the user chose may
    repeat one of jaxdm's.
    """
    header = [name for group in groups for name in group]
    columns = [np.ravel(column) for group in groups for column in group.values()]
    return Table("", header, _LazyRows(columns))


class _LazyRows(Sequence[tuple[object, ...]]):
    """The rows of some columns. Each is made only when it is read, as a study can have millions."""

    def __init__(self, columns: list[Shaped[np.ndarray, "_rows"]]):
        self.columns = columns

    def __len__(self) -> int:
        return len(self.columns[0])

    @overload
    def __getitem__(self, index: int) -> tuple[object, ...]: ...

    @overload
    def __getitem__(self, index: slice) -> "_LazyRows": ...

    def __getitem__(self, index: int | slice) -> "tuple[object, ...] | _LazyRows":
        if isinstance(index, slice):
            return _LazyRows([column[index] for column in self.columns])
        return tuple(column[index] for column in self.columns)

    def __iter__(self) -> Iterator[tuple[object, ...]]:
        return zip(*self.columns, strict=True)
