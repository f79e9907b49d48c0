"""What each main job would ask of a 16 GB GPU, found with no GPU at hand.

    pip install -e ".[gpu-compiler]"
    python benchmarks/gpu.py [TARGET.txtpb] [JOB ...]

TARGET is XLA's description of a card; by default, an A100. A job runs through the public API on
the CPU while jaxdm takes its accelerator branches. Each outermost program (`compiled`, a `Stage`,
`mapped`) is also compiled for CUDA, and that program's memory plan is what sizes the batches.

Launches are an estimate: kernels x the trips of the loops around them x calls. A kernel is any
instruction that does work: a fusion, a copy or a library call. A loop's trips are XLA's own
`known_trip_count`, or else the mean that was counted on the CPU, where a vectorized loop runs until
its slowest row ends. A study runs only its first chunk, which stands for the others. A conditional
counts as its longest branch. Left out are transfers, operations outside those programs, and any
saving from CUDA graphs.

A job's memory is the most that its calls in flight plan together: arguments, outputs and
temporaries. The CPU really runs those batches, so it needs several GB too.
"""

import functools
import importlib.util
import os
import pathlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import setups
from jax.experimental import topologies
from measure import Line, report
from rehearsal import Rehearsal
from setups import paper_study, reference_study, run

import jaxdm
from jaxdm import Flat, LogFlat
from jaxdm.backend import devices

# The A100's published figures, in the text format of XLA's GpuTargetConfigProto.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 40000000000  memory_bandwidth: 1555000000000
}
"""


def reference() -> None:
    """The reference study."""
    run(reference_study())


def joint() -> None:
    """5,000 joint event-level fits."""
    run(paper_study(measure_mass=True, method="events"))


def mao() -> None:
    """A study of MaoHalo with 50 events, and v0, p, v_esc and the cross section free."""
    priors = {"v0": Flat(50, 500), "p": Flat(0, 5), "v_esc": Flat(450, 700)}
    priors |= {"cross_section": LogFlat(1e-47, 1e-43)}
    truth = jaxdm.Detector("Ge76"), jaxdm.MaoHalo(220, 1.5), 100
    run(jaxdm.Study(*truth, jaxdm.MaoHalo, priors, expected=50, method="events"))


def points_fit() -> None:
    """One whole fit of the points of f1."""
    events = jaxdm.read_events(jaxdm.example_path("ge76.csv"))
    points = jaxdm.reconstruct(events, jaxdm.Detector("Ge76", form_factor="woods-saxon"), 100)
    jaxdm.fit(points, jaxdm.shifted_v0, {"v0": Flat(160, 300)})


def xenon_fit() -> None:
    """One whole fit of the example xenon.toml."""
    jaxdm.read_analysis(jaxdm.example_path("xenon.toml")).fit()


def xenon_study() -> None:
    """5,000 experiments like that of xenon.toml."""
    run(setups.xenon_study())


JOBS = [reference, joint, mao, points_fit, xenon_fit, xenon_study]
MOST_LAUNCHES = {xenon_fit: 10_000}


def absent_gpu(target: str) -> Any:
    """A device that can be compiled for. Call this before JAX first uses any device."""
    nvcc = importlib.util.find_spec("nvidia") and importlib.util.find_spec("nvidia.cuda_nvcc")
    if not nvcc or not importlib.util.find_spec("jax_cuda12_plugin"):
        sys.exit('the CUDA compiler is missing: pip install -e ".[gpu-compiler]"')
    flag = f"--xla_gpu_cuda_data_dir={nvcc.submodule_search_locations[0]}"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flag}"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # loads the plugins
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return card.devices[0]


def measured(job: Callable[[], None], rehearsal: Rehearsal) -> Callable[[], Iterator[Line]]:
    @functools.wraps(job)
    def part() -> Iterator[Line]:
        job()
        records = rehearsal.take()
        counts = [record.count() for record in records]
        print(f"    {'program':<28}{'rows':>6}{'calls':>7}{'kernels':>9}{'launches':>10}{'MB':>9}")
        for record, count in zip(records, counts, strict=True):
            print(
                f"    {record.name:<28}{record.rows or '':>6}{record.calls:>7}{count.kernels:>9}"
                f"{record.calls * count.launches:>10.0f}{sum(record.memory) / 1e6:>9.1f}"
            )
        launches = sum(r.calls * c.launches for r, c in zip(records, counts, strict=True))
        planned = [sum(record.memory) for record in records]
        if batched := [record for record in records if record.rows]:
            planned.append(devices.planned_bytes(batched, devices.in_flight()))
        yield Line("programs", len(records), "")
        yield Line("kernels", sum(count.kernels for count in counts), "")
        yield Line("launches, estimated", launches, "", most=MOST_LAUNCHES.get(job))
        if unknown := sum(count.unknown for count in counts):
            yield Line("loops of unknown length, counted as one trip", unknown, "")
        yield Line("planned memory", max(planned) / 1e9, "GB", most=8)

    return part


def main() -> int:
    has_target = sys.argv[1:] and os.path.isfile(sys.argv[1])
    rehearsal = Rehearsal(
        absent_gpu(pathlib.Path(sys.argv.pop(1)).read_text() if has_target else A100)
    )
    with rehearsal.staged():
        return report([measured(job, rehearsal) for job in JOBS])


if __name__ == "__main__":
    sys.exit(main())
