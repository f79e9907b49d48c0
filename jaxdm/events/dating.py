"""Drawing each simulated event's date, once it has its energy.

The yearly modulation depends on the energy. So the range is cut into narrow cells of measured
energy, and each has its own distribution of dates over the detector's live time.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import TINY, safe_ratio
from jaxdm.backend.small_matrices import dot
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import energy_grid, fine_table_and_signal
from jaxdm.physics.rates.table import on_sample_days
from jaxdm.physics.time import seasons
from jaxdm.physics.time.seasons import SampleDays

_CELLS = 1024


class Calendar(eqx.Module):
    """The distribution function of the dates in each cell of energy, for signal and background.

    Attributes:
        live: the start and the end of each live period, in days since J2000.0.
        edges: those of the cells, in keV.
        cumulative: a row for each cell, which rises from 0 to 1. It holds the share of that cell's
            events that have come so far, after each of many equal parts of the live time.
    """

    live: Array
    edges: Array
    cumulative: Array

    def __init__(
        self,
        live: Float[Array, "periods 2"],
        edges: Float[Array, "edges"],
        sample_days: SampleDays,
        daily: Float[Array, "days edges-1"],
    ):
        """Tabulate the dates, from the rate in each cell on a few `sample_days` of the year."""
        self.live, self.edges = live, edges
        # `to_parts` interpolates from the sample days to each part of the live time.
        to_parts = sample_days.weights(seasons.evenly_live_days(live))
        relative = safe_ratio(daily, daily.max(axis=0))  # to each cell's highest rate
        rates = jnp.maximum(dot(relative.T, to_parts), 0.0)  # by cell, and then by part
        # A cell with no rate at its centre may still get events, if the spectrum ends inside it.
        # It takes a neighbour's dates.
        for shift in (1, -1):
            has_rate = rates.any(axis=1, keepdims=True)
            rates = jnp.where(has_rate, rates, jnp.roll(rates, shift, axis=0))
        cumulative = jnp.pad(jnp.cumsum(rates + TINY, axis=1), [(0, 0), (1, 0)])
        self.cumulative = cumulative / cumulative[:, -1:]

    def date(
        self, energy: Float[Array, "events"], uniform: Float[Array, "events"]
    ) -> Float[Array, "events"]:
        """Turn `uniform` random numbers into the dates of events with these energies in keV.

        Each is the day on which the distribution function of the event's cell reaches its number.
        A bisection finds the part of the live time, and a straight line the place within it.
        """
        cell = jnp.searchsorted(self.edges[1:-1], energy, method="scan_unrolled")
        parts = self.cumulative.shape[1] - 1  # a power of two

        def share_before(part: Array) -> Array:
            """For each event, the share of its cell's events that come before this `part`."""
            return self.cumulative[cell, part]

        def bisect(step: Array, part: Array) -> Array:
            """Move each event's `part` on by parts / 2^step, unless that passes its number."""
            later = part + (parts >> step)
            return jnp.where(share_before(later) <= uniform, later, part)

        first_part = jnp.zeros(energy.shape, jnp.int32)
        part = jax.lax.fori_loop(1, parts.bit_length(), bisect, first_part)
        within_part = safe_ratio(
            uniform - share_before(part), share_before(part + 1) - share_before(part)
        )
        return seasons.day_at_live_share(self.live, (part + jnp.clip(within_part, 0, 1)) / parts)


def calendar_of(detector: Detector, signal: Signal) -> Calendar:
    """Tabulate the dates for a `detector` with live periods, and the WIMPs of a `signal`."""
    edges = energy_grid(detector, signal, _CELLS)
    # The table is the detector's response on a grid of true energies. The readings give that
    # response, and the backgrounds' rates, at the measured energies of the cells' centres.
    table, signal = fine_table_and_signal(detector, signal)
    assert table.sample_days is not None
    readings = table.at((edges[1:] + edges[:-1]) / 2)
    daily = on_sample_days(table, readings, signal) + readings.rows.backgrounds.sum(axis=0)
    return Calendar(detector.live, edges, table.sample_days, daily)
