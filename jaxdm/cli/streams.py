"""Standard output and error that may be full, closed or a pipe with no reader."""

import errno
import io
import os
import sys
from collections.abc import Callable
from typing import Any

_BROKEN_PIPE = 141  # what a shell reports for a program that SIGPIPE ended


class _Guard(io.RawIOBase):
    """Keeps the first error in writing and drops what follows, so that no writer sees it."""

    def __init__(self, stream: Any, descriptor: int):
        self.error: OSError | None = None
        self._descriptor, self._stream = descriptor, stream
        self._raw = None if stream is None else getattr(stream.buffer, "raw", stream.buffer)
        try:
            os.fstat(descriptor)
        except OSError:  # it is closed, and the next file to be opened would take its place
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)

    def text(self, line_buffering: bool) -> io.TextIOWrapper:
        encoding = getattr(self._stream, "encoding", "utf-8")
        buffer = io.BufferedWriter(self)
        return io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=line_buffering)

    def write(self, data: Any) -> int | None:
        if self.error is None:
            try:
                if self._raw is None:
                    raise OSError(errno.EBADF, "it is closed")
                return self._raw.write(data)
            except OSError as error:
                self.error = error
        return len(data)

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)


def with_guarded_streams(work: Callable[[], int]) -> int:
    """The exit status of `work`, or that of a failure to write its standard output."""
    output, errors = _Guard(sys.stdout, 1), _Guard(sys.stderr, 2)
    sys.stdout, sys.stderr = output.text(output.isatty()), errors.text(True)
    status = work()
    sys.stdout.flush()
    if status or output.error is None:
        return status
    if isinstance(output.error, ConnectionError):
        return _BROKEN_PIPE
    print("error: cannot write to standard output:", output.error.strerror, file=sys.stderr)
    return 2
