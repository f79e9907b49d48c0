"""A study of the windowed method: from events to points, a mass and fits."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError
from jaxdm.estimators.binning import Binning, suited
from jaxdm.estimators.mass import MASS_RANGE, check_pair
from jaxdm.estimators.moments import first_bin_for
from jaxdm.estimators.points import check_setup, top_energy
from jaxdm.estimators.reliability import EnergySample, check_coverage
from jaxdm.estimators.subtraction import expected_background
from jaxdm.estimators.weights import seen_through
from jaxdm.inference.likelihoods.windowed import WindowOptions
from jaxdm.inference.parameters.models import Model
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.studies import steps
from jaxdm.studies.batching import Apply, Layout, Stage, Step, plan_layout, run_chunks
from jaxdm.studies.plans import Harvest, Plan, Task

_POINTS_BATCH = 256  # experiments, once their events are reduced to points
_JUDGED = 64  # experiments whose points show whether intervals can be trusted


@dataclasses.dataclass
class WindowPlan(Plan):
    """Separately compiled stages, so that models share the points, the masses and their code."""

    binning: Binning | None
    cuts: str
    options: WindowOptions
    subtract: bool = False
    assumed: Any = None  # the interaction

    def __post_init__(self) -> None:
        population = self.world.population
        seen = tuple(seen_through(each, self.assumed) for each in population.detectors)
        self.world = self.world._replace(population=dataclasses.replace(population, detectors=seen))
        source, (detector, *pair) = self.world.sources[0], self.world.population.detectors
        self.binning = suited(self.binning, float(source.events))
        self.top = top_energy(detector, self.world.signal.mass, self.world.signal.halo.v_max)
        check_setup(detector, self.binning, self.top)
        if self.mass_measured:
            check_pair(pair, self.cuts)
        self.widths = [first_bin_for(each, self.binning.first_bin) for each in pair]
        ranges = [(detector, self.top), *((each, each.q_max) for each in pair)]
        self.backgrounds = [expected_background(*r) if self.subtract else None for r in ranges]

    def prepare(
        self, model: Model, priors: Priors, mass_measured: bool, interaction: Any
    ) -> tuple[ParameterSpace, Any]:
        if interaction is not self.assumed:
            raise InputError('models with interactions of their own need method="events"')
        space = self.options.space(model, priors, mass_measured, need_free=False)
        return as_formulas(space), None

    def searched_ranges(self) -> dict[str, tuple[float, float]]:
        return {"mass": MASS_RANGE} if self.mass_measured else {}

    def layout(self, tasks: Sequence[Task], chunk: int | None) -> Layout:
        return plan_layout(max(each.capacity for each in self.world.population.samplers), chunk)

    def judge(self, layout: Layout) -> None:
        """From the points of the first experiments, whose stage is compiled already."""
        if self.options.normalization != "range":  # the paper's own promises no coverage
            return

        def make_step(layout: Layout) -> Step:
            stage = Stage(steps.observe_points, self._shared()[0], layout)
            return lambda apply, indices: apply(stage, indices)

        points = run_chunks(make_step, _JUDGED, layout)
        own, binning, top, _ = self._shared()[0]
        spectrum = EnergySample.expected(own.samplers[0], float(self.world.sources[0].events))
        check_coverage(points, spectrum, own.detectors[0], binning, top)

    def _shared(self) -> tuple[Any, Any, Any]:
        """What the steps to points, to the mass and to speeds each share."""
        population = self.world.population
        own, pair = population.part(slice(1)), population.part(slice(1, 3))
        for_speeds = (self.options, own.detectors[0].target, self.world.signal.mass)
        of_own, *of_pair = self.backgrounds
        for_points = (own, self.binning, self.top, of_own)
        return for_points, (pair, self.widths, self.cuts, of_pair), for_speeds

    def experiment(self, task: Task) -> tuple[Callable, Any]:
        for_points, for_mass, for_speeds = self._shared()
        for_mass = for_mass if task.mass_measured else None
        return steps.point_problem, (for_points, for_mass, for_speeds, task.fitter.space)

    def step(self, tasks: Sequence[Task], layout: Layout) -> Step:
        for_points, for_mass, for_speeds = self._shared()
        observe_points = Stage(steps.observe_points, for_points, layout)
        observe_mass = Stage(steps.observe_mass, for_mass, layout)
        wide = layout._replace(batch=max(layout.batch, _POINTS_BATCH))
        to_speeds = Stage(steps.to_speeds, for_speeds, wide)
        fits = [Stage(steps.fit_points, (task.fitter, self.options), wide) for task in tasks]

        def step(apply: Apply, indices: Any) -> Harvest:
            mass = apply(observe_mass, indices) if self.mass_measured else None
            points = apply(observe_points, indices)
            fitted, kept = {}, {}
            for measured in {task.mass_measured for task in tasks}:
                each = (points, mass if measured else None)
                fitted[measured], kept[measured] = apply(to_speeds, each)
            pairs = zip(fits, tasks, strict=True)
            return Harvest([apply(fit, fitted[t.mass_measured]) for fit, t in pairs], mass, kept)

        return step
