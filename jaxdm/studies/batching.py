"""The experiment axis: chunks, cores, devices and processes.

A chunk is one call of compiled code on every local device. Its size does not depend on the number
of experiments, and experiment i takes its key from i alone, so neither changes any result.
"""

import contextlib
import functools
import sys
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxdm.compiling import Program, platform
from jaxdm.devices import Layout, Stage, Work, in_chunks, local_devices, power_of_two
from jaxdm.threads import cores, workers

# Values in one vectorized batch: what a core's cache holds, or what keeps an accelerator busy.
_CPU_VALUES, _ACCELERATOR_VALUES = 2**15, 2**23
_CPU_BATCHES = 16  # per chunk, to spread the cost of a call
_CPU_BLOCKS = 64  # of toys, per chunk

Apply = Callable[[Stage, Any], Any]
Step = Callable[[Apply, Any], Any]
"""Chains stages, from a chunk's indices on, calling each as `apply(stage, input)`.

A stage must accept rows of zeros, which an earlier one leaves where it skipped a batch.
"""


def plan_layout(values: int, chunk: int | None = None) -> Layout:
    """The first guess for experiments that hold so many `values` each. Memory may shrink it."""
    on_cpu = platform() == "cpu"
    fitting = (_CPU_VALUES if on_cpu else _ACCELERATOR_VALUES) // values
    batch = min(power_of_two(fitting), 32 if on_cpu else 8192)
    if chunk is None:
        chunk = batch * min(_CPU_BATCHES, batch) if on_cpu else batch
    return Layout(chunk, min(batch, chunk) if on_cpu else chunk, local_devices())


def toy_layout(values: int) -> Layout:
    """The same for blocks of toys, each of which is vectorized already."""
    if platform() != "cpu":
        size = power_of_two(_ACCELERATOR_VALUES / values)
        return Layout(size, size, local_devices())
    return Layout(_CPU_BLOCKS, 1, local_devices())


def _compile(
    step: Step, indices: Any, count: np.int32, meanwhile: Callable[[], Any]
) -> tuple[Program, ...]:
    """Compile all the stages at once, each while the next is traced."""
    programs: list[Program] = []
    jobs: list[Future] = []

    def apply(stage: Stage, each: Any) -> Any:
        programs.append(program := stage.program(each, count))
        if not program.is_compiled:
            jobs.append(submit(program.compile))
        return program.outputs

    with workers(cores() + 1) as submit:
        step(apply, indices)
        if jobs:
            meanwhile()
        for job in jobs:
            job.result()
    return tuple(programs)


def run_chunks(
    make_step: Callable[[Layout], Step],
    experiments: int,
    guess: Layout,
    progress: bool,
    meanwhile: Callable[[], Any] = lambda: None,
) -> Any:
    """A step over all experiments, joined on the host. Processes share the chunks.

    `meanwhile` is called once while the stages compile, and not at all if they are compiled.
    """
    share = -(-experiments // jax.process_count())
    first = share * jax.process_index()
    once = functools.cache(meanwhile)

    def prepare(layout: Layout) -> Work:
        step = make_step(layout)

        def indices(start: int) -> Any:
            numbers = np.arange(first + start, first + start + layout.rows, dtype=np.uint32)
            return jax.device_put(numbers, layout.sharding(shared_out=True))

        def wanted(start: int) -> np.int32:
            """The most rows that a device must compute. It skips the batches after them."""
            return np.int32(min(layout.chunk, share - start))

        def chunk(start: int) -> Any:
            return step(lambda stage, each: stage(each, wanted(start)), indices(start))

        return Work(_compile(step, indices(0), wanted(0), once), chunk)

    joined, start = None, 0
    with contextlib.ExitStack() as stack:
        for count, part in in_chunks(prepare, share, guess):
            leaves, structure = jax.tree.flatten(part)
            if joined is None:
                joined = [np.empty((share, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
                bar = stack.enter_context(progress_bar(share, progress and first == 0))
            for whole, leaf in zip(joined, leaves, strict=True):
                whole[start : start + count] = leaf
            start += count
            bar.update(count)
    assert joined is not None
    if jax.process_count() > 1:
        from jax.experimental.multihost_utils import process_allgather

        joined = [whole[:experiments] for whole in process_allgather(joined, tiled=True)]
    return jax.tree.unflatten(structure, joined)


def progress_bar(total: int | None, wanted: bool, unit: str = "experiments") -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total, unit=f" {unit}", delay=3, leave=False, disable=not wanted, file=sys.stderr
    )
