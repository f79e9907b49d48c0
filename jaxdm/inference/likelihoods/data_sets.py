"""Events with their detector, and the parameters that set their expected spectrum."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.events.events import Events, as_events, report_outside, within
from jaxdm.inference.priors import LogFlat
from jaxdm.inference.space import Priors, Values
from jaxdm.numerics import safe_ratio
from jaxdm.physics import spectrum
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.response import Signal
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.units import LOCAL_DENSITY
from jaxdm.tracing import Numbers, instance


class DataSet(eqx.Module):
    """Events, or plain energies in keV, with the detector that recorded them."""

    events: Events
    detector: Detector

    def __init__(self, events: Events | Numbers, detector: Detector):
        self.events, self.detector = as_events(events), instance(detector, Detector, "the detector")
        report_outside(self.events, detector.q_min, detector.q_max)

    @property
    def _used(self) -> Array:
        return within(
            self.events.energy, self.events.mask, self.detector.q_min, self.detector.q_max
        )

    @property
    def _highest(self) -> Array:
        return jnp.max(self.events.energy, where=self._used, initial=self.detector.q_min)


def background_names(detectors: Sequence[Detector]) -> list[str | None]:
    """The name of each detector's background parameter, if it has a background."""
    names = [f"background_{i + 1}" for i in range(len(detectors))]
    names = names if len(detectors) > 1 else ["background"]
    return [None if d.background is None else n for n, d in zip(names, detectors, strict=True)]


def own_priors(detectors: Sequence[Detector]) -> Priors:
    """The parameters beside the halo's, with what they are unless given."""
    pairs = zip(background_names(detectors), detectors, strict=True)
    return {
        "mass": LogFlat(3.0, 3000.0),
        "cross_section": LogFlat(1e-50, 1e-34),
        "density": LOCAL_DENSITY,
        **{name: _background_count(detector) for name, detector in pairs if name},
    }


_background_count = compiled(spectrum.background_count)


def unit_signal(halo: Halo, values: Values) -> Signal:
    """The signal at one zeptobarn. The cross section scales it afterwards."""
    return Signal(halo, values["mass"], 1.0, values["density"])


def components(energy: Array, detector: Detector, signal: Signal) -> tuple[Array, Array]:
    """Per keV: the events of the signal, and the probability density of the background."""
    background = spectrum.background_rate(energy, detector)
    if detector.background is not None:
        background *= safe_ratio(1.0, spectrum.background_count(detector))
    return spectrum.signal_rate(energy, detector, signal), background


def combine(signal: Array, background: Numbers, values: Values, name: str | None) -> Array:
    total = values["cross_section"] * signal
    return total if name is None else total + values[name] * background
