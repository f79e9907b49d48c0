"""Turn a pandas Series, Index or DataFrame into a table.

The names of the columns serve as the header. The index becomes a column too if it holds data, as
it does in a Series of efficiencies against energy.
"""

from typing import NamedTuple

import numpy as np

from jaxdm.io.tables.layout.column_table import ColumnTable
from jaxdm.io.tables.meaning.column_names import edge_role, names_an_axis
from jaxdm.quantities.named_arrays import PandasObject

# NumPy's codes for kinds of dtype.
_DATES, _DURATIONS, _FLOATS, _OBJECTS = "M", "m", "f", "O"
_TIME_OF_DAY = slice(11, 26)  # within "2000-01-01T14:30:00.000000000", to the microsecond


class _Column(NamedTuple):
    name: str
    values: np.ndarray


def frame_table(data: PandasObject, *, needs_two_columns: bool) -> ColumnTable:
    """Make a table of the columns, and of the index if that is an axis or holds dates.

    An axis is what the other columns are given against, such as an energy. If the caller
    `needs_two_columns` and the data have one, the index is more readily taken for the axis. Dates
    in the index are added only if no column has dates. An index of objects, such as text, gives
    the rows' labels. An Index given by itself becomes the only column.
    """
    source = f"the {type(data).__name__}"
    if not hasattr(data, "index"):  # It is an Index itself.
        return ColumnTable(source, [_column_name(data.name)], [data.to_numpy()])
    named_series = list(data.items()) if data.ndim == 2 else [(data.name, data)]
    columns = [_Column(_column_name(name), _values(series)) for name, series in named_series]
    index = _with_plain_intervals(data.index)
    columns = _axis_columns(index, needs_axis=needs_two_columns and len(columns) == 1) + columns
    if not any(series.dtype.kind == _DATES for _, series in named_series):
        columns += _date_columns(index)  # last, so that the other columns keep their numbers
    # Of the free metadata in `attrs`, only what may state a unit is kept as a note.
    notes = [f"{key}: {value}" for key, value in data.attrs.items() if "unit" in str(key).lower()]
    return ColumnTable(
        source,
        names=[column.name for column in columns],
        arrays=[column.values for column in columns],
        notes={-number: note for number, note in enumerate(notes)},
        row_labels=list(index) if index.dtype.kind == _OBJECTS else [],
    )


def _with_plain_intervals(index: PandasObject) -> PandasObject:
    """Turn an index of categories that are intervals, as from `pandas.cut`, into the intervals."""
    if hasattr(index, "categories") and hasattr(index.categories, "left"):
        return index.astype(index.categories.dtype)
    return index


def _axis_columns(index: PandasObject, *, needs_axis: bool) -> list[_Column]:
    """Give the index as two columns of bin edges, as one column, or as none if it numbers rows.

    An index of intervals gives edges, and one named as an energy, a speed or a part of a bin gives
    a column. If the table `needs_axis`, so does an index that has floats or any name at all.
    """
    name = _column_name(index.name)
    # Only an index of intervals has `left`.
    if hasattr(index, "left"):
        low = _Column(f"{name} low", np.asarray(index.left))
        high = _Column(f"{name} high", np.asarray(index.right))
        return [low, high]
    is_named_as_axis = names_an_axis([name]) or edge_role(name)
    if is_named_as_axis or (needs_axis and (index.dtype.kind == _FLOATS or index.name)):
        return [_Column(name, index.to_numpy())]
    return []


def _date_columns(index: PandasObject) -> list[_Column]:
    """Give each level of the index that holds dates as a column."""
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    return [
        _Column(_column_name(level.name) or "date", level.to_numpy())
        for level in levels
        if level.dtype.kind == _DATES
    ]


def _values(series: PandasObject) -> np.ndarray:
    """Give a column as an array. Durations that are all under a day become text such as "14:30:00".

    They stand for times of day, for which pandas has no other type.
    """
    values = series.to_numpy()
    if values.dtype.kind != _DURATIONS or not (values // np.timedelta64(1, "D") == 0).all():
        return values
    midnight = np.datetime64("2000-01-01")
    return np.array([str(midnight + duration)[_TIME_OF_DAY] for duration in values])


def _column_name(name: object) -> str:
    """Give a pandas name as a header's text. One that is not text, such as 0, counts as none.

    Two rows of headers give a tuple of the name and the unit:

    >>> _column_name(("E", "keV")), _column_name(("counts", "Unnamed: 1_level_1"))
    ('E [keV]', 'counts')
    """
    if isinstance(name, tuple):
        first, *units = ("" if part.startswith("Unnamed:") else part for part in map(str, name))
        return first + "".join(f" [{unit.strip('[]')}]" for unit in units if unit)
    return name if isinstance(name, str) else ""
