"""Options written after a path, as in `file.csv?table=2&column=E`, and the choice of a table.

Such options stand for the arguments of a reader. They let a user choose a column or state a unit
in a place that takes only a path, such as a flag on the command line.
"""

import os
import pathlib
import re
from collections.abc import Sequence
from typing import Any

from jaxdm.backend.types import T
from jaxdm.errors import InputError, unknown

TableChoice = str | int | None
"""One of a file's tables, by its name or by its number from 1; None if the user chose none."""

Options = dict[str, Any]
"""A reader's arguments by name, as the user gave them: not yet checked, and None if not given."""

_PATH_WITH_OPTIONS = re.compile(r"(?P<file>.+)\?(?P<options>\w+=.*)", re.DOTALL)  # a.csv?table=2
_BETWEEN_OPTIONS = re.compile(r"&(?=\w+=)")  # in "table=2&column=E", but not in "table=R&D"
_MOST_LISTED = 20  # tables in a message


def split_path_options(path: str) -> tuple[str, str]:
    """Split a path into that of the file and its options, which are "" if it has none.

    If a file exists under the whole name, "?" and all, the path is not split.

    >>> split_path_options("run.h5?table=2&column=E")
    ('run.h5', 'table=2&column=E')
    """
    match = _PATH_WITH_OPTIONS.fullmatch(path)
    if match and not os.path.exists(os.path.expanduser(path)):
        return match["file"], match["options"]
    return path, ""


def listed_options(suffix: str) -> list[tuple[str, str]]:
    """Split the options after a path into pairs of a name and a value.

    >>> listed_options("table=2&column=E")
    [('table', '2'), ('column', 'E')]
    """
    options = _BETWEEN_OPTIONS.split(suffix) if suffix else []
    return [(key, text) for key, _, text in (option.partition("=") for option in options)]


def relative_to_folder(path: str, folder: pathlib.Path) -> str:
    """Take a relative path to start in `folder`, and keep its options. "-" is in no folder."""
    file, mark, options = path.partition("?")
    return path if file == "-" else f"{folder / file}{mark}{options}"


def merge_path_options(path: T, **arguments: object) -> tuple[T | str, Options]:
    """Take the options off a path, and merge them with a reader's `arguments`.

    Only the names among the `arguments` are allowed as options, and one that is given both ways
    must agree. A pandas object or an array in place of the path passes through.

    >>> merge_path_options("run.csv?column=E", column=None, unit="eV")
    ('run.csv', {'column': 'E', 'unit': 'eV'})
    """
    if not isinstance(path, str | os.PathLike):
        return path, arguments
    file, suffix = split_path_options(os.fsdecode(path))
    for key, text in listed_options(suffix):
        if key not in arguments:
            raise unknown(f"option after {file}:", key, arguments)
        value = _quenching_factor(text) if key == "quenching" else text
        earlier = arguments[key]
        if earlier is not None and earlier != value and str(earlier) != text:
            raise InputError(f"{file}: {key} is given as both {earlier!r} and {text!r}")
        arguments[key] = value
    return file, arguments


def _quenching_factor(text: str) -> float:
    """Read the option `quenching`, a constant in keVee per keV of recoil, as a number."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"quenching after a path is a number, not {text!r}") from None


def chosen_table_index(
    source: str, names: Sequence[str], table: TableChoice, *, main_tables: int | None = None
) -> int:
    """Give the index of the one table that the user's choice means, or raise an error.

    Args:
        source: what messages call the file.
        names: the names of its tables.
        table: the choice. With none, the file must have just one table.
        main_tables: if given, only so many tables at the start count when there is no choice.
    """
    if not names:
        raise InputError(f"{source} is empty: it holds no table of numbers")
    if table is None:
        matches = list(range(len(names) if main_tables is None else main_tables))
    else:
        matches = _matching_tables(names, table)
    if len(matches) == 1:
        return matches[0]
    numbered = enumerate(names[:_MOST_LISTED], 1)
    listed = ", ".join(f"{number} {name[:50]!r}" for number, name in numbered)
    if len(names) > _MOST_LISTED:
        listed += ", ..."
    problem = "has several tables" if table is None else f"has no single table {table!r}"
    raise InputError(
        f"{source} {problem}; it holds {listed}; "
        "give table as a name or a number, as in FILE?table=1"
    )


def _matching_tables(names: Sequence[str], table: str | int) -> list[int]:
    """Give the indices of the tables with this exact name, or else this number or short name."""
    wanted = str(table).strip().strip("/")
    if isinstance(table, str) and wanted in names:
        return [index for index, name in enumerate(names) if name == wanted]
    if re.fullmatch(r"[0-9]{1,9}", wanted):
        return [int(wanted) - 1] if 1 <= int(wanted) <= len(names) else []
    return [index for index, name in enumerate(names) if wanted.lower() in _short_names(name)]


def _short_names(name: str) -> set[str]:
    """Give what a table may be called, in lower case, with and without any unit in brackets.

    That is its whole name, each part of one such as "Efficiency; Run 2", or the end of a path.
    """
    parts = [name, *name.split("; "), name.rpartition("/")[2]]
    without_units = [part.partition("[")[0] for part in parts]
    return {text.strip().lower() for text in parts + without_units}
