"""What the statistics that are built on the profile likelihood ratio share.

They test a signal of mu events by the ratio q, or by its signed root r:

    q(mu) = -2 ln [L(mu, best nuisances at mu) / L(best mu, best nuisances)]
    r(mu) = sign(mu - best mu) sqrt(q(mu))

The best mu is never negative. The limit is the largest mu whose p-value is above 1 - cl. The
distribution of r comes from the asymptotic formulas of Cowan et al. (arXiv:1007.1727), or from
toys, which are simulated experiments. The fits and the scan over mu are in `limits/profile/`.
"""

import abc
import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Real

from jaxdm.errors import InputError, warn
from jaxdm.limits.analysis import EventLimits, LimitAnalysis
from jaxdm.limits.diagnostics import listed_masses, warn_of_narrow_signals
from jaxdm.limits.members.scan import limits_of_many
from jaxdm.limits.profile.profiles import Profiles
from jaxdm.limits.profile.scan import asymptotic_limits
from jaxdm.limits.profile.toy_scan import ToyScan
from jaxdm.limits.rows import HostRows
from jaxdm.limits.statistics.statistic import Statistic
from jaxdm.quantities.checks import one_of, whole_number

POWER_CONSTRAINTS = {"1sigma": "lo1", "median": "median", "none": None}
"""For each choice, the expected limit below which no limit may lie."""

_FEWEST_ASYMPTOTIC_EVENTS = 7.0  # in an expected limit, for the asymptotic formulas to be trusted
_FEWEST_TOYS_IN_TAIL = 10  # that must be expected beyond the confidence level


