"""Drawing each event's date, once it has its energy."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.numerics import dot, safe_ratio
from jaxdm.physics import seasons
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.modulation import harmonics_of
from jaxdm.physics.recoils import Signal
from jaxdm.physics.spectrum import energy_grid
from jaxdm.physics.table import fine_table

_CELLS = 1024


class Calendar(eqx.Module):
    """The distribution of the dates in each cell of energy.

    `harmonics` has a row for each cell between the `edges`. Its product with a row of `running` is
    the events so far, after each of many equal parts of the `live` time.
    """

    live: Array
    edges: Array
    harmonics: Array
    running: Array

    def __init__(self, detector: Detector, signal: Signal):
        self.live, self.edges = detector.live, energy_grid(detector, signal, _CELLS)
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        rates = harmonics_of(centres, detector, signal, seasons.MOST_HARMONICS)
        rates = rates.at[0].add(
            fine_table(detector, signal.halo).at(centres).rows.backgrounds.sum(axis=0)
        )
        self.harmonics = safe_ratio(rates, rates[:1]).at[0].set(1.0).T
        parts = seasons.basis(seasons.live_nodes(self.live)).T
        self.running = jnp.pad(jnp.cumsum(parts, axis=0), [(1, 0), (0, 0)])

    def date(self, energy: Array, uniform: Array) -> Array:
        """Where the distribution function reaches `uniform`, by halving."""
        own = self.harmonics[jnp.searchsorted(self.edges[1:-1], energy, method="scan_unrolled")]
        parts, wanted = len(self.running) - 1, uniform * dot(own, self.running[-1])

        def so_far(part: Array) -> Array:
            return jnp.sum(own * self.running[part], axis=-1)

        def halve(step: Array, part: Array) -> Array:
            later = part + (parts >> step)
            return jnp.where(so_far(later) <= wanted, later, part)

        part = jax.lax.fori_loop(1, parts.bit_length(), halve, jnp.zeros(energy.shape, jnp.int32))
        inside = safe_ratio(wanted - so_far(part), so_far(part + 1) - so_far(part))
        return seasons.live_day(self.live, (part + jnp.clip(inside, 0, 1)) / parts)
