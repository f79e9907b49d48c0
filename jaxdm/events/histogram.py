"""Counts in bins of measured energy, as most experiments publish them."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxdm.errors import InputError, warn
from jaxdm.tracing import Numbers, Scalar, is_traced, non_negative


class Histogram(eqx.Module):
    """The `counts` of events between neighbouring `edges` in keV, for a `DataSet`.

    `edges` may also hold a pair for each bin, if there are gaps between bins. Counts need not be
    whole, so that an expected histogram can be fitted, but they are events and not rates.

    >>> float(Histogram([2, 4, 6, 10], [31, 17, 9]).count)
    57.0
    """

    edges: Array
    counts: Array

    def __init__(self, edges: Numbers, counts: Numbers):
        if np.ma.is_masked(edges) or np.ma.is_masked(counts):
            raise InputError(
                "a histogram cannot be masked: give pairs of edges for the bins to keep"
            )
        edges = non_negative(edges, "a bin's edge")
        self.counts = non_negative(counts, "a bin's count")
        if np.ndim(self.counts) != 1 or not len(self.counts):
            raise InputError("a histogram's counts are a list of one or more numbers")
        bins = len(self.counts)
        if np.shape(edges) == (bins + 1,):
            edges = edges[np.arange(bins)[:, None] + np.arange(2)[None]]
        if np.shape(edges) != (bins, 2):
            raise InputError(
                f"{bins} counts need {bins + 1} edges or {bins} pairs, not {np.shape(edges)}"
            )
        self.edges = edges
        if not is_traced(edges):
            low, high = edges.T
            if (bad := (high <= low) | np.append(False, low[1:] < high[:-1] * (1 - 1e-9))).any():
                raise InputError(f"the bins must rise and not overlap, as at {low[bad][0]:g} keV")

    @property
    def count(self) -> Array:
        """The number of events."""
        return self.counts.sum(axis=-1)


def bins_within(histogram: Any, low: Scalar, high: Scalar) -> Numbers:
    """Which bins count. Their edges may be off by rounding."""
    return (histogram.edges[:, 0] >= low * (1 - 1e-6)) & (
        histogram.edges[:, 1] <= high * (1 + 1e-6)
    )


def report_bins(histogram: Any, low: Scalar, high: Scalar) -> None:
    """Warn of bins that are not used, unless traced."""
    if is_traced((histogram, low, high)):
        return
    outside, where = ~np.asarray(bins_within(histogram, low, high)), f"{low:.4g} to {high:.4g} keV"
    if outside.all():
        raise InputError(f"no bin of the histogram lies wholly inside {where}")
    if outside.any():
        is_counted = isinstance(histogram, Histogram)
        held = f", with {np.sum(histogram.counts[outside]):g} events," if is_counted else ""
        warn(
            f"{outside.sum()} of {len(outside)} bins{held} are not wholly inside {where} and are "
            "not used"
        )