@dataclasses.dataclass(frozen=True, kw_only=True)
class LikelihoodRatio(Statistic):
    """A statistic that inverts a test by the profile likelihood ratio.

    A subclass only says how the ratio's signed roots become p-values.

    Attributes:
        toys, bins, power_constraint: as in `ProfileLikelihood`.
        is_two_sided: whether an excess over a signal counts against it too, so that the interval
            may have a lower end.
        uses_toys_without_signal: whether the data's p-value needs toys of background alone, as
            those of the expected limits always do.
    """

    toys: int = 2000
    bins: int | None = None
    power_constraint: str = "none"

    uses_background: ClassVar[bool] = True
    is_two_sided: ClassVar[bool]
    uses_toys_without_signal: ClassVar[bool]
    _fits_likelihood: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "toys", whole_number(self.toys, "toys", least=0))
        if self.bins is not None:
            object.__setattr__(self, "bins", whole_number(self.bins, "bins"))
        one_of(self.power_constraint, POWER_CONSTRAINTS, "power constraint")

    @abc.abstractmethod
    def asymptotic_p_values(
        self, roots: Float[np.ndarray, "*tests"], reach: Float[np.ndarray, "*tests"]
    ) -> Float[np.ndarray, "*tests"]:
        """Give the p-values of signed `roots`, for signals whose Asimov data have the root `reach`.

        The Asimov data are those that equal the expected background.
        """

    @abc.abstractmethod
    def toy_p_values(
        self,
        roots: Float[np.ndarray, "roots"],
        with_signal: Float[np.ndarray, "toys"],
        without: Float[np.ndarray, "background_toys"],
    ) -> tuple[Float[np.ndarray, "roots"], Real[np.ndarray, "roots"]]:
        """Give the p-values of signed `roots`, from those of toys with and `without` a signal.

        `with_signal` and `without` are the toys' roots r at the same tested signal. The second
        result is the effective number of toys behind each p-value, for its Monte Carlo error.
        """

    def limits(self, analysis: LimitAnalysis) -> EventLimits:
        """Find the limits for one halo, by the asymptotic formulas and then with any toys.

        Args:
            analysis: the data, the background and the signals of the masses that can be seen.

        Returns:
            The limits in signal events at each of the analysis's masses, with the expected ones.
        """
        self._check_toys(analysis.cl)
        if analysis._prepared.is_of_members:
            limits = self._as_reported(self._limits_of_members(analysis), analysis.has_data)
            self._warn_without_toys(analysis, limits)
            return limits
        profiles = Profiles(analysis, analysis._prepared)
        asymptotic = asymptotic_limits(profiles, self)
        if self.toys:
            limits = self._limits_from_toys(profiles, asymptotic)
        else:
            limits = self._as_reported(asymptotic, analysis.has_data)
            self._warn_without_toys(analysis, limits)
        profiles.warn_of_doubts(np.asarray(limits.upper))
        return limits

    def _limits_of_members(self, analysis: LimitAnalysis) -> EventLimits:
        """Find the asymptotic limits of an ensemble's many signals, all at once where that works.

        The others take the careful scan that a single halo does, which also warns of them.
        """
        limits, is_doubtful = limits_of_many(analysis, self)
        sure = analysis._at_masses(~is_doubtful)
        warn_of_narrow_signals(sure._prepared.observations, sure._prepared.signals, sure.masses)
        if not is_doubtful.any():
            return limits
        doubtful = analysis._at_masses(is_doubtful)
        profiles = Profiles(doubtful, doubtful._prepared)
        careful = asymptotic_limits(profiles, self)
        profiles.warn_of_doubts(np.asarray(self._as_reported(careful, analysis.has_data).upper))
        for name, values in limits.expected.items():
            values[is_doubtful] = careful.expected[name]
        if analysis.has_data:
            for name in ("upper", "lower", "unconstrained", "p_value"):
                if (values := getattr(limits, name)) is not None:
                    values[is_doubtful] = getattr(careful, name)
        return limits

    def _check_toys(self, cl: float) -> None:
        """Refuse a number of toys that is too small to resolve the tail beyond `cl`."""
        fewest = _FEWEST_TOYS_IN_TAIL / (1 - cl)
        if 0 < self.toys < fewest - 1e-6:  # the margin is for the rounding of 1 - cl
            raise InputError(f"cl = {cl} needs at least {fewest:.0f} toys, or 0 for asymptotics")

    def _limits_from_toys(self, profiles: Profiles, asymptotic: EventLimits) -> EventLimits:
        """Search with toys, starting from the `asymptotic` limits."""
        with profiles.prepared.job.bar(None, "toys") as bar:
            scan = ToyScan(profiles, self, asymptotic, count_toys=bar.update)
            limits = self._as_reported(scan.limits(), profiles.analysis.has_data)
            scan.warn_if_strengthened(np.asarray(limits.upper))
        return limits

    def _as_reported(self, limits: EventLimits, has_data: bool) -> EventLimits:
        """Give the limits with the `upper` that is reported.

        That is no lower than the expected limit that the power constraint names. With no data it is
        the median expected limit.
        """
        if not has_data:
            sensitivity = limits.expected["median"]
            return EventLimits(sensitivity, expected=limits.expected, error=limits.error)
        floor = POWER_CONSTRAINTS[self.power_constraint]
        if floor is None:
            return limits
        return dataclasses.replace(limits, upper=np.maximum(limits.upper, limits.expected[floor]))

    def _warn_without_toys(self, analysis: LimitAnalysis, limits: EventLimits) -> None:
        """Warn of `bins` that have no effect, and of too few events for the asymptotic formulas."""
        if self.bins is not None:
            warn(
                "bins are those of the toys, and have no effect without them: use toys, or "
                "count the events in bins with Likelihood(data, bins=...)"
            )
        has_few_events = limits.expected["median"] < _FEWEST_ASYMPTOTIC_EVENTS
        has_counts = HostRows.of(analysis._prepared.binned_likelihood).has_counts.any()
        if has_counts and has_few_events.any():
            masses = listed_masses(analysis.masses[has_few_events])
            warn(
                f"there is too little background at {masses} for the asymptotic formulas, whose "
                "limits can be tens of percent too strong: use toys"
            )
