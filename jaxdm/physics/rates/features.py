"""Finding a spectrum's lines, steps and kinks, so that an integral can put its nodes on them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import safe_ratio, stretch
from jaxdm.physics.detectors import backgrounds
from jaxdm.physics.detectors.detector import Detector

_SMOOTH = 1e-4  # a second difference over the rate, below which there is no feature
_BACKGROUND_CELLS = 65536


def at_features(edges: Array, rates: Array, count: int) -> Array:
    """So many energies, crowded where a row of `rates` bends. They have no derivative.

    The rates are those at the centres of cells with these `edges`. The energies' density goes as
    the root of a second difference, so a feature gets its share however narrow it is.
    """
    edges, rates = jax.lax.stop_gradient((edges, rates))
    rates = safe_ratio(rates, rates.max(axis=1, keepdims=True))
    bends = jnp.abs(jnp.diff(rates, 2)) - _SMOOTH * rates[:, 1:-1]
    weights = jnp.pad(jnp.sqrt(jnp.maximum(bends, 0.0)).sum(axis=0), 1, mode="edge")
    weights += 0.1 / len(weights)  # for a spectrum with no feature
    running = jnp.append(0.0, jnp.cumsum(weights))
    return jnp.interp(running[-1] * (np.arange(count) + 0.5) / count, running, edges)


def with_background_lines(edges: Array, detector: Detector, count: int) -> Array:
    """The `edges` of cells over the range, with `count` more on any lines of the backgrounds."""
    suspects = [*filter(backgrounds.may_hold_lines, detector._backgrounds.values())]
    if not suspects:
        return edges
    fine = stretch(detector.q_min, detector.q_max, np.linspace(0, 1, _BACKGROUND_CELLS + 1))
    centres = (fine[1:] + fine[:-1]) / 2
    rates = jnp.stack([backgrounds.recorded_rate(each, centres) for each in suspects])
    return jnp.sort(jnp.append(edges, at_features(fine, rates, count)))
