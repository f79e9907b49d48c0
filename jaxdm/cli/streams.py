"""Standard output and standard error that may be full, closed, or a pipe with no reader.

A failed `print` would raise wherever it happens to be, and end the command with a traceback. Here
both streams swallow such errors, and a failure of standard output becomes an exit status.
"""

import errno
import io
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TextIO

from jaxdm.cli.endings import BROKEN_PIPE, FAILED

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


def with_guarded_streams(work: Callable[[], int]) -> int:
    """Run `work` with both streams guarded, and give the exit status of the process.

    That is the status that `work` returns, unless it succeeded and its output could not be written.
    Then it is 141 (`BROKEN_PIPE`) if the other end of the pipe has closed, and otherwise 2
    (`FAILED`) with a message. `sys.stdout` and `sys.stderr` are replaced and never restored.
    """
    output = _GuardedStream(sys.stdout, descriptor=1)
    errors = _GuardedStream(sys.stderr, descriptor=2)
    sys.stdout = output.as_text(line_buffering=output.isatty())
    sys.stderr = errors.as_text(line_buffering=True)
    status = work()
    sys.stdout.flush()
    if status != 0 or output.error is None:
        return status
    if isinstance(output.error, ConnectionError):  # the reader has left, as `head` does
        return BROKEN_PIPE
    print("error: cannot write to standard output:", output.error.strerror, file=sys.stderr)
    return FAILED


class _GuardedStream(io.RawIOBase):
    """A stream of bytes that keeps its first `OSError` as `error`, and drops all later output.

    Args:
        stream: the stream to write to. Python makes that None if it was closed from the start.
        descriptor: the stream's file descriptor. If it is closed, the null device is opened on it.
    """

    def __init__(self, stream: TextIO | None, descriptor: int):
        self.error: OSError | None = None
        self._descriptor = descriptor
        self._encoding = getattr(stream, "encoding", "utf-8")
        self._unbuffered = None if stream is None else getattr(stream.buffer, "raw", stream.buffer)
        self._stream = stream  # were it collected as garbage, it would close `_unbuffered`
        try:
            os.fstat(descriptor)
        except OSError:  # it is closed, and the next file to be opened would take its place
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)

    def as_text(self, line_buffering: bool) -> io.TextIOWrapper:
        """Wrap this in a stream of text that can replace `sys.stdout` or `sys.stderr`."""
        return io.TextIOWrapper(
            io.BufferedWriter(self),
            self._encoding,
            errors="backslashreplace",
            line_buffering=line_buffering,
        )

    def write(self, data: "ReadableBuffer") -> int | None:
        """Write the bytes, and give how many were written, or None if the stream would block.

        From the first error on, it writes nothing and claims to have written them all.
        """
        if self.error is None:
            try:
                if self._unbuffered is None:
                    raise OSError(errno.EBADF, "it is closed")
                return self._unbuffered.write(data)
            except OSError as error:
                self.error = error
        return memoryview(data).nbytes

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)
