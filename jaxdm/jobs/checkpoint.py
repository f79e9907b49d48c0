"""Finished batches on the disk, from which an interrupted job goes on.

Each run appends to a new file, KIND-SETUP-RUN.checkpoint, and reads those of earlier runs with the
same set-up. No file is ever rewritten, so a kill at any moment leaves the earlier records whole,
and any number of processes may share a folder.

A file is a series of records: a `_HEADER`, then packed arrays. A record that is cut short or fails
its checksum is passed over, and its work is done again.
"""

import collections
import contextlib
import os
import pathlib
import secrets
import struct
import weakref
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from jaxdm.backend.atomic import explained, prepare_folder
from jaxdm.errors import InputError, warn
from jaxdm.jobs.packing import Arrays, Pieces, packed_pieces, unpack

_HEADER = struct.Struct("<32sQQI")  # the step, its first row, the bytes that follow, the checksum
_SUFFIX = ".checkpoint"

_of_results: "weakref.WeakKeyDictionary[object, Checkpoint]" = weakref.WeakKeyDictionary()


class _Record(NamedTuple):
    """Where the arrays of a step, from its row `start` on, are in a file."""

    start: int
    path: pathlib.Path
    offset: int
    size: int
    checksum: int


class Checkpoint:
    """The finished batches of one job, in a `folder`. Making one tries the folder.

    A step is named by 32 bytes, which must depend on the whole set-up. `warn` is given any warning.
    """

    def __init__(self, folder: str | os.PathLike[str], warn: Callable[[str], None] = warn):
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputError(f"checkpoint is the path of a folder, not {folder!r}")
        self._is_own_folder = not os.path.exists(os.path.expanduser(folder))
        self.folder, self._warn = prepare_folder(os.path.expanduser(folder)), warn
        self.has_work = False  # whether this run or an earlier one has kept anything
        self.is_complete = True  # whether it has all the batches that it was given
        self._folder = self.folder.absolute()  # a notebook may change its working folder
        self._stem: str | None = None
        self._run = secrets.token_hex(4)
        self._records: dict[bytes, list[_Record]] = collections.defaultdict(list)
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    def open(self, kind: str, setup: bytes) -> None:
        """Find what earlier runs of this `kind` of job kept for the digest `setup`."""
        self._stem = f"{kind}-{setup.hex()[:16]}"
        own = self._files()
        for path in own:
            with explained("read", path):
                self._index(path)
        self.has_work = bool(self._records)
        self._is_own_folder |= bool(own) and len(own) == len(os.listdir(self._folder))
        if others := sorted(set(self._folder.glob(f"{kind}-*{_SUFFIX}")) - set(own)):
            self._warn(
                f"{self.folder / others[0].name} is a checkpoint of another set-up or version, so "
                "it is not used; delete it unless that run is to go on"
            )

    def kept(self, step: bytes) -> Iterator[tuple[int, Arrays]]:
        """The first row and the arrays of each sound record that earlier runs made of a step."""
        for record in self._records.get(step, ()):
            try:
                with record.path.open("rb") as file:
                    file.seek(record.offset)
                    packed = file.read(record.size)
            except OSError:  # as when an identical run has finished, and removed it
                continue
            if _checksum(step, record.start, [packed]) == record.checksum:
                yield record.start, unpack(packed)

    def keep(self, step: bytes, start: int, arrays: Arrays) -> None:
        """Start to add a record, while the job goes on. The arrays must not change."""
        self.wait()
        if self.is_complete:
            self._writing = self._writer.submit(self._write, step, start, arrays)

    def wait(self) -> None:
        """Wait until the last record is written. If the disk fails, the job does without it."""
        writing, self._writing = self._writing, None
        try:
            if writing is not None:
                writing.result()
        except OSError as error:
            self.is_complete = False
            self._warn(
                f"cannot add to the checkpoint in {self.folder} ({error.strerror}), so it lacks "
                "the later batches"
            )

    def _write(self, step: bytes, start: int, arrays: Arrays) -> None:
        pieces = packed_pieces(arrays)
        header = _HEADER.pack(step, start, sum(map(len, pieces)), _checksum(step, start, pieces))
        self._folder.mkdir(exist_ok=True)  # another job may have left it empty, and removed it
        _append(self._folder / f"{self._stem}-{self._run}{_SUFFIX}", [header, *pieces])
        self.has_work = True

    def remove(self) -> None:
        """Delete this set-up's files, and a folder that was made for them if it is then empty."""
        for path in self._files():
            with contextlib.suppress(OSError):
                path.unlink()
        if self._is_own_folder:
            with contextlib.suppress(OSError):
                self._folder.rmdir()

    def keep_until_saved(self, result: object) -> None:
        """Let `remove_checkpoint_of` find this checkpoint, for as long as the `result` lives."""
        _of_results[result] = self

    def _files(self) -> list[pathlib.Path]:
        if self._stem is None:
            return []
        return sorted(self._folder.glob(f"{self._stem}-*{_SUFFIX}"))

    def _index(self, path: pathlib.Path) -> None:
        with path.open("rb") as file:
            length = os.fstat(file.fileno()).st_size
            while len(header := file.read(_HEADER.size)) == _HEADER.size:
                step, start, size, checksum = _HEADER.unpack(header)
                if file.tell() + size > length:
                    return
                self._records[step].append(_Record(start, path, file.tell(), size, checksum))
                file.seek(size, os.SEEK_CUR)


def remove_checkpoint_of(result: object) -> None:
    """Delete the checkpoint of a result that is now safely written, if it has one."""
    for known, checkpoint in list(_of_results.items()):
        if known is result:  # a user's own result need not be hashable
            checkpoint.remove()
            del _of_results[known]


def _append(path: pathlib.Path, pieces: Pieces) -> None:
    """Add a whole record or nothing. Closing the file each time makes a network drive upload it."""
    length = path.stat().st_size if path.exists() else 0
    try:
        with path.open("ab") as file:
            file.writelines(pieces)
    except OSError:
        with contextlib.suppress(OSError):
            if length:
                os.truncate(path, length)
            else:
                path.unlink()
        raise


def _checksum(step: bytes, start: int, pieces: Pieces) -> int:
    checksum = zlib.crc32(step + start.to_bytes(8, "little"))
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return checksum
