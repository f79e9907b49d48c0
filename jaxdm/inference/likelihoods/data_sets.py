"""Events with the detector that recorded them."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.events.events import Events, as_events, report_outside, within
from jaxdm.physics.detectors.detector import Detector, as_detector_model
from jaxdm.tracing import Numbers


class DataSet(eqx.Module):
    """Events, or plain energies in keV, with the detector that recorded them.

    For a fit, `detector` may be a function from named parameters to a `Detector`. Each is then
    given a prior or a value like a halo's, and data sets share the parameters of one name.
    """

    events: Events
    detector: Detector

    def __init__(self, events: Events | Numbers, detector: Detector | Callable[..., Detector]):
        self.events, self.detector = as_events(events), as_detector_model(detector)
        if isinstance(detector, Detector):
            report_outside(self.events, detector.q_min, detector.q_max)

    @property
    def _used(self) -> Array:
        return within(
            self.events.energy, self.events.mask, self.detector.q_min, self.detector.q_max
        )

    @property
    def _highest(self) -> Array:
        return jnp.max(self.events.energy, where=self._used, initial=self.detector.q_min)
