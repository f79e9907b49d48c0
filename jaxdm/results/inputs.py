"""What an object was read or made from, so that a result can name its files with checksums."""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import importlib.metadata
import io
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


@dataclasses.dataclass
class Inputs:
    """The SHA-256 of each of the `files`, and the versions of the `libraries` that read them."""

    files: dict[str, str] = dataclasses.field(default_factory=dict)
    libraries: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(self, other: "Inputs") -> None:
        for name, checksum in other.files.items():
            while self.files.get(name, checksum) != checksum:  # it changed between two readings
                name += " (read again)"
            self.files[name] = checksum
        self.libraries |= other.libraries


_recordings: contextvars.ContextVar[tuple[Inputs, ...]] = contextvars.ContextVar(
    "recordings", default=()
)
# A pytree cannot carry a file's name: as a static field, each name would compile anew.
_inputs: dict[int, Inputs] = {}
_origins: dict[int, dict[str, Any]] = {}


@contextlib.contextmanager
def recording() -> Iterator[Inputs]:
    """Gives the `Inputs` that collect what is read inside the `with` block."""
    token = _recordings.set((*_recordings.get(), inputs := Inputs()))
    try:
        yield inputs
    finally:
        _recordings.reset(token)


def note_file(name: str, file: io.BufferedReader | io.BytesIO) -> None:
    """Record a file that is being read. This reads it to its end."""
    checksum = hashlib.file_digest(file, "sha256").hexdigest()
    for inputs in _recordings.get():
        inputs.add(Inputs({name: checksum}))


def note_library(distribution: str) -> None:
    """Record a library that is reading a file."""
    for inputs in _recordings.get():
        inputs.libraries[distribution] = importlib.metadata.version(distribution)


def remembering(reader: Callable[P, T]) -> Callable[P, T]:
    """A reader whose result is known to `inputs_of`."""

    @functools.wraps(reader)
    def read(*args: P.args, **kwargs: P.kwargs) -> T:
        with recording() as inputs:
            return _noted(_inputs, reader(*args, **kwargs), inputs)

    return read


def copy_of(original: object, copy: T) -> T:
    """The `copy`, which from now on has the inputs of the `original`."""
    if copy is original or id(original) not in _inputs:
        return copy
    return _noted(_inputs, copy, inputs_of(original))


def made_from(value: T, **arguments: Any) -> T:
    """The `value`, whose `origin_of` is from now on these `arguments`."""
    return _noted(_origins, value, arguments)


def entries(value: object) -> Mapping[Any, Any]:
    """The parts of a mapping, a list or a dataclass, by their keys. Other values have none."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
        return {name: getattr(value, name) for name in names}
    return {}


def inputs_of(value: object) -> Inputs:
    """What this very object was read from."""
    return _inputs.get(id(value)) or Inputs()


def origin_of(value: object) -> dict[str, Any]:
    """The arguments from which this very object was made, if `made_from` was told them."""
    return _origins.get(id(value), {})


def _noted(notes: dict[int, Any], value: T, note: object) -> T:
    notes[id(value)] = note
    weakref.finalize(value, notes.pop, id(value), None)
    return value
