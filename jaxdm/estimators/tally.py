"""Sums over events between any two cuts, without sorting."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.estimators.sums import Sums, Terms, needed_keys
from jaxdm.events.events import Events, accumulate
from jaxdm.numerics import interpolate_rows, safe_sqrt
from jaxdm.physics.detectors.detector import Detector

CELLS = 512


class Tally(eqx.Module):
    """Running sums over cells of equal width in sqrt(Q), that is in speed.

    They are exact at the cells' edges. A cut inside a cell takes the matching share of its events.
    """

    terms: Terms
    start: Array
    step: Array
    running: Array

    def __init__(self, orders: Sequence[int], events: Events, detector: Detector):
        self.terms = Terms(tuple(needed_keys(orders)), detector)
        self.start = safe_sqrt(detector.q_min)
        self.step = (jnp.sqrt(detector.q_max) - self.start) / CELLS

        def per_cell(energy: Array, used: Array) -> Array:
            cell = jnp.minimum(self._position(energy).astype(jnp.int32), CELLS - 1)
            rows = self.terms(energy, used).T
            return jnp.zeros((CELLS + 1, rows.shape[1])).at[cell + 1].add(rows)

        self.running = jnp.cumsum(accumulate(per_cell, events, detector.q_min, detector.q_max), 0)

    def _position(self, energy: Array) -> Array:
        return jnp.clip((safe_sqrt(energy) - self.start) / self.step, 0, CELLS)

    def between(self, low: Array, high: Array) -> Sums:
        below, above = (interpolate_rows(self.running, self._position(q)) for q in (low, high))
        return self.terms.named(above - below)
