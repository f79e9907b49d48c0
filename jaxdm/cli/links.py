"""A command's processes, each linked to the first by a plain TCP connection.

JAX's collectives time out if a process is late, and hear of a failure only when all reach the next
one. A link waits for any time, and a thread listens on it whatever its process is computing.
"""

import contextlib
import enum
import queue
import socket
import struct
import threading
import time
from collections.abc import Callable

from jaxdm.errors import InputError, OtherProcessFailed
from jaxdm.jobs.team import Team

_GREETING = struct.Struct("<8sI")  # `_NAME`, and the process's number
_NAME = b"jaxdm/1\n"
_HEADER = struct.Struct("<BQ")  # the kind of frame, and the bytes that follow
_SECONDS_TO_LINK, _SECONDS_TO_GREET = 120.0, 5.0
# A machine that loses its power sends nothing. These probes find that out within 90 seconds.
_PROBES = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 6}


class _Kind(enum.IntEnum):
    MESSAGE = 0
    FAILURE = 1
    FINISHED = 2


class _Link:
    """A connection to the process with the number `other`, and the frames that came through it."""

    def __init__(self, connection: socket.socket, other: int):
        self.connection, self.other = connection, other
        self.inbox: queue.SimpleQueue[tuple[_Kind, bytes]] = queue.SimpleQueue()
        self._sending = threading.Lock()
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _PROBES.items():
            if hasattr(socket, option):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)

    def send(self, kind: _Kind, content: bytes = b"") -> None:
        """A broken link is left for its listener to report."""
        with self._sending, contextlib.suppress(OSError):
            self.connection.sendall(_HEADER.pack(kind, len(content)))
            self.connection.sendall(content)

    def receive(self) -> tuple[_Kind, bytes]:
        try:
            kind, size = _HEADER.unpack(_read(self.connection, _HEADER.size))
            return _Kind(kind), _read(self.connection, size)
        except (OSError, ValueError):  # the second if it was stopped in the middle of a frame
            cause = f"process {self.other} was killed, or its machine cannot be reached"
            return _Kind.FAILURE, cause.encode()


class LinkedTeam(Team):
    """Process `index` of `size`. The first has a link to each other one, and passes messages on.

    If another process fails, a listening thread calls `on_failure` with the cause.
    """

    def __init__(
        self, index: int, size: int, links: list[_Link], on_failure: Callable[[str], None]
    ):
        self.index, self.size, self._links = index, size, links
        self._on_failure, self._is_ending = on_failure, threading.Event()
        for link in links:
            threading.Thread(target=self._listen, args=(link,), daemon=True).start()

    def gather(self, message: bytes) -> list[bytes]:
        if self.index > 0:
            (to_first,) = self._links
            to_first.send(_Kind.MESSAGE, message)
            return [self._next(to_first, _Kind.MESSAGE) for _ in range(self.size)]
        messages = [message, *(self._next(link, _Kind.MESSAGE) for link in self._links)]
        for link in self._links:
            for each in messages:
                link.send(_Kind.MESSAGE, each)
        return messages

    def stop(self, cause: str) -> None:
        """Tell the others why this process stops."""
        self._is_ending.set()
        self._spread(f"process {self.index} stopped: {cause}")

    def work_is_done(self) -> None:
        """The first process now only has to write the result, which no other may keep it from."""
        if self.index == 0:
            self._is_ending.set()

    def finish(self) -> None:
        """The others wait until the first says that the result is written."""
        for link in self._links:
            if self.index == 0:
                link.send(_Kind.FINISHED)
            else:
                self._next(link, _Kind.FINISHED)

    def _next(self, link: _Link, expected: _Kind) -> bytes:
        kind, content = link.inbox.get()
        if kind is _Kind.FAILURE:
            raise OtherProcessFailed(content.decode())
        if kind is not expected:
            raise InputError(f"process {link.other} took other steps: use one kind of device")
        return content

    def _listen(self, link: _Link) -> None:
        kind = _Kind.MESSAGE
        while kind is _Kind.MESSAGE:
            kind, content = link.receive()
            if kind is _Kind.FAILURE and not self._is_ending.is_set():
                self._is_ending.set()
                self._spread(content.decode())
                self._on_failure(content.decode())
            link.inbox.put((kind, content))

    def _spread(self, cause: str) -> None:
        for link in self._links:
            link.send(_Kind.FAILURE, cause.encode(errors="backslashreplace"))


def accept_links(server: socket.socket, size: int) -> list[_Link]:
    """Those of the first process, in order. Whatever does not greet it as jaxdm is turned away."""
    links: dict[int, _Link] = {}
    server.settimeout(_SECONDS_TO_LINK)
    while len(links) < size - 1:
        connection, _ = server.accept()
        connection.settimeout(_SECONDS_TO_GREET)
        with contextlib.suppress(OSError):
            name, index = _GREETING.unpack(_read(connection, _GREETING.size))
            if name == _NAME and 0 < index < size and index not in links:
                connection.sendall(_GREETING.pack(_NAME, 0))
                links[index] = _Link(connection, index)
                continue
        connection.close()
    return [links[index] for index in sorted(links)]


def link_to_first(host: str, port: int, index: int) -> list[_Link]:
    """The link of any other process. It tries again while the first is not yet listening."""
    deadline = time.monotonic() + _SECONDS_TO_LINK
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError), contextlib.ExitStack() as unless_greeted:
            connection = socket.create_connection((host, port), _SECONDS_TO_LINK)
            unless_greeted.callback(connection.close)
            connection.sendall(_GREETING.pack(_NAME, index))
            if _read(connection, _GREETING.size) == _GREETING.pack(_NAME, 0):
                unless_greeted.pop_all()
                return [_Link(connection, 0)]
        time.sleep(0.1)
    raise TimeoutError(f"process 0 does not answer at {host}:{port}")


def _read(connection: socket.socket, size: int) -> bytes:
    content = bytearray()
    while len(content) < size:
        if not (piece := connection.recv(min(size - len(content), 2**20))):
            raise ConnectionError("the connection has ended")
        content += piece
    return bytes(content)
