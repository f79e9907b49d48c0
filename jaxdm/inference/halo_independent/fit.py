"""The halo-independent fit of one experiment: eta~, the WIMP mass, and tests of halo models.

eta~(v) = rho sigma eta(v) c^2 / m is the halo's mean inverse speed above v, times the factors that
the data cannot tell from it. This file has the public function, which calls the rest of this
folder, and it chooses the speeds at which results are given.

The fit writes eta as a sum of steps, and its weights x are the events from each step and each free
background. The arrays of a `peak`, which is the best fit over a grid of WIMP masses, have a first
axis over experiments; `[0]` takes the only one. The `fitter` maximizes ln L over the weights at
each mass of that grid, and a `sample` holds the counts and the centres of any Gaussian constraints.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxdm.backend.precision import precision
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers
from jaxdm.errors import InputError, warn
from jaxdm.inference.halo_independent import setup
from jaxdm.inference.halo_independent.best_mass import Peaks, mass_bounds
from jaxdm.inference.halo_independent.calibration import calibrate
from jaxdm.inference.halo_independent.eta_intervals import interval_ends
from jaxdm.inference.halo_independent.eta_profiles import make_quantities
from jaxdm.inference.halo_independent.fitter import StepFitter
from jaxdm.inference.halo_independent.models import ModelFreeFit, compare_models
from jaxdm.inference.halo_independent.refinement import RefinedFit, refined_fit
from jaxdm.inference.halo_independent.results import EtaBand, HaloIndependentFit, HaloTest
from jaxdm.inference.halo_independent.setup import BinnedEvents, GivenInteraction
from jaxdm.inference.likelihoods.data_sets import DataSet, as_data_sets
from jaxdm.inference.likelihoods.fit_setup import FitSetup, fit_setup_for
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.provenance import recorded
from jaxdm.inference.summaries.comparison import Models
from jaxdm.quantities.checks import checked_seed, non_negative, whole_number
from jaxdm.results.result import Interval
from jaxdm.results.status import Status

TOYS = 400
"""The default number of simulated experiments that calibrate intervals and tests."""

_DEFAULT_SPEEDS, _DEFAULT_RANGES = 12, 3
_LOCATING_EVENTS = 20  # of signal, which are enough to show at what speeds a band is wanted
_MOST_FAILURES = 0.02  # the share of all fits that may fail without a warning


def halo_independent(
    data: DataSet | Sequence[DataSet],
    wimp_mass: float | None = None,
    priors: Priors | None = None,
    *,
    speeds: Numbers | None = None,
    ranges: Numbers | None = None,
    models: Models | None = None,
    toys: int = TOYS,
    seed: int = 0,
    steps: int = setup.STEPS,
    bins: int | None = None,
    cells: int | None = None,
    interaction: GivenInteraction = None,
) -> HaloIndependentFit:
    """Measure the halo's mean inverse speed eta(v) with any detectors, and with no halo model.

    The data cannot tell eta from the density rho, the cross section sigma or the WIMP mass m that
    multiply it. So the result is in the convention of Fox, Liu and Weiner (arXiv:1011.1915):

        eta~(v) = rho sigma eta(v) c^2 / m        in 1/day

    It is fitted as a sum of many falling steps. Its intervals come from the profile likelihood, and
    the falls of 2 ln L at which they end are calibrated on simulated experiments.

    Args:
        data: one data set, or several, with lists of events or histograms.
        wimp_mass: the WIMP mass in GeV. Without it, two or more different targets measure it.
        priors: priors for backgrounds, as in `Posterior`: a range frees one, and a `Gaussian`
            constrains it. One for `mass` gives the range to search, by default 3 to 3000 GeV.
        speeds: the speeds in km/s at which eta~ gets intervals; by default up to twelve that span
            the events' speeds.
        ranges: the edges in km/s of ranges of speed, each of which gets its share of the WIMPs.
            By default there are three ranges, and `[]` gives none.
        models: halo models to test, as `{name: (model, priors)}`. They also share `priors`.
        toys: the number of simulated experiments that calibrate the intervals and the tests.
        seed: the seed of those simulations.
        steps, cells: the least numbers of steps of eta, and of cells of true energy in which a
            detector's rates are computed. Both are doubled where the data need more.
        bins: the number of narrow bins in which each list of events is counted.
        interaction: how the WIMP scatters, with all its parameters fixed. If it has a `strength`,
            eta~ counts its couplings as a cross section of 1e-45 cm^2.

    Returns:
        eta~ in 1/day with its intervals, the shares of the ranges, the mass in GeV, and the tests.

    >>> import jaxdm
    >>> data = jaxdm.read_analysis(jaxdm.example_path("xenon.toml")).data
    >>> fit = halo_independent(data, 50, {"background": jaxdm.Flat(0, 150)}, speeds=[250])
    >>> print(f"{fit.eta.best[0]:.0e}")
    3e-30
    """
    data_sets = as_data_sets(data)
    fit_priors = setup.halo_independent_priors(priors, wimp_mass, interaction)
    if is_traced((data_sets, fit_priors)):
        raise InputError("the halo-independent fit gives plain data: call it outside jit and vmap")
    toys = whole_number(toys, "toys", least=20)
    random = np.random.default_rng(checked_seed(seed))

    # Count the events in bins, and find the best fit.
    fit_setup, observations = fit_setup_for(
        data_sets,
        setup.PLACEHOLDER_HALO,
        fit_priors,
        bins=bins,
        cells=cells,
        need_free=False,
        interaction=interaction,
    )
    detectors = [model.detector for model in fit_setup.detector_models]
    binned = [
        setup.in_bins(observation, detector, table_cells, bins)
        for observation, detector, table_cells in zip(
            observations, detectors, fit_setup.cells, strict=True
        )
    ]
    setup.check_seasons(detectors)
    fitter, sample, peak = _best_fit(
        fit_setup, binned, whole_number(steps, "steps", least=4), cells
    )
    mass_index, best_weights = peak.best[0], peak.best_weights[0]

    # Find the intervals. The quantities are eta~ at the speeds, and then the ranges' shares.
    speeds, ranges = chosen_speeds(fitter, peak, speeds, ranges, count=_DEFAULT_SPEEDS)
    quantities = make_quantities(fitter, speeds, ranges)
    levels = calibrate(fitter, peak, quantities, toys, random)
    ends = interval_ends(fitter, sample, peak, quantities, levels.quantities)
    # The rows are the best value, and the lower and upper ends at 68% and then at 95%.
    best_and_ends = np.vstack([quantities.values(mass_index, best_weights), ends])
    eta, shares = np.split(best_and_ends, [len(speeds)], axis=1)
    eta_levels, share_levels = np.split(levels.quantities, [len(speeds)], axis=1)
    named_levels = {"eta": eta_levels, "weights": share_levels}

    # Test the models, on the same bins.
    histograms = [
        DataSet(observation._in_bins(edges, counts), data_set.detector)
        for observation, (edges, counts), data_set in zip(
            observations, binned, data_sets, strict=True
        )
    ]
    tests: dict[str, HaloTest] = {}
    if models:
        free_fit = ModelFreeFit(histograms, fitter, fit_priors, cells, interaction)
        tests = compare_models(models, free_fit, toys, random)
    report_failures(fitter.solved, fitter.failed)

    # Gather the result.
    maximum = fitter.solve(sample, owners=0, index=mass_index)
    best_mass, parameters, status = float(fitter.columns.masses[0]), {}, Status.CONVERGED
    if fitter.mass_count > 1:
        parameters["mass"] = _mass_interval(fitter, peak, levels.mass)
        best_mass = parameters["mass"].best
        named_levels["mass"] = levels.mass
        if mass_index in (0, fitter.mass_count - 1):
            status = Status.ON_BOUND
    # The knots are the speeds between steps. The curve of eta~ is given there, with no ranges.
    knots = fitter.columns.knots[mass_index][1:-1]
    slowest, fastest = fitter.columns.reach[mass_index]
    backgrounds = fitter.backgrounds(best_weights)
    arguments = {
        "data": data_sets,
        "wimp_mass": wimp_mass,
        "priors": priors,
        "models": models,
        "steps": steps,
        "bins": bins,
        "cells": cells,
        "interaction": interaction,
        "precision": precision(),
    }
    return HaloIndependentFit(
        eta=EtaBand(speeds, *eta),
        knots=knots,
        curve=make_quantities(fitter, knots, edges=ranges[:0]).values(mass_index, best_weights),
        wimp_mass=best_mass,
        parameters=parameters,
        masses=fitter.columns.masses,
        mass_profile=peak.mass_falls[0],
        backgrounds={name: float(events) for name, events in backgrounds.items()},
        reach=(float(slowest), float(fastest)),
        ranges=ranges,
        weights=[Interval(*share) for share in shares.T.tolist()],
        levels=named_levels,
        toys=toys,
        log_likelihood=float(maximum.log_likelihood),
        gap=float(maximum.gap),
        status=status,
        tests=tests,
        seed=seed,
        **recorded(arguments),
    )


def _best_fit(
    fit_setup: FitSetup, binned: Sequence[BinnedEvents], steps: int, cells: int | None
) -> RefinedFit:
    """Fit all data sets together. Raise if nothing explains some event, or if the fit fails.

    `binned` has each data set's bins and counts. `steps` and `cells` are as in `halo_independent`.
    The result is the `fitter` with its final grids, the data as a `sample`, and their `peak`.
    """
    edges = [data_set.edges for data_set in binned]
    counts = np.concatenate([data_set.counts for data_set in binned]).astype(float)
    fit = refined_fit(fit_setup, edges, counts, steps, cells)
    terms = fit.fitter.terms
    # Find bins that hold events, although no step at any mass and no background gives any there.
    is_unexplained = (counts > 0) & (terms.matrix.sum(axis=(0, 2)) + terms.rest <= 0)
    if is_unexplained.any():
        first_bin = is_unexplained.argmax()
        data_set = fit.fitter.columns.data_set_of_bin[first_bin]
        detector = fit_setup.detector_models[data_set].detector
        place = detector._place_name(np.concatenate(edges)[first_bin].mean())
        raise InputError(
            f"no WIMP gives events near {place}, where there is one: add a background, or check "
            "the efficiency"
        )
    if fit.peak.failed[0]:
        raise InputError("the halo-independent fit did not converge: use float64, or fewer steps")
    return fit


def _mass_interval(fitter: StepFitter, peak: Peaks, levels: Float[np.ndarray, "2"]) -> Interval:
    """The best mass in GeV, and where 2 ln L has fallen by the `levels` for 1 and 2 sigma.

    An end that lies beyond the masses searched is 0 or infinite, with a warning.
    """
    log_masses = fitter.log_masses
    # The ends are lower, upper, lower, upper.
    log_ends = mass_bounds(
        log_masses,
        peak.log_likelihoods[0],
        peak.best_log_mass[0],
        peak.best_log_likelihood[0],
        levels,
    )
    is_open = log_ends == np.tile(log_masses[[0, -1]], 2)
    if is_open.any():
        side = "below" if is_open[::2].any() else "above"
        warn(f"the data do not bound the mass from {side} within the range searched")
    ends = np.where(is_open, [0, np.inf, 0, np.inf], np.exp(log_ends))
    return Interval(float(np.exp(peak.best_log_mass[0])), *ends.tolist())


def report_failures(solved: int, failed: int) -> None:
    """Warn if more than 2% of the `solved` fits have `failed`."""
    if failed > _MOST_FAILURES * solved:
        warn(
            f"{failed} of the {solved} fits behind the intervals did not converge, "
            "so those may be too narrow: use float64"
        )


def chosen_speeds(
    fitter: StepFitter, peaks: Peaks, speeds: Numbers | None, ranges: Numbers | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give the speeds at which eta~ gets intervals, and the edges of the ranges, in km/s.

    Each is the user's, once checked. Where that is None, round speeds are chosen from the best fits
    in `peaks`: up to `count` for the band of intervals, and the edges of three ranges.
    """
    low, high = _informative_speeds(fitter, peaks)
    if speeds is None:
        band_speeds = _round_speeds(low, high, count)
    else:
        band_speeds = _checked_speeds(speeds, "speeds")
    if ranges is None:
        range_edges = _round_speeds(low + (high - low) / 10, high, _DEFAULT_RANGES + 1)
    else:
        range_edges = _checked_speeds(ranges, "ranges", least=2)
    return band_speeds, range_edges


