"""The extended likelihood of the events themselves, exact or binned."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.events.events import accumulate
from jaxdm.inference.likelihoods.condensed import Condensed
from jaxdm.inference.likelihoods.data_sets import (
    DataSet,
    background_names,
    combine,
    components,
    unit_signal,
)
from jaxdm.inference.likelihoods.likelihood import Likelihood
from jaxdm.inference.space import Values
from jaxdm.numerics import dot, log_rates, safe_log
from jaxdm.physics import spectrum
from jaxdm.physics.detectors.response import Signal, evaluation_size
from jaxdm.physics.halos.halo import Halo
from jaxdm.status import Status

_COUNT_NODES = 256  # roughly, for one isotope's expected count
_NODES_PER_BIN = 4


class ExtendedLikelihood(Likelihood):
    data: tuple[DataSet, ...]

    @property
    def names(self) -> list[str | None]:
        return background_names([each.detector for each in self.data])

    @abc.abstractmethod
    def _sum_of_logs(self, index: int, signal: Signal, values: Values) -> Array:
        """The sum of the log rate over one data set's events."""

    def log(self, halo: Halo, values: Values) -> Array:
        signal, total = unit_signal(halo, values), jnp.zeros(())
        for index, name in enumerate(self.names):
            count = spectrum.signal_count(self.data[index].detector, signal)
            total += self._sum_of_logs(index, signal, values) - combine(count, 1.0, values, name)
        return total

    def status(self, free: int) -> Array:
        overflow = jnp.stack([each.events.overflow for each in self.data]).any()
        return jnp.where(overflow, Status.OVERFLOW, Status.CONVERGED)

    def cost(self) -> int:
        counting = sum(_COUNT_NODES * len(each.detector.target.nuclei) for each in self.data)
        return counting + sum(evaluation_size(d.detector, len(d.events.energy)) for d in self.data)

    def scanned(self, name: str) -> bool:
        return name != "cross_section" and name not in self.names

    def sketch(self, halo: Halo) -> Condensed:
        return Condensed(self.data, halo)


class EventLikelihood(ExtendedLikelihood):
    """ln L = sum of ln rate(Q) - expected events."""

    def _sum_of_logs(self, index: int, signal: Signal, values: Values) -> Array:
        detector = self.data[index].detector

        def of_block(energy: Array, used: Array) -> Array:
            rate = combine(*components(energy, detector, signal), values, self.names[index])
            return dot(log_rates(rate, used), used)

        return accumulate(of_block, self.data[index].events, detector.q_min, detector.q_max)


class BinnedLikelihood(ExtendedLikelihood):
    """Poisson counts in bins that widen linearly, up to q_max or twice the highest event."""

    ceilings: tuple[Array, ...]
    counts: tuple[Array, ...]

    def __init__(self, data: tuple[DataSet, ...], bins: int):
        self.data, self.ceilings = data, tuple(map(_ceiling, data))
        pairs = zip(data, self.ceilings, strict=True)
        self.counts = tuple(_histogram(each, ceiling, bins) for each, ceiling in pairs)

    def _sum_of_logs(self, index: int, signal: Signal, values: Values) -> Array:
        detector, counts = self.data[index].detector, self.counts[index]
        nodes, weights = spectrum.energy_nodes(
            detector.q_min, self.ceilings[index], len(counts), _NODES_PER_BIN
        )
        rate = combine(*components(nodes, detector, signal), values, self.names[index])
        expected = (weights * rate).reshape(-1, _NODES_PER_BIN).sum(axis=1)
        # Relative to a perfect fit, so that a large sample keeps its precision.
        return dot(safe_log(expected / jnp.maximum(counts, 1.0)) + 1, counts)


def _ceiling(data: DataSet) -> Array:
    low, high = data.detector.q_min, data.detector.q_max
    return jnp.where(data._highest > low, jnp.minimum(2 * data._highest - low, high), high)


def _histogram(data: DataSet, ceiling: Array, bins: int) -> Array:
    low, energy, used = data.detector.q_min, data.events.energy, data._used
    position = jnp.sqrt(jnp.where(used, energy - low, 0.0) / (ceiling - low)) * bins
    index = jnp.minimum(position.astype(jnp.int32), bins - 1)
    return jnp.zeros(bins, jnp.int32).at[index].add(used.astype(jnp.int32)).astype(float)


@compiled
def event_likelihood(data: tuple[DataSet, ...], bins: int | None) -> Likelihood:
    """The exact likelihood, or one of so many `bins` per data set."""
    return EventLikelihood(data) if bins is None else BinnedLikelihood(data, bins)
