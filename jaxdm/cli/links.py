"""The processes of one command, each linked to the first (process 0) by a plain TCP connection.

JAX's collective operations time out if a process is late, and hear of a failure only when all the
processes reach the next one. A link waits for any length of time, and a thread listens on it
whatever its process is computing.

A link starts with a greeting from each side. After that it carries frames: a header with the kind
and the length of the content, and then the content.
"""

import contextlib
import enum
import queue
import socket
import struct
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from jaxdm.errors import InputError, OtherProcessFailed
from jaxdm.jobs.team import Team

_PROTOCOL = b"jaxdm/1\n"
_GREETING = struct.Struct("<8sI")  # `_PROTOCOL`, and the number of the process that sends it
_HEADER = struct.Struct("<BQ")  # the kind of frame, and the number of bytes that follow
_SECONDS_TO_LINK = 120.0
_SECONDS_TO_GREET = 5.0
_SECONDS_BETWEEN_TRIES = 0.1
_MOST_BYTES_PER_READ = 2**20
# A machine that loses its power sends nothing. These probes find that out within 90 seconds.
_KEEPALIVE_OPTIONS = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}


class _Kind(enum.IntEnum):
    """What a frame says."""

    MESSAGE = 0  # its content is one process's part of a `gather`
    FAILURE = 1  # a process has stopped, and the content says why
    FINISHED = 2  # process 0 has written the result


class _Frame(NamedTuple):
    kind: _Kind
    content: bytes


class Link:
    """A connection to one other process.

    Attributes:
        peer: the number of that process.
        inbox: the frames that have arrived from it, and that nothing has used yet.
    """

    def __init__(self, connection: socket.socket, peer: int):
        self.peer = peer
        self.inbox: queue.SimpleQueue[_Frame] = queue.SimpleQueue()
        self._connection = connection
        self._sending = threading.Lock()  # a listening thread may send too
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE_OPTIONS.items():
            if hasattr(socket, option):  # not every system has them all
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def send(self, kind: _Kind, content: bytes = b"") -> None:
        """Send a frame. If the link is broken, that is left for its listening thread to report."""
        with self._sending, contextlib.suppress(OSError):
            self._connection.sendall(_HEADER.pack(kind, len(content)))
            self._connection.sendall(content)

    def receive(self) -> _Frame:
        """Wait for the next frame. A broken link gives a frame that reports a failure."""
        try:
            kind, size = _HEADER.unpack(_read_exactly(self._connection, _HEADER.size))
            return _Frame(_Kind(kind), _read_exactly(self._connection, size))
        except (OSError, ValueError):  # the second if the peer was stopped in the middle of a frame
            cause = f"process {self.peer} was killed, or its machine cannot be reached"
            return _Frame(_Kind.FAILURE, cause.encode())


