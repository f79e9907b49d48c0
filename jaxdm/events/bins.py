"""What observations in bins share: which bins are used, their residuals, and drawing their counts.

`edges` has a row for each bin, with its lower and its upper edge in keV. A bin is used only if it
lies wholly inside the detector's range.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Floats, Numbers
from jaxdm.errors import InputError, warn
from jaxdm.physics.detectors.detector import Detector
from jaxdm.quantities.checks import non_negative

_ENOUGH = 5  # expected events, for a bin's chi^2 to follow its distribution
_NEARLY_NORMAL = 1e4  # the mean above which a count is drawn from a skewed Gaussian
_RANGE_ROUNDING = 1e-6  # the relative error by which a bin may stick out of the range
_OVERLAP_ROUNDING = 1e-9  # the relative error by which neighbouring bins may overlap


def pairs_of_edges(edges: Numbers | Sequence[Numbers], bins: int) -> Array:
    """Check a user's edges, and give a pair for each bin.

    They may be pairs already, or a list with one more edge than there are `bins`.
    """
    pairs = non_negative(edges, "a bin's edge")
    if np.shape(pairs) == (bins + 1,):
        lower_and_upper = np.arange(bins)[:, None] + np.arange(2)[None]
        pairs = pairs[lower_and_upper]
    if np.shape(pairs) != (bins, 2):
        raise InputError(
            f"{bins} counts need {bins + 1} edges or {bins} pairs, not {np.shape(pairs)}"
        )
    if not is_traced(pairs):
        low, high = pairs.T
        overlaps_previous = np.append(False, low[1:] < high[:-1] * (1 - _OVERLAP_ROUNDING))
        is_bad = (high <= low) | overlaps_previous
        if is_bad.any():
            raise InputError(f"the bins must rise and not overlap, as at {low[is_bad][0]:g} keV")
    return pairs


def bins_within(edges: Float[AnyArray, "bins 2"], detector: Detector) -> Bool[AnyArray, "bins"]:
    """Which bins lie inside the detector's range, up to rounding."""
    low = detector.q_min * (1 - _RANGE_ROUNDING)
    high = detector.q_max * (1 + _RANGE_ROUNDING)
    return (edges[:, 0] >= low) & (edges[:, 1] <= high)


def usable_edges(edges: Float[AnyArray, "bins 2"], detector: Detector) -> Float[Array, "bins 2"]:
    """The edges at which to predict events. An unused bin gets no width, and so no events."""
    clipped = jnp.clip(edges, detector.q_min, detector.q_max)
    return jnp.where(bins_within(edges, detector)[:, None], clipped, detector.q_max)


def report_bins(
    edges: Float[AnyArray, "bins 2"], counts: Float[AnyArray, "bins"] | None, detector: Detector
) -> None:
    """Warn of unused bins, and refuse data in which no bin is used. Traced values pass."""
    if is_traced((edges, counts, detector.q_min, detector.q_max)):
        return
    is_outside = ~np.asarray(bins_within(edges, detector))
    energy_range = f"{detector.q_min:.4g} to {detector.q_max:.4g} keV"
    if is_outside.all():
        raise InputError(f"no bin of the histogram lies wholly inside {energy_range}")
    if is_outside.any():
        with_events = "" if counts is None else f", with {np.sum(counts[is_outside]):g} events,"
        warn(
            f"{is_outside.sum()} of {len(is_outside)} bins{with_events} are not wholly inside "
            f"{energy_range} and are not used"
        )


def pearson_residuals(seen: np.ndarray, expected: Floats) -> np.ndarray:
    """(seen - expected) / sqrt(expected) in each bin. Their squares add up to Pearson's chi^2."""
    return (seen - expected) / np.sqrt(np.maximum(expected, 1e-30))


def merged_residuals(seen: np.ndarray, expected: AnyArray) -> np.ndarray:
    """Pearson's residuals, after neighbouring bins are joined until each expects five events.

    A joined bin expects at least five, so that the sum of the squares follows a chi^2 distribution.
    A remainder that expects fewer goes into the last joined bin.
    """
    starts = [0]
    since_start = 0.0
    for index, mean in enumerate(expected):
        if since_start >= _ENOUGH and expected[index:].sum() >= _ENOUGH:
            starts.append(index)
            since_start = 0.0
        since_start += mean
    merged_seen = np.add.reduceat(seen, starts)
    merged_expected = np.add.reduceat(expected.astype(float), starts)
    return pearson_residuals(merged_seen, merged_expected)


def poisson_counts(key: Array, means: Array) -> Array:
    """Draw a Poisson count for each of the `means`, as a float. It is NaN where the mean is.

    `jax.random.poisson` works in float32, and is overdispersed for large means. Those take the
    Cornish-Fisher expansion in a standard normal number z:

        count = round(mean + z sqrt(mean) + (z^2 - 1) / 6)
    """
    key_for_small, key_for_large = jax.random.split(key)
    is_small = means < _NEARLY_NORMAL
    small = jax.random.poisson(key_for_small, jnp.where(is_small, means, 0.0))
    z = jax.random.normal(key_for_large, means.shape)
    large = jnp.round(means + z * jnp.sqrt(means) + (z**2 - 1) / 6)
    return jnp.where(is_small, small, large)
