"""A study of the event-level likelihood: its tables, its fits, and the check of both."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxdm.backend.compiling import Program, compiled
from jaxdm.backend.threads import cores, in_order, workers
from jaxdm.backend.tracing import is_float
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError
from jaxdm.events.observation import Observation
from jaxdm.inference.accuracy.refinement import (
    Check,
    compile_check,
    next_fit_setup,
    trace_finer_heights,
)
from jaxdm.inference.likelihoods.detector_model import SCALES, background_names, suffixes
from jaxdm.inference.likelihoods.event_level import evaluation_size
from jaxdm.inference.likelihoods.fit_setup import FitSetup, make_fit_setup
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.observing import Tables, shared_tables
from jaxdm.inference.parameters.models import Model, named_arguments
from jaxdm.inference.parameters.priors import Flat, Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.quantities.labels import labelled
from jaxdm.results.status import Status
from jaxdm.studies import steps
from jaxdm.studies.batching import Apply, Layout, Stage, Step, plan_layout
from jaxdm.studies.plans import Harvest, Plan, Task

_CHECKED = 2  # experiments at whose answers the tables are checked
_MOST_LOST = 0.02  # the share of searches that may fail before a study drops their shortcuts
_AMORTIZED = 4  # a batch shares its scan, which is worth more than fitting a cache

_problem_and_events = compiled(steps.event_problem_and_events)


@dataclasses.dataclass
class EventPlan(Plan):
    """`detectors` are as they are fitted: those of the world, or the functions that gave them."""

    detectors: Sequence[Any]
    bins: int | None
    cells: int | None
    redraws: bool

    def __post_init__(self) -> None:
        measures_energies = [each._own_bins is None for each in self.world.population.detectors]
        if self.bins is not None and not any(measures_energies):
            raise InputError("bins has no effect: a BinnedDetector keeps its own")

    def _drawing(self, tasks: Sequence[Task]) -> tuple[steps.Population, int]:
        return self.world.population, self.redraws * max(len(t.fitter.space.names) for t in tasks)

    def _backgrounds(self) -> list[list[str]]:
        return background_names(self.world.population.detectors)

    def truth(self) -> dict[str, float]:
        ends = ["", *suffixes(len(self.detectors))]
        truth = {scale + end: 1.0 for scale in SCALES for end in ends}
        for names, source in zip(self._backgrounds(), self.world.sources, strict=True):
            truth |= zip(names, map(float, source.background_events), strict=True)
        for function in filter(callable, self.detectors):
            defaults = {k: p.default for k, p in named_arguments(function).items()}
            truth |= labelled(
                {k: v for k, v in defaults.items() if isinstance(v, int) or is_float(v)}
            )
        return truth

    def default_priors(self, mass_measured: bool) -> Priors:
        """Backgrounds are free, and the rest is at the truth."""
        signal, samplers = self.world.signal, self.world.population.samplers
        own: dict[str, Any] = {"density": signal.density}
        own |= {} if mass_measured else {"mass": signal.mass}
        for names, sampler in zip(self._backgrounds(), samplers, strict=True):
            own |= dict.fromkeys(names, Flat(0, sampler.capacity))
        return own

    def prepare(
        self, model: Model, priors: Priors, mass_measured: bool, interaction: Any
    ) -> tuple[ParameterSpace, Any]:
        own = self.default_priors(mass_measured)
        fit_setup = make_fit_setup(
            self.detectors,
            model,
            priors,
            own,
            bins=self.bins,
            cells=self.cells,
            need_free=False,
            interaction=interaction,
        )
        fit_setup = as_formulas(fit_setup)
        return fit_setup.space, (fit_setup, self._tables(fit_setup))

    def _tables(self, fit_setup: FitSetup) -> list[Tables]:
        """Each detector's tables. While they compile, the check's largest program is traced."""

        with workers(cores()) as submit:
            jobs = [
                submit(shared_tables, fit_setup, index)
                for index in range(len(fit_setup.detector_models))
            ]
            self._trace_check(fit_setup)
            return [job.result() for job in jobs]

    def _trace_check(self, fit_setup: FitSetup) -> Program:
        """The check's largest program. A later call finds it in the cache of `Stage`."""
        shapes = jax.eval_shape(self.world.population.draw, np.uint32(0))
        no_events = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return trace_finer_heights(fit_setup, no_events)

    def _with_design(self, task: Task, fit_setup: FitSetup) -> Task:
        fitter = dataclasses.replace(task.fitter, space=fit_setup.space)
        return dataclasses.replace(
            task, fitter=fitter, prepared=(fit_setup, self._tables(fit_setup))
        )

    def layout(self, tasks: Sequence[Task], chunk: int | None) -> Layout:
        def values(task: Task) -> int:
            assert task.prepared is not None
            pairs = zip(task.prepared[1], self.world.population.samplers, strict=True)
            size = sum(evaluation_size(each.exact, sampler.rows) for each, sampler in pairs)
            return size * max(len(task.fitter.space.names) // 2, 1) // _AMORTIZED

        return plan_layout(max(map(values, tasks)), chunk)

    def step(self, tasks: Sequence[Task], layout: Layout) -> Step:
        """Three stages, which compile at once, and to less than one program would."""
        draw_events = Stage(steps.draw_events, self._drawing(tasks), layout)
        shared = [(task.fitter, *(task.prepared or ())) for task in tasks]
        scans = [Stage(steps.scan_events, each, layout) for each in shared]
        fits = [Stage(steps.fit_events, each, layout) for each in shared]

        def step(apply: Apply, indices: Any) -> Harvest:
            events = apply(draw_events, indices)
            starts = [(events, apply(scan, events)) for scan in scans]
            return Harvest([*map(apply, fits, starts)], None, {})

        return step

    def experiment(self, task: Task) -> tuple[Callable, Any]:
        return steps.event_problem, ((task.fitter, *(task.prepared or ())), self._drawing([task]))

    def finer(self, task: Task, outcome: steps.Outcome) -> Task | None:
        assert task.prepared is not None

        def check(index: int) -> Check:
            peak = jax.tree.map(operator.itemgetter(index), outcome.peak)
            return Check(*self._drawn(task, index), [peak], outcome.start[index])

        fit_setup = task.prepared[0]
        is_often_lost = np.mean(outcome.status == Status.NOT_CONVERGED) > _MOST_LOST
        if is_often_lost and fit_setup.has_search_shortcuts:
            return self._with_design(task, fit_setup.without_search_shortcuts())
        indices = np.flatnonzero(outcome.status < Status.NOT_CONVERGED)[:_CHECKED]
        checks = [*in_order(check, indices, cores())]
        finer = next_fit_setup(fit_setup, checks) if checks else None
        return None if finer is None else self._with_design(task, finer)

    def compile_traced(self, task: Task) -> None:
        assert task.prepared is not None
        self._trace_check(task.prepared[0]).compile()

    def compile_check(self, task: Task) -> None:
        assert task.prepared is not None
        compile_check(task.prepared[0], *self._drawn(task, 0))

    def _drawn(self, task: Task, index: int) -> tuple[LogPosterior, list[Observation]]:
        """One experiment's posterior, and its events."""
        _, shared = self.experiment(task)
        return _problem_and_events(shared, np.uint32(index))
