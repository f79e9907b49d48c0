"""A data set: what was recorded, with the detector that recorded it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from jaxdm.backend.types import Numbers
from jaxdm.errors import InputError
from jaxdm.events.counts import Counts
from jaxdm.events.events import Events
from jaxdm.events.observation import Observation
from jaxdm.physics.detectors.detector import Detector, as_detector_or_function
from jaxdm.results.inputs import with_inputs_of


class DataSet(eqx.Module):
    """What one experiment recorded, together with its detector.

    Of binned data, only the bins that lie wholly inside the detector's range are used. Events with
    dates need the detector's live periods.

    Attributes:
        events: `Events`, a `Histogram`, `Amplitudes` or `Counts`. Plain numbers are energies in
            keV or, if the detector is a `BinnedDetector` itself, the counts in its bins.
        detector: a `Detector`. For a fit it may be a function from named parameters to one. Each
            parameter is then given a prior or a value like a halo's, and data sets share the
            parameters of one name.
    """

    events: Any  # an Observation, of which a caller usually knows the subclass
    detector: Detector  # or, in a fit, a function that gives one

    def __init__(self, events: Observation | Numbers, detector: Detector | Callable[..., Detector]):
        self.detector = as_detector_or_function(detector)
        if isinstance(events, Observation):
            observation = events
        elif isinstance(detector, Detector) and detector._own_bins is not None:
            observation = Counts(events)
        else:
            observation = Events(events)
        if isinstance(detector, Detector):
            # The checked copy still names the file that the events were read from.
            observation = with_inputs_of(observation, observation._checked(detector))
        self.events = observation


def as_data_sets(
    data: object, wanted: str = "a DataSet(events, detector) or a list"
) -> tuple[DataSet, ...]:
    """Give one data set or a list of them as a tuple. `wanted` words the error for all else."""
    data_sets = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not data_sets or not all(isinstance(data_set, DataSet) for data_set in data_sets):
        raise InputError(f"the data must be {wanted}")
    return data_sets
