"""Yellin's maximum gap (arXiv:physics/0203002)."""

import numpy as np
from scipy import optimize, special

from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.statistics.intervals import widest
from jaxdm.limits.statistics.statistic import Statistic

_TERMS = 120


def smaller_gap(x: float, mean: float) -> float:
    """C0, the chance that every gap holds fewer than `x` of the `mean` expected events."""
    if (mean - x) * np.exp(-x) > 15:  # the terms would cancel, to less than 1e-6
        return 0.0
    k = np.arange(1, min(int(mean / x), _TERMS) + 1)
    rest = np.maximum(mean - k * x, 0.0)
    sizes = np.exp(special.xlogy(k - 1, rest) - k * x - special.gammaln(k + 1)) * (rest + k)
    return float(1 + np.sum((-1.0) ** k * sizes))


def max_gap(places: np.ndarray, cl: float) -> float:
    """The limit in signal events."""
    (gap,) = widest(places, np.array([0]))
    return optimize.brentq(lambda x: smaller_gap(x, x / gap) - cl, 1e-3, 100.0) / gap


class MaxGap(Statistic):
    name, title = "max-gap", "the maximum gap"

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        by_mass = analysis.places(self.title)
        return EventLimits(np.array([max_gap(places, analysis.cl) for places in by_mass]))
