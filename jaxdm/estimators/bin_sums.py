"""The sums over the events in each energy bin, for points of the speed distribution f1(v).

This is the only step on the way to the points that reads single events. An event at the recoil
energy Q has the weight w = 1 / efficiency, and lies at d = Q - centre from its bin's centre. Shan
(arXiv:1403.5610, section 2.1.2) has w = 1. Then the sum of w is the paper's N_n, and the sum of w d
is N_n times its mean of Q - Q_n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import Scalar
from jaxdm.estimators import weights
from jaxdm.estimators.subtraction import ExpectedBackground
from jaxdm.events.events import Events
from jaxdm.events.lists import accumulate
from jaxdm.physics.detectors.detector import Detector

# The powers of w and of d in the first six fields of `BinSums`.
_POWERS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))


class BinSums(NamedTuple):
    """Sums over each bin's events, with d in keV.

    Attributes:
        events: the number of events.
        w, wd: the sums of w and of w d, which give the spectrum's height and slope.
        ww, wwd, wwdd: the sums of w^2, w^2 d and w^2 d^2, which give their covariance.
        norm_sum: the sum of w times `norm_term` over the events of all bins.
    """

    events: Float[Array, "bins"]
    w: Float[Array, "bins"]
    wd: Float[Array, "bins"]
    ww: Float[Array, "bins"]
    wwd: Float[Array, "bins"]
    wwdd: Float[Array, "bins"]
    norm_sum: Float[Array, ""]


def norm_term(energy: Float[Array, "events"], detector: Detector) -> Float[Array, "events"]:
    """What an event of unit weight adds to the sum that normalizes f1.

    From Shan (arXiv:1403.5610, equation 16), with Q in keV and the nuclear form factor F:

        1 / (sqrt(Q) F^2(Q))
    """
    return jax.lax.rsqrt(energy) / weights.form_factor(energy, detector)


def bin_sums(
    events: Events, detector: Detector, edges: Float[Array, "edges"], top: Scalar
) -> BinSums:
    """Add up the events from the detector's q_min to `top` keV, in bins with these `edges`."""
    floors = edges[:-1, None]
    # The last bin is open, so that rounding of its edge loses no event below `top`.
    ceilings = jnp.append(edges[1:-1], jnp.inf)[:, None]
    centres = (edges[1:, None] + floors) / 2
    powers = list(_POWERS)
    if weights.is_unweighted(detector):  # then w^2 = w = 1, and half of the sums repeat
        powers = [(0, d_power) for _, d_power in _POWERS]

    def sums_of_block(energy: Array, used: Array) -> BinSums:
        """The sums over one block of the list, of which only the `used` events count."""
        weight = weights.event_weights(energy, used, detector)
        in_bin = (energy[None] >= floors) & (energy[None] < ceilings)
        # d^0, d^1 and d^2, each with the axes bins and events, and 0 outside an event's own bin.
        d_to_the = [jnp.where(in_bin, (energy[None] - centres) ** n, 0.0) for n in range(3)]
        distinct_sums = {
            (w_power, d_power): dot(d_to_the[d_power], used * weight**w_power)
            for w_power, d_power in sorted(set(powers))
        }
        count, w, wd, ww, wwd, wwdd = (distinct_sums[pair] for pair in powers)
        norm_sum = dot(norm_term(energy, detector), weight)
        return BinSums(count, w, wd, ww, wwd, wwdd, norm_sum)

    return accumulate(sums_of_block, events, detector.q_min, top)


def without_background(
    sums: BinSums, background: ExpectedBackground, detector: Detector, edges: Float[Array, "edges"]
) -> BinSums:
    """Subtract the background's expected part of `w`, `wd` and `norm_sum`.

    `edges` are those of the bins, in keV. The other sums keep the background, since background
    events fluctuate too.
    """
    energy = background.energy
    centres = (edges[1:] + edges[:-1]) / 2
    weight = weights.event_weights(energy, jnp.ones(len(energy), bool), detector)
    # The background is tabulated in narrow intervals, each with its events at one `energy`.
    # These are the expected events in each bin (first axis) from each of those intervals.
    counts = jnp.diff(jax.vmap(background.below)(edges), axis=0)
    expected_norm_sum = dot(norm_term(energy, detector), background.counts * weight)
    expected_w = dot(counts, weight)
    expected_wd = dot(counts * (energy[None] - centres[:, None]), weight)
    return sums._replace(
        w=sums.w - expected_w, wd=sums.wd - expected_wd, norm_sum=sums.norm_sum - expected_norm_sum
    )
