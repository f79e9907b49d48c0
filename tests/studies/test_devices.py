"""Other devices and other processes give the same experiments."""

import os
import re
import socket
import subprocess
import sys
from dataclasses import replace

import jax
import jax.export
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxdm import Detector

SCRIPT = """
import sys

import jax
import numpy as np

rank, address, out = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 1 + int(rank))
jax.config.update("jax_disable_most_optimizations", True)
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
assert (jax.device_count(), jax.local_device_count()) == (3, 1 + int(rank))

from jaxdm import Binning, Detector, Flat, Study, shifted_v0

priors, binning = {"v0": Flat(160, 300)}, Binning(5, 10, 3)
arguments = Detector("Ge76"), shifted_v0(220), 100, shifted_v0, priors
study = Study(*arguments, expected=500, binning=binning)
np.save(out, study.run(203, seed=3, chunk=16).fits["v0"])

from jaxdm.jobs.job import Job

try:
    with Job("test") as job:
        job.blocks("", 2, 1, lambda rows: [np.array([1 / (1 - rows.start)])])
except (ZeroDivisionError, RuntimeError) as error:  # the second process's own, and the first's
    assert "division by zero" in str(error)
else:
    sys.exit(1)
"""


@pytest.mark.slow
def test_two_processes_with_one_device_and_two(study, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    files = [tmp_path / f"{rank}.npy" for rank in range(2)]
    lines = [[sys.executable, "-c", SCRIPT, str(i), address, file] for i, file in enumerate(files)]
    processes = [subprocess.Popen(line, env=direct) for line in lines]
    try:
        expected = study.run(203, seed=3).fits["v0"]
        assert [process.wait(timeout=200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for file in files:
        assert_allclose(np.load(file), expected, atol=0.01)


DEFAULT_DEVICE = """
import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)

from jaxdm import Binning, Detector, Flat, Study, shifted_v0
from jaxdm.backend import compiling, devices

used, real = set(), compiling.Program.__call__


def call(*args):
    result = real(*args)
    used.update(device for leaf in jax.tree.leaves(result) for device in leaf.devices())
    return result


compiling.Program.__call__ = call
arguments = Detector("Ge76"), shifted_v0(220), 100, shifted_v0, {"v0": Flat(160, 300)}
elsewhere = jax.device_put(2.0, jax.devices()[0])
with jax.default_device(jax.devices()[1]):
    Study(*arguments, expected=500, binning=Binning(5, 10, 3)).run(20, chunk=8)
    doubled = devices.mapped(jax.numpy.multiply, elsewhere, np.ones(600), 8)
assert (doubled == 2).all()
assert used == {jax.devices()[1]}, used
"""


@pytest.mark.slow
def test_the_default_device_is_respected():
    assert subprocess.run([sys.executable, "-c", DEFAULT_DEVICE], timeout=200).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["windows", "events"])
def test_the_whole_step_lowers_for_cuda_and_tpu(study, method):
    pair = [Detector("Si28"), Detector("Ge76")] if method == "windows" else None
    study = replace(study, method=method, binning=None, mass_detectors=pair)
    plan = study._plan(seed=0)
    tasks = [plan.task(study.model, study.priors)]
    step = plan.step(tasks, plan.layout(tasks, chunk=8))
    whole = jax.jit(lambda indices: jax.tree.leaves(step(lambda f, each: f(each), indices)))
    exported = jax.export.export(whole, platforms=["cuda", "tpu"])(np.arange(8, dtype=np.uint32))
    code = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert not re.search(r"callback|infeed|outfeed|stablehlo\.(send|recv)", code)
    products = [line for line in code.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("[HIGHEST, HIGHEST]" in line for line in products)
