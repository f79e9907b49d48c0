"""The likelihood ratio's distribution for many events, after Cowan et al. (arXiv:1007.1727).

These are their formulas for a signal that cannot be negative. They are written in the signed root
r of the ratio q = -2 ln (L / highest L), which is positive if the tested signal lies above the
best one. A signal's `reach` is its root on the Asimov data, which equal the expected background:
the sigmas by which that signal stands out. Phi is the normal distribution function.
"""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from scipy import special

if TYPE_CHECKING:
    from jaxdm.limits.statistics.likelihood_ratio import LikelihoodRatio

BAND = {"median": 0, "lo1": -1, "hi1": 1, "lo2": -2, "hi2": 2}
"""The expected limits, each with the sigmas by which its data lie above the expected background."""

_LEAST_REACH = 1e-9  # keeps a signal that does not stand out from dividing by zero
_LEAST_P_VALUE = 1e-300  # keeps the sigmas of a p-value of zero finite


def deficit_in_sigmas(
    root: Float[np.ndarray, "*tests"], reach: Float[np.ndarray, "*tests"]
) -> Float[np.ndarray, "*tests"]:
    """Give the sigmas d by which the data lie below the tested signal, from a root r >= 0:

        d = r                                if r <= reach
        d = (r^2 + reach^2) / (2 reach)      otherwise

    In the second case the data lie below the background, and the best signal is held at zero.
    """
    reach = np.maximum(reach, _LEAST_REACH)
    return np.where(root > reach, (root**2 + reach**2) / (2 * reach), root)


def expected_roots(reach: Float[np.ndarray, "signals"]) -> Float[np.ndarray, "signals band"]:
    """Give the signed roots from background alone, with a column for each entry of `BAND`.

    A background that is k sigma high lies d = reach - k sigma below the signal. The inverse of
    `deficit_in_sigmas` then gives:

        r = d                                if d <= reach
        r = sqrt(2 reach d - reach^2)        otherwise
    """
    reach = reach[:, None]
    deficits = reach - np.array(list(BAND.values()))
    below_background = np.sqrt(np.maximum(2 * reach * deficits - reach**2, 0))
    return np.where(deficits > reach, below_background, deficits)


def two_sided_p_value(
    root: Float[np.ndarray, "*tests"], reach: Float[np.ndarray, "*tests"]
) -> Float[np.ndarray, "*tests"]:
    """Give the chance of a larger ratio from an excess or from a deficit, if the signal is true:

        p = Phi(-|r|) + Phi(-d(|r|))

    Here d is `deficit_in_sigmas`.
    """
    return special.ndtr(-np.abs(root)) + special.ndtr(-deficit_in_sigmas(np.abs(root), reach))


def band_p_values(
    statistic: "LikelihoodRatio", reach: Float[np.ndarray, "signals"]
) -> Float[np.ndarray, "signals band"]:
    """Give the p-values from background alone, with a column for each entry of `BAND`."""
    # A negative root means that the data exceed the tested signal. The band holds upper limits, so
    # such a root is raised to zero, and does not reject the signal for being too small.
    roots = np.maximum(expected_roots(reach), 0)
    return statistic.asymptotic_p_values(roots, np.tile(reach[:, None], len(BAND)))


def observed_p_values(
    statistic: "LikelihoodRatio",
    roots: Float[np.ndarray, "tests"],
    reach: Float[np.ndarray, "tests"],
    significance: Float[np.ndarray, "tests"],
) -> Float[np.ndarray, "tests"]:
    """Give the p-values of the data's `roots`, whose best signal has this `significance` in sigmas.

    The reach is the distance in sigmas from no signal to the tested one. The Asimov data come from
    the fit with no signal, whose nuisance parameters may absorb an excess and so understate it.
    Data with an excess give a second estimate: the sigmas from 0 to the best signal, plus those
    from there to the tested one. A two-sided test uses the larger of the two.
    """
    if statistic.is_two_sided:
        reach = np.where(significance > 0, np.maximum(reach, significance + roots), reach)
    return statistic.asymptotic_p_values(roots, reach)


def sigmas_of(p_value: float | Float[np.ndarray, "*tests"]) -> Float[np.ndarray, "*tests"]:
    """Turn a two-sided p-value into Gaussian sigmas, which are close to linear in the signal."""
    return np.asarray(-special.ndtri(np.clip(p_value, _LEAST_P_VALUE, 1.0) / 2))


def median_reach(cl: float) -> float:
    """Give the reach of the signal that the Asimov data just exclude, by the two-sided test:

        reach = Phi^-1((1 + cl) / 2)

    That signal is the median expected limit.
    """
    return float(special.ndtri(0.5 + cl / 2))
