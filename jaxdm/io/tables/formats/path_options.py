"""Options written after a path, as in `file.csv?table=2&column=E`, and the choice of a table."""

import os
import pathlib
import re
from collections.abc import Sequence
from typing import Any

from jaxdm.errors import InputError, unknown

Choice = str | int | None


def split_suffix(path: str) -> tuple[str, str]:
    """The file's own path, and its options. A file that has the whole name takes precedence."""
    match = re.fullmatch(r"(.+)\?(\w+=.*)", path, re.DOTALL)
    if match and not os.path.exists(os.path.expanduser(path)):
        return match[1], match[2]
    return path, ""


def located(path: str, folder: pathlib.Path) -> str:
    """The path, with any options, as seen from `folder`. Standard input is in no folder."""
    file, mark, options = path.partition("?")
    return path if file == "-" else f"{folder / file}{mark}{options}"


def with_suffix(path: Any, **given: Any) -> tuple[Any, dict[str, Any]]:
    """The path without its options, and the arguments `given` with those filled in."""
    if not isinstance(path, str | os.PathLike):
        return path, given
    file, suffix = split_suffix(os.fsdecode(path))
    for option in re.split(r"&(?=\w+=)", suffix) if suffix else ():
        key, _, text = option.partition("=")
        if key not in given:
            raise unknown(f"option after {file}:", key, given)
        value: Any = text
        if key == "quenching":
            try:
                value = float(text)
            except ValueError:
                raise InputError(f"quenching after a path is a number, not {text!r}") from None
        if given[key] is not None and given[key] != value and str(given[key]) != text:
            raise InputError(f"{file}: {key} is given as both {given[key]!r} and {text!r}")
        given[key] = value
    return file, given


def pick(source: str, names: Sequence[str], table: Choice, among: int | None = None) -> int:
    """The index of the table given by name or by number from 1.

    With no choice, there must be just one, or one `among` so many at the start.
    """
    if not names:
        raise InputError(f"{source} is empty: it holds no table of numbers")
    wanted = str(table).strip().strip("/")
    if table is None:
        found = list(range(len(names) if among is None else among))
    else:
        found = [i for i, name in enumerate(names) if name == wanted and isinstance(table, str)]
        if re.fullmatch(r"[0-9]{1,9}", wanted):
            found = found or [i for i in range(len(names)) if i + 1 == int(wanted)]
        else:
            found = found or [i for i, name in enumerate(names) if wanted.lower() in _parts(name)]
    if len(found) == 1:
        return found[0]
    listed = ", ".join(f"{i} {name[:50]!r}" for i, name in enumerate(names[:20], 1))
    problem = "has several tables" if table is None else f"has no single table {table!r}"
    raise InputError(
        f"{source} {problem}; it holds {listed}{', ...' * (len(names) > 20)}; "
        "give table as a name or a number, as in FILE?table=1"
    )


def _parts(name: str) -> set[str]:
    parts = [name, *name.split("; "), name.rpartition("/")[2]]
    return {text.strip().lower() for part in parts for text in (part, part.partition("[")[0])}
