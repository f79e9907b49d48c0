"""One experiment's eta~, mass and tests of halo models."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdm.backend.precision import precision
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, warn
from jaxdm.inference.halo_independent import eta_profiles, setup
from jaxdm.inference.halo_independent.best_mass import Peaks, mass_bounds
from jaxdm.inference.halo_independent.calibration import calibrate
from jaxdm.inference.halo_independent.fitter import Fitter
from jaxdm.inference.halo_independent.models import against_model
from jaxdm.inference.halo_independent.refinement import refined_fit
from jaxdm.inference.halo_independent.results import EtaBand, HaloIndependentFit
from jaxdm.inference.likelihoods.data_sets import DataSet, as_data_sets
from jaxdm.inference.likelihoods.fit_setup import fit_setup_for
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.provenance import recorded
from jaxdm.inference.summaries.comparison import Models, check_models
from jaxdm.physics.detectors.detector import Detector
from jaxdm.quantities.checks import seed_value, whole
from jaxdm.results.result import Interval
from jaxdm.results.status import Status

TOYS = 400
_LOCATING = 20  # signal events, which show at what speeds a band is wanted


def halo_independent(
    data: DataSet | Sequence[DataSet],
    wimp_mass: float | None = None,
    priors: Priors | None = None,
    *,
    speeds: OldNumbers = None,
    ranges: OldNumbers = None,
    models: Models | None = None,
    toys: int = TOYS,
    seed: int = 0,
    steps: int = setup.STEPS,
    bins: int | None = None,
    cells: int | None = None,
    interaction: Any = None,
) -> HaloIndependentFit:
    """The best eta~ for any detectors, with no halo model. Speeds are in km/s.

    Args:
        wimp_mass: in GeV. Without it, two or more different targets measure it.
        priors: for backgrounds, as in `Posterior`: a range frees one, and a `Gaussian` constrains
            it. One for `mass` gives the range to search, by default 3 to 3000 GeV.
        speeds: where eta~ gets intervals; by default twelve over the events' speeds.
        ranges: the edges of the ranges in which f1 is weighed; by default three. [] is none.
        models: halo models to test, each a name to (model, priors). They share `priors`.
        toys, seed: the simulated experiments that calibrate the intervals and the tests.
        steps, cells: the least numbers of steps of eta, and of cells in a detector's table.
            Both are doubled where the data need more.
        bins: the number of narrow ones for each list of events.
        interaction: with all its parameters fixed. If it has a `strength`, eta~ counts its
            couplings as a cross section of 1e-45 cm^2.

    >>> import jaxdm
    >>> data = jaxdm.read_analysis(jaxdm.example_path("xenon.toml")).data
    >>> found = halo_independent(data, 50, {"background": jaxdm.Flat(0, 150)}, speeds=[250])
    >>> print(f"{found.eta.best[0]:.0e}")
    3e-30
    """
    sets, own = as_data_sets(data), setup.own_priors(priors, wimp_mass, interaction)
    if is_traced((sets, own)):
        raise InputError("the halo-independent fit gives plain data: call it outside jit and vmap")
    toys, random = whole(toys, "toys", least=20), np.random.default_rng(seed_value(seed))
    fit_setup, observations = fit_setup_for(
        sets, setup.STAND_IN, own, bins=bins, cells=cells, need_free=False, interaction=interaction
    )
    detectors = [detector_model.detector for detector_model in fit_setup.detector_models]
    binned = [
        setup.in_bins(observation, detector, size, bins)
        for observation, detector, size in zip(
            observations, detectors, fit_setup.cells, strict=True
        )
    ]
    setup.check_seasons(detectors)
    edges = [pairs for pairs, _ in binned]
    counts = np.concatenate([values for _, values in binned]).astype(float)
    fitter, sample, peak = refined_fit(fit_setup, edges, counts, whole(steps, "steps", 4), cells)
    _require_possible(fitter, counts, np.concatenate(edges), detectors)
    if peak.failed[0]:
        raise InputError("the halo-independent fit did not converge: use float64, or fewer steps")
    (index,), (x,) = peak.best, peak.x
    speeds, ranges = chosen_speeds(fitter, peak, speeds, ranges, 12)
    quantities = eta_profiles.make_quantities(fitter, speeds, ranges)
    levels = calibrate(fitter, peak, quantities, toys, random)
    ends = eta_profiles.bounds(fitter, sample, peak, quantities, levels.quantities)
    found, reach = np.vstack([quantities.values(index, x), ends]), fitter.columns.reach[index]
    eta, weights = np.split(found, [len(speeds)], axis=1)

    tests, shared = (
        {},
        {name: prior for name, prior in own.items() if name not in ("cross_section", "strength")},
    )
    histograms = [
        DataSet(observation._in_bins(*edges_and_counts), data_set.detector)
        for observation, edges_and_counts, data_set in zip(observations, binned, sets, strict=True)
    ]
    for name, (model, given, *others) in (check_models(models, least=1) if models else {}).items():
        if others:
            raise InputError(f"the model {name} must share the interaction of the fit with none")
        if clash := [k for k in given or {} if k in shared and given[k] != shared[k]]:
            raise InputError(f"{clash[0]} must be the same for the model {name} as with no model")
        try:
            tested = model, {**(given or {}), **shared}
            tests[name] = against_model(
                histograms,
                fitter,
                tested,
                toys,
                random,
                own.get("strength"),
                cells=cells,
                interaction=interaction,
            )
        except InputError as error:
            warn(f"the model {name} is not tested: {error}")
    report_failures(fitter.solved, fitter.failed)
    knots, best = fitter.columns.knots[index], fitter.solve(sample, 0, index)
    arguments: dict[str, Any] = {"data": sets, "wimp_mass": wimp_mass, "priors": priors}
    arguments |= {"models": models, "steps": steps, "bins": bins, "cells": cells}
    mass = _mass(fitter, peak, levels.mass)
    return HaloIndependentFit(
        eta=EtaBand(speeds, *eta),
        knots=knots[1:-1],
        curve=eta_profiles.make_quantities(fitter, knots[1:-1], ranges[:0]).values(index, x),
        wimp_mass=mass["mass"].best if mass else float(fitter.columns.masses[0]),
        parameters=mass,
        masses=fitter.columns.masses,
        mass_profile=peak.mass_falls[0],
        backgrounds={name: float(events) for name, events in fitter.backgrounds(x).items()},
        reach=(float(reach[0]), float(reach[1])),
        ranges=ranges,
        weights=[Interval(*column) for column in weights.T.tolist()],
        levels=dict(
            zip(("eta", "weights"), np.split(levels.quantities, [len(speeds)], axis=1), strict=True)
        )
        | dict.fromkeys(mass, levels.mass),
        toys=toys,
        log_likelihood=float(best.log),
        gap=float(best.gap),
        status=Status.ON_BOUND if mass and index in (0, fitter.searched - 1) else Status.CONVERGED,
        tests=tests,
        seed=seed,
        **recorded(arguments | {"interaction": interaction, "precision": precision()}),
    )


def _require_possible(
    fitter: Fitter, counts: np.ndarray, edges: np.ndarray, detectors: list[Detector]
) -> None:
    blind = (counts > 0) & (fitter.terms.matrix.sum(axis=(0, 2)) + fitter.terms.rest <= 0)
    if blind.any():
        first = blind.argmax()
        place = detectors[fitter.columns.owners[first]]._place_name(edges[first].mean())
        raise InputError(
            f"no WIMP gives events near {place}, where there is one: add a background, or check "
            "the efficiency"
        )


def chosen_speeds(
    fitter: Fitter, peaks: Peaks, speeds: OldNumbers, ranges: OldNumbers, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Those that were given, or else from the threshold to a little beyond the fastest events."""
    index, steps = int(np.median(peaks.best)), peaks.x[:, : fitter.steps].mean(axis=0)
    (slowest, fastest), knots = fitter.columns.reach[index], fitter.columns.knots[index]
    needed = knots[1:][np.cumsum(steps[::-1])[::-1] > min(2, 0.2 * steps.sum())].max(initial=0)
    if steps.sum() >= _LOCATING and needed > slowest:
        high = min(1.15 * needed, needed + (needed - slowest) / 3, fastest)
        low = min(1.25 * slowest + 0.02 * high, slowest + (high - slowest) / 5)
    else:
        high = np.clip(1.15 * needed, min(2 * slowest, fastest), fastest)
        low = min(1.25 * slowest + 0.02 * high, (slowest + high) / 2)
    return (
        setup.usual_speeds(low, high, count)
        if speeds is None
        else setup.speed_list(speeds, "speeds"),
        setup.usual_speeds(low + (high - low) / 10, high, 4)
        if ranges is None
        else setup.speed_list(ranges, "ranges", least=2),
    )


def _mass(fitter: Fitter, peak: Peaks, levels: np.ndarray) -> dict[str, Interval]:
    if fitter.searched == 1:
        return {}
    log_masses = fitter.log_masses
    places = mass_bounds(log_masses, peak.logs[0], peak.place[0], peak.top[0], levels)
    is_open = places == np.tile(log_masses[[0, -1]], 2)
    if is_open.any():
        side = "below" if is_open[::2].any() else "above"
        warn(f"the data do not bound the mass from {side} within the range searched")
    ends = np.where(is_open, [0, np.inf] * 2, np.exp(places))
    return {"mass": Interval(float(np.exp(peak.place[0])), *ends.tolist())}


def report_failures(solved: int, failed: int) -> None:
    if failed > 0.02 * solved:
        warn(
            f"{failed} of the {solved} fits behind the intervals did not converge, "
            "so those may be too narrow: use float64"
        )
