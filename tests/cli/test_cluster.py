"""What JAX makes of the cluster flags. Its service, sockets and name look-ups are mocks."""

import os
import socket
from unittest import mock

import pytest
from jax._src import clusters, distributed, xla_bridge

from jaxdm.cli.cluster import start_service
from jaxdm.cli.flags import BatchFlags
from jaxdm.errors import InputError

ADDRESSES = {"debian": "127.0.1.1", "node1": "192.0.2.1", "192.0.2.1": "192.0.2.1"}
SLURM = {"JOB_ID": "1", "STEP_NODELIST": "node1", "NTASKS": "2", "PROCID": "0", "LOCALID": "0"}


@pytest.fixture
def join(monkeypatch):
    """Join as the first of two Slurm tasks. Gives the bound address and the GPUs, None for all."""

    def look_up(host, _):
        if host not in ADDRESSES:
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (ADDRESSES[host], 0))]

    runtime, told = mock.MagicMock(), {}
    for name in [name for name in os.environ if name.startswith(("JAX_COORD", "JAX_LOCAL"))]:
        monkeypatch.delenv(name)
    for name, value in SLURM.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(clusters.ClusterEnv, "_cluster_types", [clusters.SlurmCluster])
    monkeypatch.setattr(distributed, "_jax", runtime)
    monkeypatch.setattr(distributed, "global_state", distributed.State())
    monkeypatch.setattr(distributed.config, "update", told.__setitem__)
    monkeypatch.setattr(xla_bridge, "backends_are_initialized", lambda: False)
    monkeypatch.setattr(socket, "create_server", mock.MagicMock())

    def call(coordinator):
        numbers = {} if coordinator == "auto" else {"processes": 2, "process_id": 0}
        start_service(BatchFlags(coordinator=coordinator, **numbers))
        bound = runtime.get_distributed_runtime_service.call_args.args[0]
        return bound, told.get("jax_cuda_visible_devices")

    return call


@pytest.mark.parametrize(
    ("coordinator", "nodes", "chosen", "gpus"),
    [
        ("node1:8476", "2", "", None),
        ("node1:8476", "1", "2,3", "2,3"),
        ("auto", "2", "", None),
        ("auto", "2", "1", "1"),
        ("auto", "1", "", "0"),
    ],
)
def test_the_gpus_of_a_slurm_task(coordinator, nodes, chosen, gpus, join, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", nodes)
    monkeypatch.setenv("JAX_LOCAL_DEVICE_IDS", chosen)
    assert join(coordinator)[1] == gpus


def test_a_task_that_sees_only_its_own_gpus_uses_them(join, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", "1")
    monkeypatch.setenv("SLURM_GPUS_PER_TASK", "1")
    assert join("auto")[1] is None


@pytest.mark.parametrize("version", [4, 5])
def test_open_mpi_is_detected_only_with_the_address_of_version_4(version, join, monkeypatch):
    monkeypatch.setattr(clusters.ClusterEnv, "_cluster_types", [clusters.OmpiCluster])
    for name, value in {"SIZE": "2", "RANK": "0", "LOCAL_RANK": "0"}.items():
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", value)
    if version == 4:
        monkeypatch.setenv("OMPI_MCA_orte_hnp_uri", "4096.0;tcp://192.0.2.1:34911")
        assert join("auto")[1] == "0"
    else:
        with pytest.raises(InputError, match=r"detects no cluster.*--coordinator HOST:PORT"):
            join("auto")


@pytest.mark.parametrize(
    "host", ["localhost", "LocalHost", "127.0.0.1", "127.1", "[::1]", "node1", "192.0.2.1"]
)
def test_the_coordinator_listens_where_it_is_told(host, join):
    assert join(f"{host}:8476")[0] == f"{host}:8476"


@pytest.mark.parametrize("host", ["debian", "unknown"])
def test_a_name_that_others_could_not_reach_listens_everywhere(host, join):
    assert join(f"{host}:8476")[0] == "[::]:8476"


def test_the_user_may_say_where_to_listen(join, monkeypatch):
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", "192.0.2.7:8476")
    assert join("node1:8476")[0] == "192.0.2.7:8476"


def test_loopback_from_the_environment_stays_loopback(join, monkeypatch):
    monkeypatch.setenv("JAX_COORDINATOR_ADDRESS", "localhost:8476")
    assert join("auto")[0] == "localhost:8476"


@pytest.mark.parametrize("address", ["node1", "8476", ":8476", "node1:0", "node1:99999", ""])
def test_bad_addresses(address, join):
    with pytest.raises(InputError, match="HOST:PORT"):
        join(address)
