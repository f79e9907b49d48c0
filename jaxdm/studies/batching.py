"""The experiment axis: chunks, cores and devices.

A chunk is one call of compiled code on every local device. Its size does not depend on the number
of experiments, and experiment i takes its key from i alone, so neither changes any result.
"""

import contextlib
import functools
from collections.abc import Callable, Generator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxdm.backend.compiling import Program, platform
from jaxdm.backend.devices import Layout, Stage, Work, in_chunks, local_devices, power_of_two
from jaxdm.backend.threads import cores, workers
from jaxdm.jobs.job import Job
from jaxdm.jobs.packing import Arrays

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


def _chunked(
    make_step: Callable[[Layout], Step],
    experiments: range,
    guess: Layout,
    meanwhile: Callable[[], Any],
) -> Generator[Any, None, None]:
    """A step's results for these experiments on the host, one chunk after another."""

    def prepare(layout: Layout) -> Work:
        step = make_step(layout)

        def wanted(start: int) -> np.int32:
            """The most rows that a device must compute. It skips the batches after them."""
            return np.int32(min(layout.chunk, len(experiments) - start))

        def chunk(start: int) -> Any:
            indices = _indices(experiments.start + start, layout)
            return step(lambda stage, each: stage(each, wanted(start)), indices)

        return Work(_compile(step, _indices(0, layout), wanted(0), meanwhile), chunk)

    with contextlib.closing(in_chunks(prepare, len(experiments), guess)) as chunks:
        for _, results in chunks:
            yield results


def _indices(first: int, layout: Layout) -> jax.Array:
    numbers = np.arange(first, first + layout.rows, dtype=np.uint32)
    return jax.device_put(numbers, layout.sharding(shared_out=True))


def run_chunks(
    make_step: Callable[[Layout], Step],
    experiments: int,
    guess: Layout,
    job: Job | None = None,
    name: object = None,
    meanwhile: Callable[[], Any] = lambda: None,
) -> Any:
    """A step over all experiments, joined on the host.

    A `job` keeps the results under this `name`, and shares the experiments among its processes.
    `meanwhile` is called once while the stages compile, and not at all if they are compiled.
    """
    once, structure = functools.cache(meanwhile), None

    def batches(rows: range) -> Generator[Arrays, None, None]:
        nonlocal structure
        with contextlib.closing(_chunked(make_step, rows, guess, once)) as chunks:
            for results in chunks:
                leaves, structure = jax.tree.flatten(results)
                yield leaves

    leaves = (job or Job.small()).rows(name, experiments, batches)
    if structure is None:  # nothing was left to compute, so the stages are only traced
        shapes = make_step(guess)(_traced_outputs, _indices(0, guess))
        structure = jax.tree.structure(shapes)
    return jax.tree.unflatten(structure, leaves)


def _traced_outputs(stage: Stage, rows: Any) -> Any:
    return stage.program(rows, np.int32(0)).outputs
