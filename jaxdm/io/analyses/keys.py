"""Checking the keys and types of a table in an analysis file."""

from collections.abc import Mapping
from typing import Any

from jaxdm.errors import InputError, unknown

NUMBER = (float, int)
_WORDS = {
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    str: "text",
    list: "a list",
    dict: "a table",
}


def checked(table: Any, keys: Mapping[str, tuple[type, ...]], where: str) -> dict[str, Any]:
    """A copy of `table`, if it has only these `keys`, each with a value of one of its types."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys")
    for key, value in table.items():
        if key not in keys:
            raise unknown(f"key in {where}:", key, keys)
        if type(value) not in keys[key]:
            kinds = [
                _WORDS[kind] for kind in keys[key] if kind is not int or float not in keys[key]
            ]
            raise InputError(f"{key} in {where} must be {' or '.join(kinds)}, not {value!r:.40}")
    return dict(table)
