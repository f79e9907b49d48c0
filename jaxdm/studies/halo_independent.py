"""A study of the halo-independent method."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import Layout, Stage
from jaxdm.backend.numerics import dot, vectorized
from jaxdm.backend.types import OldNumbers
from jaxdm.inference.halo_independent import eta_profiles, setup
from jaxdm.inference.halo_independent.best_mass import find_peaks
from jaxdm.inference.halo_independent.calibration import Levels
from jaxdm.inference.halo_independent.columns import eta_unit
from jaxdm.inference.halo_independent.fit import TOYS, chosen_speeds, report_failures
from jaxdm.inference.halo_independent.fitter import Fitter, Samples
from jaxdm.inference.halo_independent.refinement import refined_fit
from jaxdm.inference.halo_independent.results import eta_table
from jaxdm.inference.likelihoods.fit_setup import FitSetup, make_fit_setup
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.summaries.bands import BOUND_QUANTILES
from jaxdm.jobs.job import Job
from jaxdm.physics.constants import ZEPTOBARN
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.rates.accuracy import MANY_DAYS
from jaxdm.physics.time.seasons import SampleDays
from jaxdm.quantities.checks import whole
from jaxdm.results.display import Table
from jaxdm.results.result import Result
from jaxdm.results.status import Status
from jaxdm.studies.batching import Step, plan_layout, run_chunks
from jaxdm.studies.event_plan import EventPlan
from jaxdm.studies.model_free_fits import Outcomes, StudyFits
from jaxdm.studies.results import Spread, count_failed, experiments_table, status_counts
from jaxdm.studies.steps import Population
from jaxdm.studies.summary import spread, succeeded
from jaxdm.studies.world import World

_TOYS = (4000, 600)  # at most: with a known mass, and with one that takes many fits to find


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HaloIndependentStudy(Result):
    """How well experiments measure eta~, in 1/day at speeds in km/s, and the mass in GeV.

    Attributes:
        eta: arrays over the speeds: `v`, `truth`, the best fits' `median`, `lo1`, `hi1`, `lo2` and
            `hi2`, and `coverage1` and `coverage2`, the shares of experiments whose band holds the
            truth. The bands' levels come from toys of all the experiments together. With live
            periods, the truth is the mean over the live time.
        parameters: a `Spread` for a measured `mass` and for each free background, whose `best` is
            that of the first experiment.
        status, fits: each experiment's `Status` value, and its best `eta` and parameters.
    """

    eta: dict[str, np.ndarray]
    parameters: dict[str, Spread]
    status: np.ndarray
    fits: dict[str, np.ndarray]

    @property
    def experiments(self) -> int:
        """How many were simulated."""
        return len(self.status)

    @property
    def failed(self) -> int:
        """How many gave no fit, and are left out of the summary."""
        return count_failed(self.status)

    def table(self) -> Table:
        keys = ("truth", "median", "lo1", "hi1", "coverage1", "coverage2")
        rows = [
            (k, *(getattr(v, key) for key in keys), self.unit_of(k))
            for k, v in self.parameters.items()
        ]
        rows += [
            (f"eta~({v:g} km/s)", *(float(self.eta[key][i]) for key in keys), "1/day")
            for i, v in enumerate(self.eta["v"])
        ]
        header = (
            "quantity",
            "truth",
            "median",
            "68% from",
            "68% to",
            "68% coverage",
            "95% coverage",
            "unit",
        )
        title = f"Study of {self.experiments} experiments, fitted with no halo model"
        return Table(title, header, rows, [status_counts(self.status)])

    def csv_tables(self) -> dict[str, Table]:
        fits = self._with_units({name: x for name, x in self.fits.items() if name != "eta"})
        by_speed = zip(self.eta["v"], self.fits["eta"].T, strict=True)
        eta = {f"eta~({speed:g} km/s) [1/day]": values for speed, values in by_speed}
        tables = {"": eta_table(self.eta), "experiments": experiments_table(self.status, fits, eta)}
        if self.parameters:
            tables["parameters"] = self._parameter_table(self.parameters.items())
        return tables

    def json_fields(self) -> dict[str, Any]:
        fields = self._fields("experiments", "failed", "seed", "eta")
        return fields | {"parameters": self._parameter_json(self.parameters)}


def _binned(shared: tuple[Population, list[Array]], index: Array) -> tuple[Array, Array]:
    """One experiment's counts in all bins, and whether it overflowed."""
    population, edges = shared
    drawn = population.draw(index)
    triples = zip(population.samplers, drawn, edges, strict=True)
    counts = [sampler.counts_between(observation, ends) for sampler, observation, ends in triples]
    overflow = jnp.stack([observation._has_overflowed for observation in drawn]).any()
    return jnp.concatenate(counts), overflow


