"""Finding a spectrum's lines, steps and kinks, so that an integral can put its nodes on them.

A cell is one interval of the grid of energies on which a spectrum is integrated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import safe_ratio, stretch
from jaxdm.physics.detectors import background_rates
from jaxdm.physics.detectors.detector import Detector

_SMOOTH = 1e-4  # a second difference over the rate, below which there is no feature
_EVEN_WEIGHT = 0.1  # shared by all the cells, so that a spectrum with no feature gets energies too
_BACKGROUND_CELLS = 65536  # in which a background is searched for lines


def at_features(
    edges: Float[Array, "edges"], rates: Float[Array, "spectra edges-1"], count: int
) -> Float[Array, "count"]:
    """Return `count` energies that are crowded where any of some spectra bends.

    The `rates` are those at the centres of cells with these `edges`. With r a spectrum over its own
    maximum, the energies are shared among the cells i in proportion to:

        sum over spectra of sqrt(|r[i-1] - 2 r[i] + r[i+1]|)

    With that root, a feature gets its share however narrow it is. Second differences below
    `_SMOOTH` times the rate count as zero, and every cell gets a small weight besides. The energies
    are evenly spaced quantiles of these weights, and have no derivative.
    """
    edges, rates = jax.lax.stop_gradient((edges, rates))
    rates = safe_ratio(rates, rates.max(axis=1, keepdims=True))
    bends = jnp.abs(jnp.diff(rates, n=2)) - _SMOOTH * rates[:, 1:-1]
    inner_weights = jnp.sqrt(jnp.maximum(bends, 0.0)).sum(axis=0)
    weights = jnp.pad(inner_weights, 1, mode="edge")
    weights += _EVEN_WEIGHT / len(weights)
    cumulative = jnp.append(0.0, jnp.cumsum(weights))
    even_steps = cumulative[-1] * (np.arange(count) + 0.5) / count
    return jnp.interp(even_steps, cumulative, edges)


def with_background_lines(
    edges: Float[Array, "edges"], detector: Detector, count: int
) -> Float[Array, "more_edges"]:
    """Refine a grid of measured energies in keV, so that it resolves the detector's backgrounds.

    The result is the `edges` and `count` more, sorted. The new ones are crowded at the backgrounds'
    lines, steps and kinks between `q_min` and `q_max`. No edge is added unless a background in
    measured energy is given as a function or a table, since only those may hold lines.
    """
    backgrounds = [
        background
        for background in detector._backgrounds.values()
        if background_rates.may_hold_lines(background)
    ]
    if not backgrounds:
        return edges
    fine_edges = stretch(detector.q_min, detector.q_max, np.linspace(0, 1, _BACKGROUND_CELLS + 1))
    centres = (fine_edges[1:] + fine_edges[:-1]) / 2
    rates = [background_rates.recorded_rate(background, centres) for background in backgrounds]
    on_lines = at_features(fine_edges, jnp.stack(rates), count)
    return jnp.sort(jnp.append(edges, on_lines))