class LinkedTeam(Team):
    """The processes that share a command's work, as one of them sees them.

    A long job calls `gather` to exchange its results. The command calls `stop` if it fails, and
    otherwise `work_is_done` before the result is written and `finish` after that.

    Args:
        index: this process's number, from 0.
        size: the number of processes.
        links: for process 0, one to each other process, whose messages it passes on. Any other
            process has only its link to process 0.
        on_failure: called with the cause, on a listening thread, if another process fails.
    """

    def __init__(self, index: int, size: int, links: list[Link], on_failure: Callable[[str], None]):
        self.index = index
        self.size = size
        self._links = links
        self._on_failure = on_failure
        self._is_ending = threading.Event()  # once it is set, `on_failure` is no longer called
        for link in links:
            threading.Thread(target=self._listen, args=(link,), daemon=True).start()

    def gather(self, message: bytes) -> list[bytes]:
        """Wait for every process to call this, and give all their messages in their order."""
        if self.index > 0:
            (to_first,) = self._links
            to_first.send(_Kind.MESSAGE, message)
            return [self._wait_for(to_first, _Kind.MESSAGE) for _ in range(self.size)]
        messages = [message, *(self._wait_for(link, _Kind.MESSAGE) for link in self._links)]
        for link in self._links:
            for passed_on in messages:
                link.send(_Kind.MESSAGE, passed_on)
        return messages

    def stop(self, cause: str) -> None:
        """Tell the others why this process stops."""
        self._is_ending.set()
        self._announce_failure(f"process {self.index} stopped: {cause}")

    def work_is_done(self) -> None:
        """Let process 0 ignore failures from now on, so that none stops it writing the result."""
        if self.index == 0:
            self._is_ending.set()

    def finish(self) -> None:
        """End together: process 0 says that the result is written, and the others wait for that."""
        for link in self._links:
            if self.index == 0:
                link.send(_Kind.FINISHED)
            else:
                self._wait_for(link, _Kind.FINISHED)

    def _wait_for(self, link: Link, expected: _Kind) -> bytes:
        """Wait for the link's next frame, which must be of the `expected` kind; give its content.

        A frame that reports a failure raises `OtherProcessFailed`.
        """
        frame = link.inbox.get()
        if frame.kind is _Kind.FAILURE:
            raise OtherProcessFailed(frame.content.decode())
        if frame.kind is not expected:
            raise InputError(f"process {link.peer} took other steps: use one kind of device")
        return frame.content

    def _listen(self, link: Link) -> None:
        """Put a link's frames into its inbox, up to and including a FAILURE or FINISHED frame.

        Unless this process is already ending, a failure is at once sent on all its links and given
        to `on_failure`.
        """
        while True:
            frame = link.receive()
            if frame.kind is _Kind.FAILURE and not self._is_ending.is_set():
                self._is_ending.set()
                cause = frame.content.decode()
                self._announce_failure(cause)
                self._on_failure(cause)
            link.inbox.put(frame)
            if frame.kind is not _Kind.MESSAGE:
                return

    def _announce_failure(self, cause: str) -> None:
        """Send the cause of a failure to every process to which this one has a link."""
        for link in self._links:
            link.send(_Kind.FAILURE, cause.encode(errors="backslashreplace"))


def accept_links(server: socket.socket, size: int) -> list[Link]:
    """In process 0, wait for the other `size - 1` processes, and give their links in order.

    A connection that does not greet as one of those processes is closed.
    """
    links: dict[int, Link] = {}
    server.settimeout(_SECONDS_TO_LINK)
    while len(links) < size - 1:
        connection, _ = server.accept()
        connection.settimeout(_SECONDS_TO_GREET)
        with contextlib.suppress(OSError):
            protocol, index = _GREETING.unpack(_read_exactly(connection, _GREETING.size))
            if protocol == _PROTOCOL and 0 < index < size and index not in links:
                connection.sendall(_GREETING.pack(_PROTOCOL, 0))
                links[index] = Link(connection, peer=index)
                continue
        connection.close()
    return [links[index] for index in sorted(links)]


def link_to_first(host: str, port: int, index: int) -> Link:
    """In process `index`, connect to process 0. Try again while that is not yet listening."""
    deadline = time.monotonic() + _SECONDS_TO_LINK
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError), contextlib.ExitStack() as unless_greeted:
            connection = socket.create_connection((host, port), _SECONDS_TO_LINK)
            unless_greeted.callback(connection.close)
            connection.sendall(_GREETING.pack(_PROTOCOL, index))
            if _read_exactly(connection, _GREETING.size) == _GREETING.pack(_PROTOCOL, 0):
                unless_greeted.pop_all()
                return Link(connection, peer=0)
        time.sleep(_SECONDS_BETWEEN_TRIES)
    raise TimeoutError(f"process 0 does not answer at {host}:{port}")


def _read_exactly(connection: socket.socket, size: int) -> bytes:
    """Wait for `size` bytes, which may arrive in pieces."""
    content = bytearray()
    while len(content) < size:
        piece = connection.recv(min(size - len(content), _MOST_BYTES_PER_READ))
        if not piece:
            raise ConnectionError("the connection has ended")
        content += piece
    return bytes(content)
