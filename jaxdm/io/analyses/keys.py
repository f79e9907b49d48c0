"""Checking the keys of a table in a TOML analysis file, and the types of their values."""

from collections.abc import Mapping
from typing import Any

from jaxdm.errors import InputError, unknown

TomlTable = Mapping[str, Any]
"""A table as TOML gives it, or the same made from the command line's flags."""

KeyTypes = dict[str, tuple[type, ...]]
"""The keys that a table may have, each with the types that its value may have."""

NUMBER = (float, int)

_NAME_OF_TYPE = {
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    str: "text",
    list: "a list",
    dict: "a table",
}


def is_number(value: object) -> bool:
    """Say whether a value is a float or an int. True and False are not, unlike for `isinstance`."""
    return type(value) in NUMBER


def checked_table(table: object, key_types: KeyTypes, where: str) -> dict[str, Any]:
    """Give a copy of `table`, after checking that each key is known and has a value of its type.

    No key is required. `where` names the table in an error, such as "[limit]".
    """
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys")
    for key, value in table.items():
        if key not in key_types:
            raise unknown(f"key in {where}:", key, key_types)
        if type(value) not in key_types[key]:
            expected = _in_words(key_types[key])
            raise InputError(f"{key} in {where} must be {expected}, not {value!r:.40}")
    return dict(table)


def _in_words(types: tuple[type, ...]) -> str:
    """Name the allowed types, as in "a number or text"."""
    if float in types:  # "a number" covers the whole ones too
        types = tuple(kind for kind in types if kind is not int)
    return " or ".join(_NAME_OF_TYPE[kind] for kind in types)
