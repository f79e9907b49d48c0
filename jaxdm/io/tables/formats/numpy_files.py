"""Read NumPy's .npy and .npz files as tables. Nothing in them is ever unpickled."""

import functools
import math
import zipfile
from typing import IO

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.containers import StoredArray, reading, table_of_arrays
from jaxdm.io.tables.formats.path_options import TableChoice
from jaxdm.io.tables.formats.sources import Source, check_size
from jaxdm.io.tables.layout.column_table import ColumnTable, array_table


def npy_table(source: Source) -> ColumnTable:
    """Read the one array of a .npy file as a table."""
    with reading(source, "a .npy file") as file:
        return array_table(source.name, _read_array(source.name, file))


def npz_table(source: Source, table: TableChoice) -> ColumnTable:
    """Read one table of a .npz file, which `table` chooses by its name or its number from 1.

    The plain one-dimensional arrays are the columns of one table, and each can also be chosen
    alone. An array with more dimensions, or with named fields, is a table of its own. Every array
    of text is added to the result's `notes`, since it may state a unit.
    """
    with reading(source, "a spreadsheet or .npz archive") as file, zipfile.ZipFile(file) as archive:
        members = archive.namelist()
        if not all(member.endswith(".npy") for member in members):
            raise InputError(f"{source.name} is not .npz or .xlsx; unpack it, or save it as CSV")
        arrays = {
            member.removesuffix(".npy"): _read_array(source.name, archive.open(member))
            for member in members
        }
    notes = [f"{name}: {array}" for name, array in arrays.items() if array.dtype.kind in "US"]
    stored = {
        name: StoredArray(
            name,
            is_column=array.ndim == 1 and not array.dtype.names,
            load=functools.partial(np.asarray, array),
        )
        for name, array in arrays.items()
        if array.ndim > 0
    }
    return table_of_arrays(source, stored, table, notes)


def _read_array(name: str, file: IO[bytes]) -> np.ndarray:
    """Read an array in the .npy format, unless its header shows Python objects or too many bytes.

    `name` is the file's name, for error messages.
    """
    npy = np.lib.format
    if npy.read_magic(file) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(f"{name} holds Python objects; save a plain array of numbers")
    check_size(name, math.prod(shape) * max(dtype.itemsize, 8))  # numbers become float64
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
