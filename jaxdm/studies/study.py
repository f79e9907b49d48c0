"""A study: what is simulated, how each experiment is analysed, and running many of them.

A run makes a `World`, which has the true signal and draws the experiments. The study's method then
makes a `Plan` for analysing them, with a task for each model to fit. A `Job` around the run shows
its progress, keeps its checkpoint, and shares it among processes.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxdm.backend.precision import precision
from jaxdm.backend.types import Numbers
from jaxdm.ensembles.ensemble import HaloEnsemble, brings_density
from jaxdm.errors import InputError
from jaxdm.estimators.binning import Binning
from jaxdm.events.observation import refuse_overflow
from jaxdm.inference.likelihoods.detector_checks import refuse_rescaling
from jaxdm.inference.parameters.models import Model, default_priors, model_name, named_arguments
from jaxdm.inference.parameters.priors import Prior, Priors, check_mapping
from jaxdm.inference.provenance import recorded
from jaxdm.inference.search.peak import Search
from jaxdm.inference.summaries.comparison import Models
from jaxdm.inference.summaries.fit import INTERVALS
from jaxdm.inference.summaries.options import InteractionChoice
from jaxdm.jobs.job import CheckpointFolder, Job
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.detectors.detector import Detector, as_detectors
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.rates.spectrum import make_signal
from jaxdm.quantities.checks import checked_seed, instance_of, one_of, whole_number
from jaxdm.results.inputs import parts_of
from jaxdm.studies.calibration import RankTest
from jaxdm.studies.methods.event_level import EventMethod
from jaxdm.studies.methods.method import Method
from jaxdm.studies.methods.model_free import HaloIndependentMethod
from jaxdm.studies.methods.windowed import WindowedMethod
from jaxdm.studies.model_fits import Run, compare_models, rank_truths
from jaxdm.studies.plans import Plan
from jaxdm.studies.results import ModelWins
from jaxdm.studies.truths.pilot import make_varying_world
from jaxdm.studies.world import World, draw, make_world

_METHODS: tuple[type[Method], ...] = (WindowedMethod, EventMethod, HaloIndependentMethod)
_METHOD_BY_NAME = {method.name: method for method in _METHODS}
_METHOD_OPTIONS = [field.name for method in _METHODS for field in dataclasses.fields(method)]

_FEWEST_EVENTS = 0.01  # that an experiment must expect in all


class _UsualDensity(float):
    """A density that the user did not give, so that a copy with another halo can set it aside."""


@dataclasses.dataclass(frozen=True)
class Study:
    """Many simulated experiments, each fitted like a real one.

    Args:
        detector: where the speed distribution f1 is measured. The event-level method also takes a
            list, and functions that give a detector, whose default arguments are the truth.
        halo: the true halo. With a `HaloEnsemble`, each experiment draws a member as its own truth.
            With a model, it draws the parameters from `true_priors` and the model's own priors.
        wimp_mass: the true mass in GeV, or a prior from which each experiment draws its own.
        model, priors: what is fitted, as in `Posterior`.
        cross_section: the true cross section per nucleon in cm^2, or a prior likewise.
        density: the true local density in GeV/cm^3, or a prior likewise. It is 0.3, unless the
            `halo` brings its own. A fit is told its experiment's density, unless it has a prior.
        true_priors: a prior or a value for other true parameters, named as in a fit: those of a
            `halo` that is a model, of the backgrounds, the detectors or the interaction.
        expected: mean events in each data set, over all truths. It replaces the exposures.
        background_fraction: the fraction of the events that are background, as in `simulate`. The
            event-level method fits each background.
        mass_detectors: two more detectors. The mass is then measured instead of known: from these
            two by the windowed method, and from all data sets at once by the event-level one.
        method: a `WindowedMethod`, an `EventMethod` or a `HaloIndependentMethod`, or one of their
            names "windows", "events" and "halo-independent". Each option of a method is also an
            argument here, and replaces the method's own unless it has its default value.
        binning, mass_cuts, subtract_background: options of `WindowedMethod`, for its points.
        normalization, full_covariance, mass_error: options of `WindowedMethod`, for its fit.
        bins, cells: options of `EventMethod` and of `HaloIndependentMethod`.
        redraw_priors: an option of `EventMethod`.
        speeds: an option of `HaloIndependentMethod`, in km/s.
        search: a `Search`, for other settings of the optimizer than the default ones.
        truth: the values that the fits are held against, in each parameter's unit; by default
            the halo's of the same name.
        intervals: each experiment's own, whose coverage is measured: "curvature", or the slower
            "profile" or "marginal", as in `fit`.
        interaction, fit_interaction: the true interaction, and the fitted one if that differs.

    >>> import jaxdm
    >>> study = Study(jaxdm.Detector("Ge76"), jaxdm.shifted_v0(220), 100, expected=500,
    ...               model=jaxdm.shifted_v0, priors={"v0": jaxdm.Flat(160, 300)})
    >>> 217 < study.run(experiments=1000).parameters["v0"].median < 224
    True
    """

    detector: Detector | Sequence[Detector]
    halo: Halo | HaloEnsemble | Model
    wimp_mass: float | Prior
    model: Model | None = None
    priors: Priors | None = None
    _: dataclasses.KW_ONLY
    cross_section: float | Prior = ZEPTOBARN
    density: float | Prior | None = None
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
    truth: Mapping[str, Numbers] | None = None
    cells: int | None = None
    intervals: str = "curvature"
    redraw_priors: bool = False
    speeds: Sequence[float] | None = None
    subtract_background: bool | None = None
    interaction: Interaction | None = None
    fit_interaction: InteractionChoice = None
    true_priors: Priors | None = None

    def __post_init__(self) -> None:
        one_of(self.intervals, INTERVALS, "intervals")
        self._method._check_study(self)
        refuse_rescaling(self._detectors, self.expected, self.background_fraction)
        if isinstance(self.wimp_mass, Prior) and not self._method._takes_varying_mass:
            raise InputError('a true mass that varies needs method="events"')
        if self.density is None or isinstance(self.density, _UsualDensity):
            density = None if brings_density(self.halo) else _UsualDensity(LOCAL_DENSITY)
            object.__setattr__(self, "density", density)

    @property
    def _density(self) -> float | Prior | None:
        """The true density, with a plain float for the usual one. None means the halo's own."""
        return LOCAL_DENSITY if isinstance(self.density, _UsualDensity) else self.density

    @classmethod
    def from_priors(
        cls, detector: Detector | Sequence[Detector], model: Model, priors: Priors, **options: Any
    ) -> "Study":
        """Make an event-level study whose truths are drawn from the very priors of its fits.

        Only the `priors` given here and the model's own are drawn from. If they cover every free
        parameter, the cross section and any backgrounds included, `rank_test` must pass.

        Args:
            detector: one detector or several.
            model, priors: what is simulated and fitted. The priors must include `mass`, in GeV.
            **options: further keyword arguments of `Study`.

        Returns:
            The `Study`.
        """
        check_mapping(priors)
        if "mass" not in priors:
            raise InputError("the priors need a prior or a value for the mass, which is drawn too")
        others: dict[str, Any] = dict(priors)
        wimp_mass = others.pop("mass")
        truth = {name: others.pop(name) for name in ("cross_section", "density") if name in priors}
        options = {"method": "events", **options}
        if not _as_method(options["method"])._takes_varying_mass:
            raise InputError('from_priors needs method="events": for another, give true_priors')
        return cls(
            detector, model, wimp_mass, model, priors, true_priors=others, **truth, **options
        )

    def run(
        self,
        experiments: int = 5000,
        seed: int = 0,
        *,
        chunk: int | None = None,
        progress: bool = True,
        checkpoint: CheckpointFolder = None,
    ) -> Any:  # its class depends on the method
        """Simulate the experiments, fit each one, and sum up the fits.

        Args:
            experiments: how many to simulate.
            seed: the seed of the random numbers. Experiment i depends on it and on i alone.
            chunk: how many experiments one device takes per call; lower it to save memory.
            progress: whether a long run shows a progress bar.
            checkpoint: a folder that keeps the finished batches as they come. If the run is
                interrupted, the same call goes on from them. `jaxdm.save` of the result deletes
                them.

        Returns:
            A `StudyResult` or, for the halo-independent method, a `HaloIndependentStudy`.
        """
        with Job("study", checkpoint, progress) as job:
            return job.finished(self._method._run(self, Run(experiments, seed, chunk, job)))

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
        """Count how often each of several models has the highest evidence in a simulation.

        The study's own model is not used; its `priors` are shared by all the models.

        Args:
            models: two or more, as `{name: (model, priors)}`. As in `jaxdm.compare`, a model may
                have an interaction of its own.
            experiments: how many to simulate.
            seed, chunk, progress, checkpoint: as in `run`.

        Returns:
            A `ModelWins`, with each model's share of the wins.
        """
        with Job("study", checkpoint, progress) as job:
            return job.finished(compare_models(self, Run(experiments, seed, chunk, job), models))

    def rank_test(
        self,
        experiments: int = 300,
        seed: int = 0,
        *,
        speeds: Numbers | None = None,
        draws: int = 1024,
        chunk: int | None = None,
        progress: bool = True,
        checkpoint: CheckpointFolder = None,
    ) -> RankTest:
        """Test the fits' whole posteriors, by the rank of each experiment's truth in its own.

        The ranks are uniform if the truths are drawn from the fits' priors, as with `from_priors`,
        and the posteriors are right (Talts et al., arXiv:1804.06788). Each posterior is sampled
        around its highest peak, so one with several peaks can fail the test.

        Args:
            experiments: how many to simulate; at least 50.
            speeds: those in km/s at which f1 is ranked too. By default they are 200, 350 and 500,
                if the fitted halo has a free parameter.
            draws: the weighted draws from each posterior.
            seed, chunk, progress, checkpoint: as in `run`.

        Returns:
            A `RankTest`.
        """
        with Job("study", checkpoint, progress) as job:
            run = Run(experiments, seed, chunk, job)
            return job.finished(rank_truths(self, run, speeds, draws))

    def events(self, index: int = 0, seed: int = 0) -> list[Any]:
        """Draw the data of one of the study's experiments, just as `run` does.

        Args:
            index: which experiment, counted from 0.
            seed: as in `run`.

        Returns:
            Each data set's `Events`, with energies in keV, or its `Counts`: the detector's, and
            then the mass detectors'.
        """
        population = self._world(seed).population
        drawn = draw(population, np.uint32(whole_number(index, "index", least=0)))
        return [refuse_overflow(observation) for observation in drawn]

    @property
    def _method(self) -> Method:
        """The method with the options that were given here. Those of other methods are refused."""
        method = _as_method(self.method)
        accepted = {field.name for field in dataclasses.fields(method)}
        options = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            concerns_method = field.name in (*_METHOD_OPTIONS, *method._refuses)
            if not concerns_method or _is_default(value, field.default):
                continue
            if field.name not in accepted:
                raise InputError(f"{field.name} does not apply to the method {method.name!r}")
            options[field.name] = value
        return dataclasses.replace(method, **options)

    @property
    def _fitted_interaction(self) -> InteractionChoice:
        """The interaction that the fits assume."""
        return self.interaction if self.fit_interaction is None else self.fit_interaction

    @property
    def _detectors(self) -> tuple[Detector | Callable[..., Detector], ...]:
        """Each data set's detector as it was given, with the mass detectors last."""
        detectors = as_detectors(self.detector, functions=True)
        if self.mass_detectors is None:
            return detectors
        return detectors + as_detectors(self.mass_detectors, functions=True)

    @property
    def _true_detectors(self) -> list[Detector]:
        """The `_detectors`, with each function replaced by what it gives for its defaults."""
        return [_true_detector(detector) for detector in self._detectors]

    @property
    def _truth_varies(self) -> bool:
        """Whether each experiment has a truth of its own, or `true_priors` change the truth."""
        numbers = self.wimp_mass, self.cross_section, self._density
        has_prior = any(isinstance(number, Prior) for number in numbers)
        has_model_priors = callable(self.halo) and bool(default_priors(self.halo))
        is_ensemble = isinstance(self.halo, HaloEnsemble)
        return is_ensemble or has_prior or has_model_priors or bool(self.true_priors)

    def _world(self, seed: int) -> World:
        """Make the true signal, and what draws the experiments from it."""
        detectors = self._true_detectors
        self._method._check_detectors(detectors)
        seed = checked_seed(seed)
        if self._truth_varies:
            return make_varying_world(self, seed)
        # None of these is a prior or an ensemble now, and `make_signal` refuses anything else.
        halo, mass, cross_section, density = cast(
            tuple[Halo, float, float, float],
            (self.halo, self.wimp_mass, self.cross_section, self._density),
        )
        signal = make_signal(halo, mass, cross_section, density, self.interaction, detectors)
        fits_backgrounds = self._method._fits_backgrounds
        return make_world(
            detectors, signal, self.expected, self.background_fraction, seed, fits_backgrounds
        )

    def _world_with_events(self, seed: int) -> World:
        """Make the world, and refuse one whose experiments would all but never have an event."""
        world = self._world(seed)
        mean = sum(float(source.events) for source in world.sources)
        if mean < _FEWEST_EVENTS:
            raise InputError(f"only {mean:.2g} events are expected: give expected, or an exposure")
        return world

    def _plan(self, seed: int) -> Plan:
        """Make the `Plan` by which the method analyses the simulated experiments of this seed.

        Its `task` prepares the fits of one model, and `run_plan` draws and fits the experiments.
        """
        return self._method._plan(self, self._world_with_events(seed))

    def _identify(self, job: Job, plan: Plan, fitted: object, *arguments: object) -> None:
        """Tell the `job` what it computes, so that it takes no other study's checkpoint.

        `fitted` is a pytree with the fits' functions and priors, such as their tasks. `arguments`
        are those of the run, such as the number of experiments and the seed.
        """
        programs = plan.world.signal, plan.world.truths, plan.world.population.detectors, fitted
        job.identify((self, self._true_detectors, arguments), programs)

    def _provenance_fields(self, seed: int, **more: object) -> dict[str, Any]:
        """Give the fields of a `Result` that say how it was made, with `more` in its `setup`."""
        of_method = {"method": self._method.name, **vars(self._method)}
        arguments = {**parts_of(self), "density": self._density}
        setup = {"type": type(self).__name__, **arguments, **of_method, **more}
        return {"seed": seed, **recorded(setup | {"precision": precision()})}


def _as_method(given: str | Method | type[Method]) -> Method:
    """Make a method with its default options from a name or a class, or pass one on."""
    if isinstance(given, Method):
        return given
    if isinstance(given, type) and issubclass(given, Method):
        return given()
    return _METHOD_BY_NAME[one_of(given, _METHOD_BY_NAME, "method")]()


def _is_default(value: object, default: object) -> bool:
    """Say whether an argument has its default. An array is never compared with None by value."""
    return value is default or (default is not None and value == default)


def _true_detector(given: Detector | Callable) -> Detector:
    """Call a function that gives a detector with its defaults, or pass a detector on."""
    if not callable(given):
        return given
    for name, argument in named_arguments(given).items():
        if argument.default is argument.empty:
            raise InputError(f"give {name} of {model_name(given)} a default, which is its truth")
    return instance_of(given(), Detector, f"what {model_name(given)} gives")
