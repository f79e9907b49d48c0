"""CLs, with the one-sided ratio of Cowan et al. (arXiv:1007.1727), as pyhf has it."""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Real
from scipy import special

from jaxdm.limits.profile.asymptotic import deficit_in_sigmas
from jaxdm.limits.profile.toys import share_at_least
from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio


@dataclasses.dataclass(frozen=True, kw_only=True)
class CLs(LikelihoodRatio):
    """The statistic "cls": an upper limit that never excludes a signal too small to be seen.

    A signal of mu events is tested by the one-sided ratio of Cowan et al. (arXiv:1007.1727):

        q(mu) = -2 ln [L(mu) / L(best mu)] if mu is above the best mu, and else 0
        CLs(mu) = P(q >= observed q, if mu is true) / P(q >= observed q, with no signal)

    Each L is the highest over the uncertain parameters, and the best mu is never negative. The
    limit is the largest signal whose CLs is above 1 - cl.

    Args:
        toys: the simulated experiments at each tested signal, or 0 for the asymptotic formulas.
        bins: the bins of the toys, for each list of events. By default there are 32, and more if
            these would lose information. The observed events are never put in these bins.
        power_constraint: the expected limit to which a stronger one is raised: "1sigma" for the
            lower edge of the 68% band, "median", or "none".
    """

    name: ClassVar[str] = "cls"
    title: ClassVar[str] = "CLs"
    is_two_sided: ClassVar[bool] = False
    uses_toys_without_signal: ClassVar[bool] = True

    def asymptotic_p_values(
        self, roots: Float[np.ndarray, "*tests"], reach: Float[np.ndarray, "*tests"]
    ) -> Float[np.ndarray, "*tests"]:
        """Give CLs by the asymptotic formulas.

        With r = max(root, 0), and Phi the standard normal distribution function:

            CLs = Phi(-d) / Phi(reach - d)
            d   = r if r <= reach, and else (r^2 + reach^2) / (2 reach)

        Args:
            roots: the signed square roots of -2 ln [L(mu) / L(best mu)], positive if the tested
                signal mu is above the best.
            reach: each tested signal's root for data that equal the expected background.

        Returns:
            CLs, with the shape of `roots`.
        """
        deficit = deficit_in_sigmas(np.maximum(roots, 0), reach)
        return np.exp(special.log_ndtr(-deficit) - special.log_ndtr(reach - deficit))

    def toy_p_values(
        self,
        roots: Float[np.ndarray, "roots"],
        with_signal: Float[np.ndarray, "toys"],
        without: Float[np.ndarray, "background_toys"],
    ) -> tuple[Float[np.ndarray, "roots"], Real[np.ndarray, "roots"]]:
        """Give CLs from toys. It is 1 if no toy of background alone is as low as the data.

        Args:
            roots: some signed square roots of -2 ln [L(mu) / L(best mu)] for one tested signal mu,
                positive if it is above the best.
            with_signal: the roots of toys that were drawn with that signal.
            without: the roots of toys of background alone, tested against the same signal.

        Returns:
            CLs for each of the `roots`, and the effective number of toys behind each. That counts
            only the share of toys in which background alone is as low as the data, and it sets the
            Monte Carlo error.
        """
        one_sided = np.maximum(roots, 0)
        p_with_signal = share_at_least(np.maximum(with_signal, 0), one_sided)
        p_without = share_at_least(np.maximum(without, 0), one_sided)
        nonzero_p_without = np.maximum(p_without, 1 / len(without))
        ratios = np.where(p_without > 0, p_with_signal / nonzero_p_without, 1.0)
        return np.minimum(ratios, 1.0), nonzero_p_without * len(with_signal)
