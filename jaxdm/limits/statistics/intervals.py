"""The widest intervals between events, by which Yellin's methods judge a signal.

An event's place is the share of the signal that lies below it, so the events of a signal alone are
uniform from 0 to 1. An interval of width w then expects w times the signal's events. A wide one
that holds few events speaks against the signal, whatever the background is. See Yellin
(arXiv:physics/0203002).

The maximum gap, the optimum interval and the script that simulates its table all use this file.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

CONFIDENCES = (0.68, 0.8, 0.9, 0.95, 0.99)
"""The confidence levels in the optimum interval's table."""

TABLE_END = 100
"""The expected events up to which that table is exact."""

_EVERY_COUNT_UP_TO = 20
_COUNT_GROWTH = 1.1  # the ratio of neighbouring counts beyond that
_LEAST_EXPECTED = 1e-9  # events in an interval, which keeps one of no width from dividing by zero


def widest_intervals(
    places: Float[np.ndarray, "*batch events"], counts: Int[np.ndarray, "counts"]
) -> Float[np.ndarray, "*batch counts"]:
    """Give the width of the widest interval that holds n events, for each n among the `counts`.

    An interval ends at an event or at an end of the range. The `places` are sorted along their
    last axis, and may be padded with 1.
    """
    zero = np.zeros((*places.shape[:-1], 1), places.dtype)
    ends = np.concatenate([zero, places, zero + 1], axis=-1)
    # An interval that holds n events spans n + 1 gaps, or else all that there are.
    gap_counts = np.minimum(counts + 1, ends.shape[-1] - 1)
    widths = [(ends[..., gaps:] - ends[..., :-gaps]).max(axis=-1) for gaps in gap_counts]
    return np.stack(widths, axis=-1)


def tried_counts(most: int) -> Int[np.ndarray, "counts"]:
    """Give the numbers of events per interval that are tried for a long list of `most` events.

    They are all numbers up to 20, and then steps of 10% until `most` is reached.
    """
    start = _EVERY_COUNT_UP_TO
    steps = np.log(max(most, start) / start) / np.log(_COUNT_GROWTH)
    growing = np.ceil(start * _COUNT_GROWTH ** np.arange(steps + 1))
    return np.union1d(np.arange(start), growing).astype(int)


def least_chance(
    widths: Float[np.ndarray, "*batch counts"],
    counts: Int[np.ndarray, "counts"],
    events: Int[np.ndarray, "*batch"],
    mean: float,
) -> Float[np.ndarray, "*batch"] | float:
    """Give the least chance, over the `counts`, that a signal leaves so wide an interval.

    It is the optimum interval's test statistic in an approximation for many events, and a small
    value speaks against the signal. An interval that expects `x = mean * width` events holds at
    most n at the start of the range, or else comes to do so as it slides along. That happens
    `entries` times on average:

        chance = 1 - (1 - P(N <= n; x)) exp(-entries)
        entries = (mean - x) (1 - n / x) P(N = n; x)

    P is the Poisson distribution. An interval that is less than half a sigma short of events has
    the chance 1. The whole range competes too, with P(N <= events; mean).

    Args:
        widths: the widest interval for each of the counts, from `widest_intervals`.
        counts: the numbers n of events in an interval.
        events: the number of events in the whole range.
        mean: the signal's expected events in the whole range.
    """
    x = np.maximum(mean * widths, _LEAST_EXPECTED)
    exactly_n = np.exp(special.xlogy(counts, x) - x - special.gammaln(counts + 1))
    entries = (mean - x) * (1 - counts / x) * exactly_n
    at_most_n = special.gammaincc(counts + 1, x)
    anywhere = at_most_n - (1 - at_most_n) * np.expm1(-np.abs(entries))
    is_short_of_events = x > counts + np.sqrt(x) / 2
    chances = np.where(is_short_of_events, anywhere, 1)
    of_whole_range = special.gammaincc(events + 1, mean)
    return np.minimum(chances.min(axis=-1), of_whole_range)
