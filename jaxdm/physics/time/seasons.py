"""Rates that repeat every year, and the periods in which a detector was live.

A rate is computed on a few "sample days" only. Its value on any other date, and its mean over any
time, is then a weighted sum of those samples. This file gives the weights.

Days count from J2000.0. `live` always has a row for each live period, with its start and its end.
The exposure is spread evenly over those periods.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.small_matrices import dot
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Floats
from jaxdm.errors import InputError
from jaxdm.physics.time.dates import YEAR, as_days, iso_text

FEWEST_DAYS = 5
"""The number of sample days that one interpolation passes through, and so the least `count`."""

_DATE_ROUNDING = 0.002  # days, by which float32 rounds a date
_SHORTEST_SPAN = 0.1  # the fewest days from the first sample day to the last
_LIVE_PARTS = 4096  # the equal parts into which a sum over the live time cuts it


class SampleDays(eqx.Module):
    """`count` days of the year, `step` days apart from the `first` on.

    Between them, a rate is taken to be the constant plus two harmonics of the year that passes
    through the nearest five days. So five days in all are exact for a modulation with no higher
    harmonics. The interpolation is also local, so that with more days a winter's tiny rate does not
    inherit the errors of a summer's large one.
    """

    first: Array
    step: Array
    count: int = eqx.field(static=True)

    @staticmethod
    def of_year(count: int) -> "SampleDays":
        """Spread the days evenly over the whole year."""
        return SampleDays(first=jnp.zeros(()), step=jnp.asarray(YEAR / count), count=count)

    @staticmethod
    def over(live: Float[AnyArray, "periods 2"], count: int) -> "SampleDays":
        """Spread the days over the shortest part of the year that holds all the `live` periods.

        If that is nearly the whole year or more, they are spread evenly round the year.
        """
        starts = live[:, 0] % YEAR
        lengths = live[:, 1] - live[:, 0]
        # Entry [i, j] is the time from the start of period i, forwards round the year, to the end
        # of period j. So `spans[i]` holds all periods if the sample days begin at the start of i.
        spans = jnp.max((starts[None] - starts[:, None]) % YEAR + lengths[None], axis=1)
        step = jnp.minimum(jnp.maximum(spans.min(), _SHORTEST_SPAN) / (count - 1), YEAR / count)
        return SampleDays(first=starts[spans.argmin()], step=step, count=count)

    @property
    def days(self) -> Float[Array, "sample_days"]:
        """The sample days themselves."""
        return self.first + self.step * jnp.arange(self.count)

    def weights(self, dates: Float[AnyArray, "dates"]) -> Float[Array, "sample_days dates"]:
        """The weights that interpolate from the sample days to each of the `dates`.

        At a date t, each of the five nearest sample days t_k has the weight of Lagrange's formula
        for trigonometric polynomials, and all others have none:

            product over m != k of sin(pi (t - t_m) / year) / sin(pi (t_k - t_m) / year)
        """
        middle = (self.count - 1) / 2
        either_side = FEWEST_DAYS // 2
        # The days from the middle sample day to each date, less whole years: from -YEAR / 2 to
        # YEAR / 2.
        from_middle = (dates % YEAR - self.first - middle * self.step + YEAR / 2) % YEAR - YEAR / 2
        position = middle + from_middle / self.step  # in steps from the first day
        # Days that cover the whole year wrap round. Otherwise all five must lie between the ends.
        # The 0.01 allows for rounding, where step * count should be exactly one year.
        covers_year = self.step * (self.count + 0.01) > YEAR
        nearest = jnp.round(position)
        away_from_ends = jnp.clip(nearest, either_side, self.count - 1 - either_side)
        centre = jnp.where(covers_year, nearest, away_from_ends)

        def sine(steps: Floats) -> Array:
            """sin(pi t / year) for a time t of so many `steps` between sample days."""
            return jnp.sin(math.pi * self.step / YEAR * steps)

        # The five days are those at these offsets from the `centre`.
        offsets = range(-either_side, either_side + 1)
        sample_index = jnp.arange(self.count)[:, None]
        sine_from_date = {m: sine(position - centre - m) for m in offsets}
        weights = jnp.zeros((self.count, len(dates)))
        for k in offsets:
            weight = math.prod(sine_from_date[m] / sine(k - m) for m in offsets if m != k)
            weights += jnp.where(sample_index == (centre + k) % self.count, weight, 0.0)
        return weights

    def mean_weights(self, live: Float[AnyArray, "periods 2"]) -> Float[Array, "sample_days"]:
        """The weights of the sample days in a rate's mean over the `live` periods."""
        # This is the midpoint rule in equal parts of the live time. A part is cut in two where a
        # period ends, so that every period counts with its exact length.
        live_so_far = jnp.cumsum(live[:, 1] - live[:, 0])
        period_ends = live_so_far / live_so_far[-1]
        edges = jnp.sort(jnp.append(np.linspace(0, 1, _LIVE_PARTS + 1), period_ends))
        middles = day_at_live_share(live, (edges[1:] + edges[:-1]) / 2)
        return dot(self.weights(middles), jnp.diff(edges))

    def season_weights(
        self, live: Float[AnyArray, "periods 2"], seasons: int
    ) -> Float[Array, "seasons sample_days"]:
        """Split the weights of the mean over the `live` periods among so many `seasons`.

        The live time of all years is pooled, ordered by the time of year from the day `first` on,
        and cut into equal shares, which are the seasons. For a rate R and the sample days t_k:

            sum over k of weight[s, k] R(t_k) = (mean of R in season s) / seasons

        So the rows add up to the weights of the whole mean. The number of `seasons` must divide
        4096, the number of dates in `evenly_live_days`.
        """
        dates = evenly_live_days(live)
        through_year = dates[jnp.argsort((dates - self.first) % YEAR)]
        by_season = self.weights(through_year).reshape(self.count, seasons, -1)
        return by_season.sum(axis=2).T / _LIVE_PARTS

    def harmonic_weights(self, peak_day: float) -> Float[Array, "sample_days"]:
        """The weights that give the amplitude of a rate's yearly cosine about a `peak_day`.

        The sample days t_k must cover the whole year:

            weight_k = (2 / count) cos(2 pi (t_k - peak_day) / year)
        """
        return 2 / self.count * jnp.cos(math.tau * (self.days - peak_day % YEAR) / YEAR)


