"""What a method of analysis must supply, so that a study can run it on many experiments.

A `Plan` holds what all of a study's experiments share. Each model that is fitted to them is a
`FitTask`, and one run can have several. `running.py` asks the plan for a step: a chain of compiled
stages that goes from the indices of a chunk of experiments to their results, the `Harvest`.

There are two plans. The windowed method, in `window_plan.py`, estimates the speed distribution f1
in windows of energy and fits those points. The event-level method, in `event_plan.py`, fits the
likelihood of the events themselves.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from jaxdm.backend.devices import Layout
from jaxdm.estimators.mass import MassEstimate
from jaxdm.estimators.points import Points
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.peak import Search
from jaxdm.inference.summaries.options import InteractionChoice
from jaxdm.quantities.checks import instance_of
from jaxdm.studies.batching import Step
from jaxdm.studies.event_steps import SharedTables
from jaxdm.studies.steps import FitSettings, Outcome
from jaxdm.studies.world import World


class FitTask(eqx.Module):
    """One model to fit to every experiment.

    Attributes:
        settings: the model, its priors and the search.
        mass_measured: whether the WIMP mass is measured in each experiment, and not known.
        tables: for the event-level method, each detector's response, tabulated in true energy.
    """

    settings: FitSettings
    mass_measured: bool = eqx.field(static=True)
    tables: SharedTables | None = None

    @property
    def space(self) -> ParameterSpace:
        """The model with its parameters and their priors."""
        return self.settings.space


class Harvest(NamedTuple):
    """What a run keeps. Every array in it has a first axis over the experiments.

    Attributes:
        outcomes: the fits of each task.
        mass: the windowed method's estimate of the WIMP mass, if it makes one.
        points: the windowed method's points of f1, keyed by a task's `mass_measured`.
    """

    outcomes: list[Outcome]
    mass: MassEstimate | None
    points: dict[bool, Points]


class Posteriors(NamedTuple):
    """A pytree that can make any experiment's posterior again, as `make(recipe, index)`."""

    make: Callable[[Any, Array], LogPosterior]
    recipe: Any

    def of_experiment(self, index: Array) -> LogPosterior:
        """Draw the experiment with this index, and make its posterior. This is pure JAX."""
        return self.make(self.recipe, index)


@dataclasses.dataclass
class Plan(abc.ABC):
    """How one method analyses the experiments of a `world`, which has the truth and draws them.

    If `mass_measured`, each experiment measures the WIMP mass, and otherwise the true one is known.
    A subclass writes the four abstract methods. Those after them do nothing unless it needs them.
    """

    world: World
    mass_measured: bool

    def task(
        self,
        model: Model,
        priors: Priors,
        search: Search | None = None,
        with_evidence: bool = False,
        known_mass: bool = False,
        interaction: InteractionChoice = None,
    ) -> FitTask:
        """Prepare the fits of one model. With `known_mass`, they ignore any measured mass.

        `search` has the optimizer's settings, `with_evidence` asks for each fit's Bayesian evidence
        too, and `interaction` is the one that the fits assume.
        """
        mass_measured = self.mass_measured and not known_mass
        space, tables = self.prepare(model, priors, mass_measured, interaction)
        search = instance_of(search or Search(), Search, "search")
        return FitTask(FitSettings(space, search, with_evidence), mass_measured, tables)

    @abc.abstractmethod
    def prepare(
        self, model: Model, priors: Priors, mass_measured: bool, interaction: InteractionChoice
    ) -> tuple[ParameterSpace, SharedTables | None]:
        """Give one model's free and fixed parameters with their priors, and `FitTask.tables`.

        The arguments are those of `task`. `mass_measured` is false if the fits take the true mass.
        """

    @abc.abstractmethod
    def layout(self, tasks: Sequence[FitTask], chunk: int | None) -> Layout:
        """Guess how many experiments each device should take per call, and vectorize at a time.

        `chunk` is the user's choice of the experiments per call, if any.
        """

    @abc.abstractmethod
    def step(self, tasks: Sequence[FitTask], layout: Layout) -> Step:
        """Chain the stages that turn a chunk's indices into its `Harvest`."""

    @abc.abstractmethod
    def posteriors(self, task: FitTask) -> Posteriors:
        """Give what makes one experiment's posterior, for its profile or marginal intervals."""

    def true_values(self) -> dict[str, float]:
        """Give the true values of the parameters that this method adds, to compare the fits with.

        They are keyed by name. An example is a background's mean number of events.
        """
        return {}

    def searched_ranges(self) -> dict[str, tuple[float, float]]:
        """Give the lowest and highest value searched, for each quantity measured before the fit.

        An example is the WIMP mass. The study warns if a true value lies outside its range.
        """
        return {}

    def refined_task(self, task: FitTask, outcome: Outcome) -> FitTask | None:
        """Check a task's fits after a run, and give the task to run instead, or None if they stand.

        The new task has finer tables, or a wider search for the best fit.
        """
        return None

    def compile_traced_check(self, task: FitTask) -> None:
        """Compile ahead of time those programs of `refined_task` that JAX has traced already.

        It only saves time, and runs on another thread while the run's stages are being traced.
        """
        return

    def compile_whole_check(self, task: FitTask) -> None:
        """Trace and compile ahead of time the remaining programs of `refined_task`.

        It only saves time, and runs on another thread once the run's stages have been traced.
        """
        return

    def check_intervals(self, layout: Layout) -> None:
        """Warn if the fitted parameters' intervals would be too narrow for such experiments.

        It may simulate some to find out, with the run's `layout`, so as to reuse compiled stages.
        """
        return