def _informative_speeds(fitter: StepFitter, peaks: Peaks) -> tuple[float, float]:
    """Two speeds in km/s: a little above the threshold, and a little beyond the fastest events.

    The default speeds of the results lie between them. The threshold is the lowest speed that the
    detectors see. Fewer than 20 events of signal do not show where the spectrum ends, so the upper
    speed is then at least twice the threshold. In any case it is capped at the highest speed that
    the detectors see. If `peaks` holds many experiments, their median mass and mean events count.
    """
    mass_index = int(np.median(peaks.best))
    slowest, fastest = fitter.columns.reach[mass_index]
    step_tops = fitter.columns.knots[mass_index][1:]
    step_events = peaks.best_weights[:, : fitter.steps].mean(axis=0)
    # The events end at the top of the last step that, with all faster ones, holds over two events,
    # or over a fifth of all events if that is less.
    events_from_step_on = np.cumsum(step_events[::-1])[::-1]
    has_events = events_from_step_on > min(2, 0.2 * step_events.sum())
    events_end = step_tops[has_events].max(initial=0)
    # The upper speed lies up to 15% beyond that end. `highest_low` keeps the lower one well below.
    if step_events.sum() >= _LOCATING_EVENTS and events_end > slowest:
        high = min(1.15 * events_end, events_end + (events_end - slowest) / 3, fastest)
        highest_low = slowest + (high - slowest) / 5
    else:
        high = np.clip(1.15 * events_end, min(2 * slowest, fastest), fastest)
        highest_low = (slowest + high) / 2
    return min(1.25 * slowest + 0.02 * high, highest_low), high


def _round_speeds(low: float, high: float, count: int) -> Float[np.ndarray, "speeds"]:
    """Up to `count` round speeds, evenly spaced from `low` to `high`."""
    unit = 10.0 ** np.floor(np.log10((high - low) / count))
    first, last = np.ceil(low / unit), np.floor(high / unit)
    return np.unique(np.linspace(first, last, count).round()) * unit


def _checked_speeds(speeds: Numbers, name: str, least: int = 0) -> Float[np.ndarray, "speeds"]:
    """Make an array of a user's speeds, which must rise, and number 0 or at least `least`.

    `name` is the argument's name, for messages.
    """
    array = np.atleast_1d(non_negative(speeds, f"each of the {name}"))
    if array.ndim != 1 or 0 < len(array) < least or np.any(np.diff(array) <= 0):
        how_many = "two or more " if least > 1 else ""
        raise InputError(f"{name} must be {how_many}rising speeds in km/s")
    return array
