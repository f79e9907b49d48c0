"""Turning a result into a tree of JSON values and a set of arrays, and back.

`storage.py` puts the tree and the arrays into a zip file, where each array is one member. Text,
whole numbers, finite floats, booleans, None and lists are themselves in the tree. Anything else is
a JSON object with a tag under "type":

    {"type": "Status", "value": 0}
    {"type": "array", "member": "array_0.npy"}    or "scalar", for a NumPy number
    {"type": "float", "value": "inf"}             or "-inf" or "nan", which JSON lacks
    {"type": "tuple", "items": [...]}
    {"type": "dict", "items": [[key, value], ...]}
    {"type": "Fit", "fields": {...}}              a `Storable` dataclass, by its stored name

Stored files are read for ever: a tag, a class's stored name or a field's name never changes, and a
field that is added needs a default.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxdm
from jaxdm.errors import InputError
from jaxdm.results.display import Printable
from jaxdm.results.result import OF_USER, STORABLE, Storable
from jaxdm.results.status import Status

_TAGS = ("Status", "array", "scalar", "float", "tuple", "dict")  # any other type is a class's name
# NumPy's codes for the arrays that need no pickle: booleans, numbers, bytes and text.
_ARRAY_KINDS = "biufcSU"

_ReadArray = Callable[[str], np.ndarray]
"""Reads the array in the member of this name."""


class FromNewerVersion(Exception):
    """The file holds something that this version of jaxdm does not know. The message says what."""


def is_savable(value: object) -> bool:
    """Say whether a value is a whole result, and not just a part of one such as an `Interval`.

    Both are `Storable`, but only a whole result is also `Printable` as a table.
    """
    return isinstance(value, Storable) and isinstance(value, Printable)


def encode(value: object, arrays: dict[str, np.ndarray]) -> object:
    """Give the tree for `value`, and add its arrays to `arrays` under their members' names."""
    if isinstance(value, Status):
        return {"type": "Status", "value": int(value)}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        member = f"array_{len(arrays)}.npy"
        arrays[member] = _as_savable_array(value)
        return {"type": "scalar" if isinstance(value, np.generic) else "array", "member": member}
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(float(value))}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "items": encode(list(value), arrays)}
    if isinstance(value, dict):
        pairs = [[key, item] for key, item in value.items()]  # a JSON key could only be text
        return {"type": "dict", "items": encode(pairs, arrays)}
    if isinstance(value, Storable) and dataclasses.is_dataclass(value):
        names = _stored_fields(type(value))
        fields = {name: encode(getattr(value, name), arrays) for name in names}
        return {"type": value._stored_name, "fields": fields}
    raise InputError(f"cannot save a result that holds a value of type {type(value).__name__}")


def _as_savable_array(value: np.ndarray | np.generic | jax.Array) -> np.ndarray:
    """Give a NumPy array, or refuse one that a .npy file cannot hold as it is."""
    if isinstance(value, jax.core.Tracer):
        raise InputError("cannot save under jit, vmap or grad: return the result, then save it")
    if isinstance(value, np.ma.MaskedArray):
        raise InputError("cannot save a result that holds a masked array")
    if getattr(value.dtype, "kind", "O") not in _ARRAY_KINDS:  # a JAX random key has no kind
        raise InputError(f"cannot save a result that holds an array of type {value.dtype}")
    return np.asarray(value)


def _stored_fields(kind: type) -> dict[str, dataclasses.Field]:
    """Give the fields that a dataclass is constructed from. Any others follow from these."""
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def decode(node: object, read_array: _ReadArray) -> Any:
    """Rebuild the value that `encode` was given, from its tree or from a `node` of it.

    A malformed tree raises ValueError or TypeError. A class, a field or an entry that only a later
    release can have written raises `FromNewerVersion`.
    """
    if isinstance(node, list):
        return [decode(item, read_array) for item in node]
    if not isinstance(node, dict):
        return node

    value: object
    match node:
        case {"type": "Status", "value": int(code), **other_entries}:
            if code not in list(Status):
                raise FromNewerVersion(f"the status {code}")
            value = Status(code)
        case {"type": "array", "member": str(member), **other_entries}:
            value = read_array(member)
        case {"type": "scalar", "member": str(member), **other_entries}:
            value = read_array(member)[()]
        case {"type": "float", "value": "nan" | "inf" | "-inf" as text, **other_entries}:
            value = float(text)
        case {"type": "tuple", "items": list(items), **other_entries}:
            value = tuple(decode(items, read_array))
        case {"type": "dict", "items": list(pairs), **other_entries}:
            value = dict(decode(pairs, read_array))
        case {"type": str(name), "fields": dict(fields), **other_entries} if name not in _TAGS:
            value = _construct(name, fields, read_array)
        case {"type": str(name)} if name not in _TAGS:
            _class_named(name)  # an unknown type may be a newer tag, which this reports
            raise ValueError(f"{name} has no fields")
        case _:
            raise ValueError("a value is malformed")
    if other_entries:
        raise FromNewerVersion(f"the entry {next(iter(other_entries))!r}")
    return value


def _construct(name: str, stored: dict[str, object], read_array: _ReadArray) -> Storable:
    """Rebuild a dataclass from its `stored` fields. One that is missing takes its default."""
    kind = _class_named(name)
    fields = _stored_fields(kind)
    for key in stored:
        if key in fields:
            continue
        if name.startswith(OF_USER):
            raise InputError(f"your class {kind.__name__} no longer has the field {key!r}")
        raise FromNewerVersion(f"the field {key!r} of {name}")
    for key, field in fields.items():
        is_required = (
            field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
        )
        if is_required and key not in stored:
            raise ValueError(f"{name} lacks its field {key!r}")
    return kind(**{key: decode(node, read_array) for key, node in stored.items()})


def _class_named(name: str) -> type[Storable]:
    """Find the class with this stored name.

    A class enters `STORABLE` when it is imported. One of jaxdm's own is imported here if need be.
    A user's class is stored as "user.MODULE.CLASS", and the user must have imported it.
    """
    if name.isidentifier():
        getattr(jaxdm, name, None)  # a public name is imported on its first use
    if name in STORABLE:
        return STORABLE[name]
    if not name.startswith(OF_USER):
        raise FromNewerVersion(f"the type {name!r}")

    # A user's class may have moved, as from a script into a module.
    _, _, class_name = name.rpartition(".")
    namesakes = [kind for key, kind in STORABLE.items() if key.endswith(f".{class_name}")]
    if len(namesakes) == 1:
        return namesakes[0]
    raise InputError(
        f"it holds a {name.removeprefix(OF_USER)}, which is not one of jaxdm's: import that "
        "class first"
    )
