"""Counts in the bins of a response matrix, as a kind of data.

Those bins need not be intervals of energy, so bin i is given the edges i and i + 1. The private
methods are what fits, limits and studies ask of any `Observation`. Some of their arguments, such as
`grouping`, `total` and `draw_events`, serve only lists of events. The likelihood has a "row", which
is one predicted number, for each bin.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import Numbers
from jaxdm.errors import InputError
from jaxdm.events import bins
from jaxdm.events.histogram import Histogram
from jaxdm.events.observation import (
    FitPrediction,
    Grouping,
    LikelihoodRows,
    Observation,
    UndatedEvents,
)
from jaxdm.events.terms import PoissonBins
from jaxdm.physics.detectors.binned import BinnedDetector, bin_names, in_order_of, names_in
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import InBins
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.quantities.checks import non_negative


class Counts(Observation):
    """The events in each bin of a `BinnedDetector`, for a `DataSet` or as a background.

    Args:
        counts: the number of events in each bin. They have no unit, and need not be whole. With a
            `Detector`, a single number is the count in its whole range of energy.
        names: a name for each bin. If the detector's response has names too, the bins are matched
            by those, and otherwise by their order.

    >>> float(Counts([3, 0, 1]).count)
    4.0
    """

    counts: Array
    names: tuple[str, ...] | None = eqx.field(static=True)
    _kind: ClassVar[str] = "counts in bins"

    def __init__(self, counts: Numbers, names: Sequence[str] | None = None):
        self.counts = non_negative(counts, "a bin's count")
        if not np.ndim(self.counts):
            arrays = jnp if is_traced(self.counts) else np
            self.counts = arrays.reshape(self.counts, 1)
        if np.ndim(self.counts) != 1 or not len(self.counts):
            raise InputError("counts are a list of one or more numbers")
        self.names = bin_names(names_in(counts) if names is None else names, len(self.counts))

    @property
    def count(self) -> Array:
        """The number of events in all the bins."""
        return self.counts.sum(axis=-1)

    def _checked(self, detector: Detector) -> Observation:
        """The counts in the order of a `BinnedDetector`'s bins.

        Any other detector takes only a single count, which becomes a `Histogram` of its whole
        range.
        """
        if not isinstance(detector, BinnedDetector):
            if np.shape(self.counts) != (1,):
                raise InputError("Counts need a BinnedDetector: for bins in keV, use a Histogram")
            return Histogram([detector.q_min, detector.q_max], self.counts)
        counts = in_order_of(detector.response, self, "the counts")
        return unchecked_copy(self, {"counts": counts, "names": detector.response.names})

    def _likelihood_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """The detector's own bins, and their Poisson term in ln L."""
        return LikelihoodRows(InBins(jnp.asarray(detector._own_bins)), PoissonBins(self.counts))

    def _residuals(
        self, detector: Detector, prediction: FitPrediction
    ) -> tuple[np.ndarray, Spectrum]:
        """Pearson's residuals of a fit, and its prediction beside the counts."""
        assert isinstance(detector, BinnedDetector)
        counts = np.asarray(self.counts, float)
        spectrum = dataclasses.replace(
            prediction.spectrum(detector),
            unit="events",
            bins=detector._own_bins,
            counts=counts,
            bin_names=detector._bin_names,
        )
        return bins.merged_residuals(counts, prediction.rows), spectrum

    def _expected(self, detector: Detector, rates: Float[Array, "rows"], total: Array) -> Array:
        """The mean counts, which are just the prediction in each bin."""
        return rates

    def _drawn(
        self, key: Array, expected: Array, draw_events: Callable[[Array], Observation]
    ) -> Self:
        """Draw Poisson counts with the `expected` means."""
        return unchecked_copy(self, {"counts": bins.poisson_counts(key, expected)})

    def _counted(self, detector: Detector, method: str) -> UndatedEvents:
        """The bins and their counts on the host, for a `method` that only counts events."""
        return UndatedEvents(edges=detector._own_bins, values=np.asarray(self.counts))

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> Observation:
        """Other counts in the same bins."""
        return Counts(counts, self.names)

    def _events_read_and_used(self, detector: Detector) -> tuple[int, int]:
        """The number of events, and of those that are used, which is all of them."""
        total = round(float(self.count))
        return total, total
