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
        """Refuse a detector that measures no energies, warn of unused bins, and give `self`."""
        detector._require_energies("a histogram in keV")
        bins.report_bins(self.edges, self.counts, detector)
        return self

    def _likelihood_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """Give a fit the bins in which to predict counts, and the Poisson term of ln L for them.

        An unused bin stays in the list, with no events and no width, so it adds nothing to ln L.
        """
        counts = jnp.where(bins.bins_within(self.edges, detector), self.counts, 0.0)
        return LikelihoodRows(InBins(bins.usable_edges(self.edges, detector)), PoissonBins(counts))

    def _residuals(
        self, detector: Detector, prediction: FitPrediction
    ) -> tuple[np.ndarray, Spectrum]:
        """Compare the used bins with a best fit's `prediction`, for its chi^2 and its figure.

        The first result has Pearson's residuals, (observed - expected) / sqrt(expected), after
        neighbouring bins are joined until each expects five events. The second is the predicted
        spectrum, with the used bins and their counts attached.
        """
        is_used = np.asarray(bins.bins_within(self.edges, detector))
        edges = np.asarray(self.edges, float)[is_used]
        counts = np.asarray(self.counts, float)[is_used]
        spectrum = dataclasses.replace(prediction.spectrum(detector), bins=edges, counts=counts)
        return bins.merged_residuals(counts, prediction.rows[is_used]), spectrum

    def _expected(self, detector: Detector, rates: Float[Array, "rows"], total: Array) -> Array:
        """Give the mean counts around which `_drawn` simulates a histogram.

        These are the `rates` themselves, which for a histogram are the predicted events per bin.
        """
        return rates

    def _drawn(
        self, key: Array, expected: Array, draw_events: Callable[[Array], Observation]
    ) -> Self:
        """Simulate a histogram with the same bins, whose counts have the `expected` means.

        Each count is an independent Poisson number.
        """
        return unchecked_copy(self, {"counts": bins.poisson_counts(key, expected)})

    def _counted(self, detector: Detector, method: str) -> UndatedEvents:
        """Give the used bins and their counts in NumPy, for an analysis that only counts events.

        `method` is that analysis's name for messages, of which a histogram gives none here.
        """
        is_used = np.asarray(bins.bins_within(self.edges, detector))
        low, high = float(detector.q_min), float(detector.q_max)
        edges = np.clip(np.asarray(self.edges)[is_used], low, high)
        return UndatedEvents(edges, values=np.asarray(self.counts)[is_used])

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> Observation:
        """Make a new histogram from `edges` in keV and `counts`. Nothing of this one is kept.

        A halo-independent fit calls this, to test halo models on the bins that it used itself.
        """
        return Histogram(edges, counts)

    def _events_read_and_used(self, detector: Detector) -> tuple[int, int]:
        """The number of events, and of those in the used bins."""
        used = np.sum(self.counts, where=bins.bins_within(self.edges, detector))
        return round(float(self.count)), round(float(used))
