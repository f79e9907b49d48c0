"""A warning for points of the speed distribution f1 whose fit would give too narrow intervals.

A halo model is fitted to the points with a Gaussian likelihood. That takes the points as
independent and Gaussian, with errors and a normalization that are exact. Each check here tests one
of those assumptions, and gives the cause and its cure in words, or None if all is well. The
thresholds lie where simulated 95% intervals of a halo's speed begin to cover less than about 92 to
93%. A window is the run of energy bins that gives one point. An event's weight is 1 / efficiency,
and the points' normalization is a weighted sum over all events.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.errors import warn
from jaxdm.estimators import weights
from jaxdm.estimators.bin_sums import norm_term
from jaxdm.estimators.binning import Binning, bin_edges, window_bins
from jaxdm.events.sampler import Sampler
from jaxdm.physics.detectors.detector import Detector

if TYPE_CHECKING:
    from jaxdm.estimators.points import Points

_FEWEST_EVENTS = 80  # in all windows together
_LEAST_SIGNIFICANCE = 2.4  # of the best point, in sigma
_FEWEST_IN_WINDOW = 8
_LEFT_OUT_BELOW = 1.5  # events: a window with fewer than two is not fitted, and does no harm
_MOST_CORRELATION, _MOST_MEAN_CORRELATION = 0.63, 0.31  # between neighbouring points
_MOST_WEIGHT = 2.0  # of the events that carry the normalization, over the mean weight
_QUANTILES = 1024  # how many energies stand for a spectrum


def _even_probabilities() -> Float[np.ndarray, "quantiles"]:
    """The centres of `_QUANTILES` equal parts of the range from 0 to 1."""
    return (np.arange(_QUANTILES) + 0.5) / _QUANTILES


class EnergySample(NamedTuple):
    """One experiment's spectrum: energies in keV, and the `events` that each of them stands for."""

    energy: Float[np.ndarray, "energies"]
    events: float = 1.0

    @staticmethod
    def expected(sampler: Sampler, events: float) -> "EnergySample":
        """The spectrum with no noise, for a study that draws so many `events` from the sampler.

        Its energies are evenly spaced quantiles of the distribution from which the `sampler` draws.
        """
        # The sampler has quantiles for the lower and for the upper half of the spectrum, each at
        # probabilities that go as a fourth power, so that they are densest in the tail.
        halves = np.asarray(sampler.quantiles, float).reshape(2, -1)
        probabilities = np.linspace(0, 1, halves.shape[1]) ** 4
        energy = np.concatenate(
            [np.interp(_even_probabilities(), probabilities, half) for half in halves]
        )
        return EnergySample(energy, events / len(energy))


def check_coverage(
    points: "Points", spectrum: EnergySample, detector: Detector, binning: Binning, top: float
) -> None:
    """Warn of the first reason why intervals from these points would be too narrow.

    Args:
        points: those of one experiment, or those of several, whose median then counts.
        spectrum: the energies of one experiment.
        detector, binning: those with which the points were made.
        top: the energy in keV at which the bins end.
    """
    points = jax.device_get(points)
    edges = np.asarray(bin_edges(binning, float(detector.q_min), float(top), arrays=np))
    is_binned = (spectrum.energy > edges[0]) & (spectrum.energy <= edges[-1])
    spectrum = spectrum._replace(energy=spectrum.energy[is_binned])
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


def _errors(points: "Points") -> Float[np.ndarray, "*experiments windows"]:
    """The points' standard errors, which are infinite for windows that are left out."""
    variance = np.diagonal(np.asarray(points.covariance, float), axis1=-2, axis2=-1)
    return np.sqrt(np.where(np.asarray(points.valid) & (variance > 0), variance, np.inf))


def _weak_points(points: "Points") -> str | None:
    """Report too few events, or points that hardly differ from zero.

    Either leaves a posterior that is far from Gaussian.
    """
    events = np.median(points.events)
    significances = np.abs(np.asarray(points.f1)) / _errors(points)
    best_significance = np.median(np.max(significances, axis=-1))
    if events < _FEWEST_EVENTS:
        return f"{events:.0f} events are too few for Gaussian errors; collect {_FEWEST_EVENTS}"
    if best_significance < _LEAST_SIGNIFICANCE:
        return (
            f"no point lies over {best_significance:.1f} sigma from zero, so the windows hold too "
            "few events for Gaussian errors; use fewer bins"
        )
    return None


