"""Results as CSV tables and as JSON, for spreadsheets and other programs."""

import csv
import io
import json
import math
import os
import pathlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxdm.backend import atomic
from jaxdm.errors import InputError
from jaxdm.results.result import Result

_BLOCK = 65536


def export(
    result: Result, folder: str | os.PathLike[str], name: str = "result"
) -> list[pathlib.Path]:
    """Write a result's tables as CSV and its main fields as JSON, with their units.

    The files in the `folder` are NAME.csv, NAME_KEY.csv for each further table, and NAME.json.
    It gives their paths. Unlike the file of `save`, they cannot be loaded again.

    >>> import jaxdm, tempfile
    >>> grid = jaxdm.Surface(axes={"v0": np.ones(1)}, log_posterior=np.zeros(1), profiled=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in export(grid, folder, "grid")]
    ['grid.csv', 'grid.json']
    """
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"the folder must be text or a Path, not {type(folder).__name__}")
    files = csv_files(result, name) | {f"{name}.json": json_text(result.json_fields()).encode()}
    if strays := [file for file in files if not re.fullmatch(r"\w[\w.+-]*", file)]:
        raise InputError(f"{strays[0]!r} is no plain name for a file")
    target = atomic.prepare_folder(folder)
    atomic.write_files({target / file: content for file, content in files.items()})
    return [target / file for file in files]


def csv_tables(result: Result) -> dict[str, bytes]:
    """A result's tables as UTF-8 CSV, by their keys."""
    if not isinstance(result, Result):
        raise InputError(f"a value of type {type(result).__name__} has no CSV tables")
    return {key: csv_file(table.header, table.rows) for key, table in result.csv_tables().items()}


def csv_files(result: Result, name: str) -> dict[str, bytes]:
    """The same by the names of their files."""
    tables = csv_tables(result)
    return {f"{name}_{key}.csv" if key else f"{name}.csv": page for key, page in tables.items()}


def json_text(fields: Mapping[str, Any]) -> str:
    """Strict JSON, with null for a number that is not finite."""
    return json.dumps(_plain(fields), allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def events_file(energies: np.ndarray, dates: np.ndarray | None = None) -> bytes:
    """Energies in keV, one a line, with the digits that give back the same numbers."""
    energies = np.asarray(energies)
    if energies.ndim != 1:
        raise InputError(f"an event list has one dimension, not the shape {energies.shape}")
    line = b"%.9g\n" if energies.dtype == np.float32 else b"%r\n"
    if dates is not None:
        rows = zip(energies.tolist(), dates.astype(bytes).tolist(), strict=True)
        return b"energy_keV,date\n" + b"".join((line[:-1] + b",%sZ\n") % row for row in rows)
    blocks = (energies[i : i + _BLOCK].tolist() for i in range(0, len(energies), _BLOCK))
    return b"".join([b"energy_keV\n", *(line * len(block) % tuple(block) for block in blocks)])


def _cell(value: Any) -> str:
    if isinstance(value, str):  # a spreadsheet runs text that starts like a formula
        is_formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(tuple("=+-@"))
        return f"'{value}" if is_formula else value
    if isinstance(value, int | float | np.number):
        return "" if value != value else str(value)
    return "" if value is None else _cell(str(value))


def csv_file(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """One table as UTF-8 CSV. None and NaN are empty cells."""
    page = io.StringIO()
    writer = csv.writer(page)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return page.getvalue().encode("utf-8", "backslashreplace")
