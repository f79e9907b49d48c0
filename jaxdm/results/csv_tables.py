"""Making a `Table` for a CSV file from rows or from columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxdm.results.display import Table

Row = dict[str, Any]


class _RowsOfColumns(Sequence):
    """Rows that are made as they are read, since a study can have millions."""

    def __init__(self, columns: list[np.ndarray]):
        self.columns = columns

    def __len__(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _RowsOfColumns([column[index] for column in self.columns])
        return tuple(column[index] for column in self.columns)

    def __iter__(self) -> Iterator[tuple]:
        return zip(*self.columns, strict=True)


def of_rows(rows: Sequence[Row]) -> Table:
    """The first row's keys are the header."""
    header = list(rows[0]) if rows else []
    return Table("", header, [[row[key] for key in header] for row in rows])


def of_columns(*groups: Mapping[str, Any]) -> Table:
    """Groups of columns side by side. They stay apart, as a user's names may repeat ours."""
    columns = [np.ravel(column) for group in groups for column in group.values()]
    return Table("", [name for group in groups for name in group], _RowsOfColumns(columns))
