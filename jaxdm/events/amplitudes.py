"""Measured amplitudes of the yearly modulation."""

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError
from jaxdm.events import bins
from jaxdm.events.observation import Grouping, Observation, Observed, Review
from jaxdm.events.terms import GaussianRows
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.modulation import RATE_UNIT
from jaxdm.physics.rates.places import InBins
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.quantities.checks import finite, positive


class Amplitudes(Observation):
    """Modulation amplitudes with Gaussian `errors`, in events / (kg day keV), for a `DataSet`.

    Each of the `values` is the mean over a bin of the `amplitude` that `modulation` gives.
    `edges` are in keV, as in a `Histogram`.
    """

    edges: Array
    values: Array
    errors: Array
    _kind: ClassVar[str] = "amplitudes"
    _is_modulation: ClassVar[bool] = True
    _lists_all_peaks: ClassVar[bool] = True  # it is usual to quote each element's minimum of chi^2

    def __init__(self, edges: OldNumbers, values: OldNumbers, errors: OldNumbers):
        self.values = finite(values, "an amplitude")
        self.errors = positive(errors, "an amplitude's error")
        shape = np.shape(self.values)
        if len(shape) != 1 or not shape[0] or np.shape(self.errors) != shape:
            raise InputError("amplitudes are a list of numbers, with an error for each")
        self.edges = bins.pairs_of_edges(edges, len(self.values))

    def _checked(self, detector: Detector) -> Self:
        detector._require_energies("a modulation amplitude")
        bins.report_bins(self.edges, None, detector)
        if detector.live is not None or detector._backgrounds:
            raise InputError("amplitudes depend on no background or live periods: leave those out")
        return self

    def _events_per_rate(self, detector: Detector) -> Array:
        """What turns each amplitude into events, in which a table gives it."""
        return detector.exposure * (self.edges[:, 1] - self.edges[:, 0])

    def _observed(self, detector: Detector, grouping: Grouping) -> Observed:
        size, inside = self._events_per_rate(detector), bins.bins_within(self.edges, detector)
        inverse_error = jnp.where(inside, 1 / (size * self.errors), 0.0)
        term = GaussianRows(jnp.zeros(len(size)), size * self.values, inverse_error)
        return Observed(InBins(bins.usable_edges(self.edges, detector)), term)

    def _residuals(self, detector: Detector, review: Review) -> tuple[np.ndarray, Spectrum]:
        inside = np.asarray(bins.bins_within(self.edges, detector))
        predicted = review.rows / np.asarray(self._events_per_rate(detector), float)
        values, errors = np.array([self.values, self.errors], float)
        exposure = float(detector.exposure)
        spectrum = review.spectrum(
            detector,
            signal=np.asarray(review.yearly_mean, float) / exposure,
            amplitude=np.asarray(review.signal, float) / exposure,
            unit=RATE_UNIT,
            bins=np.asarray(self.edges, float)[inside],
            measured=np.stack([values, errors], axis=1)[inside],
        )
        return ((values - predicted) / errors)[inside], spectrum

    def _expected(self, detector: Detector, rates: Array, total: Array) -> Array:
        return rates / self._events_per_rate(detector)

    def _drawn(self, key: Array, expected: Array, draw_events: Callable[[Array], Any]) -> Self:
        noise = self.errors * jax.random.normal(key, expected.shape)
        return unchecked_copy(self, {"values": expected + noise})

    def _counted(self, detector: Detector, method: str) -> NoReturn:
        raise InputError(f"{method} takes events or a histogram, not modulation amplitudes")

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> NoReturn:
        raise InputError("modulation amplitudes have no counts")

    def _tally(self, detector: Detector) -> None:
        return None
