"""The processes that share a job, which is a long computation such as a study.

Each process runs the same code on its own share of the experiments. These are independent, so the
processes only need to exchange finished results, as bytes, and to learn if one of them has failed.
"""

import contextlib
import contextvars
import enum
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import UInt8

from jaxdm.errors import OtherProcessFailed

_SECONDS_BETWEEN_ROUNDS = 2.0  # of a `JaxTeam`, at least, while a process is working
_SMALLEST_PIECE, _LARGEST_PIECE = 2**10, 2**26  # bytes of a message that are sent at once


class Team:
    """A team of one process, which works alone. Subclasses connect several.

    A job talks to the other processes only through these three methods, so one process needs no
    special case.

    Attributes:
        index: this process's number, from 0.
        size: the number of processes.
    """

    index: int = 0
    size: int = 1

    def gather(self, message: bytes) -> list[bytes]:
        """Wait until every process calls this, however long that takes, and give all messages."""
        return [message]

    def check(self) -> None:
        """Raise `OtherProcessFailed` if another has failed. A job calls this between batches."""
        return

    def fail(self, error: BaseException) -> None:
        """Tell the other processes that this one stops, and because of which `error`."""
        return


class _State(enum.IntEnum):
    """What a process tells the others in a round. It is waiting once it has called `gather`."""

    WORKING = 0
    WAITING = 1
    FAILED = 2


class JaxTeam(Team):
    """The processes of `jax.distributed`, which talk through the first device of each.

    They talk by JAX's collective operations. Those need all processes at once, and time out if one
    is much later. So the processes meet in a round every few seconds, to say whether they are
    working, waiting or have failed. Messages are exchanged only when all are waiting.

    Args:
        backend: the kind of device that they talk through, such as "cpu"; by default JAX's own.
    """

    def __init__(self, backend: str | None = None):
        self.index, self.size = jax.process_index(), jax.process_count()
        first_devices = [jax.local_devices(process, backend)[0] for process in range(self.size)]
        self._mesh = Mesh(np.array(first_devices), ("processes",))
        self._last_round = time.monotonic()

    def gather(self, message: bytes) -> list[bytes]:
        """Wait until every process calls this, and give the messages of all in their order.

        It holds rounds until no process is working, and so raises if one has failed.
        """
        while (self._round(_State.WAITING) == _State.WORKING).any():
            continue
        return self._exchange(message)

    def check(self) -> None:
        """Join a round if one is due, which raises if another process has failed."""
        if time.monotonic() - self._last_round > _SECONDS_BETWEEN_ROUNDS:
            self._round(_State.WORKING)

    def fail(self, error: BaseException) -> None:
        """Report the `error` in a last round, unless it came from another process."""
        if not isinstance(error, OtherProcessFailed):
            with contextlib.suppress(OtherProcessFailed, jax.errors.JaxRuntimeError):
                self._round(_State.FAILED, f"{type(error).__name__}: {error}")

    def _round(self, state: _State, cause: str = "") -> UInt8[np.ndarray, "processes"]:
        """Tell the others this process's `state`, and give the states of all.

        If any has failed, all raise `OtherProcessFailed` with the `cause` of the first such one.
        """
        states = self._rows_of_all(np.array([state], np.uint8))[:, 0]
        self._last_round = time.monotonic()
        has_failed = states == _State.FAILED
        if has_failed.any():
            first = int(has_failed.argmax())
            causes = self._exchange(cause.encode(errors="backslashreplace"))
            raise OtherProcessFailed(f"process {first} stopped: {causes[first].decode()}")
        return states

    def _exchange(self, message: bytes) -> list[bytes]:
        """Send a message to all processes, and give the messages of all.

        The lengths go first. The messages follow in padded pieces whose size is a power of two, so
        that few programs are compiled.
        """
        length_as_bytes = np.array([len(message)], np.uint64).view(np.uint8)
        lengths = np.array(self._rows_of_all(length_as_bytes)).view(np.uint64)[:, 0].tolist()
        size = int(np.clip(2 ** max(lengths).bit_length(), _SMALLEST_PIECE, _LARGEST_PIECE))
        messages = [bytearray() for _ in lengths]
        for start in range(0, max(lengths), size):
            own_piece = np.frombuffer(message[start : start + size].ljust(size, b"\0"), np.uint8)
            for whole, piece in zip(messages, self._rows_of_all(own_piece), strict=True):
                whole.extend(piece.data)
        return [bytes(whole[:length]) for whole, length in zip(messages, lengths, strict=True)]

    def _rows_of_all(self, row: UInt8[np.ndarray, "bytes"]) -> UInt8[np.ndarray, "processes bytes"]:
        """Stack the `row` that each process gives. This is the only collective operation."""
        one_row_each = NamedSharding(self._mesh, PartitionSpec("processes"))
        all_rows_everywhere = NamedSharding(self._mesh, PartitionSpec())
        rows = jax.make_array_from_process_local_data(one_row_each, row[None])
        copied = jax.jit(_unchanged, out_shardings=all_rows_everywhere)(rows)
        return np.asarray(copied.addressable_data(0))


def _unchanged(rows: jax.Array) -> jax.Array:
    """Give the `rows` back. Compiled with a replicated result, it sends them to all processes."""
    return rows


_chosen_team: contextvars.ContextVar[Team | None] = contextvars.ContextVar("team", default=None)


def current_team() -> Team:
    """The team of the enclosing `working_in` block, or else the processes that JAX knows of."""
    if team := _chosen_team.get():
        return team
    return JaxTeam() if jax.process_count() > 1 else Team()


@contextlib.contextmanager
def working_in(team: Team) -> Iterator[None]:
    """Open a `with` block, in which this `team` shares every job that is started."""
    token = _chosen_team.set(team)
    try:
        yield
    finally:
        _chosen_team.reset(token)
