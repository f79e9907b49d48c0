"""A list of one experiment's events, as a kind of data.

JAX needs fixed shapes, so the list is padded, and a mask marks its real entries. An event is "used"
if it is real and lies in the detector's range. The private methods are what fits, limits and
studies ask of any `Observation`.

The likelihood has a "row", which is one predicted rate, for each entry. A very long list has one
for each "group" instead: events so close in energy that they are counted at their mean.
"""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import AnyArray, Numbers, Scalar
from jaxdm.errors import InputError, warn
from jaxdm.events.bins import pearson_residuals
from jaxdm.events.grouping import binned, grouped, rough_rate
from jaxdm.events.histogram import Histogram
from jaxdm.events.lists import LONG_LIST, padded_length, safe_energies, within
from jaxdm.events.observation import (
    FitPrediction,
    Grouping,
    LikelihoodRows,
    Observation,
    UndatedEvents,
    refuse_overflow,
)
from jaxdm.events.terms import EventList, PoissonBins
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import AtEnergies, InBins
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.physics.time.dates import Dates, as_days
from jaxdm.physics.time.seasons import check_live
from jaxdm.quantities.checks import as_float, non_negative
from jaxdm.quantities.named_arrays import has_masked, is_pandas, named_energies

# A detector's resolution needs a matrix with a row for each group, which limits their number. The
# widest group is then 1 / 8,000 of the range.
_MOST_SMEARED_GROUPS = 16384
_EVENTS_PER_CHI2_BIN, _MOST_CHI2_BINS = 10, 20


