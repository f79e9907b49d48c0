"""Running code that is written for one experiment on many, over the cores and the devices.

A `Stage` is one compiled function of an experiment, and a `Step` chains several stages. A chunk is
the experiments that each local device takes in one call of a stage, and a batch is the part of
those that it vectorizes; a `Layout` holds both sizes. They do not depend on the number of
experiments, and experiment i takes its random key from i alone. So neither the sizes nor that
number changes any result.

A row is one experiment's entry along the first axis of every array in a pytree.
"""

import contextlib
import functools
from collections.abc import Callable, Generator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import UInt32

from jaxdm.backend.compiling import Program, platform
from jaxdm.backend.devices import Layout, Stage, Work, in_chunks, local_devices, power_of_two
from jaxdm.backend.threads import cores, workers
from jaxdm.jobs.job import Job
from jaxdm.jobs.packing import Arrays

# Values in one vectorized batch: what a core's cache holds, or what keeps an accelerator busy.
_CPU_VALUES = 2**15
_ACCELERATOR_VALUES = 2**23
# The most experiments in one batch.
_LARGEST_CPU_BATCH = 32
_LARGEST_ACCELERATOR_BATCH = 8192

_CPU_BATCHES = 16  # per chunk, to spread the cost of a call
_CPU_TOY_BLOCKS = 64  # per chunk

Apply = Callable[[Stage, Any], Any]
"""Applies a stage to a pytree with a row for each experiment: runs it, or only traces it."""

Step = Callable[[Apply, Any], Any]
"""Goes from a chunk's indices to a pytree of results, calling each stage as `apply(stage, rows)`.

A stage must accept rows of zeros, which an earlier one leaves where it skipped a batch.
"""


def plan_layout(values: int, chunk: int | None = None) -> Layout:
    """Guess the layout for experiments whose arrays have so many `values` (elements) each.

    `chunk` is the user's choice of the chunk's size, if any. An accelerator vectorizes a whole
    chunk. The run shrinks the layout if memory is short.
    """
    if platform() != "cpu":
        if chunk is None:
            chunk = min(power_of_two(_ACCELERATOR_VALUES // values), _LARGEST_ACCELERATOR_BATCH)
        return Layout(chunk=chunk, batch=chunk, devices=local_devices())
    batch = min(power_of_two(_CPU_VALUES // values), _LARGEST_CPU_BATCH)
    if chunk is None:
        chunk = batch * min(_CPU_BATCHES, batch)
    return Layout(chunk=chunk, batch=min(batch, chunk), devices=local_devices())


def toy_layout(values: int) -> Layout:
    """Guess the chunk and batch sizes for toys, the simulated experiments that calibrate a limit.

    Each row is then a block of many toys, and `values` is the number of bins times the toys in a
    block. A block is vectorized already, so a CPU takes one at a time. An accelerator takes as many
    as keep it busy.
    """
    if platform() != "cpu":
        size = power_of_two(_ACCELERATOR_VALUES / values)
        return Layout(chunk=size, batch=size, devices=local_devices())
    return Layout(chunk=_CPU_TOY_BLOCKS, batch=1, devices=local_devices())


def run_chunks(
    make_step: Callable[[Layout], Step],
    experiments: int,
    guess: Layout,
    job: Job | None = None,
    name: object = None,
    meanwhile: Callable[[], object] = lambda: None,
) -> Any:
    """Run a step for all experiments, and join its results on the host.

    Args:
        make_step: gives the step for a layout. It is called again if the layout has to shrink.
        experiments: how many there are.
        guess: the first layout to try.
        job: keeps the results in its checkpoint, and shares the experiments among its processes.
        name: tells these results from the job's others.
        meanwhile: is called once while the stages compile, and not at all if they are compiled.

    Returns:
        The step's pytree, with a row for each experiment in each of its NumPy arrays.
    """
    meanwhile_once = functools.cache(meanwhile)
    structure = None

    def leaves_by_chunk(rows: range) -> Generator[Arrays, None, None]:
        """Give the results of each chunk of these experiments, as a flat list of arrays.

        A job takes only such lists, so the pytree's structure is kept aside.
        """
        nonlocal structure
        with contextlib.closing(_by_chunk(make_step, rows, guess, meanwhile_once)) as chunks:
            for results in chunks:
                leaves, structure = jax.tree.flatten(results)
                yield leaves

    leaves = (job or Job.small()).rows(name, experiments, leaves_by_chunk)
    if structure is None:  # nothing was left to compute, so the stages are only traced
        shapes = make_step(guess)(_output_shapes, _indices(0, guess))
        structure = jax.tree.structure(shapes)
    return jax.tree.unflatten(structure, leaves)


def _by_chunk(
    make_step: Callable[[Layout], Step],
    experiments: range,
    guess: Layout,
    meanwhile: Callable[[], object],
) -> Generator[Any, None, None]:
    """Give a step's results for these experiments on the host, one chunk after another."""

    def prepare(layout: Layout) -> Work:
        """Give the step's compiled programs for a layout, and the function that runs one chunk.

        `in_chunks` checks the programs' memory, and calls this again if the layout has to shrink.
        """
        step = make_step(layout)

        def rows_needed(start: int) -> np.int32:
            """Count the experiments from position `start` on, but no more than one chunk.

            The last call is padded to full size. A device skips the batches beyond this count.
            """
            return np.int32(min(layout.chunk, len(experiments) - start))

        def run_chunk(start: int) -> Any:
            """Run the step for one call's experiments, from position `start` in `experiments`."""
            indices = _indices(experiments.start + start, layout)
            return step(lambda stage, rows: stage(rows, rows_needed(start)), indices)

        programs = _compile_stages(step, _indices(0, layout), rows_needed(0), meanwhile)
        return Work(programs, run_chunk)

    with contextlib.closing(in_chunks(prepare, len(experiments), guess)) as chunks:
        for _count, results in chunks:
            yield results


def _compile_stages(
    step: Step,
    indices: UInt32[Array, "experiments"],
    rows_needed: np.int32,
    meanwhile: Callable[[], object],
) -> tuple[Program, ...]:
    """Compile all of a step's stages at once, each on a thread while the next is traced.

    The step is called with an `apply` that runs nothing, and passes on only the results' shapes.
    So `indices` and `rows_needed` are only examples of the stages' arguments. `meanwhile` is called
    after the tracing, if any stage has to be compiled.
    """
    programs: list[Program] = []
    compilations: list[Future] = []

    with workers(cores() + 1) as submit:

        def start_compiling(stage: Stage, rows: Any) -> Any:
            """Trace a stage, submit it for compilation, and give the shapes of its results."""
            program = stage.program(rows, rows_needed)
            programs.append(program)
            if not program.is_compiled:
                compilations.append(submit(program.compile))
            return program.outputs

        step(start_compiling, indices)
        if compilations:
            meanwhile()
        for compilation in compilations:
            compilation.result()
    return tuple(programs)


def _indices(first: int, layout: Layout) -> UInt32[Array, "experiments"]:
    """Give the indices `first`, `first + 1`, ... for one call, with a chunk on each device."""
    indices = np.arange(first, first + layout.rows, dtype=np.uint32)
    return jax.device_put(indices, layout.sharding(shared_out=True))


def _output_shapes(stage: Stage, rows: Any) -> Any:
    """Trace a stage, and give the shapes of its results without compiling it."""
    return stage.program(rows, np.int32(0)).outputs
