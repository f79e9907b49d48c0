"""The sums in each bin that the points are made of.

An event has the weight w = 1 / efficiency, and lies at d from its bin's centre.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot
from jaxdm.backend.types import Scalar
from jaxdm.estimators import weights
from jaxdm.estimators.subtraction import Background
from jaxdm.events.events import Events
from jaxdm.events.lists import accumulate
from jaxdm.physics.detectors.detector import Detector

_BIN_SUMS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2))  # powers of w and of d


def norm_term(energy: Array, detector: Detector) -> Array:
    return jax.lax.rsqrt(energy) / weights.form_factor(energy, detector)


def bin_sums(
    events: Events, detector: Detector, edges: Array, top: Scalar
) -> tuple[list[Array], Array]:
    """Per bin, the count and the sums of w, w d, w^2, w^2 d, w^2 d^2; and the normalizing sum."""
    floors = edges[:-1, None]
    ceilings = jnp.append(edges[1:-1], jnp.inf)[:, None]
    centres = (edges[1:, None] + floors) / 2
    # Without weights, w^2 = w = 1 and half of the sums repeat.
    wanted = [(i * (not weights.is_unweighted(detector)), n) for i, n in _BIN_SUMS]
    distinct = sorted(set(wanted))

    def sums(energy: Array, used: Array) -> tuple[list[Array], Array]:
        weight = weights.event_weights(energy, used, detector)
        inside = (energy[None] >= floors) & (energy[None] < ceilings)
        offsets = [jnp.where(inside, (energy[None] - centres) ** n, 0.0) for n in range(3)]
        found = {(i, n): dot(offsets[n], used * weight**i) for i, n in distinct}
        return [found[key] for key in wanted], dot(norm_term(energy, detector), weight)

    return accumulate(sums, events, detector.q_min, top)


def background_sums(
    background: Background, detector: Detector, edges: Array
) -> tuple[Array, Array, Array]:
    """What a background is expected to add to each bin's w and w d, and to the normalizing sum."""
    energy, centres = background.energy, (edges[1:] + edges[:-1]) / 2
    weight = weights.event_weights(energy, jnp.ones(len(energy), bool), detector)
    counts = jnp.diff(jax.vmap(background.below)(edges), axis=0)
    norm = dot(norm_term(energy, detector), background.counts * weight)
    return dot(counts, weight), dot(counts * (energy[None] - centres[:, None]), weight), norm
