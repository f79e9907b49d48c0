"""Where the Gaussian likelihood of the points gives intervals that cover too little.

That likelihood takes the points as independent and Gaussian, with errors and a normalization that
are exact. Each check here tests one of those assumptions. The thresholds lie where simulated 95%
intervals of a halo's speed begin to cover less than about 92 to 93%.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.errors import warn
from jaxdm.estimators import weights
from jaxdm.estimators.bin_sums import norm_term
from jaxdm.estimators.binning import Binning, bin_edges, window_bins
from jaxdm.events.sampler import Sampler
from jaxdm.physics.detectors.detector import Detector

if TYPE_CHECKING:
    from jaxdm.estimators.points import Points

_FEWEST_EVENTS, _LEAST_SIGNIFICANCE = 80, 2.4  # in all, and of the best point in sigma
_FEWEST_IN_WINDOW = 8
_MOST_CORRELATION, _MOST_MEAN_CORRELATION = 0.63, 0.31  # between neighbouring points
_MOST_WEIGHT = 2.0  # of the events that carry the normalization, over the mean weight
_NODES = 1024


class EnergySample(NamedTuple):
    """Measured energies in keV, and the `events` that each of them stands for."""

    energy: np.ndarray
    events: float = 1.0

    @staticmethod
    def expected(sampler: Sampler, events: float) -> "EnergySample":
        """Even quantiles of the spectrum from which so many `events` are drawn."""
        halves = np.asarray(sampler.quantiles, float).reshape(2, -1)
        tails = np.linspace(0, 1, halves.shape[1]) ** 4
        wanted = (np.arange(_NODES) + 0.5) / _NODES
        energy = np.concatenate([np.interp(wanted, tails, half) for half in halves])
        return EnergySample(energy, events / len(energy))


def check_coverage(
    points: "Points", spectrum: EnergySample, detector: Detector, binning: Binning, top: float
) -> None:
    """Warn of the first reason why intervals from these points would be too narrow.

    `points` are those of one experiment or of several, whose median then counts. `spectrum` holds
    the energies of one, and the bins end at `top` keV.
    """
    points = jax.device_get(points)
    edges = np.asarray(bin_edges(binning, float(detector.q_min), float(top), np))
    energy = spectrum.energy[(spectrum.energy > edges[0]) & (spectrum.energy <= edges[-1])]
    spectrum = spectrum._replace(energy=energy)
    cause = (
        _uneven_weights(spectrum, detector)
        or _weak_points(points)
        or _sparse_windows(spectrum, binning, edges)
        or _correlated_points(points)
    )
    if cause:
        warn(
            f"the windowed method's intervals may be too narrow: {cause}, or use {weights.INSTEAD}"
        )


def _errors(points: "Points") -> np.ndarray:
    """The points' standard errors, which are infinite for windows that are left out."""
    variance = np.diagonal(np.asarray(points.covariance, float), axis1=-2, axis2=-1)
    return np.sqrt(np.where(np.asarray(points.valid) & (variance > 0), variance, np.inf))


def _weak_points(points: "Points") -> str | None:
    """Points that hardly differ from zero leave a posterior that is far from Gaussian."""
    events = np.median(points.events)
    significance = np.median(np.max(np.abs(np.asarray(points.f1)) / _errors(points), axis=-1))
    if events < _FEWEST_EVENTS:
        return f"{events:.0f} events are too few for Gaussian errors; collect {_FEWEST_EVENTS}"
    if significance < _LEAST_SIGNIFICANCE:
        return (
            f"no point lies over {significance:.1f} sigma from zero, so the windows hold too few "
            "events for Gaussian errors; use fewer bins"
        )
    return None


def _sparse_windows(spectrum: EnergySample, binning: Binning, edges: np.ndarray) -> str | None:
    """A window's error comes from its own events, so one that fluctuates low pulls the fit."""
    below = np.append(0, np.cumsum(np.histogram(spectrum.energy, edges)[0])) * spectrum.events
    first, stop = window_bins(binning)
    counts = below[stop] - below[first]
    sparse = np.flatnonzero((counts >= 1.5) & (counts < _FEWEST_IN_WINDOW))  # or it is left out
    if not len(sparse):
        return None
    window = sparse[0]
    return (
        f"the window from {edges[first[window]]:.3g} to {edges[stop[window]]:.3g} keV holds only "
        f"{counts[window]:.0f} events, which misjudge their own error; use fewer bins"
    )


def _correlated_points(points: "Points") -> str | None:
    """Overlapping windows repeat each other, most of all where the spectrum falls steeply.

    Points that say little do no harm by that, so the mean correlation, weighted by the square of
    each pair's significance, must be high too.
    """
    errors = _errors(points)
    neighbours = np.diagonal(np.asarray(points.covariance, float), 1, axis1=-2, axis2=-1)
    correlations = neighbours / (errors[..., 1:] * errors[..., :-1])
    highest = np.median(correlations.max(axis=-1, initial=0.0))
    information = (np.asarray(points.f1) / errors) ** 2
    of_pairs = np.maximum(information[..., 1:], information[..., :-1]) + 1e-12
    weighted = np.sum(of_pairs * np.maximum(correlations, 0), axis=-1)
    mean = np.median(weighted / np.maximum(of_pairs.sum(axis=-1), 1e-12))
    if highest <= _MOST_CORRELATION or mean <= _MOST_MEAN_CORRELATION:
        return None
    return (
        f"overlapping windows share so many events that their points are {highest:.0%} "
        "correlated; put two bins in a window (Binning(window=2) or --window 2)"
    )


@compiled
def _weights_and_terms(energy: Array, detector: Detector) -> tuple[Array, Array]:
    """An event's weight at each energy, and what one of unit weight adds to the normalization."""
    return weights.event_weights(energy, energy > 0, detector), norm_term(energy, detector)


def _uneven_weights(spectrum: EnergySample, detector: Detector) -> str | None:
    """The normalization's error is in no point's, and is large if a few events carry it."""
    if weights.is_unweighted(detector) or not len(spectrum.energy):
        return None
    shares = (np.arange(_NODES) + 0.5) / _NODES
    energy = np.quantile(spectrum.energy, shares, method="inverted_cdf")
    with jax.ensure_compile_time_eval():
        weight, term = np.asarray(_weights_and_terms(energy, detector), float)
    ratio = np.average(weight, weights=weight * term) / weight.mean()
    if ratio <= _MOST_WEIGHT:
        return None
    return (
        f"a few events near {energy[np.argmax(weight**2 * term)]:.3g} keV, where the efficiency "
        f"is low, weigh {ratio:.2g} times the mean and carry the points' normalization, whose "
        "error is left out; narrow the range to where the efficiency is high"
    )
