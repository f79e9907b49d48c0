"""The falls of 2 ln L that make 68% and 95% intervals in the halo-independent fit.

These levels are usually 1 and 4. Here the steps of eta cannot be negative, so those levels give
intervals that are too wide. The levels are therefore measured on toys, which are simulated
experiments: a 68% level is the fall at the true value that 68% of the toys stay below. The best fit
is a staircase, on which profiles behave otherwise than on any real halo, so the toys are drawn from
a smoothed copy of it.

A fall is how far 2 ln L lies below its peak. The intervals are those of the WIMP mass and of the
quantities: eta~, which is the halo's mean inverse speed eta times the other factors of the rate, at
some speeds, and the shares of the WIMPs in some ranges of speed. A fit's weights x are the events
from each step of eta, and then from each free background.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdm.inference.halo_independent.best_mass import Peaks, find_peaks
from jaxdm.inference.halo_independent.eta_profiles import (
    Quantities,
    likelihood_falls,
    needs_all_masses,
)
from jaxdm.inference.halo_independent.fitter import StepFitter
from jaxdm.inference.halo_independent.setup import is_one_target
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA

_COVERAGES = np.array([ONE_SIGMA, TWO_SIGMA])
_EMPTY_COUNT_LEVELS = -2 * np.log(1 - _COVERAGES)  # of a Poisson count that is zero: 2.3 and 6.2
_LEAST_LEVEL = 0.01

_SMOOTHING, _SMOOTHING_EVENTS = 0.08, 400  # the smoothing's width in ln v, for so many events
_USUAL_SPREAD = 0.3  # of the events' ln v; the smoothing narrows with a smaller one
_FEW_EVENTS = 20  # of signal; with fewer, the smoothing stops widening and shares count as sparse

_VANISHED = 0.05  # a toy's best eta~ counts as none below this fraction of the true one
_OFTEN = 0.05  # if more than this fraction of the toys have none, eta~ there is next to zero
_BLIND = 5  # signal events, below which a target all but sees nothing
_FLAT = 0.1  # a median fall at the true mass that shows a flat profile; that of a parabola is 0.45


class Levels(NamedTuple):
    """The falls of 2 ln L at which intervals end.

    Attributes:
        mass: those of the WIMP mass, at 1 and at 2 sigma.
        quantities: those of each value of eta~ and each share, in four rows: the lower and the
            upper end at 1 sigma, and then at 2 sigma.
    """

    mass: Float[np.ndarray, "2"]
    quantities: Float[np.ndarray, "4 quantities"]


def smoothed(
    fitter: StepFitter, index: int, x: Float[np.ndarray, "weights"]
) -> Float[np.ndarray, "weights"]:
    """Give the weights of a smooth eta, by spreading each step's events in `x` over its neighbours.

    `index` picks the mass, and the backgrounds' weights stay as they are. The kernel is a Gaussian
    in ln v. For N signal events, but at least 20, whose ln v has the standard deviation `spread`,
    its width is:

        0.08 (N / 400)^(-1/5) min(spread / 0.3 + 20 / N, 1)
    """
    of_steps, of_backgrounds = x[: fitter.steps], x[fitter.steps :]
    knots = fitter.columns.knots[index]
    log_speeds = np.log(knots[:-1] + knots[1:])  # of the steps' middles, but for a constant
    events = max(of_steps.sum(), _FEW_EVENTS)
    spread = np.sqrt(np.cov(log_speeds, aweights=of_steps + 1e-9, ddof=0))
    narrowing = np.minimum(spread / _USUAL_SPREAD + _FEW_EVENTS / events, 1.0)
    width = _SMOOTHING * narrowing * (events / _SMOOTHING_EVENTS) ** -0.2

    # kernel[i, j] is the fraction of step j's events that go to step i. It is proportional to step
    # i's width in ln v, and is lowered if a unit height gives fewer events in step i than in j.
    # The first and the last step count as wide as their neighbours.
    log_widths = np.pad(np.diff(np.log(knots[1:-1])), 1, mode="edge")
    sensitivity = fitter.step_events[index]
    visibility = np.minimum(sensitivity[:, None], sensitivity) / np.maximum(sensitivity, 1e-300)
    gaussian = np.exp(-(((log_speeds[:, None] - log_speeds) / width) ** 2) / 2)
    kernel = gaussian * log_widths[:, None] * visibility
    kernel = kernel / np.maximum(kernel.sum(axis=0), 1e-300)
    return np.append(kernel @ of_steps, of_backgrounds)


def calibrate(
    fitter: StepFitter, peaks: Peaks, quantities: Quantities, toys: int, random: np.random.Generator
) -> Levels:
    """Measure the levels on so many `toys`, which are drawn in turn from the fits in `peaks`.

    `peaks` holds the best fits to one or more experiments, and `random` draws the toys. Two cases
    overrule the toys. A quantity that is next to zero gets fixed levels. If the profile in the mass
    is flat, no level is below that of a Poisson count of zero.
    """
    true_index, true_x = _truths_of_toys(fitter, peaks, toys)
    samples = fitter.simulated(random, true_index, true_x)
    true_values = quantities.values(true_index, true_x)
    # At a speed that the detectors do not see, the toys' truth is taken at the nearest that they
    # do. There the data bound eta~ from both sides, so no side is left open.
    quantities = quantities._replace(open_side=0 * quantities.open_side)

    is_mass_measured = fitter.mass_count > 1
    is_flat = is_mass_measured and _has_one_target(fitter, true_index, true_x)
    # The levels of a flat profile in the mass are raised below, so its toys need not be exact.
    thorough = not is_flat and needs_all_masses(fitter, samples, quantities, true_values)
    toy_peaks = find_peaks(fitter, samples, thorough)
    mass_falls = np.zeros(toys)
    if is_mass_measured:
        at_true_mass = fitter.solve(samples, np.arange(toys), true_index).log_likelihood
        mass_falls = np.maximum(2 * (toy_peaks.best_log_likelihood - at_true_mass), 0)
        is_flat = is_flat or bool(np.median(mass_falls) < _FLAT)
    mass_levels = np.quantile(mass_falls, _COVERAGES)

    # The middle axis is over trial values, of which the truth is the only one.
    falls = likelihood_falls(fitter, samples, toy_peaks, quantities, true_values[:, None])
    # An interval's lower and upper end get the same level.
    levels = np.repeat(np.quantile(falls[:, 0], _COVERAGES, axis=0), 2, axis=0)

    # Next to zero, levels depend on the truth. There the lower ends take the usual levels, and the
    # upper ends those of a Poisson count that is zero.
    has_vanished = (
        quantities.values(toy_peaks.best, toy_peaks.best_weights) <= _VANISHED * true_values
    )
    is_eta_sparse = np.mean(has_vanished, axis=0) > _OFTEN
    are_shares_sparse = true_x[:, : fitter.steps].sum() < _FEW_EVENTS * toys
    is_sparse = np.where(quantities.is_eta, is_eta_sparse, are_shares_sparse)
    sparse_levels = np.array([1, _EMPTY_COUNT_LEVELS[0], 4, _EMPTY_COUNT_LEVELS[1]])
    levels = np.where(is_sparse, sparse_levels[:, None], levels)

    if is_flat:
        # Toys from inside a flat profile hardly fall at all. Its intervals end where another
        # target should have seen events, so those of an empty count are the levels that matter.
        mass_levels = np.maximum(mass_levels, _EMPTY_COUNT_LEVELS)
        levels = np.maximum(levels, np.repeat(_EMPTY_COUNT_LEVELS, 2)[:, None])
    return Levels(mass_levels, np.maximum(levels, _LEAST_LEVEL))


def _truths_of_toys(
    fitter: StepFitter, peaks: Peaks, toys: int
) -> tuple[Int[np.ndarray, "toys"], Float[np.ndarray, "toys weights"]]:
    """Each toy's true mass index and weights: those of the successful fits in turn, smoothed."""
    successful = np.flatnonzero(~peaks.failed)[:toys]
    weights = np.array([smoothed(fitter, peaks.best[i], peaks.best_weights[i]) for i in successful])
    turns = np.arange(toys) % len(successful)
    return peaks.best[successful][turns], weights[turns]


def _has_one_target(
    fitter: StepFitter, index: Int[np.ndarray, "toys"], x: Float[np.ndarray, "toys weights"]
) -> bool:
    """Whether the data sets that see a signal, in the median toy, all have alike targets.

    `index` and `x` are each toy's true mass index and weights. A data set sees a signal if it
    expects at least 5 events of it. One target cannot measure the mass, so its profile is then
    flat.
    """
    detector_models = fitter.fit_setup.detector_models
    has_bin = fitter.columns.data_set_of_bin == np.arange(len(detector_models))[:, None]
    # For each mass, the fraction of each step's events that falls to each data set.
    fractions = has_bin @ fitter.terms.matrix[..., : fitter.steps]
    # The letters stand for toys (t), data sets (d) and steps (c).
    signal_events = np.einsum("tdc,tc->td", fractions[index], x[:, : fitter.steps])
    seeing = np.flatnonzero(np.median(signal_events, axis=0) >= _BLIND)
    return is_one_target([detector_models[i].detector for i in seeing])
