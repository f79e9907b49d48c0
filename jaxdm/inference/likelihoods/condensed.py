"""A cheap stand-in for the event-level likelihood, which only finds where to start the real one."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.events.events import accumulate
from jaxdm.inference.likelihoods.data_sets import (
    DataSet,
    background_names,
    combine,
    components,
    unit_signal,
)
from jaxdm.inference.likelihoods.likelihood import Sketch
from jaxdm.inference.space import Values
from jaxdm.numerics import TINY, dot, log_rates, safe_ratio
from jaxdm.physics.detectors.response import Signal
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.spectrum import energy_nodes, signal_rate, signal_reach

_MOST_GROUPS = 32
_GUESS_ROUNDS = 6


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
        rates = [combine(*part, values, name) for part, name in zip(parts, names, strict=True)]
        total = values["cross_section"] * expected + sum(values[name] for name in names if name)
        return [*map(log_rates, rates, self.counts)], total

    def guess(self, halo: Halo, values: Values, free: Collection[str]) -> Values:
        """Share the events between the free amplitudes."""
        (parts, expected), names = self._parts(unit_signal(halo, values)), self._names
        seen, expected = [counts.sum() for counts in self.counts], jnp.maximum(expected, TINY)
        start = {name: (n + 1) / 2 for name, n in zip(names, seen, strict=True) if name}
        start["cross_section"] = jnp.maximum(sum(seen) + 1 - sum(start.values()), 0.5) / expected
        start = {name: value for name, value in start.items() if name in free}
        if not any(names) or not start:
            return start

        def improve(_: Array, amplitudes: Values) -> Values:
            steps = self._newton_steps(values | amplitudes, parts, expected, amplitudes)
            length = 1 / jnp.max(jnp.stack([1.0, *(-1.25 * step for step in steps.values())]))
            return {name: x * (1 + length * steps[name]) for name, x in amplitudes.items()}

        return jax.lax.fori_loop(0, _GUESS_ROUNDS, improve, start)

    def _newton_steps(
        self, now: Values, parts: list[tuple[Array, Array]], expected: Array, free: Collection[str]
    ) -> Values:
        """Relative steps of the `free` amplitudes. One more event for each keeps it positive.

        Backgrounds couple only to the signal, so they are eliminated one by one.
        """
        slope, curvature, backgrounds = 1 - now["cross_section"] * expected, jnp.ones(()), {}
        for name, counts, part in zip(self._names, self.counts, parts, strict=True):
            share = safe_ratio(combine(*part, now, None), combine(*part, now, name))
            signal, squares = jnp.sum(counts * share), jnp.sum(counts * share**2)
            slope, curvature = slope + signal, curvature + squares
            if name is not None and name in free:
                others, mixed = counts.sum() + 1 - signal, signal - squares
                alone, coupling = (others - now[name]) / (others - mixed), mixed / (others - mixed)
                slope, curvature = slope - mixed * alone, curvature - mixed * coupling
                backgrounds[name] = alone, coupling
        step = slope / curvature if "cross_section" in free else jnp.zeros(())
        steps = {name: alone - coupling * step for name, (alone, coupling) in backgrounds.items()}
        return steps | {"cross_section": step}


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
