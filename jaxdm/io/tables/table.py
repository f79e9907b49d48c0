"""A table of numbers in a text or .npy file, read one set of columns at a time."""

import os
import tokenize
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables import text
from jaxdm.io.tables.body import parse_body
from jaxdm.io.tables.layout import Lines, find_layout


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


class TextTable:
    """A table in a text file."""

    def __init__(self, path: str, encoding: str, is_curve: bool) -> None:
        self._path, self._encoding = path, encoding
        self.source = text.shown(path)
        _, start = next(text.blocks(path, encoding), (1, ""))
        self.layout = find_layout(self.source, start, is_curve)
        self.names = self.layout.names
        self.notes = self.layout.notes
        self.single_row = self.layout.single_row

    def read(self, columns: list[int]) -> Rows:
        """The values in the columns with these indices."""
        blocks = text.blocks(self._path, self._encoding)
        return Rows(*parse_body(self.source, blocks, self.layout, columns), f"{self.source}, line")


class ArrayTable:
    """A table in a .npy file: one or two dimensions, or one with named fields."""

    def __init__(self, path: str) -> None:
        self.source = text.shown(path)
        try:
            # Mapping checks the stated shape against the file's size, and never unpickles.
            array = np.load(Path(path), mmap_mode="r", allow_pickle=False)
        except (ValueError, TypeError, OverflowError, SyntaxError, EOFError, tokenize.TokenError):
            raise InputError(
                f"{self.source} is a damaged .npy file or holds Python objects; "
                "save a plain array of numbers"
            ) from None
        if array.size == 0:
            raise InputError(f"{self.source} is empty: the array has no values")
        if array.ndim not in ((1,) if array.dtype.names else (1, 2)):
            raise InputError(f"{self.source}: an array of shape {array.shape} is not a table")
        self._array = array if array.dtype.names else array.reshape(len(array), -1)
        self.names = list(array.dtype.names or [""] * self._array.shape[1])
        self.notes: Lines = {}
        self.single_row = len(array) == 1

    def read(self, columns: list[int]) -> Rows:
        """The values in the columns with these indices."""
        array = self._array
        parts = [array[self.names[i]] for i in columns] if array.dtype.names else [array]
        for part in parts:
            if part.dtype.kind not in "iuf" or part.ndim != array.ndim:
                raise InputError(f"{self.source} holds {part.dtype} values, not plain real numbers")
        values = np.column_stack(parts) if array.dtype.names else array[:, columns]
        numbers = np.arange(1, len(array) + 1, dtype=np.int32)
        return Rows(np.asarray(values, dtype=np.float64), numbers, f"{self.source}, row")


Table = TextTable | ArrayTable


def open_table(path: str | os.PathLike[str], *, is_curve: bool) -> Table:
    """The table in a file, whose format is told from its content and not from its name."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not a value of type {type(path).__name__}")
    name = os.path.expanduser(os.fsdecode(path))
    head = text.first_bytes(name)
    if head.startswith(np.lib.format.MAGIC_PREFIX):
        return ArrayTable(name)
    return TextTable(name, text.text_encoding(name, head), is_curve)
