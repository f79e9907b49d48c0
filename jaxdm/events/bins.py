"""What observations in bins share: which bins count, their residuals, and drawing their counts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, warn
from jaxdm.physics.detectors.detector import Detector
from jaxdm.quantities.checks import non_negative

_ENOUGH = 5  # expected events, for a bin's chi^2 to follow its distribution
_NEARLY_NORMAL = 1e4  # the mean above which a count is drawn from a skewed Gaussian


def pairs_of_edges(edges: OldNumbers, bins: int) -> Array:
    """A checked pair for each bin, from pairs or from one more edge than there are bins."""
    edges = non_negative(edges, "a bin's edge")
    if np.shape(edges) == (bins + 1,):
        edges = edges[np.arange(bins)[:, None] + np.arange(2)[None]]
    if np.shape(edges) != (bins, 2):
        raise InputError(
            f"{bins} counts need {bins + 1} edges or {bins} pairs, not {np.shape(edges)}"
        )
    if not is_traced(edges):
        low, high = edges.T
        if (bad := (high <= low) | np.append(False, low[1:] < high[:-1] * (1 - 1e-9))).any():
            raise InputError(f"the bins must rise and not overlap, as at {low[bad][0]:g} keV")
    return edges


def bins_within(edges: OldNumbers, detector: Detector) -> OldNumbers:
    """Which bins count. Their edges may be off by rounding."""
    low, high = detector.q_min * (1 - 1e-6), detector.q_max * (1 + 1e-6)
    return (edges[:, 0] >= low) & (edges[:, 1] <= high)


def usable_edges(edges: OldNumbers, detector: Detector) -> Array:
    """The pairs of edges, with no width for a bin that does not count."""
    clipped = jnp.clip(edges, detector.q_min, detector.q_max)
    return jnp.where(bins_within(edges, detector)[:, None], clipped, detector.q_max)


def report_bins(edges: OldNumbers, counts: OldNumbers | None, detector: Detector) -> None:
    """Warn of bins that are not used, unless traced."""
    if is_traced((edges, counts, detector.q_min, detector.q_max)):
        return
    outside = ~np.asarray(bins_within(edges, detector))
    where = f"{detector.q_min:.4g} to {detector.q_max:.4g} keV"
    if outside.all():
        raise InputError(f"no bin of the histogram lies wholly inside {where}")
    if outside.any():
        held = "" if counts is None else f", with {np.sum(counts[outside]):g} events,"
        warn(
            f"{outside.sum()} of {len(outside)} bins{held} are not wholly inside {where} and are "
            "not used"
        )


def pearson(seen: np.ndarray, expected: OldNumbers) -> np.ndarray:
    return (seen - expected) / np.sqrt(np.maximum(expected, 1e-30))


def merged_residuals(seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Pearson's, after neighbouring bins are joined until each expects five events."""
    starts, held = [0], 0.0
    for index, mean in enumerate(expected):
        if held >= _ENOUGH and expected[index:].sum() >= _ENOUGH:
            starts, held = [*starts, index], 0.0
        held += mean
    return pearson(np.add.reduceat(seen, starts), np.add.reduceat(expected.astype(float), starts))


def poisson_counts(key: Array, means: Array) -> Array:
    """A Poisson count for each of the `means`, as a float. It is NaN where the mean is.

    `jax.random.poisson` works in float32, and is overdispersed for large means. Those take the
    Cornish-Fisher expansion, mean + z sqrt(mean) + (z^2 - 1) / 6.
    """
    for_small, for_large = jax.random.split(key)
    is_small = means < _NEARLY_NORMAL
    small = jax.random.poisson(for_small, jnp.where(is_small, means, 0.0))
    z = jax.random.normal(for_large, means.shape)
    large = jnp.round(means + z * jnp.sqrt(means) + (z**2 - 1) / 6)
    return jnp.where(is_small, small, large)
