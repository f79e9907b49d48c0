"""`Observation`, the base class of every kind of data, and the records that its methods pass.

Fits, limits and studies know no more of the data than this. An observation has "rows", for each of
which the likelihood needs a prediction. A row is one event, a bin, or a "group": events that are so
close in energy that they are counted at their mean.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray
from jaxdm.errors import InputError
from jaxdm.events.terms import Term
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import Places
from jaxdm.physics.rates.spectrum_result import Spectrum

SomeObservation = TypeVar("SomeObservation", bound="Observation")


class LikelihoodRows(NamedTuple):
    """The energies or bins of the rows, as `places`, and the `term` of ln L for their rates."""

    places: Places
    term: Term


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grouping:
    """How a list of events may be turned into fewer rows.

    Attributes:
        bins: the number of bins that the user asked for, if any.
        most_rows: the length beyond which a list with no dates is counted in so many groups.
        coarse_groups: the number of groups in the coarse likelihood, the cheap approximation on
            which a search starts.
        is_inelastic: whether the scattering may be inelastic.
        has_one_peak: whether the posterior can be expected to have a single peak. This and
            `is_inelastic` decide whether the coarse likelihood may group the events.
    """

    bins: int | None
    most_rows: int
    coarse_groups: int
    is_inelastic: bool
    has_one_peak: bool


class FitPrediction(NamedTuple):
    """What a best fit predicts for one data set, for its residuals and its figure.

    Attributes:
        rows: the prediction, with backgrounds, in each row of the likelihood.
        positions: a `BinnedDetector`'s bins, or else a fine grid of measured energies in keV.
        signal, background: the prediction at those positions.
        yearly_mean: the signal's mean there, if `signal` is the amplitude of its modulation.
    """

    rows: AnyArray
    positions: AnyArray
    signal: AnyArray
    background: AnyArray
    yearly_mean: AnyArray | None

    def spectrum(self, detector: Detector) -> Spectrum:
        """The predicted curves as a `Spectrum`, to which an observation adds its own data."""
        return Spectrum(
            target=detector.target.name,
            energy=np.asarray(self.positions, float),
            signal=np.asarray(self.signal, float),
            background=np.asarray(self.background, float),
            unit="events / keV",
        )


class UndatedEvents(NamedTuple):
    """The events in a detector's range, on the host, for a method that only counts them.

    Attributes:
        edges: a pair for each bin, or None for single events.
        values: the count in each bin, or the events' energies in keV in rising order.
    """

    edges: np.ndarray | None
    values: np.ndarray


class Observation(eqx.Module):
    """What one detector recorded. Each kind of data is a subclass."""

    _kind: ClassVar[str]  # what a message calls it
    _can_be_binned: ClassVar[bool] = False  # whether a fit's `bins` apply to it
    _is_modulation: ClassVar[bool] = False  # whether its rows are amplitudes of the yearly cycle
    _lists_all_peaks: ClassVar[bool] = False  # whether a fit quotes even its poor local maxima

    @abc.abstractmethod
    def _checked(self, detector: Detector) -> "Observation":
        """Refuse data that do not suit the detector, and warn of any that will not be used.

        The result is the observation in the form that this detector needs.
        """

    @abc.abstractmethod
    def _likelihood_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """Lay out the rows of the likelihood, and make its term for them."""

    def _coarse_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """Like `_likelihood_rows`, but with fewer rows if that is safe, to start a maximization."""
        return self._likelihood_rows(detector, grouping)

    @abc.abstractmethod
    def _residuals(
        self, detector: Detector, prediction: FitPrediction
    ) -> tuple[np.ndarray, Spectrum]:
        """Compare the data with a fit, on the host.

        The result has the residuals whose squares add up to chi^2, and a spectrum that shows the
        data beside the prediction.
        """

    @abc.abstractmethod
    def _expected(self, detector: Detector, rates: Float[Array, "rows"], total: Array) -> Array:
        """The expectation value of the data, such as the counts in each bin.

        `rates` is the prediction in its rows, and `total` the events in the detector's range.
        """

    @abc.abstractmethod
    def _drawn(
        self, key: Array, expected: Array, draw_events: Callable[[Array], "Observation"]
    ) -> "Observation":
        """Simulate data of this kind.

        Data in bins are drawn around the `expected` values, which come from `_expected`. A list
        calls `draw_events(key)` instead, which simulates an experiment event by event.
        """

    @abc.abstractmethod
    def _counted(self, detector: Detector, method: str) -> UndatedEvents:
        """The events without their dates. Any warning or error names the `method` that asks."""

    @abc.abstractmethod
    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> "Observation":
        """Make binned data with these `counts`, to stand for this observation in a fit.

        The halo-independent method uses it to test halo models in the same bins as its own fit.
        Events and histograms give a `Histogram` with these `edges` in keV. `Counts` keep their own
        bins, and modulation amplitudes raise an error.
        """

    @abc.abstractmethod
    def _events_read_and_used(self, detector: Detector) -> tuple[int, int] | None:
        """How many events it has, and how many of them are used. None if it counts no events."""

    def _padded(self) -> Self:
        """Give the data with any list of events padded to one of a few standard lengths.

        Data sets of one length share compiled programs. Other kinds of data come back unchanged.
        """
        return self

    @property
    def _is_dated(self) -> bool:
        """Whether each event has a date."""
        return False

    @property
    def _has_overflowed(self) -> bool | Array:
        """Whether a simulation drew more events than it could hold."""
        return False

    @property
    def _list_length(self) -> int:
        """The length of its list of events, padding included, or 0 if the data are not a list.

        It is known inside a trace, so it stands for the number of events where a size is needed.
        """
        return 0


def refuse_overflow(observation: SomeObservation) -> SomeObservation:
    """Give the `observation` back, unless it is known that its simulation lost events."""
    has_overflowed = observation._has_overflowed
    if not is_traced(has_overflowed) and has_overflowed:
        raise InputError("the simulation drew more events than its capacity: raise it")
    return observation
