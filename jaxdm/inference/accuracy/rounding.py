"""Measuring how much float32 rounds ln L near a peak.

A fit checks its tables, which hold the detectors' response on a grid of energies, by comparing
values of ln L with those from finer ones. It must not mistake their rounding for an error of the
tables, since no finer table would cure it.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxdm.backend.precision import precision
from jaxdm.backend.types import AnyArray
from jaxdm.inference.search.optimize import Optimum, curvature_at, distance_at_sigmas

_NEIGHBOURS = 48  # points on a line from the peak
_STEP = 0.01  # between those points, in sigma


def neighbours_of(peak: Optimum) -> Float[AnyArray, "points axes"]:
    """Give points on a line from the peak, so close that ln L is linear but for its rounding.

    The values of ln L there go to `scatter_of`, which measures that rounding.

    Each coordinate runs from 0 to 1 across the range of its prior, and the line runs towards the
    middle of those ranges. Axes on which the peak is at a bound stay there, since ln L may be
    arbitrarily steep against a bound.
    """
    # The narrower of two widths: with the other parameters refitted, and with them held. The
    # second is at most 1, which is the whole range.
    following_sigma = distance_at_sigmas(peak, 1)
    held_sigma = np.maximum(np.diagonal(curvature_at(peak)), 1.0) ** -0.5
    sigma = np.minimum(following_sigma, held_sigma)
    # All axes move at once, so the square root makes the whole step `_STEP` sigma long.
    step = np.where(peak.u < 0.5, _STEP, -_STEP) * sigma / math.sqrt(len(sigma))
    # The coordinates' own rounding should show too, so each reaches the next floating-point
    # number within three steps.
    step = np.copysign(np.maximum(np.abs(step), np.spacing(peak.u) / 3), step)
    is_inside = (peak.u > 0) & (peak.u < 1)
    return peak.u + np.arange(_NEIGHBOURS)[:, None] * step * is_inside


def scatter_of(log_posteriors: Float[np.ndarray, "points"]) -> float:
    """Give the random scatter of values that would otherwise lie on a smooth line.

    Second differences of independent errors have six times their variance, so:

        scatter = std(second differences) / sqrt(6)
    """
    with np.errstate(invalid="ignore"):
        return float(np.nan_to_num(np.diff(log_posteriors, 2).std() / math.sqrt(6)))


def rounding_error(size: float, scatter: float = 0.0) -> float:
    """Give the change in ln L that rounding alone can explain.

    For a term of ln L of this `size`, and the `scatter` from `scatter_of`, in float32:

        error = max(scatter, size * machine epsilon)

    In float64 this is zero, since any scatter is then real.
    """
    if precision() == "float64":
        return 0.0
    return max(scatter, size * float(np.finfo(np.float32).eps))
