"""Measured amplitudes of the yearly modulation, as a kind of data.

The private methods are what fits, limits and studies ask of any `Observation`. The likelihood has a
"row", which is one predicted number, for each bin. Predictions come in events, so the measured
amplitudes are converted to events too.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import Numbers
from jaxdm.errors import InputError
from jaxdm.events import bins
from jaxdm.events.observation import FitPrediction, Grouping, LikelihoodRows, Observation
from jaxdm.events.terms import GaussianRows
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.modulation import RATE_UNIT
from jaxdm.physics.rates.places import InBins
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.quantities.checks import finite, positive


class Amplitudes(Observation):
    """Measured amplitudes of the yearly modulation in bins of energy, for a `DataSet`.

    Their likelihood is Gaussian. Bins that are not wholly inside the detector's range are not used.

    Args:
        edges: the bins' edges in keV, as in a `Histogram`.
        values: each bin's amplitude in events / (kg day keV). It is the mean over the bin of the
            `amplitude` that `modulation` gives.
        errors: the standard deviation of each value, in the same unit.
    """

    edges: Array
    values: Array
    errors: Array
    _kind: ClassVar[str] = "amplitudes"
    _is_modulation: ClassVar[bool] = True
    _lists_all_peaks: ClassVar[bool] = True  # it is usual to quote each element's minimum of chi^2

    def __init__(self, edges: Numbers | Sequence[Numbers], values: Numbers, errors: Numbers):
        self.values = finite(values, "an amplitude")
        self.errors = positive(errors, "an amplitude's error")
        shape = np.shape(self.values)
        if len(shape) != 1 or not shape[0] or np.shape(self.errors) != shape:
            raise InputError("amplitudes are a list of numbers, with an error for each")
        self.edges = bins.pairs_of_edges(edges, len(self.values))

    def _checked(self, detector: Detector) -> Self:
        """Check that the detector suits these amplitudes, and return them unchanged.

        The detector must measure energies, and have no backgrounds or live periods. Bins that will
        not be used draw a warning.
        """
        detector._require_energies("a modulation amplitude")
        bins.report_bins(self.edges, counts=None, detector=detector)
        if detector.live is not None or detector._backgrounds:
            raise InputError("amplitudes depend on no background or live periods: leave those out")
        return self

    def _events_per_rate(self, detector: Detector) -> Array:
        """Exposure times each bin's width, which turns its amplitude into events."""
        return detector.exposure * (self.edges[:, 1] - self.edges[:, 0])

    def _likelihood_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """Give the bins in which a fit must predict amplitudes, and the term of ln L for them.

        With all amplitudes in events, and a sum over the bins wholly inside the detector's range:

            ln L = -1/2 sum of ((predicted - measured) / error)^2

        `grouping` is ignored: it says how to merge the events of a list.
        """
        to_events = self._events_per_rate(detector)
        is_used = bins.bins_within(self.edges, detector)
        inverse_error = jnp.where(is_used, 1 / (to_events * self.errors), 0.0)
        term = GaussianRows(
            counts=jnp.zeros(len(to_events)),
            measured=to_events * self.values,
            inverse_error=inverse_error,
        )
        return LikelihoodRows(InBins(bins.usable_edges(self.edges, detector)), term)

    def _residuals(
        self, detector: Detector, prediction: FitPrediction
    ) -> tuple[np.ndarray, Spectrum]:
        """(measured - predicted) / error in the used bins, and a spectrum for the fit's figure.

        The spectrum has the predicted yearly mean and amplitude, in events / (kg day keV), beside
        the measured amplitudes.
        """
        is_used = np.asarray(bins.bins_within(self.edges, detector))
        predicted = prediction.rows / np.asarray(self._events_per_rate(detector), float)
        values, errors = np.array([self.values, self.errors], float)
        exposure = float(detector.exposure)
        spectrum = dataclasses.replace(
            prediction.spectrum(detector),
            signal=np.asarray(prediction.yearly_mean, float) / exposure,
            amplitude=np.asarray(prediction.signal, float) / exposure,
            unit=RATE_UNIT,
            bins=np.asarray(self.edges, float)[is_used],
            measured=np.stack([values, errors], axis=1)[is_used],
        )
        return ((values - predicted) / errors)[is_used], spectrum

    def _expected(self, detector: Detector, rates: Float[Array, "rows"], total: Array) -> Array:
        """Give the mean `values` of a simulated measurement, in events / (kg day keV).

        `rates` holds each bin's predicted amplitude in events. `total`, the predicted number of
        events in the detector's range, is ignored.
        """
        return rates / self._events_per_rate(detector)

    def _drawn(
        self, key: Array, expected: Array, draw_events: Callable[[Array], Observation]
    ) -> Self:
        """Simulate a measurement: a copy whose values are `expected` plus Gaussian noise.

        The noise has the standard deviations `errors`. `draw_events`, which simulates a list of
        events, is ignored.
        """
        noise = self.errors * jax.random.normal(key, expected.shape)
        return unchecked_copy(self, {"values": expected + noise})

    def _counted(self, detector: Detector, method: str) -> NoReturn:
        """Raise an error, where other data give their events to the named counting `method`."""
        raise InputError(f"{method} takes events or a histogram, not modulation amplitudes")

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> NoReturn:
        """Raise an error, where other data give a histogram of these `counts` and `edges`."""
        raise InputError("modulation amplitudes have no counts")

    def _events_read_and_used(self, detector: Detector) -> None:
        """Give None, where other data give how many events they hold and how many are used."""