class Events(Observation):
    """The measured energies of one experiment's events, and perhaps their dates.

    The list may be padded to a fixed length, so that experiments can be batched.

    Args:
        energy: the energies in keV. A masked array's hidden entries are left out, and the name of
            a pandas column may give another unit.
        mask: which entries are real events and not padding. By default all are.
        overflow: whether a simulation drew more events than the list holds. Estimators pass that
            on as a failed status.
        date: each event's date, as in `earth_speed`. It is kept in days since J2000.0.

    >>> int(Events([8.2, 9.5, 12.3]).count)
    3
    """

    energy: Array
    mask: Array
    overflow: Array
    date: AnyArray | None
    _kind: ClassVar[str] = "a list of events"
    _can_be_binned: ClassVar[bool] = True

    def __init__(
        self,
        energy: Numbers,
        mask: AnyArray | Sequence[bool] | None = None,
        overflow: bool | AnyArray = False,
        *,
        date: Dates | None = None,
    ):
        is_hidden = None
        if is_pandas(energy):
            energy = named_energies(energy)
        elif has_masked(energy) and isinstance(energy, np.ndarray):
            is_hidden = np.ma.getmaskarray(energy)
            energy = np.ma.filled(energy, 0)
        if mask is not None and has_masked(mask):
            mask = np.ma.filled(mask, fill_value=False)
        self.energy = as_float(energy, "an event's energy")
        if np.ndim(self.energy) != 1:
            raise InputError(f"events are a 1-D list of energies, not of shape {np.shape(energy)}")

        arrays: ModuleType = jnp if is_traced((mask, overflow)) else np
        self.mask = arrays.asarray(np.ones(len(self.energy)) if mask is None else mask, bool)
        self.overflow = arrays.asarray(overflow, bool)
        if self.mask.shape != self.energy.shape:
            raise InputError("the mask and the energies differ in length")
        self.date = None if date is None else _checked_days(date, self.energy.shape)
        if is_hidden is not None:
            self.mask = self.mask & ~is_hidden
        if not is_traced((self.energy, self.mask)):
            non_negative(self.energy[self.mask], "an event's energy")

    @property
    def count(self) -> Array:
        """The number of events, without the padding."""
        return self.mask.sum(axis=-1)

    def to_numpy(self) -> np.ndarray:
        """The energies in keV as a NumPy array, without the padding."""
        return np.asarray(self.energy)[np.asarray(self.mask)]

    @property
    def _is_dated(self) -> bool:
        return self.date is not None

    @property
    def _has_overflowed(self) -> Array:
        return self.overflow

    @property
    def _list_length(self) -> int:
        """The number of entries, padding included."""
        return self.energy.shape[-1]

    def _padded(self) -> Self:
        """Pad the list to the next of a few standard lengths, which share compiled programs."""
        if is_traced(self):  # the user's own program then fixes the length
            return self
        return self._with_length(padded_length(self._list_length))

    def _with_length(self, length: int) -> Self:
        """Pad or cut the list, on the host so that nothing compiles. A lost event is overflow."""
        if length == self._list_length:
            return self

        def resized(values: AnyArray) -> np.ndarray:
            """One field's `values`, cut or padded with zeros to the new length."""
            return np.pad(np.asarray(values)[:length], (0, max(length - len(values), 0)))

        overflow = np.asarray(self.overflow) | np.asarray(self.mask)[length:].any()
        fields = {
            "energy": resized(self.energy),
            "mask": resized(self.mask),
            "date": None if self.date is None else resized(self.date),
            "overflow": np.asarray(overflow),
        }
        return unchecked_copy(self, fields)

    def _checked(self, detector: Detector) -> Self:
        """Give the list back unchanged, after checking that it suits the detector.

        This warns of events outside the range. It refuses a detector that measures no energies, a
        batch, a list that overflowed, and dates that lie in no live period.
        """
        detector._require_energies("a list of events")
        report_outside(as_events(self), detector.q_min, detector.q_max)
        if self._is_dated and detector.live is None:
            raise InputError("events with dates need the detector's live periods (live, --live)")
        if self._is_dated and not is_traced((self, detector.live)):
            check_live(np.asarray(self.date)[np.asarray(self.mask)], np.asarray(detector.live))
        return self

    def _likelihood_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """Say where a fit must predict the rate, and how ln L follows from those predictions.

        The result has the energies or bins as `places`, and the function of their rates as `term`.
        If `grouping.bins` is set, that is a Poisson likelihood in so many bins. Otherwise it is the
        extended likelihood of single events, or of groups for a list that has no dates and is
        longer than `grouping.most_rows`.
        """
        if grouping.bins is not None:
            if self._is_dated:
                raise InputError("bins would lose the events' dates: leave out one or the other")
            edges, counts = binned(self, detector, grouping.bins)
            return LikelihoodRows(InBins(edges), PoissonBins(counts))
        most_rows = grouping.most_rows
        if detector.resolution is not None:
            most_rows = min(most_rows, _MOST_SMEARED_GROUPS)
        if self._list_length > most_rows and not self._is_dated:
            return self._observed_at(detector, *grouped(self, detector, most_rows))
        energy, is_used = safe_energies(self.energy, self.mask, detector.q_min, detector.q_max)
        dates = None
        if self.date is not None:
            dates = jnp.where(is_used, self.date, detector.live[0, 0])  # unused ones: any live day
        return self._observed_at(detector, energy, is_used.astype(float), dates)

    def _coarse_rows(self, detector: Detector, grouping: Grouping) -> LikelihoodRows:
        """Give a cheap approximation to `_likelihood_rows`, on which a maximization starts.

        It counts the events in `grouping.coarse_groups` groups and drops their dates. The full
        likelihood is given instead where that could lead the search to a lower peak or, in a
        detector with no background, to parameters at which some event is impossible.
        """
        has_no_background = not detector._backgrounds
        if grouping.is_inelastic:
            needs_every_event = has_no_background or self._is_dated
        else:
            needs_every_event = self._is_dated and (has_no_background or not grouping.has_one_peak)
        if needs_every_event:
            return self._likelihood_rows(detector, grouping)
        return self._observed_at(detector, *grouped(self, detector, grouping.coarse_groups))

    def _observed_at(
        self,
        detector: Detector,
        energy: Float[Array, "rows"],
        counts: Float[Array, "rows"],
        dates: Float[Array, "rows"] | None = None,
    ) -> LikelihoodRows:
        """Make the extended likelihood of so many `counts` at each `energy` in keV, and any dates.

        With R the predicted rate at each energy, and N the events expected in the whole range:

            ln L = sum of counts * ln(R) - N

        For a long list each R is divided by a rough estimate from the events themselves. That
        shifts ln L by a constant, so that float32 resolves it.
        """
        is_long = self._list_length > LONG_LIST
        reference = rough_rate(self, detector, energy) if is_long else None
        return LikelihoodRows(AtEnergies(energy, dates), EventList(counts, reference))

    def _used_energies(self, detector: Detector) -> Float[np.ndarray, "used"]:
        """The energies in the range, on the host. They are compared in their own precision."""
        energy = self.to_numpy()
        low, high = np.array([detector.q_min, detector.q_max], energy.dtype)
        return energy[within(energy, mask=True, low=low, high=high)].astype(float)

    def _residuals(
        self, detector: Detector, prediction: FitPrediction
    ) -> tuple[np.ndarray, Spectrum]:
        """Pearson's residuals of a fit, and its spectrum beside the events.

        They are taken in up to 20 bins of equal expectation, with about ten events or more each.
        """
        events = self._used_energies(detector)
        spectrum = dataclasses.replace(prediction.spectrum(detector), events=events)
        grid, rate = spectrum.energy, spectrum.signal + spectrum.background
        # The events expected below each energy, by the trapezoid rule. The bins are even in this.
        expected_below = np.append(0, np.cumsum(np.diff(grid) * (rate[1:] + rate[:-1]) / 2))
        total = expected_below[-1]
        bins = int(np.clip(len(events) // _EVENTS_PER_CHI2_BIN, 1, _MOST_CHI2_BINS))
        seen, _ = np.histogram(np.interp(events, grid, expected_below), bins, range=(0, total))
        return pearson_residuals(seen, total / bins), spectrum

    def _expected(self, detector: Detector, rates: Float[Array, "rows"], total: Array) -> Array:
        """Give the list's entry in `Likelihood.expected_counts`, which is just `total`.

        That is the predicted number of events in the range. Only binned data need the `rates`.
        """
        return total

    def _drawn(
        self, key: Array, expected: Array, draw_events: Callable[[Array], Observation]
    ) -> Observation:
        """Simulate another list by `draw_events(key)`. It has dates only if this one has.

        Only binned data need `expected`, the means around which they are drawn.
        """
        events = draw_events(key)
        return events if self._is_dated else unchecked_copy(events, {"date": None})

    def _counted(self, detector: Detector, method: str) -> UndatedEvents:
        """Give the used energies in keV, in rising order, to an analysis that takes no dates.

        They are the result's `values`, and its `edges` are None because there are no bins. If the
        events have dates, a warning names the analysis as `method`.
        """
        if self._is_dated:
            warn(f"{method} uses no dates: it takes the mean over the live time")
        low, high = float(detector.q_min), float(detector.q_max)
        energies = np.sort(np.clip(self._used_energies(detector), low, high))
        return UndatedEvents(edges=None, values=energies)

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> Observation:
        """Make a `Histogram` of `counts` in bins with these `edges` in keV, to replace the list.

        The caller has counted the events. The halo-independent method uses this to test halo
        models in the same bins as its own fit.
        """
        return Histogram(edges, counts)

    def _events_read_and_used(self, detector: Detector) -> tuple[int, int]:
        """The number of events, and of those in the range."""
        return int(self.count), len(self._used_energies(detector))


def _checked_days(dates: Dates, shape: tuple[int, ...]) -> AnyArray:
    """Convert the events' dates to days, which must have the `shape` of their energies."""
    days = as_days(dates)
    if isinstance(days, float) or days.shape != shape:
        raise InputError("the dates and the energies differ in length")
    return days


def as_events(events: Observation | Numbers) -> Events:
    """Take `Events` or plain energies. Refuse other data, a batch, and a list that lost events."""
    if not isinstance(events, Observation):
        return Events(events)
    if not isinstance(events, Events):
        raise InputError(
            f"the windowed method needs single events: fit {events._kind} with --method events"
        )
    if events.energy.ndim != 1:
        raise InputError("these are the events of several experiments: use jax.vmap")
    return refuse_overflow(events)


def report_outside(events: Events, low: Scalar, high: Scalar) -> int | None:
    """Warn of events outside a range in keV, and give the number inside, or None if traced."""
    if is_traced((events, low, high)):
        return None
    energy = events.to_numpy()
    low, high = np.array([low, high], energy.dtype)
    inside = int(within(energy, mask=True, low=low, high=high).sum())
    outside = len(energy) - inside
    if outside:
        below = int(((energy < low) | (energy == 0)).sum())
        warn(
            f"{outside} of {len(energy)} events are outside {low:.4g} to {high:.4g} keV "
            f"and are not used: {below} below, {outside - below} above"
        )
    return inside