def _sparse_windows(
    spectrum: EnergySample, binning: Binning, edges: Float[np.ndarray, "edges"]
) -> str | None:
    """Report the first window that is fitted although it holds only a few events.

    That is one with 2 to 7 events of the `spectrum`, in the bins with these `edges` in keV. A
    window's error comes from its own events, so one that fluctuates low pulls the fit.
    """
    in_bins, _ = np.histogram(spectrum.energy, edges)
    below_edge = np.append(0, np.cumsum(in_bins)) * spectrum.events
    first, stop = window_bins(binning)  # each window's first bin, and the one after its last
    in_windows = below_edge[stop] - below_edge[first]
    sparse = np.flatnonzero((in_windows >= _LEFT_OUT_BELOW) & (in_windows < _FEWEST_IN_WINDOW))
    if not len(sparse):
        return None
    window = sparse[0]
    return (
        f"the window from {edges[first[window]]:.3g} to {edges[stop[window]]:.3g} keV holds only "
        f"{in_windows[window]:.0f} events, which misjudge their own error; use fewer bins"
    )


def _correlated_points(points: "Points") -> str | None:
    """Report neighbouring points that are strongly correlated.

    Overlapping windows repeat each other, most of all where the spectrum falls steeply. Points
    that say little do no harm by that. So not only the highest correlation must be high, but also
    the mean one, in which a pair counts by the squared significance of its better point.
    """
    # The last axis is over pairs of neighbours, and each median is over the experiments.
    errors = _errors(points)
    covariances = np.diagonal(np.asarray(points.covariance, float), offset=1, axis1=-2, axis2=-1)
    correlations = covariances / (errors[..., 1:] * errors[..., :-1])
    highest = np.median(correlations.max(axis=-1, initial=0.0))
    information = (np.asarray(points.f1) / errors) ** 2
    pair_weights = np.maximum(information[..., 1:], information[..., :-1]) + 1e-12
    weighted_sum = np.sum(pair_weights * np.maximum(correlations, 0), axis=-1)
    mean = np.median(weighted_sum / np.maximum(pair_weights.sum(axis=-1), 1e-12))
    if highest <= _MOST_CORRELATION or mean <= _MOST_MEAN_CORRELATION:
        return None
    return (
        f"overlapping windows share so many events that their points are {highest:.0%} "
        "correlated; put two bins in a window (Binning(window=2) or --window 2)"
    )


def _uneven_weights(spectrum: EnergySample, detector: Detector) -> str | None:
    """Report a normalization that rests on a few events with large weights 1 / efficiency.

    Its error is then large, and the points' errors leave it out. If an event of weight w adds w t
    to the normalization, the test is whether, over the events of the `spectrum`:

        sum(w^2 t) / sum(w t) > 2 mean(w)
    """
    if weights.is_unweighted(detector) or not len(spectrum.energy):
        return None
    energy = np.quantile(spectrum.energy, _even_probabilities(), method="inverted_cdf")
    with jax.ensure_compile_time_eval():
        weight, term = np.asarray(_weights_and_norm_terms(energy, detector), float)
    relative_weight = np.average(weight, weights=weight * term) / weight.mean()
    if relative_weight <= _MOST_WEIGHT:
        return None
    return (
        f"a few events near {energy[np.argmax(weight**2 * term)]:.3g} keV, where the efficiency "
        f"is low, weigh {relative_weight:.2g} times the mean and carry the points' normalization, "
        "whose error is left out; narrow the range to where the efficiency is high"
    )


@compiled
def _weights_and_norm_terms(
    energy: Float[Array, "energies"], detector: Detector
) -> tuple[Float[Array, "energies"], Float[Array, "energies"]]:
    """Give two arrays: an event's weight 1 / efficiency at each energy Q in keV, and its term.

    The sum that normalizes f1 runs over weight times term. With the nuclear form factor F:

        term = 1 / (sqrt(Q) F^2(Q))
    """
    return weights.event_weights(energy, energy > 0, detector), norm_term(energy, detector)
