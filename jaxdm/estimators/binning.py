"""Bins that grow linearly, and the overlapping windows made of them."""

from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError
from jaxdm.quantities.checks import positive, whole


class Binning(eqx.Module):
    """How the windowed method divides the energy range. What is left out is chosen to suit.

    Args:
        bins: how many; by default 5 for 500 events, growing as the fourth root of their number.
        first_bin: the first bin's width in keV; by default half the mean width.
        window: the most bins in one window; by default 3, or 2 with fewer than 5 bins.
    """

    bins: int | None = eqx.field(default=None, static=True)
    first_bin: Scalar | None = None
    window: int | None = eqx.field(default=None, static=True)

    def __init__(
        self, bins: int | None = None, first_bin: Scalar | None = None, window: int | None = None
    ):
        self.bins = None if bins is None else whole(bins, "the number of bins", least=2)
        self.first_bin = None if first_bin is None else positive(first_bin, "the first bin")
        self.window = None if window is None else whole(window, "the bins per window")
        if bins is not None and bins > 200:
            raise InputError(f"{bins} bins are too many: the limit is 200")
        if bins is not None and window is not None and window > bins:
            raise InputError(f"a window of {window} bins does not fit in {bins} bins")


def suited(binning: Binning | None, events: float) -> Binning:
    """`binning` with its numbers of bins filled in for so many events."""
    binning = binning or Binning()
    bins = binning.bins or max(min(round(5 * (events / 500) ** 0.25), 40), 3, binning.window or 0)
    return Binning(bins, binning.first_bin, binning.window or (3 if bins >= 5 else 2))


def check_fits(binning: Binning, low: Scalar, high: Scalar) -> None:
    """Refuse bins that would have to shrink to fit between `low` and `high`."""
    if binning.first_bin is None or binning.bins is None or is_traced((binning, low, high)):
        return
    if binning.bins * float(binning.first_bin) > (float(high) - float(low)) * (1 + 1e-6):
        raise InputError(
            f"{binning.bins} bins that grow from {float(binning.first_bin):g} keV do not fit the "
            f"range {float(low):.4g} to {float(high):.4g} keV (which ends at the kinematic "
            "endpoint, if that is lower than q_max): use fewer bins or a narrower first bin"
        )


def first_width(binning: Binning, low: Scalar, high: Scalar) -> Scalar:
    assert binning.bins is not None
    return (high - low) / (2 * binning.bins) if binning.first_bin is None else binning.first_bin


def bin_edges(binning: Binning, low: Scalar, high: Scalar, arrays: ModuleType = jnp) -> Array:
    """Edges in keV of bins whose widths are b1, b1 + d, b1 + 2 d, ... and fill the range."""
    assert binning.bins is not None
    bins, n = binning.bins, np.arange(binning.bins + 1.0)
    first = first_width(binning, low, high)
    growth = (high - low - bins * first) / (bins * (bins - 1))
    return low + arrays.asarray(n) * first + arrays.asarray(n * (n - 1)) * growth


def window_bins(binning: Binning) -> tuple[np.ndarray, np.ndarray]:
    """Each window's first bin, and one past its last. The paper's last window is left out."""
    assert binning.bins is not None and binning.window is not None
    ends = np.arange(1, binning.bins + binning.window - 1)
    return np.maximum(ends - binning.window, 0), np.minimum(ends, binning.bins)
