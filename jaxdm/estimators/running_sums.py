"""Sums over events between any two cuts, without sorting."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import interpolate_rows
from jaxdm.estimators.moment_sums import Sums, Terms, needed_keys
from jaxdm.estimators.subtraction import CELLS, Background, Cells
from jaxdm.events.events import Events
from jaxdm.events.lists import accumulate
from jaxdm.physics.detectors.detector import Detector


class Tally(eqx.Module):
    """Running sums over cells of equal width in sqrt(Q), that is in speed.

    They are exact at the cells' edges. A cut inside a cell takes the matching share of its events.
    A `background` is that of the detector's whole range.
    """

    terms: Terms
    cells: Cells
    running: Array

    def __init__(
        self,
        orders: Sequence[int],
        events: Events,
        detector: Detector,
        background: Background | None = None,
    ):
        self.terms = Terms(tuple(needed_keys(orders)), detector, background)
        self.cells = Cells(detector.q_min, detector.q_max)

        def per_cell(energy: Array, used: Array) -> Array:
            cell = jnp.minimum(self.cells.position(energy).astype(jnp.int32), CELLS - 1)
            rows = self.terms(energy, used).T
            return jnp.zeros((CELLS + 1, rows.shape[1])).at[cell + 1].add(rows)

        totals = accumulate(per_cell, events, detector.q_min, detector.q_max)
        if background is not None:
            totals = totals.at[1:].add(-(self.terms.of_background() * background.counts[None]).T)
        self.running = jnp.cumsum(totals, 0)

    def between(self, low: Array, high: Array) -> Sums:
        below, above = (interpolate_rows(self.running, self.cells.position(q)) for q in (low, high))
        return self.terms.named(above - below)
