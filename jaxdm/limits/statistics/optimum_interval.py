"""Yellin's optimum interval (arXiv:physics/0203002), from a table of simulations.

`scripts/optimum_interval_table.py` makes the table. Beyond its end, the chances of the intervals
come from a formula, and only their critical value from simulation.
"""

import functools
import pathlib

import numpy as np
from scipy import optimize, special

from jaxdm.errors import InputError
from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.statistics.intervals import (
    CONFIDENCES,
    TABLE_END,
    least_chance,
    some_counts,
    widest,
)
from jaxdm.limits.statistics.statistic import Statistic


@functools.cache
def table() -> dict[str, np.ndarray]:
    with np.load(pathlib.Path(__file__).with_name("optimum_interval.npz")) as file:
        return dict(file)


def optimum_interval(places: np.ndarray, cl: float) -> float:
    """The limit in signal events. Between the table's confidences it is interpolated."""
    if not CONFIDENCES[0] <= cl <= CONFIDENCES[-1]:
        raise InputError(
            f"the optimum interval takes a cl from {CONFIDENCES[0]} to {CONFIDENCES[-1]}"
        )
    if not len(places):
        return float(-np.log1p(-cl))
    near = np.unique(
        [np.searchsorted(CONFIDENCES, cl, "right") - 1, np.searchsorted(CONFIDENCES, cl)]
    )
    limits = [_in_table(places, i) or _beyond(places, i) for i in near]
    return float(np.interp(special.ndtri(cl), special.ndtri(CONFIDENCES)[near], limits))


def _in_table(places: np.ndarray, level: int) -> float | None:
    means, widths = table()["means"], widest(places, np.arange(TABLE_END))
    margins = np.max(widths - table()["widths"][:, level], axis=1)
    if not (margins > 0).any():
        return None
    last = max(int(np.argmax(margins > 0)), 1) - 1
    # The whole range is excluded at a step, which lies anywhere between two rows.
    share = margins[last] / (margins[last] - margins[last + 1]) if margins[last] < 0 else 0.5
    return float(means[last] + share * (means[last + 1] - means[last]))


def _beyond(places: np.ndarray, level: int) -> float:
    counts, logs = some_counts(len(places)), np.log(table()["many"])
    widths = widest(places, counts)
    # The number of independent trials grows evenly with the logarithm of the events.
    trials = np.polynomial.Polynomial.fit(logs, 1 / table()["chances"][:, level], 1)

    def excess(log_mean: float) -> float:
        chance = least_chance(widths, counts, np.array(len(places)), np.exp(log_mean))
        return float(chance * trials(log_mean) - 1)

    if excess(logs[0]) <= 0:
        return float(TABLE_END)
    return float(np.exp(optimize.brentq(excess, logs[0], np.log(2 * len(places) + 200), xtol=1e-6)))


class OptimumInterval(Statistic):
    name, title = "optimum-interval", "the optimum interval"

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        by_mass = analysis.places(self.title)
        return EventLimits(np.array([optimum_interval(places, analysis.cl) for places in by_mass]))
