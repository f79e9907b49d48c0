"""Finished batches on the disk, from which an interrupted job goes on.

A job is a long computation made of steps, and a step computes rows of arrays, a batch at a time.
The job's set-up and each of its steps are identified by a digest, a checksum of what they compute.

Each run appends to a new file, KIND-SETUP-RUN.checkpoint, whose parts are a word for the kind of
job, the start of the set-up's digest and a random tag. It reads the files of earlier runs with the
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

from jaxdm.backend.atomic import explaining_os_errors, prepare_folder
from jaxdm.errors import InputError, warn
from jaxdm.jobs.packing import Arrays, Pieces, packed_pieces, unpack

# The step's digest, the record's first row, the number of bytes that follow, and their checksum.
_HEADER = struct.Struct("<32sQQI")
_SUFFIX = ".checkpoint"

# The checkpoint behind each finished result that has not been saved yet.
_unsaved_results: "weakref.WeakKeyDictionary[object, Checkpoint]" = weakref.WeakKeyDictionary()


class _Record(NamedTuple):
    """Where a step's rows from `start` on are kept: `size` bytes at `offset` in a file."""

    start: int
    path: pathlib.Path
    offset: int
    size: int
    checksum: int


class Checkpoint:
    """The finished batches of one job, in files. Making one raises if the folder is not usable.

    A step is named by a digest of 32 bytes, which must depend on the whole set-up.

    Args:
        folder: where the files are kept. It is made if it does not exist.
        warn: the function that is given any warning.

    Attributes:
        has_work: whether this run or an earlier one has kept anything.
        is_complete: whether it holds all the batches that it was given. A failed write ends that.
    """

    def __init__(self, folder: str | os.PathLike[str], warn: Callable[[str], None] = warn):
        if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
            raise InputError(f"checkpoint is the path of a folder, not {folder!r}")
        folder = os.path.expanduser(folder)
        self._is_own_folder = not os.path.exists(folder)  # which may be removed with the files
        self.folder = prepare_folder(folder)
        self.has_work = False
        self.is_complete = True
        self._warn = warn
        self._absolute_folder = self.folder.absolute()  # a notebook may change its working folder
        self._stem: str | None = None  # KIND-SETUP, once the checkpoint is open
        self._run = secrets.token_hex(4)
        self._records_by_step: dict[bytes, list[_Record]] = collections.defaultdict(list)
        self._writer = ThreadPoolExecutor(max_workers=1)
        self._writing: Future[None] | None = None

    def open(self, kind: str, setup: bytes) -> None:
        """Find what earlier runs of this `kind` of job kept for the digest `setup`.

        It names this run's file and sets `has_work`, so it must come before `kept` and `keep`. It
        warns if the folder has files of this kind for another set-up.
        """
        self._stem = f"{kind}-{setup.hex()[:16]}"
        own_files = self._files()
        for path in own_files:
            with explaining_os_errors("read", path):
                self._find_records(path)
        self.has_work = bool(self._records_by_step)
        if own_files and len(own_files) == len(os.listdir(self._absolute_folder)):
            self._is_own_folder = True  # it holds nothing else, so an earlier run made it
        files_of_kind = set(self._absolute_folder.glob(f"{kind}-*{_SUFFIX}"))
        if others := sorted(files_of_kind - set(own_files)):
            self._warn(
                f"{self.folder / others[0].name} is a checkpoint of another set-up or version, so "
                "it is not used; delete it unless that run is to go on"
            )

    def kept(self, step: bytes) -> Iterator[tuple[int, Arrays]]:
        """Yield the first row and the arrays of each intact record of a step from earlier runs."""
        for record in self._records_by_step.get(step, ()):
            try:
                with record.path.open("rb") as file:
                    file.seek(record.offset)
                    packed = file.read(record.size)
            except OSError:  # as when an identical run has finished, and removed it
                continue
            if _checksum(step, record.start, [packed]) == record.checksum:
                yield record.start, unpack(packed)

    def keep(self, step: bytes, start: int, arrays: Arrays) -> None:
        """Add a record of a step's rows from `start` on, unless an earlier write has failed.

        Another thread writes it while the job goes on, so the arrays must not change.
        """
        self.wait()
        if self.is_complete:
            self._writing = self._writer.submit(self._write, step, start, arrays)

    def wait(self) -> None:
        """Wait until the last record is written.

        If that write failed, this warns and sets `is_complete` to False, so no more is kept.
        """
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
        """Append one record to this run's file."""
        pieces = packed_pieces(arrays)
        size = sum(len(piece) for piece in pieces)
        header = _HEADER.pack(step, start, size, _checksum(step, start, pieces))
        # Another job may have left the folder empty, and removed it.
        self._absolute_folder.mkdir(exist_ok=True)
        _append(self._absolute_folder / f"{self._stem}-{self._run}{_SUFFIX}", [header, *pieces])
        self.has_work = True

    def remove(self) -> None:
        """Delete this set-up's files, and a folder that was made for them if it is then empty."""
        for path in self._files():
            with contextlib.suppress(OSError):
                path.unlink()
        if self._is_own_folder:
            with contextlib.suppress(OSError):
                self._absolute_folder.rmdir()

    def keep_until_saved(self, result: object) -> None:
        """Arrange that saving the job's `result` deletes this checkpoint's files.

        This notes the pair in `_unsaved_results`, where `remove_checkpoint_of` looks after a save.
        If the result is never saved, the files stay on the disk.
        """
        _unsaved_results[result] = self

    def _files(self) -> list[pathlib.Path]:
        """The files of all runs with this set-up; none before the checkpoint is open."""
        if self._stem is None:
            return []
        return sorted(self._absolute_folder.glob(f"{self._stem}-*{_SUFFIX}"))

    def _find_records(self, path: pathlib.Path) -> None:
        """Add the places of a file's records to `_records_by_step`, from their headers.

        The reading stops at a record that is cut short. Checksums are tested later, by `kept`.
        """
        with path.open("rb") as file:
            file_size = os.fstat(file.fileno()).st_size
            while len(header := file.read(_HEADER.size)) == _HEADER.size:
                step, start, size, checksum = _HEADER.unpack(header)
                if file.tell() + size > file_size:
                    return
                record = _Record(start, path, file.tell(), size, checksum)
                self._records_by_step[step].append(record)
                file.seek(size, os.SEEK_CUR)


def remove_checkpoint_of(result: object) -> None:
    """Delete the checkpoint of a result that is now safely written, if it has one."""
    # This is a search and not a look-up, since a user's own result need not be hashable.
    for unsaved, checkpoint in list(_unsaved_results.items()):
        if unsaved is result:
            checkpoint.remove()
            del _unsaved_results[unsaved]


def _append(path: pathlib.Path, pieces: Pieces) -> None:
    """Add a whole record to a file, or else undo what was written and raise.

    The file is closed each time, which makes a network drive upload it.
    """
    size_before = path.stat().st_size if path.exists() else 0
    try:
        with path.open("ab") as file:
            file.writelines(pieces)
    except OSError:
        with contextlib.suppress(OSError):
            if size_before:
                os.truncate(path, size_before)
            else:
                path.unlink()
        raise


def _checksum(step: bytes, start: int, pieces: Pieces) -> int:
    """The CRC-32 of a record: of its step, its first row and its packed arrays."""
    checksum = zlib.crc32(step + start.to_bytes(8, "little"))
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return checksum
