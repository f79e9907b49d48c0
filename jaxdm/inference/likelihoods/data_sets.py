"""What was recorded, with the detector that recorded it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError
from jaxdm.events.counts import Counts
from jaxdm.events.events import Events
from jaxdm.events.observation import Observation
from jaxdm.physics.detectors.detector import Detector, as_detector_model
from jaxdm.results.inputs import copy_of


class DataSet(eqx.Module):
    """`Events`, a `Histogram`, `Amplitudes` or `Counts`, with their detector.

    Plain numbers are energies in keV or, for a `BinnedDetector` that is no function, the counts in
    its bins.

    For a fit, `detector` may be a function from named parameters to a `Detector`. Each is then
    given a prior or a value like a halo's, and data sets share the parameters of one name.
    Bins are used if they lie wholly inside the detector's range. Dates need its live periods.
    """

    events: Any
    detector: Detector

    def __init__(
        self, events: Observation | OldNumbers, detector: Detector | Callable[..., Detector]
    ):
        self.detector = as_detector_model(detector)
        if not isinstance(events, Observation):
            has_own_bins = isinstance(detector, Detector) and detector._own_bins is not None
            events = Counts(events) if has_own_bins else Events(events)
        if isinstance(detector, Detector):
            events = copy_of(events, events._checked(detector))
        self.events = events


def as_data_sets(
    data: Any, wanted: str = "a DataSet(events, detector) or a list"
) -> tuple[DataSet, ...]:
    sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not sets or not all(isinstance(each, DataSet) for each in sets):
        raise InputError(f"the data must be {wanted}")
    return sets
