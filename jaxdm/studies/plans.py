"""What a study prepares once, and how it chains the steps of a chunk."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxdm.compiling import compiled
from jaxdm.errors import InputError
from jaxdm.estimators.binning import Binning, suited
from jaxdm.estimators.mass import MassEstimate, check_pair
from jaxdm.estimators.moments import first_bin_for
from jaxdm.estimators.points import Points, check_setup, top_energy
from jaxdm.estimators.reliability import Spectrum, check_coverage
from jaxdm.estimators.subtraction import expected_background
from jaxdm.estimators.weights import seen_through
from jaxdm.events.sampler import Sampler
from jaxdm.events.simulate import Source, check_numbers, make_sampler
from jaxdm.events.threefry import threefry
from jaxdm.inference.likelihoods.design import Design, Tables, make_design, make_tables
from jaxdm.inference.likelihoods.event_level import evaluation_size
from jaxdm.inference.likelihoods.instruments import SCALES, background_names
from jaxdm.inference.likelihoods.windowed import WindowOptions
from jaxdm.inference.priors import Flat
from jaxdm.inference.refinement import Check, finer_design
from jaxdm.inference.search.peak import Search
from jaxdm.inference.space import Model, Priors, Space, make_space, named_arguments
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.recoils import Signal
from jaxdm.physics.spectrum import make_signal
from jaxdm.status import Status
from jaxdm.studies import steps
from jaxdm.studies.batching import Apply, Layout, Stage, Step, plan_layout, run_chunks
from jaxdm.studies.coverage import problem_of
from jaxdm.threads import cores, in_order
from jaxdm.tracing import instance, seed_value, whole
from jaxdm.user_code.formulas import as_formulas

_POINTS_BATCH = 256  # experiments, once their events are reduced to points
_CHECKED = 2  # experiments at whose answers the tables are checked
_JUDGED = 64  # experiments whose points show whether intervals can be trusted
_AMORTIZED = 4  # a batch shares its scan, which is worth more than fitting a cache

draw = compiled(steps.Population.draw)


class World(NamedTuple):
    signal: Signal
    sources: tuple[Source, ...]
    population: steps.Population


def make_world(
    detectors: Sequence[Detector],
    truth: tuple[Any, ...],
    expected: float | None,
    share: float | None,
    seed: int,
    method: str,
) -> World:
    """Scale each detector to its events, and tabulate its spectrum."""
    root = np.array(divmod(seed_value(seed), 2**32), np.uint32)[:, None]
    keys = np.transpose(threefry(root, np.uint32(0), np.arange(len(detectors), dtype=np.uint32)))
    signal = make_signal(*truth, detectors=detectors)  # type: ignore[misc]
    mean, fraction = check_numbers(expected, share)

    def prepare(detector: Detector) -> tuple[Source, Sampler]:
        own = fraction
        if detector.background is None and not fraction:
            # A background of no events keeps the compiled code the same, but is nothing to fit.
            own = 0.0 if method == "windows" else None
        source, sampler = make_sampler(detector, signal, mean, own)
        return jax.device_get(source), sampler

    sources, samplers = zip(*in_order(prepare, detectors, cores()), strict=True)
    population = steps.Population(tuple(keys), tuple(s.detector for s in sources), samplers)
    return World(signal, sources, population)


class Task(eqx.Module):
    """One model to fit to every experiment, with the mass measured or known."""

    fitter: steps.Fitter
    mass_measured: bool = eqx.field(static=True)
    prepared: tuple[Design, list[Tables]] | None = None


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
    ) -> tuple[Space, Any]:
        """The parameters of a fit, and what else all its experiments share."""

    @abc.abstractmethod
    def layout(self, tasks: Sequence[Task], chunk: int | None) -> Layout: ...

    @abc.abstractmethod
    def step(self, tasks: Sequence[Task], layout: Layout) -> Step:
        """What makes a `Harvest` of one chunk."""

    @abc.abstractmethod
    def experiment(self, task: Task) -> tuple[Callable, Any]:
        """A function of what experiments share and an index that gives a `Problem`, and that."""

    def truth(self) -> dict[str, float]:
        return {}

    def finer(self, task: Task, outcome: steps.Outcome) -> Task | None:
        """The task with finer tables, if these fits show that it needs them."""
        return None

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
        progress: bool,
        meanwhile: Callable[[], Any] = lambda: None,
    ) -> Harvest:
        if whole(experiments, "the number of experiments") > 10**9:
            raise InputError("a study can have at most 10^9 experiments")
        layout = self.layout(tasks, chunk if chunk is None else whole(chunk, "chunk"))
        make_step = functools.partial(self.step, tasks)
        return run_chunks(make_step, experiments, layout, progress, meanwhile)

    def run_checked(
        self,
        tasks: Sequence[Task],
        experiments: int,
        chunk: int | None,
        progress: bool,
        meanwhile: Callable[[], Any] = lambda: None,
    ) -> tuple[list[Task], Harvest]:
        """`run`, and run again while some task's tables prove too coarse. Also the last tasks."""
        tasks, unchecked = list(tasks), set(range(len(tasks)))
        while True:
            harvest = self.run(tasks, experiments, chunk, progress, meanwhile)
            for index in sorted(unchecked):
                finer = self.finer(tasks[index], harvest.outcomes[index])
                if finer is None:
                    unchecked.remove(index)
                else:
                    tasks[index] = finer
            if not unchecked:
                return tasks, harvest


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
    ) -> tuple[Space, Any]:
        if interaction is not self.assumed:
            raise InputError('models with interactions of their own need method="events"')
        space = make_space(model, priors, self.options.own_priors(mass_measured), False)
        return as_formulas(space), None

    def layout(self, tasks: Sequence[Task], chunk: int | None) -> Layout:
        return plan_layout(max(each.capacity for each in self.world.population.samplers), chunk)

    def run(
        self,
        tasks: Sequence[Task],
        experiments: int,
        chunk: int | None,
        progress: bool,
        meanwhile: Callable[[], Any] = lambda: None,
    ) -> Harvest:
        harvest = super().run(tasks, experiments, chunk, progress, meanwhile)
        if self.options.normalization == "range":  # the paper's own promises no coverage
            self._check_coverage(self.layout(tasks, chunk))
        return harvest

    def _check_coverage(self, layout: Layout) -> None:
        """Judge the points of the first experiments, from the stage that is compiled already."""

        def make_step(layout: Layout) -> Step:
            stage = Stage(steps.observe_points, self._shared()[0], layout)
            return lambda apply, indices: apply(stage, indices)

        points = run_chunks(make_step, _JUDGED, layout, False, lambda: None)
        own, binning, top, _ = self._shared()[0]
        spectrum = Spectrum.expected(own.samplers[0], float(self.world.sources[0].events))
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


