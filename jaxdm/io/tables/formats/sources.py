"""The bytes of a file, a pipe or standard input, unpacked and within the size limit."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import sys
import zlib
from dataclasses import dataclass
from typing import IO, Any

from jaxdm.errors import InputError
from jaxdm.results.inputs import note_file

MAX_BYTES = 2**30
_PACKED: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}


@dataclass(frozen=True)
class Source:
    """Bytes that can be read again: those in memory, or else those at a path."""

    name: str
    content: bytes | str

    def open(self) -> io.BufferedReader | io.BytesIO:
        content = self.content
        return io.BytesIO(content) if isinstance(content, bytes) else open(content, "rb")

    def head(self) -> bytes:
        with self.open() as file:
            return file.read(2**16)


def shown(path: str) -> str:
    """The path as it goes into a one-line message."""
    return path if path.isprintable() and path else repr(path)


def check_size(name: str, size: float) -> None:
    """Refuse data that would take more than the limit once unpacked."""
    if size > MAX_BYTES:
        raise InputError(f"{name} is over the limit of 1 GiB, which applies after unpacking")


class Budget:
    """The bytes of the arrays that are read from one file, which share the limit."""

    def __init__(self, name: str):
        self._name, self._sizes = name, dict[str, int]()
        self._total = 0

    def spend(self, key: str, size: int) -> None:
        """Count an array, once however often it is read."""
        self._total += size - self._sizes.get(key, 0)
        self._sizes[key] = size
        check_size(self._name, self._total)


def open_source(path: str) -> Source:
    """The data at a path, or on standard input for "-"."""
    name = "standard input" if path == "-" else shown(path)
    try:
        source = _standard_input(name) if path == "-" else _at_path(name, path)
        with source.open() as file:
            note_file(name, file)
        head = source.head()
        for start, module in _PACKED.items():
            if re.match(start, head):
                with source.open() as packed, module.open(packed) as file:
                    return _drained(name, file)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{name}: no such file") from None
    except (OSError, ValueError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot be read: {reason}") from None
    return source


def _standard_input(name: str) -> Source:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- stands for standard input, but nothing is piped in")
    if hasattr(sys.stdin, "buffer"):
        return _drained(name, sys.stdin.buffer)
    return _drained(name, io.BytesIO(sys.stdin.read(MAX_BYTES + 1).encode()))


def _at_path(name: str, path: str) -> Source:
    status = os.stat(path)
    if stat.S_ISREG(status.st_mode):
        check_size(name, status.st_size)
        return Source(name, path)
    if stat.S_ISFIFO(status.st_mode):
        with open(path, "rb") as file:
            return _drained(name, file)
    raise InputError(f"{name} is a {'folder' if os.path.isdir(path) else 'device'}, not a file")


def _drained(name: str, file: IO[bytes]) -> Source:
    kept = io.BytesIO()
    while piece := file.read(2**20):
        kept.write(piece)
        check_size(name, kept.tell())
    return Source(name, kept.getvalue())
