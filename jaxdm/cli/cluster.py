"""Joining the other processes of a command that runs on several machines.

`jaxdm study` and `jaxdm reproduce` can share their experiments among processes. The coordinator
is the address at which process 0 waits for the others. The user gives it as HOST:PORT, or as "auto"
to have JAX detect it from Slurm or Open MPI.

JAX's distributed service finds and numbers the processes, and gives each its GPUs. It is then shut
down, since it swallows SIGTERM, and aborts every process without a cause when one fails. The plain
TCP connections of `links.py` take its place.
"""

import contextlib
import ipaddress
import os
import re
import signal
import socket
from collections.abc import Callable, Iterator
from typing import TypedDict

import jax

from jaxdm.cli.endings import cause_of
from jaxdm.cli.flags import BatchFlags
from jaxdm.cli.links import LinkedTeam, accept_links, link_to_first
from jaxdm.errors import InputError
from jaxdm.jobs.team import JaxTeam, working_in

# The names by which a machine reaches only itself, and short forms of 127.0.0.1 such as 127.1.
_LOOPBACK_NAME = re.compile(
    r"(.+\.)?localhost[46]?(\.localdomain[46]?)?\.?|ip6-(localhost|loopback)|127(\.\d+){1,3}",
    re.IGNORECASE,
)
_EVERY_INTERFACE = "::"
_HIGHEST_PORT = 65535
_STDOUT, _STDERR = 1, 2  # file descriptors


class _ServiceOptions(TypedDict, total=False):
    """The keyword arguments of `jax.distributed.initialize` that jaxdm may set."""

    cluster_detection_method: str
    coordinator_bind_address: str | None
    local_device_ids: list[int]


@contextlib.contextmanager
def cluster(batch: BatchFlags | None, on_failure: Callable[[str], None]) -> Iterator[LinkedTeam]:
    """Join any other processes, and share the long computations of the `with` block with them.

    Either they all leave the block well, or they all learn why one of them failed. This gives the
    team, through which the processes exchange results. Without a coordinator, that is this process
    alone.

    Args:
        batch: the flags that describe the cluster, or None if the command has none.
        on_failure: called with the cause, on another thread, if another process fails.
    """
    if batch is None or batch.coordinator is None:
        if batch is not None and (batch.processes is not None or batch.process_id is not None):
            raise InputError("--processes and --process-id need --coordinator")
        yield LinkedTeam(index=0, size=1, links=[], on_failure=on_failure)
        return
    try:
        with _printing_to_standard_error():
            start_service(batch)
            team = _replace_service_by_links(_known_address(batch), on_failure)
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


def start_service(batch: BatchFlags) -> None:
    """Start JAX's distributed service, and wait for all the processes to reach it."""
    address = None if batch.coordinator == "auto" else batch.coordinator
    if address is None:
        options = _options_for_detected_cluster()
    else:
        options = _options_for_given_address(address, batch)
        if batch.process_id == 0:
            _listen_at(address).close()  # try the port first: JAX would crash on one that is taken
    with _killable():
        try:
            jax.distributed.initialize(address, batch.processes, batch.process_id, **options)
        except ValueError as error:
            raise InputError(
                f"JAX detects no cluster ({error}); it knows Slurm's srun and Open MPI before "
                "version 5: give --coordinator HOST:PORT, --processes and --process-id"
            ) from None


def _options_for_given_address(address: str, batch: BatchFlags) -> _ServiceOptions:
    """Check the flags that go with `--coordinator HOST:PORT`, and give the service's options."""
    if batch.process_id is None or not 0 <= batch.process_id < (batch.processes or 0):
        raise InputError("--coordinator needs --processes N, and a --process-id from 0 to N - 1")
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) <= _HIGHEST_PORT):
        raise InputError(f"the coordinator is HOST:PORT or auto, not {address!r}")
    return {
        # If JAX detected Slurm or Open MPI, it would leave each process only one GPU.
        "cluster_detection_method": "deactivate",
        "coordinator_bind_address": _bind_address(address),
    }


def _options_for_detected_cluster() -> _ServiceOptions:
    """Give the service's options for `--coordinator auto`, from the environment's variables."""
    options: _ServiceOptions = {}
    if address := os.environ.get("JAX_COORDINATOR_ADDRESS"):
        options["coordinator_bind_address"] = _bind_address(address)
    tasks = os.environ.get("SLURM_NTASKS")
    has_own_machine = tasks is not None and tasks == os.environ.get("SLURM_STEP_NUM_NODES")
    # JAX gives a machine's task n its GPU n, which a task that sees only its own GPUs lacks.
    has_own_gpus = "SLURM_GPUS_PER_TASK" in os.environ
    if (has_own_machine or has_own_gpus) and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        options["local_device_ids"] = []  # no restriction: use every GPU that the task sees
    return options


