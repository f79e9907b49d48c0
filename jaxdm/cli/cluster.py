"""Joining the other processes of a command that runs on several machines.

JAX's service finds and numbers the processes, and gives each its GPUs. It is then shut down, since
it swallows SIGTERM and aborts every process without a cause when one fails. Links take its place.
"""

import contextlib
import ipaddress
import os
import re
import signal
import socket
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxdm.cli.endings import cause_of
from jaxdm.cli.flags import Batch
from jaxdm.cli.links import LinkedTeam, accept_links, link_to_first
from jaxdm.errors import InputError
from jaxdm.jobs.team import JaxTeam, working_in

_LOOPBACK_NAME = re.compile(
    r"(.+\.)?localhost[46]?(\.localdomain[46]?)?\.?|ip6-(localhost|loopback)|127(\.\d+){1,3}",
    re.IGNORECASE,
)


@contextlib.contextmanager
def cluster(batch: Batch | None, on_failure: Callable[[str], None]) -> Iterator[LinkedTeam]:
    """Join any other processes. They all leave the `with` block well, or all learn the cause."""
    if batch is None or batch.coordinator is None:
        if batch is not None and (batch.processes, batch.process_id) != (None, None):
            raise InputError("--processes and --process-id need --coordinator")
        yield LinkedTeam(0, 1, [], on_failure)
        return
    try:
        with _printing_to_standard_error():
            start_service(batch)
            team = _linked(_named_address(batch), on_failure)
    except InputError:
        raise
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(f"cannot join the other processes: {error}") from None
    try:
        with working_in(team):
            yield team
    except BaseException as error:
        team.stop(cause_of(error) or f"{type(error).__name__}: {error}")
        raise
    team.finish()


def start_service(batch: Batch) -> None:
    """Start JAX's service, and wait for all the processes to reach it."""
    address = None if batch.coordinator == "auto" else batch.coordinator
    options = _detected() if address is None else _explicit(address, batch)
    if address is not None and batch.process_id == 0:
        _listening_at(address).close()  # JAX would crash on a port that is taken
    with _killable():
        try:
            jax.distributed.initialize(address, batch.processes, batch.process_id, **options)
        except ValueError as error:
            raise InputError(
                f"JAX detects no cluster ({error}); it knows Slurm's srun and Open MPI before "
                "version 5: give --coordinator HOST:PORT, --processes and --process-id"
            ) from None


def _named_address(batch: Batch) -> str | None:
    if batch.coordinator == "auto":
        return os.environ.get("JAX_COORDINATOR_ADDRESS")
    return batch.coordinator


def _linked(address: str | None, on_failure: Callable[[str], None]) -> LinkedTeam:
    """Leave JAX's service, and link the processes at the `address` that it had."""
    with _killable(), contextlib.ExitStack() as until_linked:
        index, size, server = jax.process_index(), jax.process_count(), None
        if address is None:  # JAX does not say what it detected, so the first names a free port
            offer = ""
            if index == 0:
                host = _own_host()
                server = until_linked.enter_context(_listening_at(f"{host}:0"))
                offer = f"{host}:{server.getsockname()[1]}"
            address = JaxTeam(_host_backend()).gather(offer.encode())[0].decode()
        jax.distributed.shutdown()
        if index > 0:
            return LinkedTeam(index, size, link_to_first(*_split(address), index), on_failure)
        server = server or until_linked.enter_context(_listening_at(address))
        return LinkedTeam(index, size, accept_links(server, size), on_failure)


def _own_host() -> str:
    """This machine's address, or its name if it knows itself only as loopback."""
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        if not _is_loopback(number := socket.gethostbyname(name)):
            return number
    return name


def _host_backend() -> str | None:
    """The CPU, if JAX has it, as GPUs that a batch system has isolated cannot reach each other."""
    with contextlib.suppress(RuntimeError):
        return jax.devices("cpu")[0].platform
    return None


def _listening_at(address: str) -> socket.socket:
    """A server for a coordinator at this `address`, on the interfaces that JAX's would take."""
    bound = _bind(address) or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    host, port = _split(bound)[0] if bound else "::", _split(address)[1]
    try:
        if host != "::":
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            return socket.create_server((host, port), family=family)
        if socket.has_dualstack_ipv6():
            return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
        return socket.create_server(("", port))
    except OSError as error:
        raise InputError(f"process 0 cannot listen at {address}: {error.strerror}") from None


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


@contextlib.contextmanager
def _killable() -> Iterator[None]:
    """Let a signal end the process at once. Python's handlers cannot run while JAX waits."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = [signal.signal(number, signal.SIG_DFL) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)


@contextlib.contextmanager
def _printing_to_standard_error() -> Iterator[None]:
    """The collectives' C++ code prints on standard output."""
    standard_output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(standard_output, 1)
        os.close(standard_output)


def _explicit(address: str, batch: Batch) -> dict[str, Any]:
    if batch.process_id is None or not 0 <= batch.process_id < (batch.processes or 0):
        raise InputError("--coordinator needs --processes N, and a --process-id from 0 to N - 1")
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"the coordinator is HOST:PORT or auto, not {address!r}")
    # If JAX detects Slurm or Open MPI, it leaves each process one GPU.
    return {"cluster_detection_method": "deactivate", "coordinator_bind_address": _bind(address)}


def _detected() -> dict[str, Any]:
    options: dict[str, Any] = {}
    if address := os.environ.get("JAX_COORDINATOR_ADDRESS"):
        options["coordinator_bind_address"] = _bind(address)
    tasks, nodes = os.environ.get("SLURM_NTASKS"), os.environ.get("SLURM_STEP_NUM_NODES")
    has_own_machine = tasks is not None and tasks == nodes
    # JAX gives a machine's task n its GPU n, which a task that sees only its own GPUs lacks.
    has_own_gpus = "SLURM_GPUS_PER_TASK" in os.environ
    if (has_own_machine or has_own_gpus) and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        options["local_device_ids"] = []  # no restriction
    return options


def _bind(address: str) -> str | None:
    """Where the coordinator listens. None is JAX_COORDINATOR_BIND_ADDRESS, or every interface."""
    host = address.rpartition(":")[0].strip("[]")
    if _is_loopback(host):
        return address
    if "JAX_COORDINATOR_BIND_ADDRESS" in os.environ:
        return None
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return None
    # Debian maps a machine's own name to 127.0.1.1, which no other machine can reach.
    return None if any(_is_loopback(str(each[4][0])) for each in found) else address


def _is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return bool(_LOOPBACK_NAME.fullmatch(host))
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
