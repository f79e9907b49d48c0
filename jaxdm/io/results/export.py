"""Results as CSV tables and as JSON, for spreadsheets and other programs.

Each result says which tables and JSON keys it has. This module only turns them into the bytes of
files, for `export` and for the command line. It also writes lists of simulated events.
"""

import csv
import io
import json
import math
import os
import pathlib
import re
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float, Shaped

from jaxdm.backend import atomic
from jaxdm.errors import InputError
from jaxdm.results.result import Result

_PLAIN_FILE_NAME = re.compile(r"\w[\w.+-]*")  # it cannot lead into another folder
_ENERGIES_PER_BLOCK = 65536  # one call formats so many, which is faster than a call for each


def export(
    result: Result, folder: str | os.PathLike[str], name: str = "result"
) -> list[pathlib.Path]:
    """Write a result's tables as CSV and its main fields as JSON, with their units.

    These files are for other programs. Unlike the file of `save`, they cannot be loaded again.

    Args:
        result: a finished result, such as a `Fit` or a `Limit`.
        folder: where to write the files. It is made if it does not exist.
        name: how the files' names start. They are `NAME.csv` for the main table, `NAME_KEY.csv` for
            each further table, and `NAME.json`.

    Returns:
        The paths of the written files.

    >>> import jaxdm, tempfile
    >>> grid = jaxdm.Surface(axes={"v0": np.ones(1)}, log_posterior=np.zeros(1), profiled=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in export(grid, folder, "grid")]
    ['grid.csv', 'grid.json']
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"the folder must be text or a Path, not {type(folder).__name__}")
    files = csv_files(result, name)
    files[f"{name}.json"] = json_text(result.json_fields()).encode()
    for file_name in files:
        if not _PLAIN_FILE_NAME.fullmatch(file_name):
            raise InputError(f"{file_name!r} is no plain name for a file")
    destination = atomic.prepare_folder(folder)
    atomic.write_files({destination / file_name: content for file_name, content in files.items()})
    return [destination / file_name for file_name in files]


def csv_files(result: Result, name: str) -> dict[str, bytes]:
    """Give a result's tables as UTF-8 CSV, by the file names NAME.csv and NAME_KEY.csv."""
    files = {}
    for key, content in csv_tables(result).items():
        file_name = f"{name}_{key}.csv" if key else f"{name}.csv"
        files[file_name] = content
    return files


def csv_tables(result: Result) -> dict[str, bytes]:
    """Give a result's tables as UTF-8 CSV, by their keys. The main table's key is empty."""
    if not isinstance(result, Result):
        raise InputError(f"a value of type {type(result).__name__} has no CSV tables")
    return {key: csv_file(table.header, table.rows) for key, table in result.csv_tables().items()}


def csv_file(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    """Give one table as UTF-8 CSV. None and NaN become empty cells."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell_text, header))
    writer.writerows(map(_cell_text, row) for row in rows)
    return text.getvalue().encode("utf-8", "backslashreplace")


def _cell_text(value: object) -> str:
    """Give the text of one cell, with an apostrophe before text that a spreadsheet would run."""
    if isinstance(value, int | float | np.number):
        is_nan = value != value
        return "" if is_nan else str(value)
    if value is None:
        return ""
    text = value if isinstance(value, str) else str(value)
    is_formula = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_formula else text


def json_text(fields: Mapping[str, object]) -> str:
    """Give strict JSON, in which arrays are lists and a number that is not finite is null."""
    return json.dumps(_as_json_value(fields), allow_nan=False)


def _as_json_value(value: object) -> object:
    """Replace arrays by lists and numbers that are not finite by None, at any depth."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _as_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json_value(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def events_file(
    energies: Float[np.ndarray, "events"], dates: Shaped[np.ndarray, "events"] | None = None
) -> bytes:
    """Give a CSV file with a line for each event, in enough digits to read the same numbers back.

    Args:
        energies: in keV.
        dates: each event's date and time in UTC, as ISO text, if the events have any.
    """
    energies = np.asarray(energies)
    if energies.ndim != 1:
        raise InputError(f"an event list has one dimension, not the shape {energies.shape}")
    number_format = b"%.9g" if energies.dtype == np.float32 else b"%r"

    if dates is not None:
        line_format = number_format + b",%sZ\n"
        rows = zip(energies.tolist(), dates.astype(bytes).tolist(), strict=True)
        return b"energy_keV,date\n" + b"".join(line_format % row for row in rows)

    pieces = [b"energy_keV\n"]
    for start in range(0, len(energies), _ENERGIES_PER_BLOCK):
        block = energies[start : start + _ENERGIES_PER_BLOCK].tolist()
        block_format = (number_format + b"\n") * len(block)
        pieces.append(block_format % tuple(block))
    return b"".join(pieces)
