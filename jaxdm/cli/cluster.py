"""Joining the other processes of a command that runs on several machines."""

import contextlib
import ipaddress
import os
import re
import socket
from collections.abc import Iterator
from typing import Any

from jaxdm.cli.flags import Batch
from jaxdm.errors import InputError

_LOOPBACK_NAME = re.compile(
    r"(.+\.)?localhost[46]?(\.localdomain[46]?)?\.?|ip6-(localhost|loopback)|127(\.\d+){1,3}",
    re.IGNORECASE,
)


@contextlib.contextmanager
def cluster(batch: Batch | None) -> Iterator[bool]:
    """Join the other processes, if there are any, and say whether this is the first."""
    import jax

    if batch is None or batch.coordinator is None:
        if batch is not None and (batch.processes, batch.process_id) != (None, None):
            raise InputError("--processes and --process-id need --coordinator")
        yield True
        return
    address = None if batch.coordinator == "auto" else batch.coordinator
    options = _detected() if address is None else _explicit(address, batch)
    standard_output = os.dup(1)
    os.dup2(2, 1)  # the collectives' C++ code prints there
    try:
        try:
            jax.distributed.initialize(address, batch.processes, batch.process_id, **options)
        except (ValueError, RuntimeError) as error:
            raise InputError(f"cannot join the other processes: {error}") from None
        yield jax.process_index() == 0
        jax.distributed.shutdown()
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
    if tasks and tasks == nodes and not os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        options["local_device_ids"] = []  # no restriction: the task has its machine to itself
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
