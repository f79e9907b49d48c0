"""CLs, with the one-sided ratio of Cowan et al. (arXiv:1007.1727), as pyhf has it."""

import dataclasses
from typing import ClassVar

import numpy as np
from scipy import special

from jaxdm.limits.profile.asymptotic import deficit
from jaxdm.limits.profile.toy_scan import share_from
from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio


@dataclasses.dataclass(frozen=True, kw_only=True)
class CLs(LikelihoodRatio):
    """The statistic "cls": an upper limit, in a limit's unit, on only what a detector can see.

    CLs is the chance of data this low with the signal, over the same chance without it. The
    arguments are those of `ProfileLikelihood`, but the `power_constraint` is "none" by default.
    """

    name: ClassVar[str] = "cls"
    title: ClassVar[str] = "CLs"
    is_two_sided: ClassVar[bool] = False
    uses_toys_without_signal: ClassVar[bool] = True

    def asymptotic_p_values(self, roots: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """CLs = Phi(-d) / Phi(reach - d), for a deficit of d sigma."""
        sigmas = deficit(np.maximum(roots, 0), reach)
        return np.exp(special.log_ndtr(-sigmas) - special.log_ndtr(reach - sigmas))

    def toy_p_values(
        self, roots: np.ndarray, with_signal: np.ndarray, without: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """If no toy without the signal is as low as the data, the signal is not excluded."""
        one_sided = np.maximum(roots, 0)
        of_signal = share_from(np.maximum(with_signal, 0), one_sided)
        of_background = share_from(np.maximum(without, 0), one_sided)
        least = 1 / len(without)
        ratios = np.where(of_background > 0, of_signal / np.maximum(of_background, least), 1.0)
        return np.minimum(ratios, 1.0), np.maximum(of_background, least) * len(with_signal)
