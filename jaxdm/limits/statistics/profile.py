"""The two-sided profile likelihood ratio, after Baxter et al. (arXiv:2105.00599).

The methods give p-values of the test statistic q. They take its signed root, which is sqrt(q) if
the tested signal is above the best-fitting one, and -sqrt(q) if it is below.
"""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Real

from jaxdm.limits.profile.asymptotic import two_sided_p_value
from jaxdm.limits.profile.toys import share_at_least
from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProfileLikelihood(LikelihoodRatio):
    """The statistic "profile": a two-sided interval from the profile likelihood ratio.

    It follows Baxter et al. (arXiv:2105.00599). A signal of mu events is tested by:

        q(mu) = -2 ln [L(mu) / L(best mu)]
        p(mu) = P(q >= observed q, if mu is true)

    Each L is the highest over the uncertain parameters, and the best mu is never negative. The
    interval holds the signals whose p is above 1 - cl, so a clear signal gives a lower end too.

    Args:
        toys: the simulated experiments at each tested signal, or 0 for the asymptotic formulas of
            Cowan et al. (arXiv:1007.1727).
        bins: the bins of the toys, for each list of events. By default there are 32, and more if
            these would lose information. The observed events are never put in these bins.
        power_constraint: the expected limit to which a stronger one is raised: "1sigma" for the
            lower edge of the 68% band, "median", or "none".
    """

    power_constraint: str = "1sigma"

    name: ClassVar[str] = "profile"
    title: ClassVar[str] = "the profile likelihood ratio"
    is_two_sided: ClassVar[bool] = True
    uses_toys_without_signal: ClassVar[bool] = False

    def asymptotic_p_values(
        self, roots: Float[np.ndarray, "*tests"], reach: Float[np.ndarray, "*tests"]
    ) -> Float[np.ndarray, "*tests"]:
        """Give each tested signal's p-value, P(q >= observed q), by the asymptotic formulas.

        An excess of events and a deficit both count against the signal.

        Args:
            roots: the signed root of the observed q, for each tested signal.
            reach: each tested signal's root for data that equal the expected background.

        Returns:
            The p-values, with the shape of `roots`.
        """
        return two_sided_p_value(roots, reach)

    def toy_p_values(
        self,
        roots: Float[np.ndarray, "roots"],
        with_signal: Float[np.ndarray, "toys"],
        without: Float[np.ndarray, "background_toys"],
    ) -> tuple[Float[np.ndarray, "roots"], Real[np.ndarray, "roots"]]:
        """Give p-values for one tested signal from toys, which are simulated experiments.

        The p-value of a root r is the fraction of the toys with that signal whose q is >= r^2.

        Args:
            roots: the signed roots of q whose p-values are wanted, such as that of the data.
            with_signal: the roots of toys that were drawn with that signal.
            without: the roots of toys of background alone, which this statistic does not use.

        Returns:
            The p-value of each of the `roots`, and the number of toys behind each.
        """
        p_values = share_at_least(np.abs(with_signal), np.abs(roots))
        return p_values, np.full(len(roots), len(with_signal))
