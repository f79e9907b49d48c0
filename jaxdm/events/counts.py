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
        """Give these data in the form that the `detector` needs, or refuse them.

        For a `BinnedDetector`, the counts are put in the order of its bins. Any other detector
        takes only a single count, which becomes a `Histogram` of its whole range.
        """
        if not isinstance(detector, BinnedDetector):
            if np.shape(self.counts) != (1,):
                raise InputError("Counts need a BinnedDetector: for bins in keV, use a Histogram")
            return Histogram([detector.q_min, detector.q_max], self.counts)
        counts = in_order_of(detector.response, self, "the counts")
        return unchecked_copy(self, {"counts": counts, "names": detector.response.names})

    def _likelihood_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """Give what a likelihood is built from: where to predict events, and how to score them.

        The first is the edges of the detector's bins. The second is the Poisson ln L of these
        counts, as a function of the events that each bin expects.
        """
        return LikelihoodRows(InBins(jnp.asarray(detector._own_bins)), PoissonBins(self.counts))

    def _residuals(
        self, detector: Detector, prediction: FitPrediction
    ) -> tuple[np.ndarray, Spectrum]:
        """Compare the counts with a best fit's `prediction`, for its chi^2 and its figure.

        Returns:
            Pearson's residuals, after neighbouring bins are joined until each expects five events,
            and a `Spectrum` with the predicted signal, the background and the counts in each bin.
        """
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
        """Give the mean counts of a simulation: the `rates`, which are events in each bin."""
        return rates

    def _drawn(
        self, key: Array, expected: Array, draw_events: Callable[[Array], Observation]
    ) -> Self:
        """Simulate an experiment: give a copy with Poisson counts of the `expected` means."""
        return unchecked_copy(self, {"counts": bins.poisson_counts(key, expected)})

    def _counted(self, detector: Detector, method: str) -> UndatedEvents:
        """Give each bin's pair of edges and its count in NumPy, for methods that need no dates.

        Counting limits and the halo-independent method read the data so. `method` names the caller
        in the messages of other kinds of data, and is not used here.
        """
        return UndatedEvents(edges=detector._own_bins, values=np.asarray(self.counts))

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> Observation:
        """Make `Counts` of other `counts` with these bins' names. The `edges` are not used.

        The halo-independent method calls this to test halo models on the data as it binned them.
        """
        return Counts(counts, self.names)

    def _events_read_and_used(self, detector: Detector) -> tuple[int, int]:
        """Give the rounded total twice, as the events read and those used: none is left out."""
        total = round(float(self.count))
        return total, total
