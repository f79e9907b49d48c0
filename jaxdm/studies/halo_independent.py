"""A study of the halo-independent method, which measures the halo with no model of it.

What it measures is the halo's mean inverse speed eta, times what multiplies that in every rate:

    eta~(v) = rho sigma c^2 eta(v) / m

Here rho is the local density, sigma the cross section and m the WIMP mass; eta~ is in 1/day. A
fit models it as a staircase in v. A pilot of a few experiments first settles the bins in energy and
the staircase's steps for all. Every experiment is then drawn, counted in those bins, and fitted by
`model_free_fits.py`.

An interval holds the values at which 2 ln L has fallen from its peak by less than a "level". The
levels are calibrated on "toys": further experiments that are simulated from the fits.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, UInt32

from jaxdm.backend.devices import Layout, Stage
from jaxdm.inference.halo_independent import eta_profiles, setup
from jaxdm.inference.halo_independent.best_mass import find_peaks
from jaxdm.inference.halo_independent.calibration import Levels
from jaxdm.inference.halo_independent.fit import TOYS, chosen_speeds, report_failures
from jaxdm.inference.halo_independent.fitter import BinnedExperiments, StepFitter
from jaxdm.inference.halo_independent.refinement import refined_fit
from jaxdm.inference.halo_independent.results import eta_table
from jaxdm.inference.likelihoods.fit_setup import FitSetup, make_fit_setup
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.summaries.bands import BOUND_QUANTILES
from jaxdm.inference.summaries.options import InteractionChoice
from jaxdm.jobs.job import Job
from jaxdm.quantities.checks import whole_number
from jaxdm.results.display import Table
from jaxdm.results.status import Status
from jaxdm.studies.batching import Step, plan_layout, run_chunks
from jaxdm.studies.event_plan import EventPlan
from jaxdm.studies.model_free_fits import Outcomes, StudyFits
from jaxdm.studies.ranking import succeeded
from jaxdm.studies.results import Spread, count_failed, experiments_table, status_counts
from jaxdm.studies.summary import spread
from jaxdm.studies.truths.eta import true_eta
from jaxdm.studies.truths.record import ResultWithTruths
from jaxdm.studies.truths.values import drawn_truths, true_constants
from jaxdm.studies.world import Population

_USUAL_SPEEDS = 5  # at most, if the user gives none
_TOYS_PER_EXPERIMENT = 4
_MOST_TOYS = 4000
_MOST_TOYS_FOR_MASS = 600  # since it takes many fits to find each one's mass


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HaloIndependentStudy(ResultWithTruths):
    """How well experiments measure eta~ and the WIMP mass with no halo model, from `Study.run`.

    Attributes:
        eta: arrays over the speeds `v` in km/s. `truth` is eta~ in 1/day, and so are the best fits'
            `median`, `lo1`, `hi1`, `lo2` and `hi2`. `coverage1` and `coverage2` are the shares of
            experiments whose band holds the truth. The bands are calibrated by simulation, for all
            the experiments together. With live periods, the truth is the mean over the live time.
            If it varies, `truth` is its median, and each band is held against its own.
        parameters: a `Spread` for a measured `mass`, in GeV, and for each free background, in
            events. Its `best` is that of the first experiment that gave a fit.
        status: each experiment's `Status` value.
        fits: each experiment's best value of each parameter, and its best `eta` at each speed.
        truths, members: what was drawn for each experiment, as in a `StudyResult`.
    """

    eta: dict[str, np.ndarray]
    parameters: dict[str, Spread]
    status: np.ndarray
    fits: dict[str, np.ndarray]

    @property
    def experiments(self) -> int:
        """The number of experiments that were simulated."""
        return len(self.status)

    @property
    def failed(self) -> int:
        """The number of experiments that gave no fit, and are left out of the summary."""
        return count_failed(self.status)

    def table(self) -> Table:
        """Make the printed table, with a row for each parameter and for eta~ at each speed."""
        keys = ("truth", "median", "lo1", "hi1", "coverage1", "coverage2")
        titles = ("truth", "median", "68% from", "68% to", "68% coverage", "95% coverage")
        rows = [
            (name, *(getattr(summary, key) for key in keys), self.unit_of(name))
            for name, summary in self.parameters.items()
        ]
        rows += [
            (f"eta~({speed:g} km/s)", *(float(self.eta[key][index]) for key in keys), "1/day")
            for index, speed in enumerate(self.eta["v"])
        ]
        title = f"Study of {self.experiments} experiments, fitted with no halo model"
        notes = [status_counts(self.status), *self._notes_on_draws()]
        if self._truth_varies:
            notes.append(
                "the truth of eta~ is the median of the experiments' own, whose spread is part of "
                "the ranges; each coverage refers to the experiment's own"
            )
        return Table(title, ("quantity", *titles, "unit"), rows, notes)

    def csv_tables(self) -> dict[str, Table]:
        """Make the tables for CSV: eta~ over the speeds, `experiments`, and any `parameters`."""
        fits = self._with_units({name: x for name, x in self.fits.items() if name != "eta"})
        by_speed = zip(self.eta["v"], self.fits["eta"].T, strict=True)
        eta = {f"eta~({speed:g} km/s) [1/day]": values for speed, values in by_speed}
        experiments = experiments_table(self.status, fits, eta, truths=self._truth_columns())
        tables = {"": eta_table(self.eta), "experiments": experiments}
        if self.parameters:
            tables["parameters"] = self._parameter_table(self.parameters.items())
        return tables

    def json_fields(self) -> dict[str, Any]:
        """Give the JSON form, which has the summaries but not the single experiments."""
        fields = self._fields("experiments", "failed", "seed", "eta")
        return fields | {"parameters": self._parameter_json(self.parameters)}


def halo_free_setup(
    plan: EventPlan, priors: Priors | None, interaction: InteractionChoice
) -> FitSetup:
    """Set up the detectors, the mass and the backgrounds of the fits.

    The `plan` gives the detectors and the default priors, and `priors` are the user's. A `FitSetup`
    needs a halo, so it gets a placeholder that no fit uses.
    """
    return make_fit_setup(
        plan.detectors,
        setup.PLACEHOLDER_HALO,
        setup.halo_independent_priors(priors, wimp_mass=None, interaction=interaction),
        plan.default_priors(plan.mass_measured),
        bins=plan.bins,
        cells=plan.cells,
        need_free=False,
        interaction=interaction,
    )


def run_study(
    plan: EventPlan,
    fit_setup: FitSetup,
    given_speeds: Sequence[float] | None,
    experiments: int,
    chunk: int | None,
    job: Job,
    **about: Any,
) -> HaloIndependentStudy:
    """Simulate and fit all the experiments, and compare them with the truth.

    Args:
        plan: has the options `bins` and `cells`, and the `world` that draws the experiments.
        fit_setup: what `halo_free_setup` gave.
        given_speeds: those in km/s at which eta~ is compared, or None to choose from the pilot.
        experiments, chunk: how many to simulate, and any choice of how many a device takes at once.
        job: keeps the results in its checkpoint, and shares the work among its processes.
        **about: the result's fields that say how it was made, among them the `seed`.
    """
    experiments = whole_number(experiments, "the number of experiments")
    population = plan.world.population
    setup.check_seasons(population.detectors)
    pilot = run_pilot(plan, fit_setup, chunk)
    fitter = pilot.fitter
    pilot_peaks = find_peaks(fitter, pilot.samples)
    speeds, _ = chosen_speeds(fitter, pilot_peaks, given_speeds, ranges=None, count=_USUAL_SPEEDS)
    # What gets intervals: eta~ at those speeds, and no fractions of WIMPs between `edges` of speed.
    quantities = eta_profiles.make_quantities(fitter, speeds, edges=np.empty(0))
    all_truths = true_eta(plan.world, speeds, max(experiments, eta_profiles.PROBES))
    truths, pilot_truths = all_truths[:experiments], all_truths[: eta_profiles.PROBES]
    # Every fit tries all WIMP masses if, in the pilot, a quick search misses what that finds.
    thorough = eta_profiles.needs_all_masses(fitter, pilot.samples, quantities, pilot_truths)

    counts, has_overflowed = simulated_counts(population, pilot.edges, experiments, chunk, job)
    fits = StudyFits(fitter, counts, quantities, thorough, job)
    first_peaks = fits.first_peaks()
    # This raises before the toys if no fit has succeeded, and warns if many have not.
    succeeded(np.where(first_peaks.failed, Status.NOT_CONVERGED, Status.CONVERGED))
    # `mass_count` is the number of WIMP masses that a fit chooses from, and 1 if the mass is known.
    most_toys = _MOST_TOYS_FOR_MASS if fitter.mass_count > 1 else _MOST_TOYS
    toys = min(most_toys, max(_TOYS_PER_EXPERIMENT * experiments, TOYS))
    levels = fits.levels(first_peaks, toys, about["seed"])
    outcomes = fits.outcomes(first_peaks, truths)
    solved, failed = np.round(fits.tally).astype(int)
    report_failures(solved, failed)

    status = np.where(has_overflowed, Status.OVERFLOW, outcomes.status).astype(np.int32)
    good = succeeded(status)
    good_outcomes = jax.tree.map(lambda values: values[good], outcomes)
    return HaloIndependentStudy(
        eta=_eta_summary(good_outcomes, levels, speeds, truths[good]),
        parameters=_parameter_summary(good_outcomes, levels, plan),
        status=status,
        fits={**outcomes.parameters, "eta": outcomes.eta},
        **drawn_truths(plan.world.truths, experiments),
        **about,
    )


class Pilot(NamedTuple):
    """What the first few experiments settle for all.

    Attributes:
        edges: those of each data set's bins.
        fitter: solves the fits, with its steps of eta~ and its masses chosen.
        samples: the counts of those few experiments.
    """

    edges: list[np.ndarray]
    fitter: StepFitter
    samples: BinnedExperiments


def run_pilot(plan: EventPlan, fit_setup: FitSetup, chunk: int | None) -> Pilot:
    """Choose the grids as a single fit would, for the mean counts of the first few experiments.

    The grids are the bins in measured energy, the cells in true energy, the steps of eta~ and the
    WIMP masses. The pilot always has `eta_profiles.PROBES` experiments, so that no experiment's fit
    depends on how many the study has. The arguments are those of `run_study`.
    """
    population = plan.world.population

    def mean_counts(data_set: int, edges: np.ndarray) -> np.ndarray:
        """Give the pilot's mean events in one data set's bins, for these edges in keV."""
        alone = population.part(slice(data_set, data_set + 1))
        counts, _ = simulated_counts(alone, [edges], eta_profiles.PROBES, chunk)
        return counts.mean(axis=0)

    def edges_of(data_set: int) -> np.ndarray:
        """Give one data set's edges in keV: a binned detector's own, or those of narrow bins."""
        detector, cells = fit_setup.detector_models[data_set].detector, fit_setup.cells[data_set]
        if detector._own_bins is not None:
            return np.unique(detector._own_bins)
        count = functools.partial(mean_counts, data_set)
        return setup.narrow_edges(detector, cells, plan.bins, count)

    edges = [edges_of(data_set) for data_set in range(len(fit_setup.detector_models))]
    bins = [np.stack([ends[:-1], ends[1:]], axis=1) for ends in edges]
    counts, _ = simulated_counts(population, edges, eta_profiles.PROBES, chunk)
    counts = counts.astype(float)
    # A measured mass's coverage needs a fit at the true one too.
    extra_masses = [float(plan.world.signal.mass)] if "mass" in fit_setup.space.names else []
    fit = refined_fit(fit_setup, bins, counts.mean(axis=0), setup.STEPS, plan.cells, extra_masses)
    return Pilot(edges, fit.fitter, fit.fitter.measured(counts))


def simulated_counts(
    population: Population,
    edges: Sequence[np.ndarray],
    experiments: int,
    chunk: int | None,
    job: Job | None = None,
) -> tuple[Int[np.ndarray, "experiments bins"], Bool[np.ndarray, "experiments"]]:
    """Draw the first `experiments`, and count each data set's events between its `edges`.

    This gives the counts, with the data sets' bins one after another, and whether each experiment
    drew more events than its arrays can hold.
    """

    def make_step(layout: Layout) -> Step:
        """Give the function with which `run_chunks` simulates and counts one chunk of experiments.

        The `layout` says how many experiments each device takes at once. The function gives what
        `_binned` does for each of the chunk's `indices`, and `apply` runs that compiled `stage`.
        """
        stage = Stage(_binned, (population, list(edges)), layout)
        return lambda apply, indices: apply(stage, indices)

    layout = plan_layout(sum(sampler.rows for sampler in population.samplers), chunk)
    return run_chunks(make_step, experiments, layout, job, name=("counts", edges))


def _binned(
    shared: tuple[Population, list[Array]], index: UInt32[Array, ""]
) -> tuple[Int[Array, "bins"], Bool[Array, ""]]:
    """Draw one experiment, and count its data sets' events between their edges, one after another.

    This also says whether any data set drew more events than its list can hold.
    """
    population, edges = shared
    drawn = population.draw(index)
    triples = zip(population.samplers, drawn, edges, strict=True)
    counts = [sampler.counts_between(observation, ends) for sampler, observation, ends in triples]
    has_overflowed = jnp.stack([observation._has_overflowed for observation in drawn]).any()
    return jnp.concatenate(counts), has_overflowed


def _eta_summary(
    outcomes: Outcomes,
    levels: Levels,
    speeds: Float[np.ndarray, "speeds"],
    truths: Float[np.ndarray, "experiments speeds"],
) -> dict[str, np.ndarray]:
    """Give the spread of the best eta~ at each speed, and how often each band holds the truth.

    The result is `HaloIndependentStudy.eta`. The `outcomes` and the true eta~ are those of the
    successful fits.
    """
    quantiles = np.quantile(outcomes.eta, [0.5, *BOUND_QUANTILES], axis=0)
    summary = {"v": speeds, "truth": np.median(truths, axis=0)}
    summary |= zip(("median", "lo1", "hi1", "lo2", "hi2"), quantiles, strict=True)

    def coverage(lower_level: np.ndarray, upper_level: np.ndarray) -> np.ndarray:
        """Give, at each speed, the fraction of experiments whose band holds the truth.

        Each side of a band has its own level, and that of the side on which the truth lies counts.
        `eta_falls` is the fall of 2 ln L when eta~ is held at the truth.
        """
        level = np.where(truths > outcomes.eta, upper_level, lower_level)
        return np.mean(outcomes.eta_falls <= level, axis=0)

    lo1, hi1, lo2, hi2 = levels.quantities
    return summary | {"coverage1": coverage(lo1, hi1), "coverage2": coverage(lo2, hi2)}


def _parameter_summary(outcomes: Outcomes, levels: Levels, plan: EventPlan) -> dict[str, Spread]:
    """Give the spread of each parameter, and how often the mass's intervals hold the truth."""
    truth = plan.true_values() | {"mass": float(plan.world.signal.mass)}
    if (truths := plan.world.truths) is not None:
        truth = true_constants(truths, truth)
    spreads = {name: spread(best, truth.get(name)) for name, best in outcomes.parameters.items()}
    if "mass" in spreads:
        one, two = (float(np.mean(outcomes.mass_fall <= level)) for level in levels.mass)
        spreads["mass"] = dataclasses.replace(spreads["mass"], coverage1=one, coverage2=two)
    return spreads
