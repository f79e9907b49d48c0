"""How a study runs the windowed method: from events to points of f1, a WIMP mass and fits.

The method, of Shan (arXiv:1403.5610), estimates the speed distribution f1 at one point in each
window of energy, and fits a halo model to those points. The study's first detector gives the
points. If the WIMP mass is measured, the second and the third detector measure it.

The stages, each a function of one experiment, are in `window_steps.py`. They are compiled
separately, so that several tasks (models to fit) share the points, the masses and the code for
both.
"""

import dataclasses
from collections.abc import Sequence

from jax import Array

from jaxdm.backend.devices import Layout, Stage
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError
from jaxdm.estimators.binning import Binning, with_default_bins
from jaxdm.estimators.mass import MASS_RANGE, check_pair
from jaxdm.estimators.moments import first_bin_for
from jaxdm.estimators.points import check_setup, top_energy
from jaxdm.estimators.reliability import EnergySample, check_coverage
from jaxdm.estimators.subtraction import ExpectedBackground, expected_background
from jaxdm.estimators.weights import with_interaction
from jaxdm.events.sampler import Sampler
from jaxdm.inference.likelihoods.windowed import WindowOptions
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.summaries.options import InteractionChoice
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.studies.batching import Apply, Step, plan_layout, run_chunks
from jaxdm.studies.plans import FitTask, Harvest, Plan, Posteriors
from jaxdm.studies.window_steps import (
    MassSetup,
    PointsSetup,
    SpeedsSetup,
    WindowRecipe,
    fit_points,
    observe_mass,
    observe_points,
    to_speeds,
    window_posterior,
)

_POINTS_BATCH = 256  # experiments that are vectorized, once their events are reduced to points
_JUDGED = 64  # experiments whose points show whether intervals can be trusted


