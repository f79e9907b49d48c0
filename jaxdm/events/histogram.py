"""Counts in bins of measured energy, as a kind of data.

The private methods are what fits, limits and studies ask of any `Observation`. Some of their
arguments, such as `grouping`, `total` and `draw_events`, serve only lists of events. The likelihood
has a "row", which is one predicted number, for each bin. A bin is used only if it lies wholly
inside the detector's range.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.tracing import unchecked_copy
from jaxdm.backend.types import Numbers
from jaxdm.errors import InputError
from jaxdm.events import bins
from jaxdm.events.observation import (
    FitPrediction,
    Grouping,
    LikelihoodRows,
    Observation,
    UndatedEvents,
)
from jaxdm.events.terms import PoissonBins
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import InBins
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.quantities.checks import non_negative


class Histogram(Observation):
    """Counts of events in bins of measured energy, for a `DataSet`.

    Bins that are not wholly inside the detector's range are not used.

    Args:
        edges: rising energies in keV, one more than there are bins. If there are gaps between the
            bins, give a pair for each bin instead. They are kept as pairs.
        counts: the number of events in each bin, and not a rate. They need not be whole, so that
            an expected histogram can be fitted.

    >>> float(Histogram([2, 4, 6, 10], [31, 17, 9]).count)
    57.0
    """

    edges: Array
    counts: Array
    _kind: ClassVar[str] = "a histogram"

    def __init__(self, edges: Numbers | Sequence[Numbers], counts: Numbers):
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
        """The number of events in all the bins."""
        return self.counts.sum(axis=-1)

    def _checked(self, detector: Detector) -> Self:
        """Refuse a detector that measures no energies, and warn of unused bins."""
        detector._require_energies("a histogram in keV")
        bins.report_bins(self.edges, self.counts, detector)
        return self

    def _likelihood_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """The bins and their Poisson term in ln L. An unused bin has no events and no width."""
        counts = jnp.where(bins.bins_within(self.edges, detector), self.counts, 0.0)
        return LikelihoodRows(InBins(bins.usable_edges(self.edges, detector)), PoissonBins(counts))

    def _residuals(
        self, detector: Detector, prediction: FitPrediction
    ) -> tuple[np.ndarray, Spectrum]:
        """Pearson's residuals of a fit, and its spectrum beside the used bins."""
        is_used = np.asarray(bins.bins_within(self.edges, detector))
        edges = np.asarray(self.edges, float)[is_used]
        counts = np.asarray(self.counts, float)[is_used]
        spectrum = dataclasses.replace(prediction.spectrum(detector), bins=edges, counts=counts)
        return bins.merged_residuals(counts, prediction.rows[is_used]), spectrum

    def _expected(self, detector: Detector, rates: Float[Array, "rows"], total: Array) -> Array:
        """The mean counts, which are just the prediction in each bin."""
        return rates

    def _drawn(
        self, key: Array, expected: Array, draw_events: Callable[[Array], Observation]
    ) -> Self:
        """Draw Poisson counts with the `expected` means."""
        return unchecked_copy(self, {"counts": bins.poisson_counts(key, expected)})

    def _counted(self, detector: Detector, method: str) -> UndatedEvents:
        """The used bins and their counts on the host, for a `method` that only counts events."""
        is_used = np.asarray(bins.bins_within(self.edges, detector))
        low, high = float(detector.q_min), float(detector.q_max)
        edges = np.clip(np.asarray(self.edges)[is_used], low, high)
        return UndatedEvents(edges, values=np.asarray(self.counts)[is_used])

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> Observation:
        """Make a histogram with other `edges` in keV and other `counts`."""
        return Histogram(edges, counts)

    def _events_read_and_used(self, detector: Detector) -> tuple[int, int]:
        """The number of events, and of those in the used bins."""
        used = np.sum(self.counts, where=bins.bins_within(self.edges, detector))
        return round(float(self.count)), round(float(used))
