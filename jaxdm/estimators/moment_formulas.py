"""The formulas that turn sums over events into moments <v^n> of the speed distribution.

The idea is that of Drees and Shan (arXiv:0803.4477). Take the events between two cuts Q_low and
Q_high in recoil energy, each with the weight w = 1 / efficiency. With the form factor F, and the
spectrum r at the lower cut:

    I_n   = sum over events of w Q^((n-1)/2) / F^2(Q)
    B     = 2 r / F^2(Q_low)                                the boundary term
    M_n   = Q_low^((n+1)/2) B + (n + 1) I_n                 the raw moment
    <v^n> = alpha^n M_n / M_0                               with alpha = v_min / sqrt(Q)

r comes from an exponential through the first bin, which is a narrow range above the lower cut.
Errors follow from the Poisson covariance of sums over events, cov(sum g, sum h) = sum g h. `Sums`
is a dictionary of such sums, whose keys name what is summed: SUM_W2_Q is for w^2 Q, and
`integral_key(n)` for I_n. Energies are in keV. No WIMP mass enters here, since only alpha depends
on it.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.numerics import safe_ratio, safe_sqrt
from jaxdm.backend.types import Scalar
from jaxdm.estimators import weights
from jaxdm.estimators.moment_sums import (
    COUNT,
    SUM_W,
    SUM_W2,
    SUM_W2_Q,
    SUM_W2_Q2,
    SUM_W_Q,
    Sums,
    covariance_key,
    integral_key,
    mixed_key,
)
from jaxdm.estimators.slopes import shift, solve_slope
from jaxdm.events.events import Events
from jaxdm.physics.detectors.detector import Detector
from jaxdm.results.status import Status


class _BinContent(NamedTuple):
    """A bin's weighted number of events and their mean energy, which fix an exponential.

    Unless it `is_filled`, the two are harmless fillers.
    """

    is_filled: Bool[Array, ""]
    total: Float[Array, ""]
    mean_energy: Float[Array, ""]


def _bin_content(sums: Sums, low: Scalar, width: Scalar) -> _BinContent:
    """Read the `sums` of the bin from `low` to `low + width` keV.

    It is filled if it has two events (over 1.5, as a count may be interpolated), and a positive
    total whose mean energy lies inside it.
    """
    total, energy_sum = sums[SUM_W], sums[SUM_W_Q]
    is_filled = (
        (sums[COUNT] > 1.5) & (energy_sum > low * total) & (energy_sum < (low + width) * total)
    )
    total = jnp.where(is_filled, total, 1.0)
    return _BinContent(is_filled, total, jnp.where(is_filled, energy_sum / total, low + width / 2))


def _rate_at_lower_end(
    total: Float[Array, ""], width: Scalar, x: Float[Array, ""]
) -> Float[Array, ""]:
    """The events per keV at a bin's lower end, for a spectrum exp(k Q) with x = k width / 2.

    Passing -x gives the upper end. The rate is:

        r = total k / (exp(k width) - 1)
    """
    # The spectrum equals its mean, total / width, at `shift(x)` half widths above the centre.
    return total / width * jnp.exp(-x * (1 + shift(x)))


class BoundaryTerm(NamedTuple):
    """The term B = 2 r / F^2 at the lower cut, with what its error needs.

    Attributes:
        root_of_cut: sqrt(Q_low).
        value: B, in events per keV.
        a, b: one more event in the first bin, at the energy Q, changes B by w (a + b Q).
        first_bin_sums: the sums over the events in the first bin.
        slope: the slope k of the spectrum's logarithm there, in 1/keV.
        is_filled: whether the first bin's events fix that slope.
    """

    root_of_cut: Float[Array, ""]
    value: Float[Array, ""]
    a: Float[Array, ""]
    b: Float[Array, ""]
    first_bin_sums: Sums
    slope: Float[Array, ""]
    is_filled: Bool[Array, ""]


def boundary_term(
    first_bin_sums: Sums, detector: Detector, low: Scalar, width: Scalar
) -> BoundaryTerm:
    """Find the boundary term from the first bin, which reaches from `low` to `low + width` keV."""
    is_filled, total, mean_energy = _bin_content(first_bin_sums, low, width)
    half_width = width / 2
    offset = (mean_energy - low) / half_width - 1  # in half widths from the bin's centre
    x, dx_doffset = solve_slope(offset)  # x = k width / 2, for the exponential with that mean
    rate = _rate_at_lower_end(total, width, x)
    value = 2 * rate / weights.form_factor(jnp.asarray(low), detector)
    # An event raises the total by w, and the mean energy by w (Q - mean) / total. The mean acts
    # through x, with d ln r / dx = -(1 + offset).
    b = -value * (1 + offset) * dx_doffset / (half_width * total)
    return BoundaryTerm(
        root_of_cut=safe_sqrt(low),
        value=value,
        a=value / total - b * mean_energy,
        b=b,
        first_bin_sums=first_bin_sums,
        slope=x / half_width,
        is_filled=is_filled,
    )


def _raw_moment(n: int, sums: Sums, boundary: BoundaryTerm) -> Float[Array, ""]:
    """M_n = Q_low^((n+1)/2) B + (n + 1) I_n. For n = -1 there is no I_n among the sums."""
    integral = sums.get(integral_key(n), 0.0)
    return boundary.root_of_cut ** (n + 1) * boundary.value + (n + 1) * integral


class RelativeMoments(NamedTuple):
    """What one target says about the halo, but for the powers of alpha.

    These are lists of scalars, which, unlike small matrices, vectorize over experiments and trial
    masses.

    Attributes:
        values: M_n / M_0 for each order n, and then 1 / M_0.
        log_covariance: the covariance of the logarithms of these values.
    """

    values: list[Float[Array, ""]]
    log_covariance: list[list[Float[Array, ""]]]


@functools.partial(jax.jit, static_argnums=0)
def relative_moments(orders: Sequence[int], sums: Sums, boundary: BoundaryTerm) -> RelativeMoments:
    """Compute M_n / M_0 and 1 / M_0 with their errors, from the `sums` between the cuts.

    With c(n, m) = cov(M_n, M_m) / (M_n M_m), which is the covariance of their logarithms:

        cov(ln(M_n / M_0), ln(M_m / M_0)) = c(n, m) - c(n, 0) - c(0, m) + c(0, 0)
    """
    all_orders = (0, *orders)
    moment = {n: _raw_moment(n, sums, boundary) for n in all_orders}
    inverse = {n: safe_ratio(1.0, moment[n]) for n in all_orders}
    of_logs = {
        (n, m): covariance * inverse[n] * inverse[m]
        for (n, m), covariance in _raw_covariances(all_orders, sums, boundary).items()
    }

    def c(n: int | None, m: int | None) -> Scalar:
        """c(n, m), where None stands for the numerator of 1 / M_0, which has no error."""
        if n is None or m is None:
            return 0.0
        return of_logs[min(n, m), max(n, m)]

    numerators = (*orders, None)
    log_covariance = [
        [c(n, m) - c(n, 0) - c(0, m) + of_logs[0, 0] for m in numerators] for n in numerators
    ]
    ratios = [moment[n] * inverse[0] for n in orders]
    return RelativeMoments([*ratios, inverse[0]], log_covariance)


def _raw_covariances(
    orders: Sequence[int], sums: Sums, boundary: BoundaryTerm
) -> dict[tuple[int, int], Float[Array, ""]]:
    """cov(M_n, M_m) for each pair of orders with n <= m.

    With p_n = Q_low^((n+1)/2), the raw moment is M_n = p_n B + (n + 1) I_n, and so:

        cov(M_n, M_m) = p_n p_m var(B) + p_n (m + 1) cov(B, I_m) + p_m (n + 1) cov(B, I_n)
                        + (n + 1) (m + 1) cov(I_n, I_m)

    B depends only on the events in the first bin, each of which adds w (a + b Q) to it.
    """
    a, b, first_bin = boundary.a, boundary.b, boundary.first_bin_sums
    p = {n: boundary.root_of_cut ** (n + 1) for n in orders}
    boundary_variance = (
        a * a * first_bin[SUM_W2] + 2 * a * b * first_bin[SUM_W2_Q] + b * b * first_bin[SUM_W2_Q2]
    )

    def covariance_with_boundary(n: int) -> Scalar:
        """(n + 1) cov(B, I_n)."""
        if n == -1:
            return 0.0
        with_total = first_bin[mixed_key(n, energy_power=0)]
        with_energy = first_bin[mixed_key(n, energy_power=1)]
        return (n + 1) * (a * with_total + b * with_energy)

    mixed = {n: covariance_with_boundary(n) for n in orders}

    def covariance(n: int, m: int) -> Array:
        """cov(M_n, M_m)."""
        value = p[n] * p[m] * boundary_variance + p[n] * mixed[m] + p[m] * mixed[n]
        if -1 not in (n, m):
            value += (n + 1) * (m + 1) * sums[covariance_key(n, m)]
        return value

    return {(n, m): covariance(n, m) for n in orders for m in orders if n <= m}


def stretch_slopes(
    orders: Sequence[int],
    sums: Sums,
    boundary: BoundaryTerm,
    upper_half_sums: Sums,
    detector: Detector,
    low: Float[Array, ""],
    high: Float[Array, ""],
) -> list[Float[Array, ""]]:
    """d ln(value) / d ln(t) for each value of `relative_moments`, if both cuts are scaled by t.

    The estimator of the WIMP mass needs this, since its cuts move with the trial mass. It is the
    smooth trend, without the noise of single events that cross the cuts `low` and `high`. With
    e(Q) = spectrum / F^2:

        dM_n / d ln t = 2 Q_low^((n+3)/2) de/dQ(Q_low) + (n + 1) Q_high^((n+1)/2) e(Q_high)

    At the lower cut, the spectrum is the first bin's exponential. At the upper cut, it is an
    exponential through the upper half of the range, whose sums are `upper_half_sums`.
    """
    middle, width = (low + high) / 2, (high - low) / 2
    is_filled, total, mean_energy = _bin_content(upper_half_sums, middle, width)
    x, _ = solve_slope(2 * (mean_energy - middle) / width - 1)
    rate_at_high = _rate_at_lower_end(total, width, -x)
    e_at_high = jnp.where(is_filled, rate_at_high, 0.0) / weights.form_factor(high, detector)
    # F^2 at the lower cut, and its derivative by ln Q.
    form, dform_dlnq = jax.jvp(lambda energy: weights.form_factor(energy, detector), (low,), (low,))
    boundary_change = boundary.value * (boundary.slope * low - dform_dlnq / form)  # 2 Q de/dQ

    def log_slope(n: int) -> Array:
        """d ln M_n / d ln t."""
        from_low = boundary.root_of_cut ** (n + 1) * boundary_change
        from_high = (n + 1) * jnp.sqrt(high) ** (n + 1) * e_at_high
        return safe_ratio(from_low + from_high, _raw_moment(n, sums, boundary))

    of_ratios = [log_slope(n) - log_slope(0) for n in orders]
    return [*of_ratios, -log_slope(0)]


def sums_status(events: Events, sums: Sums, boundary: BoundaryTerm) -> Int[Array, ""]:
    """The `Status` value of moments from these sums, which is `CONVERGED` if all is well.

    It is `TOO_FEW_EVENTS` with under 10 events between the cuts, a first bin that fixes no slope,
    or an I_n that is not positive. `OVERFLOW` takes precedence, and means that a simulation drew
    more `events` than its array holds.
    """
    has_enough = (sums[COUNT] > weights.FEWEST_EVENTS - 0.5) & boundary.is_filled
    for key, value in sums.items():
        is_integral = key.weight_power == 1 and key.form_power == 1
        if is_integral:  # a subtracted background can leave nothing of an I_n
            has_enough &= value > 0
    status = jnp.where(has_enough, Status.CONVERGED, Status.TOO_FEW_EVENTS)
    return jnp.where(events.overflow, Status.OVERFLOW, status).astype(jnp.int32)
