"""The fall of 2 ln L that makes a 68% or a 95% interval, from simulated experiments.

Weights that cannot be negative make the usual 1 and 4 too wide. The best fit is a staircase, on
which profiles behave otherwise than on any real halo, so the experiments come from a smoothed one.
"""

from typing import NamedTuple

import numpy as np

from jaxdm.inference.halo_independent.fitter import Fitter
from jaxdm.inference.halo_independent.profiles import Peaks, Quantities, falls, find_peaks
from jaxdm.result import ONE_SIGMA, TWO_SIGMA

_SHARES = np.array([ONE_SIGMA, TWO_SIGMA])
_SMOOTHING, _AT_EVENTS = 0.08, 400  # in ln v; it narrows as the fifth root of the events
_VANISHING = 0.05  # the share of simulations without eta at a speed, from which it is next to zero
_FEWEST = 20  # events, for shares of f1 not to be


class Levels(NamedTuple):
    """Those of the mass at 1 and 2 sigma, and rows lo1, hi1, lo2, hi2 for the quantities."""

    mass: np.ndarray
    quantities: np.ndarray


def smoothed(fitter: Fitter, index: int, x: np.ndarray) -> np.ndarray:
    """The weights with each step's events spread over its neighbours."""
    steps, knots = x[: fitter.steps], fitter.columns.knots[index]
    speeds = np.log(knots[:-1] + knots[1:])
    width = _SMOOTHING * (max(steps.sum(), 20) / _AT_EVENTS) ** -0.2
    kernel = (
        np.exp(-(((speeds[:, None] - speeds) / width) ** 2) / 2)
        * (fitter.sizes[index] > 0)[:, None]
    )
    return np.append(kernel / np.maximum(kernel.sum(axis=0), 1e-300) @ steps, x[fitter.steps :])


def calibrate(
    fitter: Fitter, peaks: Peaks, quantities: Quantities, toys: int, random: np.random.Generator
) -> Levels:
    """From so many `toys`, which take turns among the fits in `peaks`."""
    good = np.flatnonzero(~peaks.failed)[:toys]
    truths = np.array([smoothed(fitter, peaks.best[i], peaks.x[i]) for i in good])
    turns = np.arange(toys) % len(good)
    index, x, masses = peaks.best[good][turns], truths[turns], peaks.logs.shape[1]
    samples = fitter.simulated(random, index, x)
    found, of_mass = find_peaks(fitter, samples, masses), np.zeros(toys)
    if masses > 1:
        of_mass = np.maximum(2 * (found.top - fitter.solve(samples, np.arange(toys), index).log), 0)
    true = quantities.values(index, x)
    of_quantities = falls(fitter, samples, found, quantities, true)
    levels = np.repeat(np.quantile(of_quantities, _SHARES, axis=0), 2, axis=0)
    # Next to zero, levels depend on the truth. Take those of a Poisson count that is zero there.
    vanishes = np.mean(quantities.values(found.best, found.x) <= 0.05 * true, axis=0) > _VANISHING
    is_sparse = np.where(quantities.alone, vanishes, x[:, : fitter.steps].sum() < _FEWEST * toys)
    sparse = np.transpose([[1, 4], -2 * np.log(1 - _SHARES)]).reshape(4, 1)
    levels = np.where(is_sparse, sparse, levels)
    return Levels(np.quantile(of_mass, _SHARES), np.maximum(levels, 0.01))