def simulated_counts(
    population: Population,
    edges: Sequence[np.ndarray],
    experiments: int,
    chunk: int | None,
    job: Job | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    def make_step(layout: Layout) -> Step:
        stage = Stage(_binned, (population, list(edges)), layout)
        return lambda apply, indices: apply(stage, indices)

    layout = plan_layout(sum(each.rows for each in population.samplers), chunk)
    return run_chunks(make_step, experiments, layout, job, ("counts", edges))


class Pilot(NamedTuple):
    """What the first few experiments settle for all: the bins' `edges` and the `fitter`."""

    edges: list[np.ndarray]
    fitter: Fitter
    samples: Samples


def run_pilot(plan: EventPlan, fit_setup: FitSetup, chunk: int | None) -> Pilot:
    """Choose the bins, steps, cells and masses as a fit would, for the mean of some experiments.

    Their number is fixed, so that no experiment's fit depends on how many the study has.
    """
    population = plan.world.population

    def edges_of(index: int) -> np.ndarray:
        detector, cells = fit_setup.detector_models[index].detector, fit_setup.cells[index]
        if detector._own_bins is not None:
            return np.unique(detector._own_bins)
        return setup.narrow_edges(detector, cells, plan.bins, functools.partial(mean_counts, index))

    def mean_counts(index: int, edges: np.ndarray) -> np.ndarray:
        alone = population.part(slice(index, index + 1))
        return simulated_counts(alone, [edges], eta_profiles.PROBES, chunk)[0].mean(axis=0)

    edges = [edges_of(index) for index in range(len(fit_setup.detector_models))]
    bins = [np.stack([ends[:-1], ends[1:]], axis=1) for ends in edges]
    counts = simulated_counts(population, edges, eta_profiles.PROBES, chunk)[0].astype(float)
    true_mass = [float(plan.world.signal.mass)] if "mass" in fit_setup.space.names else []
    fit = refined_fit(fit_setup, bins, counts.mean(axis=0), setup.STEPS, plan.cells, true_mass)
    return Pilot(edges, fit.fitter, fit.fitter.measured(counts))


@compiled
def _eta_while_live(halo: Halo, live: Array, speeds: Array) -> Array:
    days = SampleDays.over(live, MANY_DAYS)
    daily = vectorized(lambda day: halo._on(day).eta(speeds), days.days, 64)
    return dot(days.mean_weights(live), daily)


def true_eta(world: World, speeds: np.ndarray) -> np.ndarray:
    """Eta~ as the detectors saw it: the mean over each one's live time, weighted by its events."""
    signal, etas = world.signal, []
    if not len(speeds):
        return np.empty(0)
    for detector in world.population.detectors:
        if detector.live is None:
            etas.append(signal.halo.eta(speeds))
        else:
            etas.append(_eta_while_live(signal.halo, detector.live, speeds))
    events = [float(source.events) for source in world.sources]
    unit = eta_unit(signal.mass, ZEPTOBARN * signal.cross_section, signal.density)
    return unit * np.average(np.array(etas, float), axis=0, weights=events)


def stand_in_setup(plan: EventPlan, priors: Priors | None, assumed: Any) -> FitSetup:
    """The detectors, the mass and the backgrounds of the fits, with a halo that is not used."""
    return make_fit_setup(
        plan.detectors,
        setup.STAND_IN,
        setup.own_priors(priors, None, assumed),
        plan.default_priors(plan.mass_measured),
        bins=plan.bins,
        cells=plan.cells,
        need_free=False,
        interaction=assumed,
    )


def run_study(
    plan: EventPlan,
    fit_setup: FitSetup,
    speeds: OldNumbers,
    experiments: int,
    chunk: int | None,
    job: Job,
    **about: Any,
) -> HaloIndependentStudy:
    total = whole(experiments, "the number of experiments")
    setup.check_seasons(plan.world.population.detectors)
    pilot = run_pilot(plan, fit_setup, chunk)
    fitter = pilot.fitter
    speeds, _ = chosen_speeds(fitter, find_peaks(fitter, pilot.samples), speeds, None, 5)
    quantities = eta_profiles.make_quantities(fitter, speeds, np.empty(0))
    truth = true_eta(plan.world, speeds)
    at_probes = np.tile(truth, (eta_profiles.PROBES, 1))
    thorough = eta_profiles.needs_all_masses(fitter, pilot.samples, quantities, at_probes)
    counts, overflow = simulated_counts(plan.world.population, pilot.edges, total, chunk, job)
    fits = StudyFits(fitter, counts, quantities, thorough, job)
    first_peaks = fits.first_peaks()
    succeeded(np.where(first_peaks.failed, Status.NOT_CONVERGED, 0))
    toys = min(_TOYS[fitter.searched > 1], max(4 * total, TOYS))
    levels = fits.levels(first_peaks, toys, about["seed"])
    outcomes = fits.outcomes(first_peaks, truth)
    report_failures(*np.round(fits.tally).astype(int))
    status = np.where(overflow, Status.OVERFLOW, outcomes.status).astype(np.int32)
    good = succeeded(status)
    outcomes_kept = jax.tree.map(lambda values: values[good], outcomes)
    return HaloIndependentStudy(
        eta=_eta_summary(outcomes_kept, levels, speeds, truth),
        parameters=_parameter_summary(outcomes_kept, levels, plan),
        status=status,
        fits={**outcomes.parameters, "eta": outcomes.eta},
        **about,
    )


def _eta_summary(
    outcomes: Outcomes, levels: Levels, speeds: np.ndarray, truth: np.ndarray
) -> dict[str, np.ndarray]:
    """The spread of the best eta~, and how often each band holds the truth."""
    quantiles = np.quantile(outcomes.eta, [0.5, *BOUND_QUANTILES], axis=0)
    summary = {"v": speeds, "truth": truth}
    summary |= zip(("median", "lo1", "hi1", "lo2", "hi2"), quantiles, strict=True)
    for sigmas, (lower, upper) in enumerate(np.split(levels.quantities, 2), 1):
        level = np.where(truth > outcomes.eta, upper, lower)
        summary[f"coverage{sigmas}"] = np.mean(outcomes.eta_falls <= level, axis=0)
    return summary


def _parameter_summary(outcomes: Outcomes, levels: Levels, plan: EventPlan) -> dict[str, Spread]:
    """The spread of each parameter, and how often the mass's intervals hold the truth."""
    truths = plan.truth() | {"mass": float(plan.world.signal.mass)}
    spreads = {name: spread(best, 0, truths[name]) for name, best in outcomes.parameters.items()}
    if "mass" in spreads:
        one, two = (float(np.mean(outcomes.mass_fall <= level)) for level in levels.mass)
        spreads["mass"] = dataclasses.replace(spreads["mass"], coverage1=one, coverage2=two)
    return spreads
