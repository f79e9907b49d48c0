"""Drawing each event's date, once it has its energy."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import TINY, dot, safe_ratio
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import energy_grid, single_prediction
from jaxdm.physics.rates.table import on_sample_days
from jaxdm.physics.time import seasons

_CELLS = 1024


class Calendar(eqx.Module):
    """The distribution of the dates in each cell of energy.

    `running` has a row for each cell between the `edges`. It holds the share of that cell's events
    that have come so far, after each of many equal parts of the `live` time.
    """

    live: Array
    edges: Array
    running: Array

    def __init__(self, detector: Detector, signal: Signal):
        self.live, self.edges = detector.live, energy_grid(detector, signal, _CELLS)
        table, signal = single_prediction(detector, signal)
        assert table.sample_days is not None
        readings = table.at((self.edges[1:] + self.edges[:-1]) / 2)
        daily = on_sample_days(table, readings, signal) + readings.rows.backgrounds.sum(axis=0)
        weights = table.sample_days.weights(seasons.live_nodes(self.live))
        rates = jnp.maximum(dot(safe_ratio(daily, daily.max(axis=0)).T, weights), 0.0)
        # A cell with no rate at its centre may hold an endpoint. It takes a neighbour's dates.
        for shift in (1, -1):
            rates = jnp.where(rates.any(axis=1, keepdims=True), rates, jnp.roll(rates, shift, 0))
        running = jnp.pad(jnp.cumsum(rates + TINY, axis=1), [(0, 0), (1, 0)])
        self.running = running / running[:, -1:]

    def date(self, energy: Array, uniform: Array) -> Array:
        """Where the distribution function reaches `uniform`, by halving."""
        cell = jnp.searchsorted(self.edges[1:-1], energy, method="scan_unrolled")
        parts = self.running.shape[1] - 1

        def so_far(part: Array) -> Array:
            return self.running[cell, part]

        def halve(step: Array, part: Array) -> Array:
            later = part + (parts >> step)
            return jnp.where(so_far(later) <= uniform, later, part)

        part = jax.lax.fori_loop(1, parts.bit_length(), halve, jnp.zeros(energy.shape, jnp.int32))
        inside = safe_ratio(uniform - so_far(part), so_far(part + 1) - so_far(part))
        return seasons.live_day(self.live, (part + jnp.clip(inside, 0, 1)) / parts)
