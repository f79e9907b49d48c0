"""The search for the WIMP mass at which a light and a heavy target agree on the halo.

A recoil energy Q needs the speed alpha sqrt(Q). The search runs in s = alpha_light / alpha_heavy,
which rises with the WIMP mass, and `agreement.py` compares the targets' moments at each s.

Both targets must cover the same speeds. The energy Q in the heavy one matches Q / s^2 in the light
one, so the cuts in energy depend on the mass that is sought. `match_with_paper_cuts` and
`match_with_following_cuts` are two ways to deal with that.

A target's moments <v^n> of the speed are made of two things. Its `Sums` run over the events between
the cuts, and add up terms such as Q^((n-1)/2) / F^2(Q), with the form factor F. Its boundary term
is 2 r / F^2 at the lower cut, where the spectrum r is measured in the first bin, a narrow range of
energy above the cut. The "estimates" that must agree are <1/v>, <v>, <v^2> and the inverse of the
rate per `sensitivity`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.numerics import varying_with
from jaxdm.backend.types import Scalar
from jaxdm.estimators.agreement import (
    ORDERS,
    POWERS_OF_S,
    Vector,
    chi2_and_score,
    chi2_at_fixed_cuts,
)
from jaxdm.estimators.crossings import IMPOSSIBLE, Minimum, find_root, minimize
from jaxdm.estimators.moment_formulas import (
    BoundaryTerm,
    boundary_term,
    relative_moments,
    stretch_slopes,
    sums_status,
)
from jaxdm.estimators.moment_sums import Sums, sums_up_to_cut
from jaxdm.estimators.running_sums import RunningSums
from jaxdm.estimators.subtraction import ExpectedBackground
from jaxdm.events.events import Events
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.nuclei.targets import coherence, mean_mass
from jaxdm.results.status import Status

_GRID_POINTS = 32  # values of s that are tried at a time
_MOST_ROUNDS = 25  # of moving the paper's cut
_NARROWEST_FIRST_BIN = 1e-3  # as a share of its usual width, where the cuts leave no room for it


class TargetData(eqx.Module):
    """One of the two targets: its events, its detector, and any background to subtract.

    `first_bin` is the width in keV over which the spectrum at the lower cut is measured.
    """

    events: Events
    detector: Detector
    first_bin: Scalar
    background: ExpectedBackground | None

    @property
    def nucleus_mass(self) -> float:
        """The mean mass of the target's nuclei, in GeV."""
        return mean_mass(self.detector.target)

    @property
    def sensitivity(self) -> Scalar:
        """The exposure times the mean A^2, to which the number of events is proportional."""
        return self.detector.exposure * float(coherence(self.detector.target).sum())


class Match(NamedTuple):
    """Where the two targets agree.

    Attributes:
        s: the best s, and the lower and the upper end of its 68% interval.
        chi2: the least chi^2.
        status: a `Status` value.
        is_open: whether the interval has no end below, and none above. It is None for the paper's
            cuts, whose interval stops at the ends of the search.
    """

    s: Float[Array, "3"]
    chi2: Float[Array, ""]
    status: Int[Array, ""]
    is_open: Bool[Array, "2"] | None = None


class _Round(NamedTuple):
    """The state of `match_with_paper_cuts` after some `rounds`.

    Attributes:
        light_cut: the light target's upper cut for the next round, in keV.
        has_moved: whether the last round changed the best s.
        minimum, light_status: that round's result, and the `Status` value of the light target.
    """

    rounds: int | Array
    light_cut: Scalar
    has_moved: bool | Array
    minimum: Minimum
    light_status: Array


def match_with_paper_cuts(light: TargetData, heavy: TargetData, bounds: Sequence[float]) -> Match:
    """Minimize chi^2 at fixed cuts, move the light target's upper cut, and repeat until s stays.

    Shan (arXiv:1403.5610) does not spell out a procedure, and this one was worked out to match the
    paper's tables. All other cuts stay at the ends of the detectors' ranges. The interval is where
    the last round's chi^2 rises by 1, which is too narrow. `bounds` is the range of s to search.
    """
    light_sums_up_to, light_boundary = _from_threshold(light)
    heavy_sums_up_to, heavy_boundary = _from_threshold(heavy)
    heavy_sums = heavy_sums_up_to(heavy.detector.q_max)
    heavy_moments = relative_moments(ORDERS, heavy_sums, heavy_boundary)
    sensitivity_ratio = light.sensitivity / heavy.sensitivity

    def next_round(previous: _Round) -> _Round:
        """Minimize chi^2 at the `previous` round's cut, and move the cut to suit the best s."""
        light_sums = light_sums_up_to(previous.light_cut)
        light_moments = relative_moments(ORDERS, light_sums, light_boundary)

        def chi2(s: Array) -> Array:
            """The targets' chi^2 at each trial `s`, with this round's cuts."""
            return chi2_at_fixed_cuts(s, light_moments, heavy_moments, sensitivity_ratio)

        minimum = minimize(chi2, bounds, points=_GRID_POINTS, zooms=2)
        best_s = minimum.places[0]  # the other two are the ends of its interval
        light_cut = jnp.minimum(light.detector.q_max, heavy.detector.q_max / best_s**2)
        light_status = sums_status(light.events, light_sums, light_boundary)
        has_moved = best_s != previous.minimum.places[0]
        return _Round(previous.rounds + 1, light_cut, has_moved, minimum, light_status)

    start = _Round(
        rounds=0,
        light_cut=light.detector.q_max,
        has_moved=True,
        minimum=Minimum(jnp.zeros(3), jnp.zeros(())),
        light_status=jnp.int32(0),
    )
    # `varying_with` changes no value. It only spares `vmap` a second trace of the loop.
    last = jax.lax.while_loop(
        lambda state: state.has_moved & (state.rounds < _MOST_ROUNDS),
        next_round,
        varying_with(light_boundary.value, start),
    )
    # A worse status has a higher value.
    status = jnp.maximum(last.light_status, sums_status(heavy.events, heavy_sums, heavy_boundary))
    return Match(last.minimum.places, last.minimum.chi2, status)


