"""Events with the detector that recorded them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.errors import InputError
from jaxdm.events.events import Events, as_events, report_outside, within
from jaxdm.events.histogram import Histogram, bins_within, report_bins
from jaxdm.physics.detectors.detector import Detector, as_detector_model
from jaxdm.tracing import Numbers


class DataSet(eqx.Module):
    """`Events`, plain energies in keV or a `Histogram`, with the detector that recorded them.

    For a fit, `detector` may be a function from named parameters to a `Detector`. Each is then
    given a prior or a value like a halo's, and data sets share the parameters of one name.
    Of a histogram, the bins that lie wholly inside the detector's range are used.
    """

    events: Any
    detector: Detector

    def __init__(
        self, events: Events | Histogram | Numbers, detector: Detector | Callable[..., Detector]
    ):
        self.events = events if isinstance(events, Histogram) else as_events(events)
        self.detector = as_detector_model(detector)
        if isinstance(detector, Detector) and isinstance(events, Histogram):
            report_bins(events, detector.q_min, detector.q_max)
        elif isinstance(detector, Detector):
            report_outside(self.events, detector.q_min, detector.q_max)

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


def as_data_sets(
    data: Any, wanted: str = "a DataSet(events, detector) or a list"
) -> tuple[DataSet, ...]:
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not sets or not all(isinstance(each, DataSet) for each in sets):
        raise InputError(f"the data must be {wanted}")
    return sets