@dataclasses.dataclass
class WindowPlan(Plan):
    """What `running.py` needs to run the windowed method on all experiments.

    The base class adds `world`, which has the true signal and draws the events, and
    `mass_measured`, which says whether each experiment measures the WIMP mass.

    Attributes:
        binning: the user's, if any. What it leaves open is chosen for the expected events.
        cuts: how the mass detectors' energies are cut, as in `reconstruct_mass`.
        options: how the points are compared with a model.
        subtract: whether the detectors' backgrounds are subtracted.
        interaction: the one that the analysis assumes.
    """

    binning: Binning | None
    cuts: str
    options: WindowOptions
    subtract: bool = False
    interaction: Interaction | None = None

    def __post_init__(self) -> None:
        """Check the detectors, and make the inputs that are the same for all experiments.

        Those are `points_setup`, `mass_setup` and `speeds_setup`, one for each stage before the
        fit. `world` is replaced by a copy whose detectors carry the assumed interaction.
        """
        # The estimators take the assumed interaction as part of each detector's form factor.
        detectors = tuple(
            with_interaction(detector, self.interaction)
            for detector in self.world.population.detectors
        )
        population = dataclasses.replace(self.world.population, detectors=detectors)
        self.world = self.world._replace(population=population)
        f1_detector, *mass_detectors = detectors

        signal = self.world.signal
        binning = with_default_bins(self.binning, float(self.world.sources[0].events))
        # The bins end at q_max, or at the true kinematic endpoint if that is lower.
        top = top_energy(f1_detector, signal.mass, self.world.highest_speed)
        check_setup(f1_detector, binning, top)
        if self.mass_measured:
            check_pair(mass_detectors, self.cuts)
        first_bins = [first_bin_for(detector, binning.first_bin) for detector in mass_detectors]

        self.points_setup = PointsSetup(
            population.part(slice(1)), binning, top, self._background(f1_detector, top)
        )
        backgrounds = [self._background(detector, detector.q_max) for detector in mass_detectors]
        self.mass_setup = MassSetup(
            population.part(slice(1, 3)), first_bins, self.cuts, backgrounds
        )
        self.speeds_setup = SpeedsSetup(self.options, f1_detector.target, signal.mass)

    def _background(self, detector: Detector, top: Scalar) -> ExpectedBackground | None:
        """Give what is subtracted from a detector's events up to `top` keV, if anything is."""
        return expected_background(detector, top) if self.subtract else None

    def prepare(
        self, model: Model, priors: Priors, mass_measured: bool, interaction: InteractionChoice
    ) -> tuple[ParameterSpace, None]:
        """Give one model's free and fixed parameters with their priors, for its `FitTask`.

        `mass_measured` is false if the fits take the true WIMP mass. It is an error if
        `interaction` is not the plan's own.

        The None stands for the detectors' tables, which only the event-level method has.
        """
        if interaction is not self.interaction:
            raise InputError('models with interactions of their own need method="events"')
        space = self.options.space(model, priors, mass_measured, need_free=False)
        return as_formulas(space), None

    def layout(self, tasks: Sequence[FitTask], chunk: int | None) -> Layout:
        """Guess how many experiments a device takes at once, from the longest list of events.

        `chunk` is the user's choice of the experiments per call, if any.
        """
        longest = max(sampler.capacity for sampler in self.world.population.samplers)
        return plan_layout(longest, chunk)

    def step(self, tasks: Sequence[FitTask], layout: Layout) -> Step:
        """Give the function that simulates and fits a chunk of experiments, given their indices.

        It measures the WIMP mass if asked, estimates the points of f1, converts their energies to
        speeds, and fits each task's model. Its `Harvest` has the fits, the masses and the points.
        `layout` says how many experiments a device takes per call, and vectorizes at a time.
        """
        points_stage = Stage(observe_points, self.points_setup, layout)
        mass_stage = Stage(observe_mass, self.mass_setup, layout)
        wide = layout._replace(batch=max(layout.batch, _POINTS_BATCH))
        speeds_stage = Stage(to_speeds, self.speeds_setup, wide)
        fit_stages = [Stage(fit_points, (task.settings, self.options), wide) for task in tasks]

        def step(apply: Apply, indices: Array) -> Harvest:
            """Fit the experiments with these indices. `apply` maps a stage over experiments."""
            mass = apply(mass_stage, indices) if self.mass_measured else None
            points = apply(points_stage, indices)
            # The tasks with a measured mass share their speeds, and so do those with a known one.
            # The stage gives the points in two forms: for the fits, and for the study's summary.
            to_fit, to_keep = {}, {}
            for is_measured in {task.mass_measured for task in tasks}:
                observed = points, mass if is_measured else None
                to_fit[is_measured], to_keep[is_measured] = apply(speeds_stage, observed)
            outcomes = [
                apply(stage, to_fit[task.mass_measured])
                for stage, task in zip(fit_stages, tasks, strict=True)
            ]
            return Harvest(outcomes, mass, to_keep)

        return step

    def posteriors(self, task: FitTask) -> Posteriors:
        """Give a function and its inputs, which rebuild any experiment's posterior from its index.

        That is the posterior of this task's model, for its profile or marginal intervals.
        """
        mass_setup = self.mass_setup if task.mass_measured else None
        recipe = WindowRecipe(self.points_setup, mass_setup, self.speeds_setup, task.space)
        return Posteriors(window_posterior, recipe)

    def searched_ranges(self) -> dict[str, tuple[float, float]]:
        """Give the range in GeV in which the WIMP mass is looked for, or {} if it is not measured.

        The study warns if the true mass lies outside that range.
        """
        return {"mass": MASS_RANGE} if self.mass_measured else {}

    def check_intervals(self, layout: Layout) -> None:
        """Warn if the first experiments' points show that intervals would be too narrow.

        `layout` is that of the run, for which the stage that gives the points is compiled already.
        """
        if self.options.normalization != "range":  # Shan's "none" promises no coverage
            return
        setup = self.points_setup

        def make_step(layout: Layout) -> Step:
            """Give a step that only draws the events and finds their points."""
            stage = Stage(observe_points, setup, layout)
            return lambda apply, indices: apply(stage, indices)

        points = run_chunks(make_step, _JUDGED, layout)
        (sampler,), (detector,) = setup.population.samplers, setup.population.detectors
        assert isinstance(sampler, Sampler)
        energies = EnergySample.expected(sampler, float(self.world.sources[0].events))
        check_coverage(points, energies, detector, setup.binning, float(setup.top_energy))
