"""The paper's formulas for points of the speed distribution f1(v), and for their covariance.

The paper is Shan (arXiv:1403.5610). Each point comes from a window, which is a run of neighbouring
energy bins with the centre Q_c and the width W. Within it, the spectrum is taken as an exponential
(equation 9):

    dR/dQ = r exp(k (Q - Q_s))

`fit_exponentials` finds r, k and Q_s from the bins' sums, and `f1_with_covariance` puts them into
the formula for f1. Energies Q are in keV. An event has the weight w = 1 / efficiency, which is 1 in
the paper, and lies at d from its bin's centre. Speeds are v = alpha sqrt(Q), and alpha is 1 here,
so that no WIMP mass enters. The fields of `BinSums` are each bin's sums over its events, named for
their factors: `wwd` is the sum of w^2 d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.numerics import safe_ratio
from jaxdm.estimators import weights
from jaxdm.estimators.bin_sums import BinSums
from jaxdm.estimators.binning import Binning, window_bins
from jaxdm.estimators.slopes import shift, solve_slope
from jaxdm.physics.detectors.detector import Detector

_FEWEST_IN_WINDOW = 2  # events, for a slope and its error


class Windows(NamedTuple):
    """Where the windows lie, in keV.

    Attributes:
        has_bin: whether a window holds a bin.
        low, high, centre, half_width: each window's edges, Q_c and W / 2.
        bin_offset: a bin's centre less a window's, so that Q - Q_c = d + bin_offset.
    """

    has_bin: Bool[np.ndarray, "windows bins"]
    low: Float[Array, "windows"]
    high: Float[Array, "windows"]
    centre: Float[Array, "windows"]
    half_width: Float[Array, "windows"]
    bin_offset: Float[Array, "windows bins"]

    def sum_over_bins(self, values: Float[Array, "#windows bins"]) -> Float[Array, "windows"]:
        """Add up the values of the bins that each window holds. One row may serve all windows."""
        return jnp.where(self.has_bin, values, 0.0).sum(axis=1)


def make_windows(binning: Binning, edges: Float[Array, "edges"]) -> Windows:
    """Join the bins with these `edges` into overlapping windows (the paper's section 2.1.3)."""
    bin_centres = (edges[1:] + edges[:-1]) / 2
    bin_index = np.arange(len(bin_centres))
    first, stop = window_bins(binning)
    low, high = edges[first], edges[stop]
    centre = (low + high) / 2
    return Windows(
        has_bin=(bin_index >= first[:, None]) & (bin_index < stop[:, None]),
        low=low,
        high=high,
        centre=centre,
        half_width=(high - low) / 2,
        bin_offset=bin_centres[None] - centre[:, None],
    )


class Exponentials(NamedTuple):
    """The exponential spectrum in each window.

    Attributes:
        valid: whether the events determine a slope. If not, the other fields are harmless fillers.
        total: the weighted number of events N, so that r = N / W.
        mean_offset: the events' mean of Q - Q_c, in keV.
        x: the slope in units of the half width, k W / 2.
        dx_doffset: dx / d(mean_offset / (W / 2)), which carries the mean's error over to x.
        shifted_energy: Q_s in keV, where the exponential equals r.
    """

    valid: Bool[Array, "windows"]
    total: Float[Array, "windows"]
    mean_offset: Float[Array, "windows"]
    x: Float[Array, "windows"]
    dx_doffset: Float[Array, "windows"]
    shifted_energy: Float[Array, "windows"]


def fit_exponentials(windows: Windows, sums: BinSums, *, is_subtracted: bool) -> Exponentials:
    """Find the exponential that has each window's number of events and mean energy.

    These are the paper's equations 11 and 13, for windows in place of bins (its section 2.1.3):

        N          = sum of w
        <Q - Q_c>  = (sum of w (Q - Q_c)) / N = (W / 2) coth(k W / 2) - 1 / k
        Q_s        = Q_c + ln(sinh(k W / 2) / (k W / 2)) / k

    A window needs two events. If a background `is_subtracted` from the sums, what is left must
    also be positive, and have its mean inside the window.
    """
    total = windows.sum_over_bins(sums.w[None])
    offset_sum = windows.sum_over_bins(sums.wd[None] + sums.w[None] * windows.bin_offset)
    valid = windows.sum_over_bins(sums.events[None]) >= _FEWEST_IN_WINDOW
    if is_subtracted:
        valid &= jnp.abs(offset_sum) < windows.half_width * total
    total = jnp.where(valid, total, 1.0)
    mean_offset = jnp.where(valid, offset_sum / total, 0.0)
    x, dx_doffset = solve_slope(mean_offset / windows.half_width)
    shifted_energy = windows.centre + windows.half_width * shift(x)
    return Exponentials(valid, total, mean_offset, x, dx_doffset, shifted_energy)


def f1_with_covariance(
    windows: Windows, spectra: Exponentials, sums: BinSums, detector: Detector
) -> tuple[Float[Array, "windows"], Float[Array, "windows windows"]]:
    """f1 at each window's speed sqrt(Q_s), or 0 if it is not valid, and the covariance of these.

    These are the paper's equations 14 and 16, with r = N / W and the nuclear form factor F:

        f1        = prefactor (d ln F^2 / dQ - k)        at Q = Q_s
        prefactor = norm 2 Q_s r / F^2(Q_s)
        norm      = 2 / (sum over all events of w / (sqrt(Q) F^2(Q)))
    """
    shifted_energy, half_width = spectra.shifted_energy, windows.half_width
    # F^2 and its derivative by Q. The power 0 makes a tangent of ones.
    form, dform_dq = jax.jvp(
        lambda energy: weights.form_factor(energy, detector),
        (shifted_energy,),
        (shifted_energy**0,),
    )
    norm = safe_ratio(2.0, sums.norm_sum)
    prefactor = norm * shifted_energy * spectra.total / (half_width * form)
    prefactor = jnp.where(spectra.valid, prefactor, 0.0)
    f1 = prefactor * (dform_dq / form - spectra.x / half_width)
    return f1, _covariance(f1, prefactor, windows, spectra, sums)


def _covariance(
    f1: Float[Array, "windows"],
    prefactor: Float[Array, "windows"],
    windows: Windows,
    spectra: Exponentials,
    sums: BinSums,
) -> Float[Array, "windows windows"]:
    """The covariance of the points of f1, from the Poisson noise of the events.

    As in the paper, only r and k fluctuate: norm, Q_s and F^2 are held fixed. One more event in a
    window raises N by w, and <Q - Q_c> by w (Q - Q_c - <Q - Q_c>) / N. It therefore moves the
    point by w (a + b d), where a and b depend on the window and on the event's bin:

        b = -(prefactor / N) dk / d<Q - Q_c>
        a = f1 / N + b (bin_offset - <Q - Q_c>)
        cov(f1_mu, f1_nu) = sum over events of w^2 (a_mu + b_mu d) (a_nu + b_nu d)

    For w = 1 this is the covariance of the paper's section 2.1.3 and appendix A, except that the
    paper scales the variance within a bin of N_n events by N_n / (N_n - 1).
    """
    b_of_window = -prefactor * spectra.dx_doffset / (windows.half_width**2 * spectra.total)
    b = jnp.where(windows.has_bin, b_of_window[:, None], 0.0)
    through_count = jnp.where(windows.has_bin, (f1 / spectra.total)[:, None], 0.0)
    a = through_count + b * (windows.bin_offset - spectra.mean_offset[:, None])
    # For each window mu and each bin: the factors of a_nu and of b_nu in the sum over its events.
    factor_of_a = a * sums.ww[None] + b * sums.wwd[None]
    factor_of_b = a * sums.wwd[None] + b * sums.wwdd[None]
    # The axes are mu, nu and bins.
    return jnp.sum(factor_of_a[:, None] * a[None] + factor_of_b[:, None] * b[None], axis=-1)
