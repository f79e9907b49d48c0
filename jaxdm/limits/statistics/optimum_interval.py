"""The optimum interval of Yellin (arXiv:physics/0203002), which needs no model of the background.

It extends the maximum gap to intervals that hold any number n of events. Let x_n be the events
that a signal of mu events expects in the widest such interval, and C_n(x, mu) the chance that the
signal alone gives a smaller x_n. The signal is excluded if:

    max over n of C_n(x_n, mu) > Cbar(cl, mu)

Cbar is the value which that maximum stays below in the share cl of experiments. Both come from
simulations by `scripts/optimum_interval_table.py`. Beyond the end of its table, the chances of the
intervals come from a formula, and only their critical value from simulation.

Widths are measured in places: an event's place is the share of the signal that lies below it.
"""

import functools
import pathlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from jaxdm.errors import InputError
from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.statistics.intervals import (
    CONFIDENCES,
    TABLE_END,
    least_chance,
    tried_counts,
    widest_intervals,
)
from jaxdm.limits.statistics.statistic import Statistic


class OptimumInterval(Statistic):
    """The statistic "optimum-interval", for one list of events."""

    name = "optimum-interval"
    title = "the optimum interval"

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        """Give each mass's limit in signal events, from the events' places in its spectrum."""
        places_by_mass = analysis.places(self.title)
        upper = [optimum_interval(places, analysis.cl) for places in places_by_mass]
        return EventLimits(np.array(upper))


class CriticalValues(NamedTuple):
    """The simulated table. Its levels are the `CONFIDENCES`.

    Attributes:
        means: the signals mu in events, up to `TABLE_END`.
        cbar: Cbar for each of those.
        widths: the width beyond which an interval with each count of events excludes the signal.
        large_means: some signals from `TABLE_END` on.
        chances: for each large mean, the chance of the least likely interval (`least_chance`) below
            which it is excluded.
    """

    means: Float[np.ndarray, "means"]
    cbar: Float[np.ndarray, "means levels"]
    widths: Float[np.ndarray, "means levels counts"]
    large_means: Float[np.ndarray, "large_means"]
    chances: Float[np.ndarray, "large_means levels"]


@functools.cache
def critical_values() -> CriticalValues:
    """Read the table from the file beside this one."""
    with np.load(pathlib.Path(__file__).with_name("optimum_interval.npz")) as file:
        return CriticalValues(
            means=file["means"],
            cbar=file["cbar"],
            widths=file["widths"],
            large_means=file["many"],
            chances=file["chances"],
        )


def optimum_interval(places: Float[np.ndarray, "events"], cl: float) -> float:
    """Give the limit in signal events, from the events' sorted `places`.

    Between two confidence levels of the table, it is interpolated linearly in their sigmas.
    """
    if not CONFIDENCES[0] <= cl <= CONFIDENCES[-1]:
        raise InputError(
            f"the optimum interval takes a cl from {CONFIDENCES[0]} to {CONFIDENCES[-1]}"
        )
    if not len(places):
        return float(-np.log1p(-cl))  # the Poisson limit for no events
    level_below = np.searchsorted(CONFIDENCES, cl, "right") - 1
    level_above = np.searchsorted(CONFIDENCES, cl)
    levels = np.unique([level_below, level_above])
    limits = [
        _limit_in_table(places, level) or _limit_beyond_table(places, level) for level in levels
    ]
    return float(np.interp(special.ndtri(cl), special.ndtri(CONFIDENCES)[levels], limits))


def _limit_in_table(places: Float[np.ndarray, "events"], level: int) -> float | None:
    """Find the least signal, in events, at which an interval exceeds its critical width.

    It is None if no tabulated signal is excluded. The `level` is an index into the `CONFIDENCES`.
    """
    table = critical_values()
    widths = widest_intervals(places, np.arange(TABLE_END))
    # For each tabulated signal, the most by which any interval exceeds its critical width.
    margins = np.max(widths - table.widths[:, level], axis=1)
    is_excluded = margins > 0
    if not is_excluded.any():
        return None

    # The limit is interpolated to where the margin passes zero.
    first_excluded = max(int(np.argmax(is_excluded)), 1)
    last_allowed = first_excluded - 1
    if margins[last_allowed] < 0:
        share = margins[last_allowed] / (margins[last_allowed] - margins[first_excluded])
    else:
        # The whole range is excluded at a step, which lies anywhere between the two rows.
        share = 0.5
    low, high = table.means[last_allowed], table.means[first_excluded]
    return float(low + share * (high - low))


def _limit_beyond_table(places: Float[np.ndarray, "events"], level: int) -> float:
    """Find the signal mu, from `TABLE_END` on, at which the intervals become too unlikely:

        least_chance(mu) trials(mu) = 1

    `least_chance` is that of the interval which the signal is least likely to leave so empty. One
    over its simulated critical value is like a number of independent trials. It grows evenly with
    ln mu, so a straight line is fitted to it. The `level` is an index into the `CONFIDENCES`.
    """
    table = critical_values()
    counts = tried_counts(len(places))
    widths = widest_intervals(places, counts)
    log_means = np.log(table.large_means)
    trials = np.polynomial.Polynomial.fit(log_means, 1 / table.chances[:, level], deg=1)

    def excess_chance(log_mean: float) -> float:
        """Give least_chance trials - 1 at ln mu, which is negative for an excluded signal."""
        chance = least_chance(widths, counts, np.array(len(places)), np.exp(log_mean))
        return float(chance * trials(log_mean) - 1)

    if excess_chance(log_means[0]) <= 0:
        return float(TABLE_END)
    surely_excluded = 2 * len(places) + 200
    log_limit = optimize.brentq(excess_chance, log_means[0], np.log(surely_excluded), xtol=1e-6)
    return float(np.exp(log_limit))
