"""The experiment axis: chunks, cores, devices and processes.

A chunk is one call of compiled code on every local device. Its size does not depend on the number
of experiments, and experiment i takes its key from i alone, so neither changes any result.
"""

import collections
import concurrent.futures
import functools
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.experimental
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdm.result import precision
from jaxdm.tracing import as_traceable

_AXIS = "experiments"
# Values in one vectorized batch: what a core's cache holds, or what keeps an accelerator busy.
_CPU_VALUES, _ACCELERATOR_VALUES = 2**15, 2**23
_CPU_BATCHES = 16  # per chunk, to spread the cost of a call


class Layout(NamedTuple):
    """Each of the `devices` takes `chunk` experiments per call, `batch` of them at a time."""

    chunk: int
    batch: int
    devices: tuple[Any, ...]

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (_AXIS,))


def plan_layout(values: int, chunk: int | None = None, platform: str | None = None) -> Layout:
    """The layout for experiments that hold so many `values` each."""
    on_cpu = (platform or jax.default_backend()) == "cpu"
    fitting = (_CPU_VALUES if on_cpu else _ACCELERATOR_VALUES) // values
    batch = min(2 ** max(fitting.bit_length() - 1, 0), 32 if on_cpu else 8192)
    if chunk is None:
        chunk = batch * min(_CPU_BATCHES, batch) if on_cpu else batch
    return Layout(chunk, min(batch, chunk) if on_cpu else chunk, tuple(jax.local_devices()))


@eqx.filter_jit
def _stage(function: Callable, shared: Any, each: Any, batch: int, mesh: Mesh | None) -> Any:
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: Any, each: Any) -> Any:
        one = functools.partial(function, eqx.combine(arrays, static))
        if len(jax.tree.leaves(each)[0]) <= batch:
            return jax.vmap(one)(each)
        return jax.lax.map(one, each, batch_size=batch)

    if mesh is None:
        return on_device(arrays, each)
    split = PartitionSpec(_AXIS)
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )(arrays, each)


def over_chunk(function: Callable, shared: Any, each: Any, layout: Layout) -> Any:
    """`function(shared, one)` for every experiment of a chunk. The result stays on the devices."""
    mesh = layout.mesh if len(layout.devices) > 1 else None
    return _stage(function, shared, each, layout.batch, mesh)


def on_devices(tree: Any, layout: Layout) -> Any:
    """Copy what all experiments share to the devices, once."""
    arrays, static = eqx.partition(as_traceable(tree), eqx.is_array)
    everywhere = NamedSharding(layout.mesh, PartitionSpec()) if len(layout.devices) > 1 else None
    return eqx.combine(jax.device_put(arrays, everywhere), static)


def run_chunks(step: Callable[[Any], Any], experiments: int, layout: Layout, progress: bool) -> Any:
    """`step(indices)` over all experiments, joined on the host. Processes share the chunks."""
    size = layout.chunk * len(layout.devices)
    share = -(-experiments // jax.process_count())
    first = share * jax.process_index()
    starts = range(0, share, size)

    def one_chunk(start: int) -> Any:
        return step(np.arange(first + start, first + start + size, dtype=np.uint32))

    joined = None
    with _progress_bar(share, progress and jax.process_index() == 0) as bar:
        for start, part in zip(starts, _in_order(one_chunk, starts), strict=True):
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


def _in_order(one_chunk: Callable[[int], Any], starts: range) -> Iterator[Any]:
    """Chunks in flight on one thread per core: XLA alone does not spread small kernels."""
    is_x64 = precision() == "float64"

    def fetch(start: int) -> Any:
        with _precision(is_x64):
            return jax.device_get(one_chunk(start))

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, 64) if jax.default_backend() == "cpu" else 2
    pool = concurrent.futures.ThreadPoolExecutor(threads)
    pending: collections.deque[concurrent.futures.Future] = collections.deque()
    try:
        yield fetch(starts[0])  # alone, so that only one thread compiles
        for start in starts[1:]:
            pending.append(pool.submit(fetch, start))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _precision(is_x64: bool) -> Any:
    """The caller's precision for a worker thread, which a `with` block's setting does not reach."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # before jax 0.8
    return home.enable_x64(is_x64)


def _progress_bar(total: int, wanted: bool) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total, unit=" experiments", delay=3, leave=False, disable=not wanted, file=sys.stderr
    )
