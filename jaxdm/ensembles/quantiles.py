"""Quantiles over the members of an ensemble, each of which has a weight."""

import numpy as np
from jaxtyping import Float

from jaxdm.inference.summaries.bands import BOUND_QUANTILES

LEVELS = dict(zip(("median", "lo1", "hi1", "lo2", "hi2"), (0.5, *BOUND_QUANTILES), strict=True))
"""The probabilities below the median, and below the ends of the 68.27% and the 95.45% range."""

_NEGLIGIBLE = 1e-9  # a smaller share of the weights is rounding


def quantile(
    values: Float[np.ndarray, "members columns"],
    weights: Float[np.ndarray, "members"],
    level: float,
) -> Float[np.ndarray, "columns"]:
    """Give each column's quantile at this `level`. Values may be infinite.

    Lay the sorted members along the range from 0 to 1, each over a length that is its share of the
    weights. With n members of positive weight, the quantile is their mean over the window:

        from level (n - 1) / n to that plus 1 / n

    For equal weights this is NumPy's default, the straight line between two neighbouring members.
    Infinite values are left out of that mean, and the quantile is infinite only if the finite ones
    have no more than the share `level` of the weights.
    """
    values, weights = np.asarray(values, float), np.asarray(weights, float)
    order = np.argsort(values, axis=0)
    shares = weights[order] / weights.sum()
    ends = np.cumsum(shares, axis=0)
    count = np.count_nonzero(weights)
    window_start = level * (count - 1) / count
    overlaps = np.minimum(ends, window_start + 1 / count) - np.maximum(ends - shares, window_start)

    sorted_values = np.take_along_axis(values, order, axis=0)
    is_infinite = np.isposinf(sorted_values)
    finite_share = np.sum(shares, axis=0, where=~is_infinite)
    is_left_out = is_infinite & (finite_share > level + 2 * _NEGLIGIBLE)
    is_inside = (overlaps > _NEGLIGIBLE) & ~is_left_out
    inside_values = np.where(is_inside, sorted_values, 0.0)
    return np.average(inside_values, axis=0, weights=np.where(is_inside, overlaps, 0.0))


def central_ranges(
    values: Float[np.ndarray, "members columns"], weights: Float[np.ndarray, "members"]
) -> dict[str, Float[np.ndarray, "columns"]]:
    """Give each column's median and the ends of its central ranges, by the names of `LEVELS`."""
    return {name: quantile(values, weights, level) for name, level in LEVELS.items()}
