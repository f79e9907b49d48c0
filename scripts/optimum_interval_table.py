"""Simulate the table of the optimum interval: `python scripts/optimum_interval_table.py`."""

import math
import pathlib

import numpy as np

from jaxdm.limits.statistics import intervals
from jaxdm.limits.statistics.intervals import CONFIDENCES, TABLE_END

TABLE = pathlib.Path(intervals.__file__).with_name("optimum_interval.npz")
FEW = 12
MEANS = np.append(np.geomspace(1, FEW, 250, endpoint=False), np.geomspace(FEW, TABLE_END, 108))
MANY = TABLE_END * 2.0 ** np.arange(6)


def arrivals(experiments: int, most: float, seed: int) -> np.ndarray:
    """A Poisson process of rate 1 for each experiment. All means share it, for a smooth table."""
    shape = round(most + 6 * math.sqrt(most) + 5), experiments
    gaps = np.random.default_rng(seed).standard_exponential(shape, np.float32)
    return np.cumsum(gaps, axis=0).T


def places(times: np.ndarray, mean: float) -> np.ndarray:
    needed = np.searchsorted(times.min(axis=0), mean)
    return np.minimum(times[:, :needed] / np.float32(mean), 1)


def exact_row(times: np.ndarray, mean: float) -> tuple[np.ndarray, np.ndarray]:
    """For each confidence: Cbar, and the width that an interval of each count must exceed."""
    counts, total = np.arange(math.ceil(mean)), len(times)
    widths = intervals.widest_intervals(places(times, mean), counts).T
    ordered, ranks = np.sort(widths, axis=1), np.zeros(total, int)
    for row, own in zip(ordered, widths, strict=True):
        high = own > row[total // 2 - 1]  # no lower rank can matter
        ranks[high] = np.maximum(ranks[high], np.searchsorted(row, own[high]))
    critical = np.quantile(ranks, CONFIDENCES, method="inverted_cdf")
    critical = np.maximum(critical, np.ceil(np.multiply(CONFIDENCES, total))).astype(int)
    limits = np.ones((len(CONFIDENCES), TABLE_END), np.float32)
    limits[:, counts] = ordered[:, critical - 1].T
    return critical / total, limits


def approximate_row(mean: float) -> np.ndarray:
    """For each confidence: the `least_chance` below which a signal is excluded."""
    counts, chances = intervals.tried_counts(int(mean)), []
    for seed in range(40):
        found = places(arrivals(500, mean, seed), mean)
        widths = intervals.widest_intervals(found, counts).astype(float)
        chances.append(intervals.least_chance(widths, counts, (found < 1).sum(axis=1), mean))
    return np.quantile(np.concatenate(chances), 1 - np.array(CONFIDENCES))


if __name__ == "__main__":
    few, more = arrivals(200_000, FEW, 0), arrivals(40_000, TABLE_END, 1)
    cbar, widths = zip(
        *(exact_row(few if mean < FEW else more, mean) for mean in MEANS), strict=True
    )
    chances = [*map(approximate_row, MANY)]
    np.savez_compressed(TABLE, means=MEANS, cbar=cbar, widths=widths, many=MANY, chances=chances)
