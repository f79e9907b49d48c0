"""What the statistics that are built on the profile likelihood ratio share."""

import abc
import dataclasses
from typing import ClassVar

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.profile.scan import Profiles, asymptotic_limits
from jaxdm.limits.profile.toy_scan import ToyScan
from jaxdm.limits.signals import listed_masses
from jaxdm.limits.statistics.statistic import Statistic
from jaxdm.quantities.checks import one_of, whole

POWER_CONSTRAINTS = {"1sigma": "lo1", "median": "median", "none": None}
"""For each choice, the expected limit below which no limit may lie."""

_FEWEST = 7.0  # events in an expected limit, for the asymptotic formulas


@dataclasses.dataclass(frozen=True, kw_only=True)
class LikelihoodRatio(Statistic):
    """A subclass says how the ratio's signed roots become p-values.

    A root is positive if the tested signal lies above the best one.
    """

    toys: int = 2000
    bins: int | None = None
    power_constraint: str = "none"

    uses_background: ClassVar[bool] = True
    is_two_sided: ClassVar[bool]
    uses_toys_without_signal: ClassVar[bool]  # for the p-value of the data
    _fits_likelihood: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "toys", whole(self.toys, "toys", least=0))
        if self.bins is not None:
            object.__setattr__(self, "bins", whole(self.bins, "bins"))
        one_of(self.power_constraint, POWER_CONSTRAINTS, "power constraint")

    @abc.abstractmethod
    def asymptotic_p_values(self, roots: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Those of a signal whose root on the Asimov data is its `reach`."""

    @abc.abstractmethod
    def toy_p_values(
        self, roots: np.ndarray, with_signal: np.ndarray, without: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those from the roots of toys with the tested signal and `without` it.

        With them come the numbers of toys that they are as good as.
        """

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        if 0 < self.toys < (fewest := 10 / (1 - analysis.cl)) - 1e-6:
            raise InputError(
                f"cl = {analysis.cl} needs at least {fewest:.0f} toys, or 0 for asymptotics"
            )
        profiles = Profiles(analysis)
        limits = asymptotic_limits(profiles, self)
        if self.toys:
            with analysis._job.bar(None, "toys") as bar:
                scan = ToyScan(profiles, self, limits, self.toys, self.bins, bar.update)
                limits = self._constrained(scan.limits(), analysis.has_data)
                scan.report_strengthened(np.asarray(limits.upper))
        else:
            limits = self._constrained(limits, analysis.has_data)
            if self.bins is not None:
                warn(
                    "bins are those of the toys, and have no effect without them: use toys, or "
                    "count the events in bins with Likelihood(data, bins=...)"
                )
            has_few = limits.expected["median"] < _FEWEST
            if profiles.rows.has_counts.any() and has_few.any():
                warn(
                    f"there is too little background at {listed_masses(analysis.masses[has_few])} "
                    "for the asymptotic formulas, whose limits can be tens of percent too strong: "
                    "use toys"
                )
        profiles.report(np.asarray(limits.upper))
        return limits

    def _constrained(self, limits: EventLimits, has_data: bool) -> EventLimits:
        """With no data, there is only the band, whose median is the sensitivity."""
        if not has_data:
            return EventLimits(
                limits.expected["median"], expected=limits.expected, error=limits.error
            )
        if (least := POWER_CONSTRAINTS[self.power_constraint]) is None:
            return limits
        return dataclasses.replace(limits, upper=np.maximum(limits.upper, limits.expected[least]))
