"""Results as a tree of JSON values that refers to arrays, and back.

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

_TAGS = ("Status", "array", "scalar", "float", "tuple", "dict")
_ARRAY_KINDS = "biufcSU"


class Unknown(Exception):
    """The tree holds something that this version of jaxdm does not know."""


def is_savable(value: Any) -> bool:
    """Whether it is a whole result, and not just a part of one."""
    return isinstance(value, Storable) and isinstance(value, Printable)


def _class_named(name: str) -> type:
    """One of jaxdm's own is imported now. A user's must have been."""
    if name.isidentifier():
        getattr(jaxdm, name, None)
    if name in STORABLE:
        return STORABLE[name]
    if not name.startswith(OF_USER):
        raise Unknown(f"the type {name!r}")
    # A class may have moved, as from a script into a module.
    own = name.rpartition(".")[2]
    moved = [kind for key, kind in STORABLE.items() if key.endswith(f".{own}")]
    if len(moved) == 1:
        return moved[0]
    raise InputError(
        f"it holds a {name.removeprefix(OF_USER)}, which is not one of jaxdm's: import that "
        "class first"
    )


def _stored_fields(kind: type) -> dict[str, dataclasses.Field]:
    """Those that make an instance. Any others follow from them."""
    return {field.name: field for field in dataclasses.fields(kind) if field.init}


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON values. Its arrays are added to `arrays`, by their members' names."""
    if isinstance(value, Status):
        return {"type": "Status", "value": int(value)}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        member = f"array_{len(arrays)}.npy"
        arrays[member] = _on_host(value)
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
        return {"type": "dict", "items": encode([list(pair) for pair in value.items()], arrays)}
    if isinstance(value, Storable) and dataclasses.is_dataclass(value):
        fields = {
            name: encode(getattr(value, name), arrays) for name in _stored_fields(type(value))
        }
        return {"type": value._stored_name, "fields": fields}
    raise InputError(f"cannot save a result that holds a value of type {type(value).__name__}")


def _on_host(value: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise InputError("cannot save under jit, vmap or grad: return the result, then save it")
    if isinstance(value, np.ma.MaskedArray):
        raise InputError("cannot save a result that holds a masked array")
    if getattr(value.dtype, "kind", "O") not in _ARRAY_KINDS:
        raise InputError(f"cannot save a result that holds an array of type {value.dtype}")
    return np.asarray(value)


def decode(node: Any, read_array: Callable[[str], np.ndarray]) -> Any:
    """The value that `encode` was given. A malformed tree raises ValueError or TypeError."""
    if isinstance(node, list):
        return [decode(item, read_array) for item in node]
    if not isinstance(node, dict):
        return node
    match node:
        case {"type": "Status", "value": int(value), **rest}:
            if value not in list(Status):
                raise Unknown(f"the status {value}")
            found: Any = Status(value)
        case {"type": "array" | "scalar" as tag, "member": str(member), **rest}:
            found = read_array(member) if tag == "array" else read_array(member)[()]
        case {"type": "float", "value": "nan" | "inf" | "-inf" as text, **rest}:
            found = float(text)
        case {"type": "tuple" | "dict" as tag, "items": list(items), **rest}:
            found = (tuple if tag == "tuple" else dict)(decode(items, read_array))
        case {"type": str(name), "fields": dict(fields), **rest} if name not in _TAGS:
            found = _construct(name, fields, read_array)
        case {"type": str(name)} if name not in _TAGS:
            _class_named(name)
            raise ValueError(f"{name} has no fields")
        case _:
            raise ValueError("a value is malformed")
    if rest:
        raise Unknown(f"the entry {next(iter(rest))!r}")
    return found


def _construct(name: str, stored: dict[str, Any], read_array: Callable[[str], np.ndarray]) -> Any:
    kind = _class_named(name)
    fields = _stored_fields(kind)
    for key in stored:
        if key not in fields and name.startswith(OF_USER):
            raise InputError(f"your class {kind.__name__} no longer has the field {key!r}")
        if key not in fields:
            raise Unknown(f"the field {key!r} of {name}")
    for key, field in fields.items():
        if key not in stored and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"{name} lacks its field {key!r}")
    return kind(**{key: decode(node, read_array) for key, node in stored.items()})
