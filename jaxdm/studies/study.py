"""A study: what is simulated, how each experiment is analysed, and running many of them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdm.backend.precision import precision
from jaxdm.backend.tracing import is_float
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, warn
from jaxdm.estimators.binning import Binning
from jaxdm.inference.likelihoods.detector_model import refuse_rescaling
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.models import Model, model_name, named_arguments
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.provenance import recorded
from jaxdm.inference.search.peak import Search
from jaxdm.inference.summaries.comparison import Models, check_models, report_joint_priors, unpacked
from jaxdm.inference.summaries.fit import INTERVALS
from jaxdm.inference.summaries.marginals import check_grid
from jaxdm.jobs.job import CheckpointFolder, Job
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN, Zeptobarn
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.quantities.checks import instance, one_of, whole
from jaxdm.quantities.labels import labelled
from jaxdm.results.inputs import entries
from jaxdm.studies.methods.event_level import EventMethod
from jaxdm.studies.methods.method import Method
from jaxdm.studies.methods.model_free import HaloIndependentMethod
from jaxdm.studies.methods.windowed import WindowedMethod
from jaxdm.studies.plans import Plan
from jaxdm.studies.results import ModelWins, StudyResult
from jaxdm.studies.summary import compile_summary, count_wins, summarize
from jaxdm.studies.world import World, draw, make_world

_METHODS: tuple[type[Method], ...] = (WindowedMethod, EventMethod, HaloIndependentMethod)
METHODS = {method.name: method for method in _METHODS}
_OPTIONS = [field.name for method in _METHODS for field in dataclasses.fields(method)]


@dataclasses.dataclass(frozen=True)
class Study:
    """Many simulated experiments, each fitted like a real one.

    Args:
        detector: where f1 is measured. The event-level method also takes a list, and functions
            that give a detector, whose default arguments are the truth.
        halo, wimp_mass, cross_section, density: the truth, in GeV, cm^2 and GeV/cm^3.
        model, priors: what is fitted, as in `Posterior`.
        interaction, fit_interaction: the true one, and the one that is fitted if that differs.
        expected: mean events in each data set. It replaces the detectors' exposures.
        background_fraction: as in `simulate`. The event-level method fits each background.
        mass_detectors: two more detectors. The mass is then measured instead of known: from these
            two by the windowed method, and from all data sets at once by the event-level one.
        method: a `WindowedMethod`, an `EventMethod` or a `HaloIndependentMethod`, or one of their
            names "windows", "events" and "halo-independent". Each option of a method is also an
            argument here, and replaces the method's own unless it has its default value.
        search: a `Search`.
        intervals: each experiment's own, whose coverage is measured: "curvature", or the slower
            "profile" or "marginal", as in `fit`.
        truth: the values that the fits are held against; by default the halo's of the same name.

    >>> import jaxdm
    >>> study = Study(jaxdm.Detector("Ge76"), jaxdm.shifted_v0(220), 100, expected=500,
    ...               model=jaxdm.shifted_v0, priors={"v0": jaxdm.Flat(160, 300)})
    >>> 217 < study.run(experiments=1000).parameters["v0"].median < 224
    True
    """

    detector: Detector | Sequence[Detector]
    halo: Halo
    wimp_mass: float
    model: Model | None = None
    priors: Priors | None = None
    _: dataclasses.KW_ONLY
    cross_section: float = ZEPTOBARN
    density: float = LOCAL_DENSITY
    expected: float | None = None
    background_fraction: float | None = None
    mass_detectors: Sequence[Detector] | None = None
    method: str | Method = "windows"
    binning: Binning | None = None
    mass_cuts: str = "follow"
    normalization: str = "range"
    full_covariance: bool = False
    mass_error: str = "fitted"
    bins: int | None = None
    search: Search | None = None
    truth: Mapping[str, OldNumbers] | None = None
    cells: int | None = None
    intervals: str = "curvature"
    redraw_priors: bool = False
    speeds: Sequence[float] | None = None
    subtract_background: bool | None = None
    interaction: Interaction | None = None
    fit_interaction: Any = None

    def __post_init__(self) -> None:
        one_of(self.intervals, INTERVALS, "intervals")
        self._method._check_study(self)
        refuse_rescaling(self._detectors, self.expected, self.background_fraction)

    @property
    def _method(self) -> Method:
        """The method with the options that were given here. Those of other methods are refused."""
        method = self.method
        if isinstance(method, type) and issubclass(method, Method):
            method = method()
        if not isinstance(method, Method):
            method = METHODS[one_of(method, METHODS, "method")]()
        own, options = {field.name for field in dataclasses.fields(method)}, {}
        for field in dataclasses.fields(self):
            if field.name not in (*_OPTIONS, *method._refuses):
                continue
            value = getattr(self, field.name)
            if value is field.default or (field.default is not None and value == field.default):
                continue
            if field.name not in own:
                raise InputError(f"{field.name} does not apply to the method {method.name!r}")
            options[field.name] = value
        return dataclasses.replace(method, **options)

    @property
    def _assumed(self) -> Any:
        return self.interaction if self.fit_interaction is None else self.fit_interaction

    @property
    def _detectors(self) -> tuple[Any, ...]:
        given = [self.detector] + ([] if self.mass_detectors is None else [self.mass_detectors])
        return tuple(each for some in given for each in as_detectors(some, functions=True))

    def run(
        self,
        experiments: int = 5000,
        seed: int = 0,
        *,
        chunk: int | None = None,
        progress: bool = True,
        checkpoint: CheckpointFolder = None,
    ) -> Any:
        """Simulate, fit and summarize. Experiment i depends on `seed` and i alone.

        It gives a `StudyResult`, or for that method a `HaloIndependentStudy`.
        `chunk` is how many experiments one device takes per call; lower it to save memory.

        `checkpoint` is a folder that keeps the finished batches as they come. If the run is
        interrupted, the same call goes on from them. `jaxdm.save` of the result deletes them.
        """
        with Job("study", checkpoint, progress) as job:
            return job.finished(self._method._run(self, experiments, seed, chunk, job))

    def _fit_model(self, experiments: int, seed: int, chunk: int | None, job: Job) -> StudyResult:
        if self.model is None:
            raise InputError("this study has no model to fit")
        plan = self._plan(seed)
        task = plan.task(self.model, self.priors or {}, self.search, interaction=self._assumed)
        if not task.fitter.space.names:
            raise InputError("every parameter is fixed: give at least one a prior with a range")
        if self.intervals == "marginal":
            check_grid(len(task.fitter.space.names))
        self._check_truth(plan, task.fitter.space)
        self._identify(job, plan, [task], experiments, seed)
        (task,), harvest = plan.run(
            [task], experiments, chunk, job, lambda: compile_summary(plan, task)
        )
        truth = self._truth(plan, task.fitter.space)
        about = {"model": model_name(self.model), **self._about(seed)}
        return summarize(plan, task, harvest, truth, self.intervals, job, **about)

    def _identify(self, job: Job, plan: Plan, fitted: object, *arguments: object) -> None:
        """Tell the `job` what it computes. `fitted` is a pytree with the functions of the fits."""
        programs = plan.world.signal, plan.world.population.detectors, fitted
        job.identify((self, [*map(_true_detector, self._detectors)], arguments), programs)

    def compare(
        self,
        models: Models,
        experiments: int = 1000,
        seed: int = 0,
        *,
        chunk: int | None = None,
        progress: bool = True,
        checkpoint: CheckpointFolder = None,
    ) -> ModelWins:
        """How often each of `models`, a name to (model, priors), has the highest evidence.

        The study's own model is not used; its `priors` are shared by all the models. As in
        `jaxdm.compare`, a model may have an interaction of its own. Other arguments are `run`'s.
        """
        if not self._method._fits_models:
            raise InputError(f"the {self._method.name} method has no models to compare")
        if self.intervals != "curvature":
            raise InputError("intervals do not apply to a comparison of models")
        plan = self._plan(seed)
        entries = [unpacked(entry, self._assumed) for entry in check_models(models).values()]
        tasks = [
            plan.task(model, {**(self.priors or {}), **own}, self.search, True, interaction=kind)
            for model, own, kind in entries
        ]
        for name, task in zip(models, tasks, strict=True):
            report_joint_priors(task.fitter.space, name)
        with Job("study", checkpoint, progress) as job:
            self._identify(job, plan, tasks, experiments, seed, models)
            _, harvest = plan.run(tasks, experiments, chunk, job)
        outcomes = dict(zip(models, harvest.outcomes, strict=True))
        return job.finished(count_wins(outcomes, **self._about(seed, models=models)))

    def events(self, index: int = 0, seed: int = 0) -> list[Any]:
        """One experiment's `Events` or `Counts`: the detector's, then the mass detectors'."""
        return draw(self._world(seed).population, np.uint32(whole(index, "index", least=0)))

    def _world(self, seed: int) -> World:
        share, detectors = self.background_fraction, [*map(_true_detector, self._detectors)]
        truth = (self.halo, self.wimp_mass, self.cross_section, self.density, self.interaction)
        self._method._check_detectors(detectors)
        return make_world(
            detectors, truth, self.expected, share, seed, self._method._fits_backgrounds
        )

    def _world_with_events(self, seed: int) -> World:
        world = self._world(seed)
        mean = sum(float(source.events) for source in world.sources)
        if mean < 0.01:
            raise InputError(f"only {mean:.2g} events are expected: give expected, or an exposure")
        return world

    def _plan(self, seed: int) -> Plan:
        return self._method._plan(self, self._world_with_events(seed))

    def _truth(self, plan: Plan, space: ParameterSpace) -> dict[str, float]:
        fields = {f.name: getattr(self.halo, f.name) for f in dataclasses.fields(self.halo)}
        truth = labelled({k: v for k, v in fields.items() if is_float(v)})
        if "v0" in truth and "ve" in truth:
            truth["dv"] = truth["ve"] - truth["v0"]
        given = self.cross_section
        truth["mass"] = self.wimp_mass
        true, assumed = self.interaction or SpinIndependent(), self._assumed or SpinIndependent()
        if type(true) in (assumed, type(assumed)):  # the size of another has no true value
            truth["cross_section"] = (
                ZEPTOBARN * given.value if isinstance(given, Zeptobarn) else given
            )
            truth |= labelled(
                {k: v for k, v in (vars(true) | true._parameters()).items() if is_float(v)}
            )
        for name in space.shapes:
            if nominal_key(name) in space.fixed:
                truth[name] = float(space.fixed[nominal_key(name)])
        return plan.truth() | truth | {"density": self.density} | labelled(self.truth or {})

    def _check_truth(self, plan: Plan, space: ParameterSpace) -> None:
        ranges = dict(space.unmixed.physical(np.outer([0, 1], np.ones(space.size))))
        for name in labelled(self.truth or {}):
            one_of(name, {"mass": None} | ranges, "parameter in truth:")
        ranges |= plan.searched_ranges()
        for name, value in self._truth(plan, space).items():
            low, high = ranges.get(name, (value, value))
            if not low - 1e-6 * abs(low) <= value <= high + 1e-6 * abs(high):
                warn(f"the true {name}, {value:g}, is outside the searched {low:g} to {high:g}")

    def _about(self, seed: int, **more: Any) -> dict[str, Any]:
        of_method = {"method": self._method.name, **vars(self._method)}
        setup = {"type": type(self).__name__, **entries(self), **of_method, **more}
        return {"seed": seed, **recorded(setup | {"precision": precision()})}


def _true_detector(given: Any) -> Detector:
    if not callable(given):
        return given
    for name, argument in named_arguments(given).items():
        if argument.default is argument.empty:
            raise InputError(f"give {name} of {model_name(given)} a default, which is its truth")
    return instance(given(), Detector, f"what {model_name(given)} gives")
