"""Counts in bins of measured energy."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError
from jaxdm.events import bins
from jaxdm.events.observation import Counted, Grouping, Observation, Observed, Review
from jaxdm.events.terms import PoissonBins
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import InBins
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.quantities.checks import non_negative


class Histogram(Observation):
    """The `counts` of events between neighbouring `edges` in keV, for a `DataSet`.

    `edges` may also hold a pair for each bin, if there are gaps between bins. Counts need not be
    whole, so that an expected histogram can be fitted, but they are events and not rates.

    >>> float(Histogram([2, 4, 6, 10], [31, 17, 9]).count)
    57.0
    """

    edges: Array
    counts: Array
    _kind: ClassVar[str] = "a histogram"

    def __init__(self, edges: OldNumbers, counts: OldNumbers):
        if np.ma.is_masked(edges) or np.ma.is_masked(counts):
            raise InputError(
                "a histogram cannot be masked: give pairs of edges for the bins to keep"
            )
        self.counts = non_negative(counts, "a bin's count")
        if np.ndim(self.counts) != 1 or not len(self.counts):
            raise InputError("a histogram's counts are a list of one or more numbers")
        self.edges = bins.pairs_of_edges(edges, len(self.counts))

    @property
    def count(self) -> Array:
        """The number of events."""
        return self.counts.sum(axis=-1)

    def _checked(self, detector: Detector) -> Self:
        detector._require_energies("a histogram in keV")
        bins.report_bins(self.edges, self.counts, detector)
        return self

    def _observed(self, detector: Detector, grouping: Grouping) -> Observed:
        counts = jnp.where(bins.bins_within(self.edges, detector), self.counts, 0.0)
        return Observed(InBins(bins.usable_edges(self.edges, detector)), PoissonBins(counts))

    def _residuals(self, detector: Detector, review: Review) -> tuple[np.ndarray, Spectrum]:
        inside = np.asarray(bins.bins_within(self.edges, detector))
        edges, counts = (np.asarray(field, float)[inside] for field in (self.edges, self.counts))
        spectrum = review.spectrum(detector, bins=edges, counts=counts)
        return bins.merged_residuals(counts, review.rows[inside]), spectrum

    def _expected(self, detector: Detector, rates: Array, total: Array) -> Array:
        return rates

    def _drawn(self, key: Array, expected: Array, draw_events: Callable[[Array], Any]) -> Self:
        return unchecked_copy(self, {"counts": bins.poisson_counts(key, expected)})

    def _counted(self, detector: Detector, method: str) -> Counted:
        inside = np.asarray(bins.bins_within(self.edges, detector))
        low, high = float(detector.q_min), float(detector.q_max)
        edges = np.clip(np.asarray(self.edges)[inside], low, high)
        return Counted(edges, np.asarray(self.counts)[inside])

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> Observation:
        return Histogram(edges, counts)

    def _tally(self, detector: Detector) -> tuple[int, int]:
        used = np.sum(self.counts, where=bins.bins_within(self.edges, detector))
        return round(float(self.count)), round(float(used))
