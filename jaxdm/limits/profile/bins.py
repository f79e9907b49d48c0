"""The toys' bins: runs of a list's narrow bins, cut where that keeps the most information."""

from typing import NamedTuple

import numpy as np

from jaxdm.limits.profile.fitting import FLOOR

_FAINTEST_RATIO = 1e-3  # of signal to background, below which an event does not change a ratio


class Expectation(NamedTuple):
    """One mass's narrow rows near its limit.

    Attributes:
        signal, background: their events.
        variance: that of each row, with the signal.
        changes: the rows' changes for one step of each uncertain number, at a fixed signal count.
        is_constrained: which of those numbers have a constraint, which is one step wide.
    """

    signal: np.ndarray
    background: np.ndarray
    variance: np.ndarray
    changes: np.ndarray
    is_constrained: np.ndarray

    def shifts(self, labels: np.ndarray) -> np.ndarray:
        """The `changes` in units of the noise, if the rows with each label are counted together."""
        return merged(self.changes, labels) / np.sqrt(merged(self.variance, labels) + FLOOR)

    def signal_error(self, labels: np.ndarray) -> float:
        """The relative error of the signal, if the rows with each label are counted together."""
        slopes = merged(np.vstack([self.signal, self.changes]), labels)
        information = (slopes / (merged(self.variance, labels) + FLOOR)) @ slopes.T
        information += np.diag(np.append(FLOOR, np.where(self.is_constrained, 1.0, 1e-2)))
        return float(np.sqrt(np.linalg.inv(information)[0, 0]))


def merged(values: np.ndarray, labels: np.ndarray, count: int = 0) -> np.ndarray:
    """The sums along the last axis of the entries with each label, for at least `count` labels."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    sums = np.zeros((*values.shape[:-1], max(count, labels[-1] + 1)))
    sums[..., labels[starts]] = np.add.reduceat(np.asarray(values, float), starts, axis=-1)
    return sums


def run_labels(expectation: Expectation, rows: np.ndarray, count: int) -> np.ndarray:
    """For neighbouring `rows`, the rising numbers of the `count` bins that they fall into.

    Half of the cuts go where the shares of signal and backgrounds change. A bin loses information
    like its events times that change squared, so the best density of cuts is the cube root of it.
    The other half spread the events that bear on the signal evenly, which orders toys with few.
    """
    signal, variance = expectation.signal[rows], expectation.variance[rows] + FLOOR
    shares = np.vstack([signal, expectation.changes[:, rows]]) / variance
    information = np.sum(shares**2 * variance, axis=1)
    weights = 1 / np.append(information[0] + FLOOR, 1 + information[1:])
    between = np.minimum(variance[1:], variance[:-1])
    losses = between * (weights @ np.diff(shares, axis=1) ** 2)
    bearing = np.where(shares[0, 1:] > _FAINTEST_RATIO, between, 0.0)
    density = sum(part / (part.sum() or 1.0) for part in (np.cbrt(losses), np.sqrt(bearing)))
    running = np.append(0.0, np.cumsum(density))
    return np.minimum(running / (running[-1] or 1.0) * count, count - 1).astype(int)
