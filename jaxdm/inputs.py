"""Which files an object was read from, so that a result can name them with their checksums."""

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
        self.files |= other.files
        self.libraries |= other.libraries


_recordings: contextvars.ContextVar[tuple[Inputs, ...]] = contextvars.ContextVar(
    "recordings", default=()
)
# A pytree cannot carry a file's name: as a static field, each name would compile anew.
_by_identity: dict[int, Inputs] = {}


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
        inputs.files[name] = checksum


def note_library(distribution: str) -> None:
    """Record a library that is reading a file."""
    for inputs in _recordings.get():
        inputs.libraries[distribution] = importlib.metadata.version(distribution)


def remembering(reader: Callable[P, T]) -> Callable[P, T]:
    """A reader whose result is known to `inputs_of`."""

    @functools.wraps(reader)
    def read(*args: P.args, **kwargs: P.kwargs) -> T:
        with recording() as inputs:
            return _remembered(reader(*args, **kwargs), inputs)

    return read


def derived(value: T, *sources: object) -> T:
    """The `value`, which from now on has the inputs of these `sources` and of their parts."""
    inputs, waiting = Inputs(), list(sources)
    while _by_identity and waiting:
        source = waiting.pop(0)
        inputs.add(inputs_of(source))
        waiting += entries(source).values()
    return _remembered(value, inputs)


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
    """What this very object was read from. A copy of it has no inputs."""
    return _by_identity.get(id(value)) or Inputs()


def _remembered(value: T, inputs: Inputs) -> T:
    if inputs.files:
        _by_identity[id(value)] = inputs
        weakref.finalize(value, _by_identity.pop, id(value), None)
    return value
