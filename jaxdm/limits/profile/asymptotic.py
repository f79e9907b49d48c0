"""The ratio's distribution for many events, after Cowan et al. (arXiv:1007.1727).

It is that of their statistics for a signal that cannot be negative. A signal's `reach` is its root
on the Asimov data, which are what the background alone is expected to give.
"""

import numpy as np
from scipy import special

BAND = {"median": 0, "lo1": -1, "hi1": 1, "lo2": -2, "hi2": 2}
"""The expected limits, each with the sigmas by which the background is then high."""

_LEAST_REACH = 1e-9


def deficit(root: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """By how many sigma the data lie below the tested signal, from a root that is not negative.

    That is the root itself, until the best signal would be negative.
    """
    reach = np.maximum(reach, _LEAST_REACH)
    return np.where(root > reach, (root**2 + reach**2) / (2 * reach), root)


def root_of_deficit(sigmas: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The inverse of `deficit`."""
    beyond = np.sqrt(np.maximum(2 * reach * sigmas - reach**2, 0))
    return np.where(sigmas > reach, beyond, sigmas)


def expected_roots(reach: np.ndarray) -> np.ndarray:
    """The signed roots that background alone gives, with a column for each entry of `BAND`."""
    return root_of_deficit(reach[:, None] - np.array([*BAND.values()]), reach[:, None])


def two_sided_p_value(root: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The chance of a larger ratio on either side, if the signal is true."""
    return special.ndtr(-np.abs(root)) + special.ndtr(-deficit(np.abs(root), reach))


def median_reach(cl: float) -> float:
    """That of the signal which the Asimov data just exclude, by the two-sided test."""
    return float(special.ndtri(0.5 + cl / 2))
