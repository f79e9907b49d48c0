"""What an object was read or made from, so that a result can name its files with checksums.

A reader of files is decorated with `records_input_files`. While it runs, the code that opens a file
calls `note_file`. Later, a result asks `inputs_of` for the files behind each object in its set-up,
which is the arguments that it was made from. In the same way, `with_origin` and `origin_of` keep
the arguments from which an estimate was computed.

These notes are kept here under each object's `id`, for as long as the object lives. A pytree could
not carry them itself: as a static field, each new file name would cause a new compilation.
"""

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
Note = TypeVar("Note")


@dataclasses.dataclass
class Inputs:
    """The files that were read, and the libraries that read them.

    Attributes:
        files: each file's SHA-256 checksum, by its name.
        libraries: each library's version, by its name.
    """

    files: dict[str, str] = dataclasses.field(default_factory=dict)
    libraries: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(self, other: "Inputs") -> None:
        """Take in other inputs. A file that changed between two readings is listed twice."""
        for name, checksum in other.files.items():
            while name in self.files and self.files[name] != checksum:
                name += " (read again)"
            self.files[name] = checksum
        self.libraries |= other.libraries


# One entry for each `recording` block that is open, the outermost first.
_open_recordings: contextvars.ContextVar[tuple[Inputs, ...]] = contextvars.ContextVar(
    "recordings", default=()
)
_inputs_by_id: dict[int, Inputs] = {}
_origins_by_id: dict[int, dict[str, Any]] = {}


@contextlib.contextmanager
def recording() -> Iterator[Inputs]:
    """Give `Inputs` that collect all that is read inside the `with` block. Blocks may be nested."""
    inputs = Inputs()
    token = _open_recordings.set((*_open_recordings.get(), inputs))
    try:
        yield inputs
    finally:
        _open_recordings.reset(token)


def note_file(name: str, file: io.BufferedReader | io.BytesIO) -> None:
    """Add a file's checksum to every open `recording`. This reads the file to its end."""
    checksum = hashlib.file_digest(file, "sha256").hexdigest()
    for inputs in _open_recordings.get():
        inputs.add(Inputs(files={name: checksum}))


def note_library(distribution: str) -> None:
    """Add the version of a library that is reading a file to every open `recording`."""
    for inputs in _open_recordings.get():
        inputs.libraries[distribution] = importlib.metadata.version(distribution)


def records_input_files(reader: Callable[P, T]) -> Callable[P, T]:
    """Decorate a reader of files, so that `inputs_of` knows the files behind what it returns."""

    @functools.wraps(reader)
    def read(*args: P.args, **kwargs: P.kwargs) -> T:
        """Call the reader, and note the files that it reads on the object that it returns."""
        with recording() as inputs:
            value = reader(*args, **kwargs)
            _attach(inputs, value, _inputs_by_id)
            return value

    return read


def with_inputs_of(original: object, copy: T) -> T:
    """Note that `copy` comes from the same files as the `original`, and return it."""
    if copy is not original and id(original) in _inputs_by_id:
        _attach(inputs_of(original), copy, _inputs_by_id)
    return copy


def inputs_of(value: object) -> Inputs:
    """Give the files from which this very object was read. An equal object has none."""
    return _inputs_by_id.get(id(value)) or Inputs()


def with_origin(value: T, **arguments: object) -> T:
    """Note for `origin_of` that `value` was computed from these `arguments`, and return it."""
    _attach(arguments, value, _origins_by_id)
    return value


def origin_of(value: object) -> dict[str, Any]:
    """Give the arguments that `with_origin` noted for this very object, if any."""
    return _origins_by_id.get(id(value), {})


def _attach(note: Note, value: object, notes_by_id: dict[int, Note]) -> None:
    """Keep a note on `value` until that is freed, after which another object may get its `id`."""
    notes_by_id[id(value)] = note
    weakref.finalize(value, notes_by_id.pop, id(value), None)


def parts_of(value: object) -> Mapping[Any, Any]:
    """Give the parts of any container, for code that walks through a set-up.

    These are a mapping's items, a list's or a tuple's items by their indices, or a dataclass's
    public fields by their names. Other values have no parts.
    """
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value)]
        return {name: getattr(value, name) for name in names if not name.startswith("_")}
    return {}