def day_at_live_share(
    live: Float[AnyArray, "periods 2"], share: Float[AnyArray, "*dates"]
) -> Float[Array, "*dates"]:
    """The day by which a `share` of the live time, between 0 and 1, has passed."""
    live_so_far = jnp.cumsum(live[:, 1] - live[:, 0])  # at the end of each period
    period = jnp.minimum(jnp.searchsorted(live_so_far, share * live_so_far[-1]), len(live) - 1)
    return live[period, 1] - (live_so_far[period] - share * live_so_far[-1])


def evenly_live_days(live: Float[AnyArray, "periods 2"]) -> Float[Array, "dates"]:
    """The days at the middles of 4096 equal parts of the live time."""
    return day_at_live_share(live, (np.arange(_LIVE_PARTS) + 0.5) / _LIVE_PARTS)


def as_periods(live: object) -> Float[AnyArray, "periods 2"] | None:
    """Check a user's pair of dates, or list of pairs, and give them as days in rising order.

    Periods that overlap or have no length are refused. Traced ones are neither checked for that nor
    sorted, and None stays None.
    """
    if live is None:
        return None
    try:
        days = as_days(live)
    except ValueError as error:
        raise InputError(f"live periods are pairs of a start and an end: {error}") from None
    if isinstance(days, float) or days.shape[-1:] != (2,) or days.ndim > 2 or not days.size:
        raise InputError("live periods are pairs of dates, as in [('2024-01-01', '2025-01-01')]")
    periods = days.reshape(-1, 2)
    if is_traced(periods):
        return periods
    periods = periods[np.argsort(periods[:, 0])]
    starts, ends = periods.T
    is_reversed = ends <= starts
    if is_reversed.any():
        start = iso_text(starts[is_reversed])[0]
        raise InputError(f"the live period from {start} ends before it starts")
    overlaps = starts[1:] < ends[:-1]
    if overlaps.any():
        raise InputError(f"the live periods overlap at {iso_text(starts[1:][overlaps])[0]}")
    return periods


def check_live(days: Float[np.ndarray, "events"], live: Float[np.ndarray, "periods 2"]) -> None:
    """Refuse events that came on `days` when the detector was off.

    The `live` periods must be in rising order and not overlap, as `as_periods` gives them. An event
    within about three minutes of a period is accepted, since float32 rounds a date by that much.
    """
    period = np.searchsorted(live[:, 0], days + _DATE_ROUNDING, side="right") - 1
    is_outside = (period < 0) | (days - _DATE_ROUNDING > live[period, 1])
    if is_outside.any():
        raise InputError(
            f"{is_outside.sum()} of {len(days)} events are outside the live periods, the first on "
            f"{iso_text(days[is_outside][:1])[0]}; a date with no time of day is its start, in UTC"
        )
