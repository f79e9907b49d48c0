"""The maximum gap of Yellin (arXiv:physics/0203002), which needs no model of the background.

A signal is excluded if it would have put too many events into the largest gap between the observed
ones. Gaps are measured in places: an event's place is the share of the signal that lies below it.
"""

import numpy as np
from jaxtyping import Float
from scipy import optimize, special

from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.statistics.intervals import widest_intervals
from jaxdm.limits.statistics.statistic import Statistic

_MOST_TERMS = 120  # of the sum for C0
# If more gaps than this are expected to exceed x, C0 is taken as 0. Its terms would cancel to less
# than 1e-6.
_MOST_LARGER_GAPS = 15
_EVENTS_IN_GAP = (1e-3, 100.0)  # the range in which the largest gap's signal events are sought


class MaxGap(Statistic):
    """The statistic "max-gap", for one list of events."""

    name = "max-gap"
    title = "the maximum gap"

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        """Give the upper limit on the expected signal events, for each WIMP mass of the analysis.

        Each mass has its own spectrum, and so its own places of the events and its own largest gap.
        The analysis must have exactly one list of events.
        """
        places_by_mass = analysis.places(self.title)  # the title is only for an error message
        return EventLimits(np.array([max_gap(places, analysis.cl) for places in places_by_mass]))


def max_gap(places: Float[np.ndarray, "events"], cl: float) -> float:
    """Give the limit mu in signal events, from the events' sorted `places`. It solves:

        C0(w mu, mu) = cl

    Here w is the width of the largest gap, counting those that end at the places 0 and 1. C0 is
    `chance_of_smaller_gaps`, and `cl` is the confidence level, such as 0.9.
    """
    (width,) = widest_intervals(places, counts=np.array([0]))

    def excess_confidence(events_in_gap: float) -> float:
        """Give C0 - cl, for the signal that expects so many events in the largest gap."""
        return chance_of_smaller_gaps(events_in_gap, events_in_gap / width) - cl

    return optimize.brentq(excess_confidence, *_EVENTS_IN_GAP) / width


def chance_of_smaller_gaps(x: float, mean: float) -> float:
    """Give the chance that every gap expects fewer than `x` of a signal's mu = `mean` events:

        C0(x, mu) = sum for k = 0 to mu / x of (k x - mu)^k exp(-k x) / k! (1 + k / (mu - k x))

    This is Yellin's formula. Each term is multiplied out here, which avoids 0 / 0 at mu = k x.
    """
    expected_larger_gaps = (mean - x) * np.exp(-x)
    if expected_larger_gaps > _MOST_LARGER_GAPS:
        return 0.0
    k = np.arange(1, min(int(mean / x), _MOST_TERMS) + 1)
    rest = np.maximum(mean - k * x, 0.0)
    terms = np.exp(special.xlogy(k - 1, rest) - k * x - special.gammaln(k + 1)) * (rest + k)
    return float(1 + np.sum((-1.0) ** k * terms))
