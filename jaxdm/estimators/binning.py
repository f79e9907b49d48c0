"""Bins of recoil energy whose widths grow linearly, and the overlapping windows made of them.

A window is a run of neighbouring bins, and gives one point of the speed distribution f1. The scheme
is that of Shan (arXiv:1403.5610, section 2.1.3). Throughout, `low` and `high` are the ends of the
binned range in keV, and a `binning` has its numbers filled in by `with_default_bins` before edges
or windows are made of it.
"""

from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.errors import InputError
from jaxdm.quantities.checks import positive, whole_number

_MOST_BINS = 200
_FEWEST_DEFAULT_BINS, _MOST_DEFAULT_BINS = 3, 40
_PAPER_BINS, _PAPER_EVENTS = 5, 500  # the paper's usual set-up, from which the default is scaled
_ROUNDING = 1e-6  # the share of the range by which bins may overrun it


class Binning(eqx.Module):
    """How `reconstruct` divides the energy range into bins and overlapping windows.

    The bins' widths grow linearly. Each run of neighbouring bins is a window, and gives one point
    of f1. Whatever is left out is chosen to suit the data.

    Args:
        bins: the number of bins, from 2 to 200. By default it is 5 for 500 events, and grows as
            the fourth root of their number.
        first_bin: the first bin's width in keV; by default half the mean width.
        window: the most bins in one window; by default 3, or 2 with fewer than 5 bins.
    """

    bins: int | None = eqx.field(default=None, static=True)
    first_bin: Scalar | None = None
    window: int | None = eqx.field(default=None, static=True)

    def __init__(
        self, bins: int | None = None, first_bin: Scalar | None = None, window: int | None = None
    ):
        self.bins = None if bins is None else whole_number(bins, "the number of bins", least=2)
        self.first_bin = None if first_bin is None else positive(first_bin, "the first bin")
        self.window = None if window is None else whole_number(window, "the bins per window")
        if bins is not None and bins > _MOST_BINS:
            raise InputError(f"{bins} bins are too many: the limit is {_MOST_BINS}")
        if bins is not None and window is not None and window > bins:
            raise InputError(f"a window of {window} bins does not fit in {bins} bins")


def with_default_bins(binning: Binning | None, events: float) -> Binning:
    """Fill in a missing `bins` or `window` with the default for this number of events."""
    binning = binning or Binning()
    bins, window = binning.bins, binning.window
    if bins is None:
        scaled = round(_PAPER_BINS * (events / _PAPER_EVENTS) ** 0.25)
        bins = max(min(scaled, _MOST_DEFAULT_BINS), _FEWEST_DEFAULT_BINS, window or 0)
    if window is None:
        window = 3 if bins >= _PAPER_BINS else 2
    return Binning(bins, binning.first_bin, window)


def check_bins_fit(binning: Binning, low: Scalar, high: Scalar) -> None:
    """Refuse a first bin so wide that the later ones would have to shrink to fit the range."""
    if binning.first_bin is None or binning.bins is None or is_traced((binning, low, high)):
        return
    if binning.bins * float(binning.first_bin) > (float(high) - float(low)) * (1 + _ROUNDING):
        raise InputError(
            f"{binning.bins} bins that grow from {float(binning.first_bin):g} keV do not fit the "
            f"range {float(low):.4g} to {float(high):.4g} keV (which ends at the kinematic "
            "endpoint, if that is lower than q_max): use fewer bins or a narrower first bin"
        )


def first_width(binning: Binning, low: Scalar, high: Scalar) -> Scalar:
    """The first bin's width in keV: as it was given, or else half the mean width."""
    assert binning.bins is not None
    if binning.first_bin is not None:
        return binning.first_bin
    return (high - low) / (2 * binning.bins)


def bin_edges(
    binning: Binning, low: Scalar, high: Scalar, arrays: ModuleType = jnp
) -> Float[AnyArray, "edges"]:
    """The edges in keV of B bins that fill the range, computed with `jax.numpy` or `numpy`.

    `arrays` is that module. The widths are those of Shan (arXiv:1403.5610, equations 18 and 20),
    with b_1 the first:

        b_n    = b_1 + (n - 1) delta
        delta  = 2 (high - low - B b_1) / (B (B - 1))
        edge_n = low + n b_1 + n (n - 1) delta / 2        for n = 0, ..., B
    """
    assert binning.bins is not None
    bins = binning.bins
    n = np.arange(bins + 1.0)
    first_bin = first_width(binning, low, high)
    half_delta = (high - low - bins * first_bin) / (bins * (bins - 1))
    return low + arrays.asarray(n) * first_bin + arrays.asarray(n * (n - 1)) * half_delta


def window_bins(binning: Binning) -> tuple[Int[np.ndarray, "windows"], Int[np.ndarray, "windows"]]:
    """The index of each window's first bin, and the index one past its last bin.

    A window slides over the bins, and is cut short at both ends of the range. The paper's last
    window, which is the last bin alone, is left out. With 5 bins and up to 3 in a window, the
    windows hold these bins:

        0,  0-1,  0-2,  1-3,  2-4,  3-4
    """
    assert binning.bins is not None and binning.window is not None
    ends = np.arange(1, binning.bins + binning.window - 1)
    return np.maximum(ends - binning.window, 0), np.minimum(ends, binning.bins)
