"""A pandas object as a table."""

from typing import Any

import numpy as np

from jaxdm.io.tables.layout.rows import ColumnTable
from jaxdm.io.tables.meaning.column_names import edge_role, names_an_axis


def frame_table(data: Any, is_curve: bool) -> ColumnTable:
    """The columns of a Series or DataFrame, with its index if that is an axis or holds dates."""
    source = f"the {type(data).__name__}"
    if not hasattr(data, "index"):
        return ColumnTable(source, [_name(data.name)], [data.to_numpy()])
    pairs = list(data.items()) if data.ndim == 2 else [(data.name, data)]
    names, arrays = [_name(name) for name, _ in pairs], [_values(each) for _, each in pairs]
    index, name = data.index, _name(data.index.name)
    if hasattr(index, "categories") and hasattr(index.categories, "left"):
        index = index.astype(index.categories.dtype)
    if hasattr(index, "left"):
        names = [f"{name} low", f"{name} high", *names]
        arrays = [np.asarray(index.left), np.asarray(index.right), *arrays]
    elif names_an_axis([name]) or edge_role(name) or _is_axis(index, len(names), is_curve):
        names, arrays = [name, *names], [index.to_numpy(), *arrays]
    for level in map(index.get_level_values, range(index.nlevels)):
        # These come last, so that the other columns keep their numbers.
        if level.dtype.kind == "M" and not any(each.dtype.kind == "M" for _, each in pairs):
            names, arrays = [*names, _name(level.name) or "date"], [*arrays, level.to_numpy()]
    labels = list(index) if index.dtype.kind == "O" else []
    notes = [f"{key}: {value}" for key, value in data.attrs.items() if "unit" in str(key).lower()]
    return ColumnTable(source, names, arrays, {-n: note for n, note in enumerate(notes)}, labels)


def _values(column: Any) -> np.ndarray:
    """Durations of under a day are written as times of day, for which pandas has no other type."""
    values = column.to_numpy()
    if values.dtype.kind != "m" or not (values // np.timedelta64(1, "D") == 0).all():
        return values
    return np.array([str(np.datetime64("2000-01-01") + each)[11:26] for each in values])


def _is_axis(index: Any, columns: int, is_curve: bool) -> bool:
    """Whether an index that is not named as an axis must be one. Row numbers are not."""
    return is_curve and columns == 1 and (index.dtype.kind == "f" or bool(index.name))


def _name(name: Any) -> str:
    if isinstance(name, tuple):  # Two header rows: the name, then the unit.
        first, *rest = ("" if part.startswith("Unnamed:") else part for part in map(str, name))
        return first + "".join(f" [{part.strip('[]')}]" for part in rest if part)
    return name if isinstance(name, str) else ""
