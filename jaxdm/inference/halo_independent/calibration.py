"""The fall of 2 ln L that makes a 68% or a 95% interval, from simulated experiments.

Weights that cannot be negative make the usual 1 and 4 too wide. The best fit is a staircase, on
which profiles behave otherwise than on any real halo, so the experiments come from a smoothed one.
"""

from typing import NamedTuple

import numpy as np

from jaxdm.inference.halo_independent import eta_profiles
from jaxdm.inference.halo_independent.best_mass import Peaks, find_peaks
from jaxdm.inference.halo_independent.eta_profiles import Quantities
from jaxdm.inference.halo_independent.fitter import Fitter
from jaxdm.inference.halo_independent.setup import is_one_target
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA

_SHARES = np.array([ONE_SIGMA, TWO_SIGMA])
_SMOOTHING, _AT_EVENTS = 0.08, 400  # in ln v; it narrows as the fifth root of the events
_USUAL_SPREAD = 0.3  # of the events' ln v; the smoothing narrows with a smaller one
_VANISHING = 0.05  # the share of simulations without eta at a speed, from which it is next to zero
_FEWEST = 20  # events, for shares of f1 not to be
_BLIND = 5  # signal events, below which a target all but sees nothing
_FLAT = 0.1  # a median fall of 2 ln L at the true mass; that of a parabola is 0.45
_EMPTY_COUNT = -2 * np.log(1 - _SHARES)  # the levels of a Poisson count that is zero


class Levels(NamedTuple):
    """Those of the mass at 1 and 2 sigma, and rows lo1, hi1, lo2, hi2 for the quantities."""

    mass: np.ndarray
    quantities: np.ndarray


def smoothed(fitter: Fitter, index: int, x: np.ndarray) -> np.ndarray:
    """The weights with each step's events spread over its neighbours."""
    steps, knots = x[: fitter.steps], fitter.columns.knots[index]
    logs, events = np.log(knots[:-1] + knots[1:]), max(steps.sum(), _FEWEST)
    spread = np.sqrt(np.cov(logs, aweights=steps + 1e-9, ddof=0))
    narrowing = np.minimum(spread / _USUAL_SPREAD + _FEWEST / events, 1.0)
    width = _SMOOTHING * narrowing * (events / _AT_EVENTS) ** -0.2
    # A step takes events as its width in ln v, and fewer where the detectors hardly see it. The
    # two outermost steps count as wide as their neighbours.
    sizes, room = fitter.sizes[index], np.pad(np.diff(np.log(knots[1:-1])), 1, mode="edge")
    visible = np.minimum(sizes[:, None], sizes) / np.maximum(sizes, 1e-300)
    kernel = np.exp(-(((logs[:, None] - logs) / width) ** 2) / 2) * room[:, None] * visible
    return np.append(kernel / np.maximum(kernel.sum(axis=0), 1e-300) @ steps, x[fitter.steps :])


def calibrate(
    fitter: Fitter, peaks: Peaks, quantities: Quantities, toys: int, random: np.random.Generator
) -> Levels:
    """From so many `toys`, which take turns among the fits in `peaks`."""
    good = np.flatnonzero(~peaks.failed)[:toys]
    truths = np.array([smoothed(fitter, peaks.best[i], peaks.x[i]) for i in good])
    turns = np.arange(toys) % len(good)
    index, x = peaks.best[good][turns], truths[turns]
    samples, true = fitter.simulated(random, index, x), quantities.values(index, x)
    # The toys' truth is taken at the end of the reach, so it is held there from both sides.
    quantities = quantities._replace(open_side=0 * quantities.open_side)
    is_flat = fitter.searched > 1 and _has_one_target(fitter, index, x)
    # The levels of a flat profile are raised below, so its toys need not be exact.
    thorough = not is_flat and eta_profiles.needs_all_masses(fitter, samples, quantities, true)
    fits, of_mass = find_peaks(fitter, samples, thorough), np.zeros(toys)
    if fitter.searched > 1:
        of_mass = np.maximum(2 * (fits.top - fitter.solve(samples, np.arange(toys), index).log), 0)
        is_flat = is_flat or bool(np.median(of_mass) < _FLAT)
    of_quantities = eta_profiles.falls(fitter, samples, fits, quantities, true[:, None])[:, 0]
    levels = np.repeat(np.quantile(of_quantities, _SHARES, axis=0), 2, axis=0)
    # Next to zero, levels depend on the truth. Take those of a Poisson count that is zero there.
    vanishes = np.mean(quantities.values(fits.best, fits.x) <= 0.05 * true, axis=0) > _VANISHING
    is_sparse = np.where(quantities.alone, vanishes, x[:, : fitter.steps].sum() < _FEWEST * toys)
    levels = np.where(is_sparse, np.transpose([[1, 4], _EMPTY_COUNT]).reshape(4, 1), levels)
    mass_levels = np.quantile(of_mass, _SHARES)
    if is_flat:
        # Toys from inside a flat profile hardly fall at all. Its intervals end where another
        # target should have seen events, so those of an empty count are the levels that matter.
        mass_levels = np.maximum(mass_levels, _EMPTY_COUNT)
        levels = np.maximum(levels, np.repeat(_EMPTY_COUNT, 2)[:, None])
    return Levels(mass_levels, np.maximum(levels, 0.01))


def _has_one_target(fitter: Fitter, index: np.ndarray, x: np.ndarray) -> bool:
    """Whether, in the median of these fits, the data sets that see a signal share one target."""
    columns, detector_models = fitter.columns, fitter.fit_setup.detector_models
    in_sets = columns.owners == np.arange(len(detector_models))[:, None]
    shares = in_sets @ fitter.terms.matrix[..., : fitter.steps]
    signals = np.median(np.einsum("tdc,tc->td", shares[index], x[:, : fitter.steps]), axis=0)
    return is_one_target([detector_models[i].detector for i in np.flatnonzero(signals >= _BLIND)])