@dataclasses.dataclass
class EventPlan(Plan):
    """`detectors` are as they are fitted: those of the world, or the functions that gave them."""

    detectors: Sequence[Any]
    bins: int | None
    cells: int | None
    redraws: bool

    def _drawing(self, tasks: Sequence[Task]) -> tuple[steps.Population, int]:
        return self.world.population, self.redraws * max(len(t.fitter.space.names) for t in tasks)

    def _backgrounds(self) -> list[list[str]]:
        return background_names(self.world.population.detectors)

    def truth(self) -> dict[str, float]:
        ends = ["", *(f"_{i + 1}" for i in range(len(self.detectors)))]
        truth = {scale + end: 1.0 for scale in SCALES for end in ends}
        for names, source in zip(self._backgrounds(), self.world.sources, strict=True):
            truth |= zip(names, map(float, source.background_events), strict=True)
        for function in filter(callable, self.detectors):
            defaults = {k: p.default for k, p in named_arguments(function).items()}
            truth |= {k: float(v) for k, v in defaults.items() if isinstance(v, int | float)}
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
    ) -> tuple[Space, Any]:
        own = self.default_priors(mass_measured)
        design = make_design(
            self.detectors,
            model,
            priors,
            own,
            bins=self.bins,
            cells=self.cells,
            need_free=False,
            interaction=interaction,
        )
        design = as_formulas(design)
        return design.space, (design, _study_tables(design))

    def layout(self, tasks: Sequence[Task], chunk: int | None) -> Layout:
        def values(task: Task) -> int:
            assert task.prepared is not None
            pairs = zip(task.prepared[1], self.world.population.samplers, strict=True)
            size = sum(evaluation_size(each.exact, sampler.capacity) for each, sampler in pairs)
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
        checks = []
        for index in np.flatnonzero(outcome.status < Status.NOT_CONVERGED)[:_CHECKED]:
            problem = problem_of(*self.experiment(task), np.uint32(index))
            events = draw(self.world.population, np.uint32(index))
            peak = jax.tree.map(operator.itemgetter(index), outcome.peak)
            checks.append(Check(problem, events, [peak]))
        design = finer_design(task.prepared[0], checks) if checks else None
        if design is None:
            return None
        return dataclasses.replace(task, prepared=(design, _study_tables(design)))


def _study_tables(design: Design) -> list[Tables]:
    def tables(index: int) -> Tables:
        return make_tables(design.instruments[index], design.space, design.accuracies[index], True)

    return [*in_order(tables, range(len(design.instruments)), cores())]
