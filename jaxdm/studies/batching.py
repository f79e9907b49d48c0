"""The experiment axis: chunks, cores, devices and processes.

A chunk is one call of compiled code on every local device. Its size does not depend on the number
of experiments, and experiment i takes its key from i alone, so neither changes any result.
"""

import functools
import sys
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdm.compiling import as_traceable, compiler_options
from jaxdm.threads import Submit, cores, in_order, workers

_AXIS = "experiments"
_SPLIT, _EVERYWHERE = PartitionSpec(_AXIS), PartitionSpec()
# Values in one vectorized batch: what a core's cache holds, or what keeps an accelerator busy.
_CPU_VALUES, _ACCELERATOR_VALUES = 2**15, 2**23
_CPU_BATCHES = 16  # per chunk, to spread the cost of a call


class Layout(NamedTuple):
    """Each of the `devices` takes `chunk` experiments per call, `batch` of them at a time."""

    chunk: int
    batch: int
    devices: tuple[Any, ...]

    @property
    def mesh(self) -> Mesh | None:
        """None for one device, which needs no sharding."""
        return Mesh(np.array(self.devices), (_AXIS,)) if len(self.devices) > 1 else None

    def sharding(self, spec: PartitionSpec = _EVERYWHERE) -> NamedSharding | None:
        return None if (mesh := self.mesh) is None else NamedSharding(mesh, spec)


def plan_layout(values: int, chunk: int | None = None) -> Layout:
    """The layout for experiments that hold so many `values` each."""
    on_cpu = jax.default_backend() == "cpu"
    fitting = (_CPU_VALUES if on_cpu else _ACCELERATOR_VALUES) // values
    batch = min(2 ** max(fitting.bit_length() - 1, 0), 32 if on_cpu else 8192)
    if chunk is None:
        chunk = batch * min(_CPU_BATCHES, batch) if on_cpu else batch
    return Layout(chunk, min(batch, chunk) if on_cpu else chunk, tuple(jax.local_devices()))


@functools.cache
def _batched(function: Callable, batch: int, mesh: Mesh | None) -> Any:
    """`function(shared, one)` compiled for a chunk. `shared` comes as arrays and a static rest."""

    def stage(static: tuple[Any, Any], arrays: Any, each: Any) -> Any:
        def on_device(arrays: Any, each: Any) -> Any:
            shared = eqx.combine(arrays, jax.tree.unflatten(*static))
            one = functools.partial(function, shared)
            if len(jax.tree.leaves(each)[0]) <= batch:
                return jax.vmap(one)(each)
            return jax.lax.map(one, each, batch_size=batch)

        if mesh is None:
            return on_device(arrays, each)
        specs: Any = {"in_specs": (_EVERYWHERE, _SPLIT), "out_specs": _SPLIT}
        return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(arrays, each)

    stage.__name__ = function.__name__
    return jax.jit(stage, static_argnums=0)


class Stage:
    """`function(shared, one)` for each experiment of a chunk. Results stay on the devices."""

    def __init__(self, function: Callable, shared: Any, layout: Layout):
        self.name = function.__name__
        self._jitted = _batched(function, layout.batch, layout.mesh)
        self._sharding = layout.sharding(_SPLIT)
        arrays, static = eqx.partition(as_traceable(shared), eqx.is_array)
        leaves, structure = jax.tree.flatten(static)
        self._shared = (structure, tuple(leaves)), jax.device_put(arrays, layout.sharding())

    def __call__(self, each: Any) -> Any:
        return self._jitted(*self._shared, each)

    def compile(self, each: Any, submit: Submit) -> tuple[Any, Future]:
        """Start compiling for input like `each`, and return the shapes of the output."""

        def like(x: Any) -> jax.ShapeDtypeStruct:
            weak = getattr(x, "weak_type", False)
            return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self._sharding, weak_type=weak)

        traced = self._jitted.trace(*self._shared, jax.tree.map(like, each))
        return traced.out_info, submit(traced.lower().compile, compiler_options())


Apply = Callable[[Stage, Any], Any]
Step = Callable[[Apply, Any], Any]
"""Chains stages, from a chunk's indices on, calling each as `apply(stage, input)`."""


def _compile(step: Step, indices: Any, meanwhile: Callable[[], Any]) -> None:
    """Compile all the stages at once, each while the next is traced."""
    jobs: list[Future] = []

    def apply(stage: Stage, each: Any) -> Any:
        shapes, job = stage.compile(each, submit)
        jobs.append(job)
        return shapes

    with workers(cores() + 1) as submit:
        step(apply, indices)
        meanwhile()
        for job in jobs:
            job.result()


def run_chunks(
    step: Step, experiments: int, layout: Layout, progress: bool, meanwhile: Callable[[], Any]
) -> Any:
    """`step` over all experiments, joined on the host. Processes share the chunks.

    `meanwhile` is called while the stages compile.
    """
    size = layout.chunk * len(layout.devices)
    share = -(-experiments // jax.process_count())
    first = share * jax.process_index()
    starts = range(0, share, size)

    def indices(start: int) -> Any:
        numbers = np.arange(first + start, first + start + size, dtype=np.uint32)
        return jax.device_put(numbers, layout.sharding(_SPLIT))

    def one_chunk(start: int) -> Any:
        return jax.device_get(step(Stage.__call__, indices(start)))

    _compile(step, indices(0), meanwhile)
    # XLA does not spread small kernels over a CPU's cores, so each core takes its own chunk.
    threads = cores() if jax.default_backend() == "cpu" else 2
    joined = None
    with _progress_bar(share, progress and jax.process_index() == 0) as bar:
        for start, part in zip(starts, in_order(one_chunk, starts, threads), strict=True):
            leaves, structure = jax.tree.flatten(part)
            if joined is None:
                joined = [np.empty((share, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            for whole, leaf in zip(joined, leaves, strict=True):
                whole[start : start + size] = leaf[: share - start]
            bar.update(min(size, share - start))
    assert joined is not None
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        joined = [whole[:experiments] for whole in process_allgather(joined, tiled=True)]
    return jax.tree.unflatten(structure, joined)


def _progress_bar(total: int, wanted: bool) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total, unit=" experiments", delay=3, leave=False, disable=not wanted, file=sys.stderr
    )
