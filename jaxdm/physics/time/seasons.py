"""What repeats every year: it is computed on a few sample days, and interpolated between them.

Days count from J2000.0. Live periods are rows of a start and an end, with the exposure spread
evenly over them.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import dot
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError
from jaxdm.physics.time.dates import YEAR, as_days, iso_text

FEWEST_DAYS = 5
"""The sample days that one interpolation passes through."""

SLACK = 0.002  # days, by which float32 rounds a date
_SHORTEST = 0.1  # days that the samples span
_NODES = 4096


class SampleDays(eqx.Module):
    """`count` days of the year, `step` days apart from the `first` on.

    Between them a rate is the sum of two harmonics of the year through the nearest five. That is
    exact for a smooth modulation with five days in all. It is also local, so that with more days a
    winter's tiny rate does not inherit the errors of a summer's large one.
    """

    first: Array
    step: Array
    count: int = eqx.field(static=True)

    @staticmethod
    def of_year(count: int) -> "SampleDays":
        return SampleDays(jnp.zeros(()), jnp.asarray(YEAR / count), count)

    @staticmethod
    def over(live: Array, count: int) -> "SampleDays":
        """Across the shortest part of the year that holds all the `live` periods."""
        starts, lengths = live[:, 0] % YEAR, live[:, 1] - live[:, 0]
        spans = jnp.max((starts[None] - starts[:, None]) % YEAR + lengths[None], axis=1)
        step = jnp.minimum(jnp.maximum(spans.min(), _SHORTEST) / (count - 1), YEAR / count)
        return SampleDays(starts[spans.argmin()], step, count)

    @property
    def days(self) -> Array:
        return self.first + self.step * jnp.arange(self.count)

    def weights(self, dates: Array) -> Array:
        """What each sample day counts for on each of these `dates`, with a column for each date."""
        middle, half = (self.count - 1) / 2, FEWEST_DAYS // 2
        from_middle = (dates % YEAR - self.first - middle * self.step + YEAR / 2) % YEAR - YEAR / 2
        position = middle + from_middle / self.step
        is_circle = self.step * (self.count + 0.01) > YEAR
        nearest = jnp.round(position)
        nearest = jnp.where(is_circle, nearest, jnp.clip(nearest, half, self.count - 1 - half))

        def chord(steps: OldNumbers) -> Array:
            return jnp.sin(math.pi * self.step / YEAR * steps)

        stencil, samples = range(-half, half + 1), jnp.arange(self.count)[:, None]
        chords = {other: chord(position - nearest - other) for other in stencil}
        weights = jnp.zeros((self.count, len(dates)))
        for own in stencil:  # Lagrange's formula for trigonometric polynomials
            weight = math.prod(chords[m] / chord(own - m) for m in stencil if m != own)
            weights += jnp.where(samples == (nearest + own) % self.count, weight, 0.0)
        return weights

    def mean_weights(self, live: Array) -> Array:
        """What each sample day counts for in a mean over the `live` periods."""
        # Equal parts of the live time are cut where a period ends, which gives each its share.
        ends = jnp.cumsum(live[:, 1] - live[:, 0])
        edges = jnp.sort(jnp.append(np.linspace(0, 1, _NODES + 1), ends / ends[-1]))
        return dot(self.weights(live_day(live, (edges[1:] + edges[:-1]) / 2)), jnp.diff(edges))

    def season_weights(self, live: Array, seasons: int) -> Array:
        """A row of `mean_weights` for each of so many parts of the year, which add up to those.

        The parts have equal shares of the live time.
        """
        dates = live_nodes(live)
        through_year = dates[jnp.argsort((dates - self.first) % YEAR)]
        return self.weights(through_year).reshape(self.count, seasons, -1).sum(axis=2).T / _NODES

    def harmonic_weights(self, peak_day: float) -> Array:
        """The same for the amplitude of the cosine that peaks on a day, for a whole year's days."""
        return 2 / self.count * jnp.cos(math.tau * (self.days - peak_day % YEAR) / YEAR)


def live_day(live: Array, share: OldNumbers) -> Array:
    """The day by which a `share` of the live time has passed."""
    ends = jnp.cumsum(live[:, 1] - live[:, 0])
    period = jnp.minimum(jnp.searchsorted(ends, share * ends[-1]), len(live) - 1)
    return live[period, 1] - (ends[period] - share * ends[-1])


def live_nodes(live: Array) -> Array:
    """The middles of many equal parts of the live time."""
    return live_day(live, (np.arange(_NODES) + 0.5) / _NODES)


def as_periods(live: Any) -> OldNumbers:
    """One pair of dates or a list of pairs, as rows in order."""
    if live is None:
        return None
    try:
        days = as_days(live)
    except ValueError as error:
        raise InputError(f"live periods are pairs of a start and an end: {error}") from None
    if np.shape(days)[-1:] != (2,) or np.ndim(days) > 2 or not np.size(days):
        raise InputError("live periods are pairs of dates, as in [('2024-01-01', '2025-01-01')]")
    days = days.reshape(-1, 2)
    if is_traced(days):
        return days
    days = days[np.argsort(days[:, 0])]
    if (bad := days[:, 1] <= days[:, 0]).any():
        raise InputError(f"the live period from {iso_text(days[bad, 0])[0]} ends before it starts")
    if (bad := days[1:, 0] < days[:-1, 1]).any():
        raise InputError(f"the live periods overlap at {iso_text(days[1:][bad, 0])[0]}")
    return days


def check_live(days: np.ndarray, live: np.ndarray) -> None:
    """Refuse events that came while the detector was off."""
    period = np.searchsorted(live[:, 0], days + SLACK, side="right") - 1
    if (bad := (period < 0) | (days - SLACK > live[period, 1])).any():
        raise InputError(
            f"{bad.sum()} of {len(days)} events are outside the live periods, the first on "
            f"{iso_text(days[bad][:1])[0]}; a date with no time of day is its start, in UTC"
        )
