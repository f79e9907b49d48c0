"""The processes that share a job. Their experiments are independent, so they only swap results."""

import contextlib
import contextvars
import enum
import time
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdm.errors import OtherProcessFailed

_SECONDS_BETWEEN_ROUNDS = 2.0
_SMALLEST_PIECE, _LARGEST_PIECE = 2**10, 2**26  # bytes


class Team:
    """One process that works alone. In a subclass, this is number `index` of `size` processes."""

    index: int = 0
    size: int = 1

    def gather(self, message: bytes) -> list[bytes]:
        """Wait for every process to call this, however long that takes, and give their messages."""
        return [message]

    def check(self) -> None:
        """Raise `OtherProcessFailed` if one has. A job calls this between its batches."""
        return

    def fail(self, error: BaseException) -> None:
        """Tell the others why this process stops."""
        return


class _State(enum.IntEnum):
    WORKING = 0
    WAITING = 1
    FAILED = 2


class JaxTeam(Team):
    """The processes of `jax.distributed`, which talk through the first device of each.

    A collective needs all of them at once, and times out if one is much later. So they meet in a
    round every few seconds, to say whether they are working, waiting or have failed.
    """

    def __init__(self, backend: str | None = None):
        self.index, self.size = jax.process_index(), jax.process_count()
        firsts = [jax.local_devices(index, backend)[0] for index in range(self.size)]
        self._mesh = Mesh(np.array(firsts), ("processes",))
        self._last_round = time.monotonic()

    def gather(self, message: bytes) -> list[bytes]:
        while (self._round(_State.WAITING) == _State.WORKING).any():
            continue
        return self._swap(message)

    def check(self) -> None:
        if time.monotonic() - self._last_round > _SECONDS_BETWEEN_ROUNDS:
            self._round(_State.WORKING)

    def fail(self, error: BaseException) -> None:
        if not isinstance(error, OtherProcessFailed):
            with contextlib.suppress(OtherProcessFailed, jax.errors.JaxRuntimeError):
                self._round(_State.FAILED, f"{type(error).__name__}: {error}")

    def _round(self, state: _State, cause: str = "") -> np.ndarray:
        """The state of each process."""
        states = self._stacked(np.array([state], np.uint8))[:, 0]
        self._last_round = time.monotonic()
        if (has_failed := states == _State.FAILED).any():
            first = int(has_failed.argmax())
            causes = self._swap(cause.encode(errors="backslashreplace"))
            raise OtherProcessFailed(f"process {first} stopped: {causes[first].decode()}")
        return states

    def _swap(self, message: bytes) -> list[bytes]:
        """In pieces whose size is a power of two, so that few programs are compiled."""
        own_length = np.array([len(message)], np.uint64).view(np.uint8)
        lengths = np.array(self._stacked(own_length)).view(np.uint64)[:, 0].tolist()
        size = int(np.clip(2 ** max(lengths).bit_length(), _SMALLEST_PIECE, _LARGEST_PIECE))
        messages = [bytearray() for _ in lengths]
        for start in range(0, max(lengths), size):
            own = np.frombuffer(message[start : start + size].ljust(size, b"\0"), np.uint8)
            for whole, piece in zip(messages, self._stacked(own), strict=True):
                whole.extend(piece.data)
        return [bytes(whole[:length]) for whole, length in zip(messages, lengths, strict=True)]

    def _stacked(self, row: np.ndarray) -> np.ndarray:
        """Each process's row."""
        apart = NamedSharding(self._mesh, PartitionSpec("processes"))
        everywhere = NamedSharding(self._mesh, PartitionSpec())
        rows = jax.make_array_from_process_local_data(apart, row[None])
        return np.asarray(jax.jit(_unchanged, out_shardings=everywhere)(rows).addressable_data(0))


def _unchanged(rows: jax.Array) -> jax.Array:
    return rows


_chosen: contextvars.ContextVar[Team | None] = contextvars.ContextVar("team", default=None)


def current_team() -> Team:
    """That of `working_in`, or else the processes that JAX knows."""
    if chosen := _chosen.get():
        return chosen
    return JaxTeam() if jax.process_count() > 1 else Team()


@contextlib.contextmanager
def working_in(team: Team) -> Iterator[None]:
    """A `with` block whose jobs this team shares."""
    token = _chosen.set(team)
    try:
        yield
    finally:
        _chosen.reset(token)
