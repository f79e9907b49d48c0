"""Running a study's fits: every experiment, and again while a check finds the fits too rough.

A `Plan` says how one method analyses the experiments, and a task is one model to fit to them. An
event-level fit reads its rates from a tabulated response, and its search for the best fit takes
shortcuts. Whether those are good enough shows only around the best fits, so the plan checks each
task after a run.

A run applies a chain of compiled functions, its stages, to each experiment. While JAX compiles
those, another thread compiles the checks.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jaxdm.backend.threads import workers
from jaxdm.errors import InputError
from jaxdm.jobs.job import Job
from jaxdm.quantities.checks import whole_number
from jaxdm.studies.batching import run_chunks
from jaxdm.studies.plans import FitTask, Harvest, Plan


def checked_experiments(experiments: int) -> int:
    """Give a user's number of experiments as an int, if it is from 1 to 10^9."""
    if whole_number(experiments, "the number of experiments") > 10**9:
        raise InputError("a study can have at most 10^9 experiments")
    return int(experiments)


def run_plan(
    plan: Plan,
    tasks: Sequence[FitTask],
    experiments: int,
    chunk: int | None,
    job: Job,
    meanwhile: Callable[[], object] = lambda: None,
    name: object = None,
) -> tuple[list[FitTask], Harvest]:
    """Fit every experiment for each task, and again until all tasks have passed their checks.

    A task that fails its check is replaced by a more accurate one, and all tasks are run again. At
    the end, the plan may warn that the fitted parameters' intervals are too narrow.

    Args:
        plan: the method's plan.
        tasks: the models to fit.
        experiments: how many there are.
        chunk: the user's choice of how many experiments a device takes per call, if any.
        job: keeps the results in its checkpoint, and shares the work among its processes.
        meanwhile: other work of the caller's, to be done while the stages compile.
        name: tells this run from any others of the same job.

    Returns:
        The tasks as they were run last, which may be finer than those given, and their fits.
    """
    experiments = checked_experiments(experiments)
    if chunk is not None:
        chunk = whole_number(chunk, "chunk")
    tasks = list(tasks)
    unchecked = list(range(len(tasks)))

    for attempt in itertools.count():
        layout = plan.layout(tasks, chunk)
        make_step = functools.partial(plan.step, tasks)
        # On another device, rounding could lead a later attempt to other tables. Their shapes are
        # part of the name under which the fits are kept, so a checkpoint never mixes the two.
        table_shapes = [np.shape(leaf) for leaf in jax.tree.leaves(tasks)]
        step_name = "fits", name, attempt, table_shapes
        to_check = [tasks[index] for index in unchecked]
        with _compiling_checks(plan, to_check, meanwhile) as while_stages_compile:
            harvest = run_chunks(
                make_step, experiments, layout, job, step_name, while_stages_compile
            )
        for index in unchecked.copy():
            refined = plan.refined_task(tasks[index], harvest.outcomes[index])
            if refined is None:
                unchecked.remove(index)
            else:
                tasks[index] = refined
        if not unchecked:
            break
    plan.check_intervals(layout)
    return tasks, harvest


@contextlib.contextmanager
def _compiling_checks(
    plan: Plan, tasks: Sequence[FitTask], meanwhile: Callable[[], object]
) -> Iterator[Callable[[], None]]:
    """Compile the tasks' checks on another thread during a run, so that they are ready after it.

    JAX's tracing holds Python's global interpreter lock, and would slow the run's own tracing. So
    the thread starts with the programs that are traced already. The block gets a function to call
    once the run has traced its stages, which hands the thread the rest and calls `meanwhile`.

    Leaving the block waits for the running compilation and drops the others. Their errors are not
    raised here: a check compiles whatever is missing when it runs, and meets the same error then.
    """
    with workers(1) as submit:
        for task in tasks:
            submit(plan.compile_traced_check, task)

        def while_stages_compile() -> None:
            """Submit the parts of the checks that need tracing, and then call `meanwhile`."""
            for task in tasks:
                submit(plan.compile_whole_check, task)
            meanwhile()

        yield while_stages_compile
