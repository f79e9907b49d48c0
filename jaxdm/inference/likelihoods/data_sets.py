"""Events with the detector that recorded them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.errors import InputError
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.events import Events, as_events, report_outside, within
from jaxdm.events.histogram import Histogram, bins_within, report_bins
from jaxdm.physics.detectors.detector import Detector, as_detector_model
from jaxdm.physics.seasons import check_live
from jaxdm.tracing import Numbers, is_traced


class DataSet(eqx.Module):
    """`Events`, plain energies in keV, a `Histogram` or `Amplitudes`, with their detector.

    For a fit, `detector` may be a function from named parameters to a `Detector`. Each is then
    given a prior or a value like a halo's, and data sets share the parameters of one name.
    Bins are used if they lie wholly inside the detector's range. Dates need its live periods.
    """

    events: Any
    detector: Detector

    def __init__(
        self,
        events: Events | Histogram | Amplitudes | Numbers,
        detector: Detector | Callable[..., Detector],
    ):
        is_binned = isinstance(events, Histogram | Amplitudes)
        self.events = events if is_binned else as_events(events)
        self.detector = as_detector_model(detector)
        if isinstance(detector, Detector):
            (report_bins if is_binned else report_outside)(
                self.events, detector.q_min, detector.q_max
            )
            self._check_time()

    def _check_time(self) -> None:
        events, live = self.events, self.detector.live
        if isinstance(events, Amplitudes) and not (live is None and not self.detector._backgrounds):
            raise InputError("amplitudes depend on no background or live periods: leave those out")
        if self._is_dated and live is None:
            raise InputError("events with dates need the detector's live periods (live, --live)")
        if self._is_dated and not is_traced((events, live)):
            check_live(np.asarray(events.date)[np.asarray(events.mask)], np.asarray(live))

    @property
    def _is_dated(self) -> bool:
        return is_dated(self.events)

    @property
    def _used_count(self) -> int:
        if isinstance(self.events, Histogram):
            inside = bins_within(self.events, self.detector.q_min, self.detector.q_max)
            return round(float(np.sum(self.events.counts, where=inside)))
        return int(np.sum(self._used))

    @property
    def _used(self) -> Array:
        return within(
            self.events.energy, self.events.mask, self.detector.q_min, self.detector.q_max
        )

    @property
    def _highest(self) -> Array:
        return jnp.max(self.events.energy, where=self._used, initial=self.detector.q_min)


def is_dated(events: Any) -> bool:
    return isinstance(events, Events) and events.date is not None


def as_data_sets(
    data: Any, wanted: str = "a DataSet(events, detector) or a list"
) -> tuple[DataSet, ...]:
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not sets or not all(isinstance(each, DataSet) for each in sets):
        raise InputError(f"the data must be {wanted}")
    return sets
