"""How a study fits its experiments with the event-level likelihood, and checks those fits.

A detector's tables hold its response on a grid of true energies, and so give its rates for any halo
and WIMP. They are made once for each task, which is one model to fit, and all experiments share
them. After a run they are checked against finer ones at the best fits of a few experiments, as a
single fit does. The compiled stages that draw and fit one experiment are in `event_steps.py`.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array

from jaxdm.backend.compiling import Program, compiled
from jaxdm.backend.devices import Layout, Stage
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
from jaxdm.inference.likelihoods.observing import shared_tables
from jaxdm.inference.parameters.models import Model, named_arguments, with_default_priors
from jaxdm.inference.parameters.priors import Flat, Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.summaries.options import InteractionChoice
from jaxdm.physics.detectors.detector import Detector
from jaxdm.quantities.labels import labelled
from jaxdm.results.status import Status, has_failed
from jaxdm.studies.batching import Apply, Step, plan_layout
from jaxdm.studies.event_steps import (
    DrawSetup,
    EventFit,
    EventRecipe,
    SharedTables,
    draw_events,
    event_posterior,
    event_posterior_and_events,
    fit_events,
    scan_events,
)
from jaxdm.studies.plans import FitTask, Harvest, Plan, Posteriors
from jaxdm.studies.steps import Outcome

# The experiments at whose best fits the tables are checked: if all have one truth, and if not.
_CHECKED, _CHECKED_IF_VARYING = 2, 8
_MOST_LOST = 0.02  # the share of searches that may fail before a study drops their shortcuts
# The experiments of a batch share work in the scan for starting points, which gains more than
# staying within a core's cache would. So a batch is this many times as large as the cache suggests.
_AMORTIZED = 4

_posterior_and_events = compiled(event_posterior_and_events)


@dataclasses.dataclass
class EventPlan(Plan):
    """What `running.py` needs to run the event-level method on all experiments.

    The base class adds `world`, which has the true signal and draws the events, and
    `mass_measured`, which says whether the WIMP mass is fitted.

    Attributes:
        detectors: those that the likelihood assumes: the world's, or the functions that gave them.
        bins, cells: the numbers of bins for the events and of true energies, as in `Posterior`.
        redraw_priors: whether each experiment moves the means of the Gaussian priors at random.
    """

    detectors: Sequence[Detector | Callable[..., Detector]]
    bins: int | None
    cells: int | None
    redraw_priors: bool

    def __post_init__(self) -> None:
        true_detectors = self.world.population.detectors
        are_all_binned = all(detector._own_bins is not None for detector in true_detectors)
        if self.bins is not None and are_all_binned:
            raise InputError("bins has no effect: a BinnedDetector keeps its own")

    def true_values(self) -> dict[str, float]:
        """Give the true values of the detectors' parameters, against which the fits are compared.

        The factors on efficiency, energy and resolution (the `SCALES`) are 1, a background has its
        mean events, and the arguments of a detector that is a function have their defaults.
        """
        endings = ["", *suffixes(len(self.detectors))]
        truth = {scale + ending: 1.0 for scale in SCALES for ending in endings}
        for names, source in zip(self._background_names(), self.world.sources, strict=True):
            for name, events in zip(names, source.background_events, strict=True):
                truth[name] = float(events)
        for detector in self.detectors:
            if callable(detector):
                truth |= _numeric_defaults(detector)
        return truth

    def default_priors(self, mass_measured: bool) -> Priors:
        """Fix the density, and a mass that is not measured, at the truth, and free each background.

        A background may have any number of events up to the most that its data set can hold.
        """
        signal, samplers = self.world.signal, self.world.population.samplers
        known = {"density": signal.density}
        if not mass_measured:
            known["mass"] = signal.mass
        backgrounds = {
            name: Flat(0, sampler.capacity)
            for names, sampler in zip(self._background_names(), samplers, strict=True)
            for name in names
        }
        return {**known, **backgrounds}

    def _background_names(self) -> list[list[str]]:
        """Give the names of each data set's background parameters."""
        return background_names(self.world.population.detectors)

    def prepare(
        self, model: Model, priors: Priors, mass_measured: bool, interaction: InteractionChoice
    ) -> tuple[ParameterSpace, SharedTables]:
        """Make the parameters of one model's fits, and the tables that those fits share."""
        defaults = self.default_priors(mass_measured)
        fit_setup = make_fit_setup(
            self.detectors,
            model,
            priors,
            defaults,
            bins=self.bins,
            cells=self.cells,
            need_free=False,
            interaction=interaction,
        )
        fit_setup = as_formulas(fit_setup)
        # What the defaults fix at the truth must follow that truth, if it varies.
        by_default = (defaults.keys() - with_default_priors(model, priors)) & set(self._varying)
        known = tuple(sorted(by_default & fit_setup.space.fixed.keys()))
        return fit_setup.space, self._make_tables(fit_setup, known)

    @property
    def _varying(self) -> tuple[str, ...]:
        """The names of the parameters whose truth differs among the experiments."""
        return () if self.world.truths is None else self.world.truths.varying

    def _make_tables(self, fit_setup: FitSetup, known: tuple[str, ...]) -> SharedTables:
        """Make each detector's tables on other threads, and run `_trace_check` meanwhile.

        `known` names the fixed parameters that take each experiment's own true value.
        """
        with workers(cores()) as submit:
            pending = [
                submit(shared_tables, fit_setup, index)
                for index in range(len(fit_setup.detector_models))
            ]
            self._trace_check(fit_setup)
            return SharedTables(fit_setup, [tables.result() for tables in pending], known)

    def layout(self, tasks: Sequence[FitTask], chunk: int | None) -> Layout:
        """Guess how many experiments a device takes at once, for the task with the largest arrays.

        `chunk` is the user's choice of the experiments per call, if any.
        """
        return plan_layout(max(self._values_per_experiment(task) for task in tasks), chunk)

    def _values_per_experiment(self, task: FitTask) -> int:
        """Estimate the array elements in one experiment's likelihood, for sizing the batches.

        Derivatives count as one copy for every two free parameters, and `_AMORTIZED` discounts the
        total. Those of a nearly linear halo are taken with merged isotopes, and are not counted.
        """
        pairs = zip(_tables_of(task).by_detector, self.world.population.samplers, strict=True)
        size = sum(evaluation_size(tables.exact, sampler.rows) for tables, sampler in pairs)
        copies = 1 if task.space.has_nearly_linear_halo else max(task.space.size // 2, 1)
        return size * copies // _AMORTIZED

    def step(self, tasks: Sequence[FitTask], layout: Layout) -> Step:
        """Chain the stages: drawing, then each task's scan for starting points, then its fit.

        Three stages compile in parallel, and to less code than one program would.
        """
        draw_stage = Stage(draw_events, self._draw_setup(tasks), layout)
        fits = [EventFit(task.settings, _tables_of(task)) for task in tasks]
        scan_stages = [Stage(scan_events, fit, layout) for fit in fits]
        fit_stages = [Stage(fit_events, fit, layout) for fit in fits]

        def step(apply: Apply, indices: Array) -> Harvest:
            """Fit the experiments with these indices. `apply` maps a stage over experiments."""
            drawn = apply(draw_stage, indices)
            starts = [apply(stage, drawn) for stage in scan_stages]
            outcomes = [
                apply(stage, (drawn, start))
                for stage, start in zip(fit_stages, starts, strict=True)
            ]
            return Harvest(outcomes, mass=None, points={})

        return step

    def _draw_setup(self, tasks: Sequence[FitTask]) -> DrawSetup:
        """Say what each experiment draws: its events and, if priors are redrawn, their pulls.

        A pull is a standard normal number that moves one prior's mean. There are enough for the
        task with the most free parameters.
        """
        pulls = max(len(task.space.names) for task in tasks) if self.redraw_priors else 0
        return DrawSetup(self.world.population, pulls)

    def posteriors(self, task: FitTask) -> Posteriors:
        """Give a function and its inputs, which rebuild any experiment's posterior from its index.

        A study uses those posteriors for profile or marginal intervals.
        """
        return Posteriors(event_posterior, self._recipe(task))

    def _recipe(self, task: FitTask) -> EventRecipe:
        """Gather all that is needed to make an experiment's posterior from its index."""
        return EventRecipe(EventFit(task.settings, _tables_of(task)), self._draw_setup([task]))

    def _experiment(self, task: FitTask, index: int) -> tuple[LogPosterior, list[Observation]]:
        """Draw one experiment again, and give its posterior and its events."""
        return _posterior_and_events(self._recipe(task), np.uint32(index))

    def refined_task(self, task: FitTask, outcome: Outcome) -> FitTask | None:
        """Check a task's fits, and give the task to run instead, or None if they stand.

        If many searches for the best fit have failed, the next ones drop any shortcuts, which are
        to merge isotopes and to assume a single peak. Otherwise the tables are compared with finer
        ones around the best fits of the first experiments that have one.
        """
        fit_setup, status = _tables_of(task).fit_setup, outcome.peak.status
        is_often_lost = np.mean(status == Status.NOT_CONVERGED) > _MOST_LOST
        if is_often_lost and fit_setup.has_search_shortcuts:
            return self._with_fit_setup(task, fit_setup.without_search_shortcuts())

        def check_at(index: int) -> Check:
            """Draw one experiment again, and gather what the comparison needs around its peak."""
            peak = jax.tree.map(lambda field: field[index], outcome.peak)
            posterior, events = self._experiment(task, index)
            return Check(posterior, events, [peak], outcome.start[index])

        checked = _CHECKED if self.world.truths is None else _CHECKED_IF_VARYING
        indices = np.flatnonzero(~has_failed(status))[:checked]
        checks = list(in_order(check_at, indices, cores()))
        finer = next_fit_setup(fit_setup, checks) if checks else None
        return None if finer is None else self._with_fit_setup(task, finer)

    def _with_fit_setup(self, task: FitTask, fit_setup: FitSetup) -> FitTask:
        """Copy a task for another set-up of its likelihood, with new tables."""
        settings = dataclasses.replace(task.settings, space=fit_setup.space)
        tables = self._make_tables(fit_setup, _tables_of(task).known)
        return dataclasses.replace(task, settings=settings, tables=tables)

    def _trace_check(self, fit_setup: FitSetup) -> Program:
        """Trace, but do not compile, the log posterior with tables finer than the `fit_setup`'s.

        `refined_task` evaluates it after the fits, to see whether their tables were fine enough.
        Only the shapes of the events matter, so zeros stand in for them. The program is cached, and
        a later call does not trace it again.
        """
        shapes = jax.eval_shape(self.world.population.draw, np.uint32(0))
        no_events = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return trace_finer_heights(fit_setup, no_events)

    def compile_traced_check(self, task: FitTask) -> None:
        """Compile the log posterior with finer tables, so that `refined_task` need not wait for it.

        It was traced when the task's tables were made. A run calls this on another thread.
        """
        self._trace_check(_tables_of(task).fit_setup).compile()

    def compile_whole_check(self, task: FitTask) -> None:
        """Compile what else `refined_task` needs, on the first experiment, to save time later.

        That is the code that draws one experiment again, and its log posterior with the present
        tables. A run calls this on another thread, and nothing is checked yet.
        """
        posterior, events = self._experiment(task, 0)
        compile_check(_tables_of(task).fit_setup, posterior, events)


def _tables_of(task: FitTask) -> SharedTables:
    """Give a task's tables, which every task of an `EventPlan` has."""
    assert task.tables is not None
    return task.tables


def _numeric_defaults(function: Callable[..., Detector]) -> dict[str, float]:
    """Give the defaults of a function's arguments that are numbers, an array's one by one."""
    defaults = {name: argument.default for name, argument in named_arguments(function).items()}
    return labelled({name: x for name, x in defaults.items() if isinstance(x, int) or is_float(x)})
