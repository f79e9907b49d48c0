"""The classical limit from a count alone, if every event may be signal."""

from scipy import special

from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.statistics.statistic import Statistic


class Poisson(Statistic):
    """The statistic "poisson", whose limit in signal events is the same for every mass."""

    name = "poisson"
    title = "the Poisson count"

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        """Give the limit from the total count of all data sets, with no background subtracted."""
        return EventLimits(upper=poisson(analysis.events, analysis.cl))


def poisson(events: float, cl: float) -> float:
    """Give the mean s at which a count of n `events` or fewer has the chance 1 - `cl`:

        sum for k = 0 to n of s^k exp(-s) / k! = 1 - cl

    The sum is 1 - P(n + 1, s), where P is the regularized lower incomplete gamma function.
    """
    return float(special.gammaincinv(events + 1, cl))
