"""A cheap stand-in for the event-level likelihood, which only finds where to start the real one."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.events.events import accumulate
from jaxdm.inference.data_sets import DataSet, background_names, combine, components, unit_signal
from jaxdm.inference.likelihood import Sketch
from jaxdm.inference.space import Values
from jaxdm.numerics import dot, safe_log, safe_ratio
from jaxdm.physics.halo import Halo
from jaxdm.physics.response import Signal
from jaxdm.physics.spectrum import energy_nodes, signal_rate, signal_reach

_MOST_GROUPS = 32
_GUESS_ROUNDS = 4


class Condensed(Sketch):
    """Each data set's events in a few groups, each counted at its mean energy.

    The log rate is close to linear in energy, so that loses little. The highest event is a group
    of its own, since it decides whether a mass is kinematically possible at all.
    """

    data: tuple[DataSet, ...]
    groups: tuple[tuple[Array, Array], ...]  # counts and energies

    def __init__(self, data: tuple[DataSet, ...], halo: Halo):
        self.data = data
        self.groups = tuple(_grouped(d, min(halo.cells, _MOST_GROUPS)) for d in data)

    @property
    def _names(self) -> list[str | None]:
        return background_names([each.detector for each in self.data])

    def _parts(self, signal: Signal) -> tuple[list[tuple[Array, Array]], Array]:
        """Each data set's `components` at its groups, and all the expected signal events."""
        parts, expected = [], jnp.zeros(())
        for data, (_, energy) in zip(self.data, self.groups, strict=True):
            detector = data.detector
            reach = jax.lax.stop_gradient(signal_reach(detector, signal))
            nodes, weights = energy_nodes(detector.q_min, reach, 1, len(energy))
            parts.append(components(energy, detector, signal))
            expected += dot(signal_rate(nodes, detector, signal), weights)
        return parts, expected

    @property
    def counts(self) -> list[Array]:
        return [counts for counts, _ in self.groups]

    def terms(self, halo: Halo, values: Values) -> tuple[list[Array], Array]:
        (parts, expected), names = self._parts(unit_signal(halo, values)), self._names
        logs = [safe_log(combine(*p, values, name)) for p, name in zip(parts, names, strict=True)]
        return logs, values["cross_section"] * expected + sum(values[n] for n in names if n)

    def guess(self, halo: Halo, values: Values, free: Collection[str]) -> Values:
        """Share the events between the free amplitudes, by expectation-maximization."""
        (parts, expected), names = self._parts(unit_signal(halo, values)), self._names
        seen, expected = [counts.sum() for counts in self.counts], jnp.maximum(expected, 1e-18)
        start = {name: (n + 1) / 2 for name, n in zip(names, seen, strict=True) if name}
        start["cross_section"] = sum(seen) / expected
        start = {name: value for name, value in start.items() if name in free}
        if not any(names) or not start:
            return start

        def improve(_: Array, amplitudes: Values) -> Values:
            now, to_signal, new = values | amplitudes, jnp.ones(()), {}
            for name, counts, (s, b) in zip(names, self.counts, parts, strict=True):
                ratio = counts / jnp.maximum(combine(s, b, now, name), 1e-18)
                to_signal += now["cross_section"] * jnp.sum(ratio * s)
                if name:
                    new[name] = now[name] * jnp.sum(ratio * b)
            new["cross_section"] = to_signal / expected
            return {name: new[name] for name in amplitudes}

        return jax.lax.fori_loop(0, _GUESS_ROUNDS, improve, start)


def _grouped(data: DataSet, groups: int) -> tuple[Array, Array]:
    """The counts and mean energies of groups that widen linearly up to the highest event."""
    low, high, highest = data.detector.q_min, data.detector.q_max, data._highest

    def sums(energy: Array, used: Array) -> Array:
        position = jnp.sqrt(safe_ratio(energy - low, highest - low)) * (groups - 1)
        index = jnp.where(energy < highest, jnp.minimum(position, groups - 2), groups - 1)
        rows = jnp.stack([used, used * energy], axis=1)
        return jnp.zeros((groups, 2)).at[index.astype(jnp.int32)].add(rows)

    counts, total = accumulate(sums, data.events, low, high).T
    return counts, jnp.where(counts > 0, safe_ratio(total, counts), (low + high) / 2)
