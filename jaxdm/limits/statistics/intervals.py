"""The widest intervals between events, by which Yellin's methods judge a signal.

See arXiv:physics/0203002. An event's place is its value of the signal's distribution function, so
that a signal alone is uniform from 0 to 1.
"""

import numpy as np
from scipy import special

CONFIDENCES = (0.68, 0.8, 0.9, 0.95, 0.99)
"""Those of the optimum interval's table."""

TABLE_END = 100
"""The expected events up to which that table is exact."""


def widest(places: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The widest interval that holds each of these `counts` of events, along a new last axis.

    `places` are sorted along their last axis, and may be padded with 1.
    """
    edge = np.zeros((*places.shape[:-1], 1), places.dtype)
    ends = np.concatenate([edge, places, edge + 1], axis=-1)
    steps = np.minimum(counts + 1, ends.shape[-1] - 1)
    return np.stack([(ends[..., n:] - ends[..., :-n]).max(axis=-1) for n in steps], axis=-1)


def some_counts(most: int) -> np.ndarray:
    """Every count up to 20, and then steps of 10%."""
    rising = np.ceil(20 * 1.1 ** np.arange(np.log(max(most, 20) / 20) / np.log(1.1) + 1))
    return np.union1d(np.arange(20), rising).astype(int)


def least_chance(
    widths: np.ndarray, counts: np.ndarray, events: np.ndarray, mean: float
) -> np.ndarray:
    """The least chance, over the `counts` and all the `events`, of so wide an interval.

    It is an approximation for many events: that the first interval is so empty, or else
    that a sliding one becomes so.
    """
    x = np.maximum(mean * widths, 1e-9)
    exactly = np.exp(special.xlogy(counts, x) - x - special.gammaln(counts + 1))
    entries = (mean - x) * (1 - counts / x) * exactly
    first = special.gammaincc(counts + 1, x)
    chances = np.where(
        x > counts + np.sqrt(x) / 2, first - (1 - first) * np.expm1(-np.abs(entries)), 1
    )
    return np.minimum(chances.min(axis=-1), special.gammaincc(events + 1, mean))
