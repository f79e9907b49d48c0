"""What the readers of binary files share: .npz, HDF5, ROOT and .xlsx.

These formats can hold several tables, and most need a library that is optional. This file imports
such a library, words its errors for the user, and groups a file's arrays into tables.
"""

import contextlib
import importlib
import zipfile
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import IO, NamedTuple

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.path_options import TableChoice, chosen_table_index
from jaxdm.io.tables.formats.sources import Source, check_size
from jaxdm.io.tables.layout.column_table import ColumnTable, array_table
from jaxdm.results.inputs import note_library


class StoredArray(NamedTuple):
    """An array in a file, which is loaded only if it is used.

    Attributes:
        name: its own name, with its unit if one is stored.
        is_column: whether it has one dimension and no named fields.
        load: a function that reads it.
        holds_numbers: whether it is known to hold no text.
    """

    name: str
    is_column: bool
    load: Callable[[], np.ndarray]
    holds_numbers: bool = False


def optional_library(module: str, source: Source) -> ModuleType:
    """Import the library that reads this file and record its version, or say how to install it."""
    try:
        library = importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{source.name} needs {module}, from the extra 'files': pip install 'jaxdm[files]'"
        ) from None
    note_library(module)
    return library


@contextlib.contextmanager
def reading(source: Source, kind: str) -> Iterator[IO[bytes]]:
    """Open a file, and turn any error inside the `with` block into an `InputError`.

    Each library has errors of its own for a damaged file. `kind` names the format in the message.
    """
    try:
        with source.open() as file:
            yield file
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"{source.name} cannot be read as {kind}: {reason}") from None


def is_workbook(source: Source) -> bool:
    """Tell whether a zip archive is an .xlsx file. Refuse any archive of over 1 GiB unpacked."""
    with reading(source, "a spreadsheet or .npz archive") as file, zipfile.ZipFile(file) as archive:
        check_size(source.name, sum(member.file_size for member in archive.infolist()))
        return "xl/workbook.xml" in archive.namelist()


def table_of_arrays(
    source: Source, arrays: dict[str, StoredArray], table: TableChoice, notes: list[str]
) -> ColumnTable:
    """Group a file's arrays into tables, and give the chosen one.

    The one-dimensional arrays in one folder of the file, such as "run1/energy" and "run1/time", are
    the columns of a table named after it. Those at the top level make the table "columns". Any
    other array is a table of its own, and a single column can be chosen as a table too.

    Args:
        source: the file.
        arrays: its arrays by their paths, such as "run1/energy".
        table: the name or the number from 1 of the table that the user chose, or None.
        notes: texts in the file that may describe the table.
    """
    groups: dict[str, list[StoredArray]] = {}
    for path, array in arrays.items():
        if array.is_column:
            group, _, _ = path.rpartition("/")
            groups.setdefault(group or "columns", []).append(array)
    whole_arrays = [(path, [array]) for path, array in arrays.items() if not array.is_column]
    single_columns = [(path, [array]) for path, array in arrays.items() if array.is_column]
    tables = [*groups.items(), *whole_arrays, *single_columns]

    names = [name for name, _ in tables]
    # Without a choice, the single columns do not count as further tables.
    main_tables = len(groups) + len(whole_arrays)
    _, members = tables[chosen_table_index(source.name, names, table, main_tables=main_tables)]
    if members[0].is_column:
        chosen = ColumnTable(
            source.name,
            names=[array.name for array in members],
            arrays=[array.load for array in members],
            numeric_columns=[index for index, array in enumerate(members) if array.holds_numbers],
        )
    else:
        chosen = array_table(source.name, members[0].load(), members[0].name)
    # Notes are kept by line number. These have no line, so they get negative keys.
    chosen.notes |= {-number: note for number, note in enumerate(notes, 1)}
    return chosen
