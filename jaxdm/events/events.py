"""The padded list of one experiment's events."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError, warn
from jaxdm.events.bins import pearson
from jaxdm.events.grouping import binned, grouped, smooth_rate
from jaxdm.events.histogram import Histogram
from jaxdm.events.lists import LONG_LIST, in_range, padded_length, within
from jaxdm.events.observation import Counted, Grouping, Observation, Observed, Review, drawn_whole
from jaxdm.events.terms import EventList, PoissonBins
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import AtEnergies, InBins
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.physics.time.dates import as_days
from jaxdm.physics.time.seasons import check_live
from jaxdm.quantities.checks import as_float, non_negative
from jaxdm.quantities.named_arrays import has_masked, is_pandas, named_energies

# A resolution needs a matrix over the groups. The widest of these is 1 / 8,000 of the range.
_MOST_SMEARED_GROUPS = 16384
_PER_BIN, _MOST_BINS = 10, 20  # events and bins, for chi^2


class Events(Observation):
    """Measured energies in keV, padded to a fixed length so that experiments can be batched.

    `mask` marks the real entries of `energy` (all of them unless given). `overflow` says that a
    simulation drew more events than fit, which estimators pass on as a failed status.
    A masked array's hidden entries are left out, and a pandas column's name may give its unit.
    `date` takes each event's date, as `earth_speed` does, and holds it in days since J2000.0.

    >>> int(Events([8.2, 9.5, 12.3]).count)
    3
    """

    energy: Array
    mask: Array
    overflow: Array
    date: Array | None
    _kind: ClassVar[str] = "a list of events"
    _can_be_binned: ClassVar[bool] = True

    def __init__(
        self,
        energy: OldNumbers,
        mask: OldNumbers = None,
        overflow: Any = False,
        *,
        date: Any = None,
    ):
        hidden = None
        if is_pandas(energy):
            energy = named_energies(energy)
        elif has_masked(energy) and isinstance(energy, np.ndarray):
            energy, hidden = np.ma.filled(energy, 0), np.ma.getmaskarray(energy)
        if has_masked(mask):
            mask = np.ma.filled(mask, False)
        self.energy = as_float(energy, "an event's energy")
        if np.ndim(self.energy) != 1:
            raise InputError(f"events are a 1-D list of energies, not of shape {np.shape(energy)}")
        arrays = jnp if is_traced((mask, overflow)) else np
        self.mask = arrays.asarray(np.ones(len(self.energy)) if mask is None else mask, bool)
        self.overflow = arrays.asarray(overflow, bool)
        if self.mask.shape != self.energy.shape:
            raise InputError("the mask and the energies differ in length")
        self.date = as_days(date)
        if date is not None and np.shape(self.date) != self.energy.shape:
            raise InputError("the dates and the energies differ in length")
        if hidden is not None:
            self.mask = self.mask & ~hidden
        if not is_traced((self.energy, self.mask)):
            non_negative(self.energy[self.mask], "an event's energy")

    @property
    def count(self) -> Array:
        """The number of events."""
        return self.mask.sum(axis=-1)

    def to_numpy(self) -> np.ndarray:
        """The energies in keV without the padding."""
        return np.asarray(self.energy)[np.asarray(self.mask)]

    @property
    def _is_dated(self) -> bool:
        return self.date is not None

    @property
    def _has_overflowed(self) -> OldNumbers:
        return self.overflow

    @property
    def _list_length(self) -> int:
        return self.energy.shape[-1]

    def _padded(self) -> Self:
        if is_traced(self):  # its length is then the user's own program's
            return self
        return self._with_length(padded_length(self._list_length))

    def _with_length(self, length: int) -> Self:
        """With more padding or less. This is done on the host, so that nothing compiles."""
        if length == self._list_length:
            return self

        def resized(values: OldNumbers) -> np.ndarray:
            return np.pad(np.asarray(values)[:length], (0, max(length - len(values), 0)))

        fields = jax.tree.map(
            resized, {"energy": self.energy, "mask": self.mask, "date": self.date}
        )
        overflow = np.asarray(self.overflow) | np.asarray(self.mask)[length:].any()
        return unchecked_copy(self, fields | {"overflow": np.asarray(overflow)})

    def _checked(self, detector: Detector) -> Self:
        detector._require_energies("a list of events")
        report_outside(as_events(self), detector.q_min, detector.q_max)
        if self._is_dated and detector.live is None:
            raise InputError("events with dates need the detector's live periods (live, --live)")
        if self._is_dated and not is_traced((self, detector.live)):
            check_live(np.asarray(self.date)[np.asarray(self.mask)], np.asarray(detector.live))
        return self

    def _observed(self, detector: Detector, grouping: Grouping) -> Observed:
        if grouping.bins is not None:
            if self._is_dated:
                raise InputError("bins would lose the events' dates: leave out one or the other")
            edges, counts = binned(self, detector, grouping.bins)
            return Observed(InBins(edges), PoissonBins(counts))
        most_rows = grouping.most_rows
        if detector.resolution is not None:
            most_rows = min(most_rows, _MOST_SMEARED_GROUPS)
        if self._list_length > most_rows and not self._is_dated:
            return self._at(detector, *grouped(self, detector, most_rows))
        energy, used = in_range(self.energy, self.mask, detector.q_min, detector.q_max)
        dates = None if self.date is None else jnp.where(used, self.date, detector.live[0, 0])
        return self._at(detector, energy, used.astype(float), dates)

    def _observed_coarsely(self, detector: Detector, grouping: Grouping) -> Observed:
        """Groups, unless they could lead to where an event is impossible, or to a lower peak."""
        is_bare = not detector._backgrounds
        if grouping.is_inelastic:
            needs_every_event = is_bare or self._is_dated
        else:
            needs_every_event = self._is_dated and (is_bare or not grouping.has_one_peak)
        if needs_every_event:
            return self._observed(detector, grouping)
        return self._at(detector, *grouped(self, detector, grouping.coarse_groups))

    def _at(
        self, detector: Detector, energy: Array, counts: Array, dates: Array | None = None
    ) -> Observed:
        is_long = self._list_length > LONG_LIST
        reference = smooth_rate(self, detector, energy) if is_long else None
        return Observed(AtEnergies(energy, dates), EventList(counts, reference))

    def _used_energies(self, detector: Detector) -> np.ndarray:
        """Those in the range, on the host. They are compared in the precision that they have."""
        energy = self.to_numpy()
        low, high = np.array([detector.q_min, detector.q_max], energy.dtype)
        return energy[within(energy, True, low, high)].astype(float)

    def _residuals(self, detector: Detector, review: Review) -> tuple[np.ndarray, Spectrum]:
        """In bins of equal expectation, with about ten events each."""
        spectrum = review.spectrum(detector, events=(events := self._used_energies(detector)))
        energy, rate = spectrum.energy, spectrum.signal + spectrum.background
        running = np.append(0, np.cumsum(np.diff(energy) * (rate[1:] + rate[:-1]) / 2))
        bins = int(np.clip(len(events) // _PER_BIN, 1, _MOST_BINS))
        seen, _ = np.histogram(np.interp(events, energy, running), bins, (0, running[-1]))
        return pearson(seen, running[-1] / bins), spectrum

    def _expected(self, detector: Detector, rates: Array, total: Array) -> Array:
        return total

    def _drawn(self, key: Array, expected: Array, draw_events: Callable[[Array], Self]) -> Self:
        events = draw_events(key)
        return events if self._is_dated else unchecked_copy(events, {"date": None})

    def _counted(self, detector: Detector, method: str) -> Counted:
        if self._is_dated:
            warn(f"{method} uses no dates: it takes the mean over the live time")
        low, high = float(detector.q_min), float(detector.q_max)
        return Counted(None, np.sort(np.clip(self._used_energies(detector), low, high)))

    def _in_bins(self, edges: np.ndarray, counts: np.ndarray) -> Observation:
        return Histogram(edges, counts)

    def _tally(self, detector: Detector) -> tuple[int, int]:
        return int(self.count), len(self._used_energies(detector))


def as_events(events: Any) -> Events:
    """Events from an `Events` or plain energies; one experiment, and all of it."""
    if not isinstance(events, Observation):
        return Events(events)
    if not isinstance(events, Events):
        raise InputError(
            f"the windowed method needs single events: fit {events._kind} with --method events"
        )
    if events.energy.ndim != 1:
        raise InputError("these are the events of several experiments: use jax.vmap")
    drawn_whole(events)
    return events


def report_outside(events: Events, low: Scalar, high: Scalar) -> int | None:
    """Warn of events outside the range, and return how many are inside, unless traced."""
    if is_traced((events, low, high)):
        return None
    energy = events.to_numpy()
    low, high = np.array([low, high], energy.dtype)
    used = int(within(energy, True, low, high).sum())
    if used < len(energy):
        below = int(((energy < low) | (energy == 0)).sum())
        warn(
            f"{len(energy) - used} of {len(energy)} events are outside {low:.4g} to {high:.4g} keV "
            f"and are not used: {below} below, {len(energy) - used - below} above"
        )
    return used
