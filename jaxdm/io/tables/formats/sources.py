"""Give the bytes of a file, a pipe or standard input, unpacked and within the size limit.

A table is read several times over, so what can be read only once (a pipe) or only slowly (a
compressed file) is kept in memory. The limit keeps a small file that unpacks to a huge one from
filling it.
"""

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
from types import ModuleType
from typing import IO

from jaxdm.errors import InputError
from jaxdm.results.inputs import note_file

MAX_BYTES = 2**30
_HEAD_BYTES = 2**16  # from which a file's format and encoding are judged
_CHUNK_BYTES = 2**20  # read at a time, between checks of the size
# A pattern for the first bytes of each kind of compressed file, and the module that unpacks it.
_UNPACKERS: dict[bytes, ModuleType] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}


@dataclass(frozen=True)
class Source:
    """Bytes that can be read again and again.

    Attributes:
        name: what messages call them.
        content: the bytes themselves, or the path of the file that holds them.
    """

    name: str
    content: bytes | str

    def open(self) -> io.BufferedReader | io.BytesIO:
        """Open the bytes for reading from their start."""
        if isinstance(self.content, bytes):
            return io.BytesIO(self.content)
        return open(self.content, "rb")

    def head(self) -> bytes:
        """Read the first bytes, which are enough to tell the format."""
        with self.open() as file:
            return file.read(_HEAD_BYTES)


def printable_path(path: str) -> str:
    """Give the path for a one-line message, quoted if it is empty or has control characters."""
    return path if path.isprintable() and path else repr(path)


def check_size(name: str, size: float) -> None:
    """Refuse the file `name` if `size`, its bytes once unpacked, is over the limit."""
    if size > MAX_BYTES:
        raise InputError(f"{name} is over the limit of 1 GiB, which applies after unpacking")


class SizeBudget:
    """A running total of the bytes in the arrays read from one file, which share the limit."""

    def __init__(self, file_name: str):
        self._file_name = file_name
        self._sizes: dict[str, int] = {}
        self._total = 0

    def spend(self, key: str, size: int) -> None:
        """Count the array `key`, once however often it is read, and check the total."""
        self._total += size - self._sizes.get(key, 0)
        self._sizes[key] = size
        check_size(self._file_name, self._total)


def open_source(path: str) -> Source:
    """Give the unpacked data at a path, or on standard input for "-".

    The checksum of the data as they came is recorded, so that a result can name its files.
    """
    name = "standard input" if path == "-" else printable_path(path)
    try:
        source = _from_standard_input(name) if path == "-" else _from_path(name, path)
        with source.open() as file:
            note_file(name, file)
        return _unpacked(source)
    except InputError:  # a ValueError too, but worded already
        raise
    except FileNotFoundError:
        raise InputError(f"{name}: no such file") from None
    except (OSError, ValueError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot be read: {reason}") from None


def _from_standard_input(name: str) -> Source:
    """Read all that is piped in. A terminal is refused, since reading would wait for typing."""
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- stands for standard input, but nothing is piped in")
    if hasattr(sys.stdin, "buffer"):
        return _read_into_memory(name, sys.stdin.buffer)
    return _read_into_memory(name, io.BytesIO(sys.stdin.read(MAX_BYTES + 1).encode()))


def _from_path(name: str, path: str) -> Source:
    """Leave a regular file on its disk, read a pipe into memory, and refuse anything else."""
    status = os.stat(path)
    if stat.S_ISREG(status.st_mode):
        check_size(name, status.st_size)
        return Source(name, path)
    if stat.S_ISFIFO(status.st_mode):
        with open(path, "rb") as file:
            return _read_into_memory(name, file)
    raise InputError(f"{name} is a {'folder' if os.path.isdir(path) else 'device'}, not a file")


def _unpacked(source: Source) -> Source:
    """Unpack gzip, bzip2 or xz into memory, and leave anything else as it is."""
    head = source.head()
    for signature, unpacker in _UNPACKERS.items():
        if re.match(signature, head):
            with source.open() as packed, unpacker.open(packed) as file:
                return _read_into_memory(source.name, file)
    return source


def _read_into_memory(name: str, file: IO[bytes]) -> Source:
    """Read a file to its end, and stop with an error as soon as it is over the limit."""
    buffer = io.BytesIO()
    while chunk := file.read(_CHUNK_BYTES):
        buffer.write(chunk)
        check_size(name, buffer.tell())
    return Source(name, buffer.getvalue())
