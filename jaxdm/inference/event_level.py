"""The extended likelihood of the events themselves, exact or binned."""

import abc
from collections.abc import Collection, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.events.events import Events, accumulate, as_events, report_outside, within
from jaxdm.inference.likelihood import Likelihood
from jaxdm.inference.priors import LogFlat
from jaxdm.inference.space import Priors, Values
from jaxdm.numerics import safe_log, safe_ratio
from jaxdm.physics import spectrum
from jaxdm.physics.detector import Detector
from jaxdm.physics.halo import Halo
from jaxdm.physics.response import Signal, evaluation_size
from jaxdm.physics.units import LOCAL_DENSITY
from jaxdm.status import Status
from jaxdm.tracing import Numbers, Scalar, compiled, instance

_COARSE_BINS = 24
_COUNT_NODES = 256  # roughly, for one isotope's expected count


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
    """The signal at one zeptobarn. Scaling it afterwards lets a batch share the scan's spectra."""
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


class ExtendedLikelihood(Likelihood):
    data: tuple[DataSet, ...]
    ceilings: tuple[Scalar, ...]

    @property
    def names(self) -> list[str | None]:
        return background_names([each.detector for each in self.data])

    @abc.abstractmethod
    def _log_rates(self, index: int, signal: Signal, values: Values) -> Array:
        """The sum of the log rate over one data set's events."""

    def log(self, halo: Halo, values: Values) -> Array:
        signal, total = unit_signal(halo, values), jnp.zeros(())
        for index, name in enumerate(self.names):
            count = spectrum.signal_count(self.data[index].detector, signal)
            total += self._log_rates(index, signal, values) - combine(count, 1.0, values, name)
        return total

    def status(self, free: int) -> Array:
        overflow = jnp.stack([each.events.overflow for each in self.data]).any()
        return jnp.where(overflow, Status.OVERFLOW, Status.CONVERGED)

    def cost(self) -> int:
        counting = sum(_COUNT_NODES * len(each.detector.target.nuclei) for each in self.data)
        return counting + sum(evaluation_size(d.detector, len(d.events.energy)) for d in self.data)

    def scanned(self, name: str) -> bool:
        return name != "cross_section" and name not in self.names

    def coarse(self) -> "BinnedLikelihood | None":
        return BinnedLikelihood(self.data, self.ceilings, _COARSE_BINS, is_coarse=True)


class EventLikelihood(ExtendedLikelihood):
    """ln L = sum of ln rate(Q) - expected events. `ceilings` is where each coarse binning ends."""

    def _log_rates(self, index: int, signal: Signal, values: Values) -> Array:
        detector = self.data[index].detector

        def of_block(energy: Array, used: Array) -> Array:
            rate = combine(*components(energy, detector, signal), values, self.names[index])
            return jnp.where(used, safe_log(rate), 0.0).sum()

        return accumulate(of_block, self.data[index].events, detector.q_min, detector.q_max)


class BinnedLikelihood(ExtendedLikelihood):
    """Poisson counts in bins that widen linearly up to each ceiling, above which there are none.

    The coarse form integrates each bin with one node and keeps the highest event exact, since
    that event decides whether a mass is kinematically possible at all.
    """

    counts: tuple[Array, ...]
    is_coarse: bool = eqx.field(static=True)

    def __init__(
        self, data: tuple[DataSet, ...], ceilings: tuple[Scalar, ...], bins: int, is_coarse: bool
    ):
        self.data, self.ceilings, self.is_coarse = data, ceilings, is_coarse
        self.counts = tuple(
            self._histogram(*pair, bins) for pair in zip(data, ceilings, strict=True)
        )

    def _histogram(self, data: DataSet, ceiling: Scalar, bins: int) -> Array:
        low, energy, used = data.detector.q_min, data.events.energy, data._used
        if self.is_coarse:
            used &= energy < data._highest
        position = jnp.sqrt(jnp.where(used, energy - low, 0.0) / (ceiling - low)) * bins
        index = jnp.minimum(position.astype(jnp.int32), bins - 1)
        return jnp.zeros(bins, jnp.int32).at[index].add(used.astype(jnp.int32)).astype(float)

    def _per_bin(self, index: int, signal: Signal) -> tuple[Array, Array]:
        detector, order = self.data[index].detector, 1 if self.is_coarse else 4
        bins = len(self.counts[index])
        nodes, weights = spectrum.energy_nodes(detector.q_min, self.ceilings[index], bins, order)
        parts = components(nodes, detector, signal)
        s, b = ((weights * part).reshape(bins, order).sum(axis=1) for part in parts)
        return s, b

    def _log_rates(self, index: int, signal: Signal, values: Values) -> Array:
        data, counts, name = self.data[index], self.counts[index], self.names[index]
        expected = combine(*self._per_bin(index, signal), values, name)
        # Relative to a perfect fit, so that a large sample keeps its precision.
        total = jnp.sum(counts * (safe_log(expected / jnp.maximum(counts, 1.0)) + 1))
        if self.is_coarse:
            rate = combine(*components(data._highest, data.detector, signal), values, name)
            total += jnp.where(data._used.any(), safe_log(rate), 0.0)
        return total

    def coarse(self) -> "BinnedLikelihood | None":
        return None if self.is_coarse else super().coarse()

    def guess(self, halo: Halo, values: Values, free: Collection[str]) -> Values:
        """Share the events between the free amplitudes, by expectation-maximization."""
        signal, names = unit_signal(halo, values), self.names
        seen = [each._used.sum().astype(float) for each in self.data]
        expected = sum(spectrum.signal_count(each.detector, signal) for each in self.data)
        start = {name: (n + 1) / 2 for name, n in zip(names, seen, strict=True) if name}
        start["cross_section"] = safe_ratio(sum(seen), jnp.maximum(expected, 1e-18))
        start = {name: value for name, value in start.items() if name in free}
        if not any(names) or not start:
            return start
        parts = [self._per_bin(index, signal) for index in range(len(names))]

        def improve(_: Array, amplitudes: Values) -> Values:
            now, to_signal, new = values | amplitudes, jnp.ones(()), {}
            for name, counts, (s, b) in zip(names, self.counts, parts, strict=True):
                ratio = counts / jnp.maximum(combine(s, b, now, name), 1e-18)
                to_signal += now["cross_section"] * jnp.sum(ratio * s)
                if name:
                    new[name] = now[name] * jnp.sum(ratio * b)
            new["cross_section"] = to_signal / jnp.maximum(expected, 1e-18)
            return {name: new[name] for name in amplitudes}

        return jax.lax.fori_loop(0, 4, improve, start)


@compiled
def event_likelihood(
    data: tuple[DataSet, ...], bins: int | None, ceilings: tuple[Scalar, ...] | None = None
) -> Likelihood:
    """The exact likelihood, or one of so many `bins` per data set."""
    if ceilings is None:
        ceilings = tuple(_ceiling(each) for each in data)
    if bins is None:
        return EventLikelihood(data, ceilings)
    return BinnedLikelihood(data, ceilings, bins, is_coarse=False)


def _ceiling(data: DataSet) -> Array:
    low, high = data.detector.q_min, data.detector.q_max
    return jnp.where(data._highest > low, jnp.minimum(2 * data._highest - low, high), high)
