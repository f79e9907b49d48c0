"""The two-sided profile likelihood ratio, after Baxter et al. (arXiv:2105.00599)."""

import dataclasses
from typing import ClassVar

import numpy as np

from jaxdm.limits.profile.asymptotic import two_sided_p_value
from jaxdm.limits.profile.toy_scan import share_from
from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProfileLikelihood(LikelihoodRatio):
    """The statistic "profile": a two-sided interval, with the expected band, in a limit's unit.

    Args:
        toys: the simulated experiments at each tested signal, or 0 for asymptotic formulas.
        bins: those of the toys, for each list of events. By default there are 32, and more if
            these would lose information. The observed events are never put in these bins.
        power_constraint: the expected limit to which a stronger one is raised: "1sigma" for the
            lower edge of the 68% band, "median", or "none".
    """

    power_constraint: str = "1sigma"

    name: ClassVar[str] = "profile"
    title: ClassVar[str] = "the profile likelihood ratio"
    is_two_sided: ClassVar[bool] = True
    uses_toys_without_signal: ClassVar[bool] = False

    def asymptotic_p_values(self, roots: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return two_sided_p_value(roots, reach)

    def toy_p_values(
        self, roots: np.ndarray, with_signal: np.ndarray, without: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The share of the signal's toys with a ratio at least as large, on either side."""
        p_values = share_from(np.abs(with_signal), np.abs(roots))
        return p_values, np.full(len(roots), len(with_signal))