def _from_threshold(target: TargetData) -> tuple[Callable[[Scalar], Sums], BoundaryTerm]:
    """Give what a target's moments are made of, with the lower cut at the detector's q_min.

    That is a function from the upper cut in keV to the sums over the events between the cuts, and
    the boundary term, which does not depend on the upper cut.
    """
    detector = target.detector
    sums_up_to = sums_up_to_cut(ORDERS, target.events, detector, target.background)
    first_bin_sums = sums_up_to(detector.q_min + target.first_bin)
    return sums_up_to, boundary_term(first_bin_sums, detector, detector.q_min, target.first_bin)


def match_with_following_cuts(
    light: TargetData, heavy: TargetData, bounds: Sequence[float]
) -> Match:
    """Cut both targets to the speeds that they share at each s, and solve for a score of zero.

    Events that cross the cuts make the vector d(s) = ln(light estimates / heavy estimates) a random
    walk about its trend. Chi^2 then has false dips, which scatter its minimum and narrow the range
    in which it rises by 1. The score takes the trend g, the derivative of d by ln s, from the
    smooth spectrum instead, and is a standard normal variable at the true s, however rough d is.
    With the covariance C of d, it is:

        score = g^T C^-1 d / sqrt(g^T C^-1 g)

    The interval is where it lies between -1 and 1. `bounds` is the range of s to search.
    """
    light_running = RunningSums(ORDERS, light.events, light.detector, light.background)
    heavy_running = RunningSums(ORDERS, heavy.events, heavy.detector, heavy.background)

    def compare_at(s: Array) -> tuple[Array, Array]:
        """Give chi^2 and the score at one `s`, or `IMPOSSIBLE` and 0 if there is no estimate."""
        # The speeds that both targets cover, as energies in each.
        heavy_low = jnp.maximum(heavy.detector.q_min, light.detector.q_min * s**2)
        heavy_high = jnp.minimum(heavy.detector.q_max, light.detector.q_max * s**2)
        light_low, light_high = heavy_low / s**2, heavy_high / s**2
        in_light = _between_cuts(light, light_running, light_low, light_high)
        in_heavy = _between_cuts(heavy, heavy_running, heavy_low, heavy_high)
        chi2, score = chi2_and_score(
            s,
            light=relative_moments(ORDERS, in_light.sums, in_light.boundary),
            heavy=relative_moments(ORDERS, in_heavy.sums, in_heavy.boundary),
            sensitivity_ratio=light.sensitivity / heavy.sensitivity,
            trend=_trend(in_light, light_running, light.detector),
        )
        light_status = sums_status(light.events, in_light.sums, in_light.boundary)
        heavy_status = sums_status(heavy.events, in_heavy.sums, in_heavy.boundary)
        both_have_events = light_status + heavy_status == 0  # 0 is Status.CONVERGED
        usable = both_have_events & (chi2 < IMPOSSIBLE) & jnp.isfinite(score)
        return jnp.where(usable, chi2, IMPOSSIBLE), jnp.where(usable, score, 0.0)

    root = find_root(jax.vmap(compare_at), bounds, points=_GRID_POINTS, zooms=3)
    # The root's three entries are for a score of 0, -1 and 1.
    has_no_zero = root.unreached[0]
    status = jnp.where(has_no_zero, Status.ON_BOUND, Status.CONVERGED)
    status = jnp.where(root.chi2 < IMPOSSIBLE, status, Status.TOO_FEW_EVENTS)
    status = jnp.where(light.events.overflow | heavy.events.overflow, Status.OVERFLOW, status)
    return Match(root.places, root.chi2, status.astype(jnp.int32), is_open=root.unreached[1:])


class _Selection(NamedTuple):
    """One target's sums between the cuts `low` and `high` in keV, and its boundary term."""

    low: Float[Array, ""]
    high: Float[Array, ""]
    sums: Sums
    boundary: BoundaryTerm


def _between_cuts(
    target: TargetData, running: RunningSums, low: Float[Array, ""], high: Float[Array, ""]
) -> _Selection:
    """Give a target's sums and boundary term for the cuts `low` and `high`, in keV.

    `running` holds its cumulative sums in energy. The first bin narrows if it does not fit between
    the cuts.
    """
    width = jnp.clip(high - low, _NARROWEST_FIRST_BIN * target.first_bin, target.first_bin)
    boundary = boundary_term(running.between(low, low + width), target.detector, low, width)
    return _Selection(low, high, running.between(low, high), boundary)


def _trend(in_light: _Selection, running: RunningSums, detector: Detector) -> Vector:
    """The smooth trend g = dd / d ln s, for d = ln(light estimate / heavy estimate).

    The arguments are the light target's. Each ratio holds a power of s, and changes further as the
    cuts move. Which target's cuts move makes no difference at the true s. The light one's are
    taken, since its form factor magnifies the noise less. They go as 1 / s^2, and so:

        g = power - 2 d ln(light estimate) / d ln(cuts)
    """
    low, high, sums, boundary = in_light
    upper_half_sums = running.between((low + high) / 2, high)
    slopes = stretch_slopes(ORDERS, sums, boundary, upper_half_sums, detector, low, high)
    return [power - 2 * slope for power, slope in zip(POWERS_OF_S, slopes, strict=True)]
