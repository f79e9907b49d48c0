"""What a study prepares once, and how it chains the steps of a chunk."""

import abc
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxdm.backend.threads import workers
from jaxdm.errors import InputError
from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.points import Points
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.observing import Tables
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.peak import Search
from jaxdm.jobs.job import Job
from jaxdm.quantities.checks import instance, whole
from jaxdm.studies import steps
from jaxdm.studies.batching import Layout, Step, run_chunks
from jaxdm.studies.world import World


class Task(eqx.Module):
    """One model to fit to every experiment, with the mass measured or known."""

    fitter: steps.Fitter
    mass_measured: bool = eqx.field(static=True)
    prepared: tuple[FitSetup, list[Tables]] | None = None


class Harvest(NamedTuple):
    """Per experiment: each task's outcome, the mass, and the points by whether it was measured."""

    outcomes: list[steps.Outcome]
    mass: MassEstimate | None
    points: dict[bool, Points]


@dataclasses.dataclass
class Plan(abc.ABC):
    world: World
    mass_measured: bool

    @abc.abstractmethod
    def prepare(
        self, model: Model, priors: Priors, mass_measured: bool, interaction: Any
    ) -> tuple[ParameterSpace, Any]:
        """The parameters of a fit, and what else all its experiments share."""

    @abc.abstractmethod
    def layout(self, tasks: Sequence[Task], chunk: int | None) -> Layout: ...

    @abc.abstractmethod
    def step(self, tasks: Sequence[Task], layout: Layout) -> Step:
        """What makes a `Harvest` of one chunk."""

    @abc.abstractmethod
    def experiment(self, task: Task) -> tuple[Callable, Any]:
        """A function from shared data and an index to a `LogPosterior`, and those shared data."""

    def truth(self) -> dict[str, float]:
        return {}

    def searched_ranges(self) -> dict[str, tuple[float, float]]:
        """Those of any quantity that is measured apart from a task's fit."""
        return {}

    def finer(self, task: Task, outcome: steps.Outcome) -> Task | None:
        """The task with finer tables or a wider search, if these fits show that it needs that."""
        return None

    def compile_traced(self, task: Task) -> None:
        """Compile any part of what `finer` needs that was traced when the task was made."""
        return

    def compile_check(self, task: Task) -> None:
        """Trace and compile all that `finer` still needs, if that is anything."""
        return

    def judge(self, layout: Layout) -> None:
        """Warn if the method's intervals cannot be trusted for experiments like these."""
        return

    def task(
        self,
        model: Model,
        priors: Priors,
        search: Search | None = None,
        with_evidence: bool = False,
        known_mass: bool = False,
        interaction: Any = None,
    ) -> Task:
        measured = self.mass_measured and not known_mass
        space, prepared = self.prepare(model, priors, measured, interaction)
        search = instance(search or Search(), Search, "search")
        return Task(steps.Fitter(space, search, with_evidence), measured, prepared)

    def run(
        self,
        tasks: Sequence[Task],
        experiments: int,
        chunk: int | None,
        job: Job,
        meanwhile: Callable[[], Any] = lambda: None,
        name: object = None,
    ) -> tuple[list[Task], Harvest]:
        """Fit every experiment, and again while some task's tables prove too coarse.

        It gives the last tasks too. `meanwhile` is called while the stages compile. A `job` that
        runs several plans gives each a `name`.
        """
        if whole(experiments, "the number of experiments") > 10**9:
            raise InputError("a study can have at most 10^9 experiments")
        chunk = chunk if chunk is None else whole(chunk, "chunk")
        tasks, unchecked = list(tasks), set(range(len(tasks)))

        for attempt in itertools.count():
            layout, to_check = self.layout(tasks, chunk), [tasks[i] for i in sorted(unchecked)]
            with self._compiling_checks(to_check, meanwhile) as while_stages_compile:
                make_step = functools.partial(self.step, tasks)
                # On another device, rounding could lead a later attempt to other tables.
                step = "fits", name, attempt, [*map(np.shape, jax.tree.leaves(tasks))]
                harvest = run_chunks(
                    make_step, experiments, layout, job, step, while_stages_compile
                )
            for index in sorted(unchecked):
                finer = self.finer(tasks[index], harvest.outcomes[index])
                if finer is None:
                    unchecked.remove(index)
                else:
                    tasks[index] = finer
            if not unchecked:
                break
        self.judge(layout)
        return tasks, harvest

    @contextlib.contextmanager
    def _compiling_checks(
        self, tasks: Sequence[Task], meanwhile: Callable[[], Any]
    ) -> Iterator[Callable[[], None]]:
        """Compile the tasks' checks on another thread. Gives what to call once stages are traced.

        Tracing holds the interpreter, so until then that thread takes only what needs no tracing.
        Leaving waits for the running job and drops the others. Their errors are not raised here:
        a check compiles whatever is missing when it runs, and meets the same error then.
        """
        with workers(1) as submit:
            for task in tasks:
                submit(self.compile_traced, task)

            def while_stages_compile() -> None:
                for task in tasks:
                    submit(self.compile_check, task)
                meanwhile()

            yield while_stages_compile