def _known_address(batch: BatchFlags) -> str | None:
    """Give the coordinator's address as the user wrote it, or None if JAX had to detect it."""
    if batch.coordinator == "auto":
        return os.environ.get("JAX_COORDINATOR_ADDRESS")
    return batch.coordinator


def _replace_service_by_links(address: str | None, on_failure: Callable[[str], None]) -> LinkedTeam:
    """Shut JAX's service down, and link every process to process 0 at the service's `address`.

    The result is the team that holds this process's TCP connections. JAX does not say which
    address it detected. So if `address` is None, process 0 first listens at a free port, and tells
    the others of it through the service.
    """
    with _killable(), contextlib.ExitStack() as until_linked:
        index, size = jax.process_index(), jax.process_count()
        server = None
        if address is None:
            own_address = ""
            if index == 0:
                host = _own_host()
                server = until_linked.enter_context(_listen_at(f"{host}:0"))  # 0 is any free port
                free_port = server.getsockname()[1]
                own_address = f"{host}:{free_port}"
            addresses = JaxTeam(_cpu_backend()).gather(own_address.encode())
            address = addresses[0].decode()
        jax.distributed.shutdown()

        if index > 0:
            host, port = _host_and_port(address)
            return LinkedTeam(index, size, [link_to_first(host, port, index)], on_failure)
        if server is None:
            server = until_linked.enter_context(_listen_at(address))
        return LinkedTeam(index, size, accept_links(server, size), on_failure)


def _own_host() -> str:
    """Give this machine's IP address, or its name if it knows itself only as loopback."""
    name = socket.gethostname()
    with contextlib.suppress(OSError):
        ip_address = socket.gethostbyname(name)
        if not _is_loopback(ip_address):
            return ip_address
    return name


def _cpu_backend() -> str | None:
    """Name JAX's CPU backend, if it has one.

    The processes talk through it, as GPUs that a batch system has isolated cannot reach each other.
    """
    with contextlib.suppress(RuntimeError):
        return jax.devices("cpu")[0].platform
    return None


def _listen_at(address: str) -> socket.socket:
    """Open a server at a coordinator's port, on the interfaces that JAX's service would take."""
    bind_address = _bind_address(address) or os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    host = _EVERY_INTERFACE
    if bind_address:
        host, _ = _host_and_port(bind_address)
    _, port = _host_and_port(address)
    try:
        if host != _EVERY_INTERFACE:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            return socket.create_server((host, port), family=family)
        if socket.has_dualstack_ipv6():
            return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
        return socket.create_server(("", port))
    except OSError as error:
        raise InputError(f"process 0 cannot listen at {address}: {error.strerror}") from None


def _bind_address(address: str) -> str | None:
    """Choose where process 0 listens, given the `address` at which the others will look for it.

    That is the address itself where possible, so that no other interface is opened. None leaves
    the choice to JAX, which takes JAX_COORDINATOR_BIND_ADDRESS, or else every interface.
    """
    host = address.rpartition(":")[0].strip("[]")
    if _is_loopback(host):
        return address
    if "JAX_COORDINATOR_BIND_ADDRESS" in os.environ:
        return None
    try:
        ip_addresses = [str(endpoint[0]) for *_, endpoint in socket.getaddrinfo(host, None)]
    except (OSError, UnicodeError):
        return None
    # Debian maps a machine's own name to 127.0.1.1, which no other machine can reach.
    if any(_is_loopback(ip_address) for ip_address in ip_addresses):
        return None
    return address


def _host_and_port(address: str) -> tuple[str, int]:
    """Split "HOST:PORT". An IPv6 host loses its square brackets."""
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def _is_loopback(host: str) -> bool:
    """Say whether a name or an IP address is one by which a machine reaches only itself."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return bool(_LOOPBACK_NAME.fullmatch(host))
    as_ipv4 = getattr(address, "ipv4_mapped", None)  # as in ::ffff:127.0.0.1
    return (as_ipv4 or address).is_loopback


@contextlib.contextmanager
def _killable() -> Iterator[None]:
    """Let a signal end the process at once, since Python's handlers cannot run while JAX waits."""
    earlier_handlers = {
        number: signal.signal(number, signal.SIG_DFL) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def _printing_to_standard_error() -> Iterator[None]:
    """Send standard output to standard error, even that of the C++ code that joins processes."""
    saved_stdout = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        yield
    finally:
        os.dup2(saved_stdout, _STDOUT)
        os.close(saved_stdout)
