"""The limit from a count alone, if every event may be signal."""

from scipy import special

from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.statistics.statistic import Statistic


def poisson(events: float, cl: float) -> float:
    """The mean at which so few `events` or fewer have the chance 1 - cl."""
    return float(special.gammaincinv(events + 1, cl))


class Poisson(Statistic):
    name, title = "poisson", "the Poisson count"

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        return EventLimits(poisson(analysis.events, analysis.cl))
