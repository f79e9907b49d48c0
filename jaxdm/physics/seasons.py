"""What repeats every year: a few harmonics, fixed by samples on evenly spaced days.

Days count from J2000.0. Live periods are rows of a start and an end, with the exposure spread
evenly over them.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.errors import InputError
from jaxdm.numerics import dot
from jaxdm.physics.dates import YEAR, as_days, iso_text
from jaxdm.tracing import Numbers, is_traced

SMOOTH, MOST_HARMONICS = 2, 8  # a halo with no stream needs the first number of harmonics
SLACK = 0.002  # days, by which float32 rounds a date
_ORDERS = (np.arange(2 * MOST_HARMONICS + 1) + 1) // 2
_NODES = 4096


def sample_days(harmonics: int) -> np.ndarray:
    if not 0 <= harmonics <= MOST_HARMONICS:
        raise InputError(f"a halo has from 0 to {MOST_HARMONICS} harmonics, not {harmonics}")
    return np.linspace(0, YEAR, 2 * harmonics + 1, endpoint=False)


def basis(days: Numbers, arrays: Any = jnp) -> Array:
    """Rows 1, cos wt, sin wt, cos 2wt and so on, with a column for each day."""
    phase = math.tau * (days / YEAR % 1)
    cos, sin = arrays.cos(phase), arrays.sin(phase)
    rows = [arrays.ones_like(cos), cos, sin]
    for _ in range(MOST_HARMONICS - 1):
        rows += [rows[-2] * cos - rows[-1] * sin, rows[-1] * cos + rows[-2] * sin]
    return arrays.stack(rows)


@functools.cache
def to_harmonics(samples: int) -> np.ndarray:
    """The matrix from values on the `sample_days` to the coefficients of the `basis`."""
    return np.linalg.inv(basis(sample_days(samples // 2), np)[:samples].T)


def sample_weights(times: Array, samples: int) -> Array:
    """What each sample counts for in each column of a `basis`."""
    return dot(to_harmonics(samples).T, times[:samples])


def live_basis(live: Array) -> Array:
    """The `basis` averaged over live periods, as one column."""
    lengths = live[:, 1] - live[:, 0]
    damping = jnp.sinc(_ORDERS[:, None] * lengths[None] / YEAR)
    return dot(basis(live.mean(axis=1)) * damping, lengths / lengths.sum())[:, None]


def live_day(live: Array, share: Numbers) -> Array:
    """The day by which a `share` of the live time has passed."""
    ends = jnp.cumsum(live[:, 1] - live[:, 0])
    period = jnp.minimum(jnp.searchsorted(ends, share * ends[-1]), len(live) - 1)
    return live[period, 1] - (ends[period] - share * ends[-1])


def live_nodes(live: Array) -> Array:
    """The middles of many equal parts of the live time."""
    return live_day(live, (np.arange(_NODES) + 0.5) / _NODES)


def live_shares(live: Array, count: int) -> Array:
    """The live time's share at each of so many even days of the year. None is negative."""
    distance = (live_nodes(live)[None] / YEAR - np.arange(count)[:, None] / count + 0.5) % 1 - 0.5
    return jnp.maximum(1 - count * jnp.abs(distance), 0.0).mean(axis=1)


def as_periods(live: Any) -> Numbers:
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
