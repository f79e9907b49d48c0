"""Numbers that remember their place in a file, and tables whose columns are arrays."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.layout.fields import is_number, respell

_SUMMARIES = ("total", "sum", "mean", "average", "avg", "median", "gesamt", "somme", "overall")
SUMMARY = re.compile(
    rf"(?i)(grand |sub-?)?({'|'.join(_SUMMARIES)})(s|me|a|e)?\b[\w ]{{0,20}}[:=.]?"
)


@dataclass(frozen=True)
class Rows:
    """Finite values, one row each, that remember where in the file they came from."""

    values: np.ndarray
    numbers: np.ndarray
    prefix: str

    def __post_init__(self) -> None:
        self.refuse(~np.isfinite(self.values), self.values, "{} is not a finite number")

    def refuse(self, bad: np.ndarray, values: np.ndarray, problem: str) -> None:
        """Report the first of `values` that is `bad`, with its line, in the template `problem`."""
        if bad.any():
            index = np.unravel_index(bad.argmax(), bad.shape)
            value = f"{values[index]:g}"
            raise InputError(f"{self.prefix} {self.numbers[index[0]]}: {problem.format(value)}")


def mentions_summary(text: str) -> bool:
    """A quick test, which every text that holds a `SUMMARY` passes."""
    lower = text.lower()
    return any(word in lower for word in _SUMMARIES)


def refuse_summaries(prefix: str, labels: Mapping[int, str], rows: int) -> None:
    """Refuse a row such as "Total,30". A label that many rows share is a category instead."""
    uses = Counter(labels.values())
    for number, label in labels.items():
        if rows > 1 and uses[label] <= max(1, rows // 3):
            raise InputError(
                f"{prefix} {number}: the row {label!r} summarizes the others and is not data; "
                "remove it, or in a text file start it with #"
            )


@dataclass
class ColumnTable:
    """A table whose columns are arrays, or functions that load them. Masked rows are left out."""

    source: str
    names: list[str]
    arrays: Sequence[Any | Callable[[], Any]]
    notes: dict[int, str] = field(default_factory=dict)  # Numbered from 0 down: they have no line.
    labels: Sequence[Any] = ()  # Of the rows, if they have any.
    no_value: tuple[str, ...] = ()  # What the format writes for a value that it lacks.
    kept: np.ndarray | None = None  # The indices of the rows, if some are left out.
    of_numbers: Collection[int] = ()  # The columns that are known to hold no text.

    def _array(self, index: int) -> np.ndarray:
        array = self.arrays[index]
        array = np.asanyarray(array() if callable(array) else array)
        return array if self.kept is None else array[self.kept[self.kept < len(array)]]

    def first_cell(self, column: int) -> str:
        """The column's text in the first row, or "" if there is none or it cannot be loaded.

        Every column may be asked for this, so one that is known to hold numbers is not loaded.
        """
        if column in self.of_numbers:
            return ""
        try:
            first = self._array(column)[:1]
        except InputError:  # it is reported if the column is used
            return ""
        return "".join(map(_text, np.ma.getdata(first)))

    def without(self, is_left_out: Sequence[bool]) -> "ColumnTable":
        """A copy without these rows."""
        rows = np.arange(len(is_left_out)) if self.kept is None else self.kept
        return replace(self, kept=rows[~np.array(is_left_out)])

    def cells(self, column: int) -> list[str]:
        """One column as text, with an empty cell for a missing value."""
        array = self._array(column)
        cells = zip(np.ma.getdata(array), np.ma.getmaskarray(array), strict=True)
        return ["" if masked else _text(cell) for cell, masked in cells]

    def read(self, columns: list[int]) -> Rows:
        """The values in the columns with these indices."""
        parts = [self._array(i) for i in columns]
        if len({len(part) for part in parts}) > 1:
            sizes = [f"{self.names[i]!r} has {len(p)}" for i, p in zip(columns, parts, strict=True)]
            raise InputError(f"{self.source}: the columns differ in length: {', '.join(sizes)}")
        return self._rows(parts)

    def column(self, column: int) -> Rows:
        """One column, which may end a row before the others."""
        array = self._array(column)
        if np.ma.is_masked(array):
            raise InputError(f"{self.source}: a histogram cannot be masked; leave those bins out")
        is_short = len(array) and _text(array[-1]) in ("", "nan")
        return self._rows([array[:-1] if is_short else array])

    def _rows(self, parts: list[np.ndarray]) -> Rows:
        prefix = f"{self.source}, row"
        loaded = [a for a in self.arrays if isinstance(a, np.ndarray) and a.dtype.kind in "OUS"]
        for texts in map(list, [self.labels, *loaded]):
            found = {n: t for n, t in enumerate(map(_text, texts), 1) if SUMMARY.fullmatch(t)}
            refuse_summaries(prefix, found, len(texts))
        for part in parts:
            if part.dtype.kind not in "iufOUS" or part.ndim != 1:
                raise InputError(f"{self.source} holds {part.dtype} values, not plain real numbers")
        kept = ~np.any([np.ma.getmaskarray(part) for part in parts], axis=0)
        numbers = np.flatnonzero(kept) if self.kept is None else self.kept[: len(kept)][kept]
        numbers = numbers + 1
        values = [_floats(prefix, np.ma.getdata(part)[kept], numbers) for part in parts]
        return Rows(np.column_stack(values), numbers, prefix)


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return "" if cell is None else str(cell).strip()


def _floats(prefix: str, array: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    if array.dtype.kind in "iuf":
        return np.asarray(array, np.float64)
    cells = [_text(cell) for cell in array]
    for number, cell in zip(numbers, cells, strict=True):
        if not is_number(cell) or "," in cell:
            raise InputError(f"{prefix} {number}: {cell[:40]!r} is not a number")
    return np.array([float(respell(cell, False)) for cell in cells])


def array_table(source: str, array: np.ndarray, name: str = "") -> ColumnTable:
    """An array of one or two dimensions, or of one with named fields."""
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)):
        raise InputError(f"{source}: an array of shape {array.shape} is not a table")
    if array.size == 0 and not (name or array.dtype.names):
        raise InputError(f"{source} is empty: the array has no values")
    if fields := array.dtype.names:
        return ColumnTable(source, list(fields), [array[field] for field in fields])
    if array.ndim == 1 or 1 in array.shape:
        return ColumnTable(source, [name], [array.ravel()])
    if array.shape[1] > 10_000:
        raise InputError(f"{source} has {array.shape[1]:,} columns; save the array's transpose")
    return ColumnTable(source, [""] * array.shape[1], list(array.T), {0: name} if name else {})
