"""A detector's Gaussian resolution: from true energies to measured ones, all in keV."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.numerics import (
    along_last,
    dot,
    end_term,
    erfc,
    gauss_legendre,
    interpolate_rows,
    safe_sqrt,
)
from jaxdm.physics.detectors.curves import Curve, evaluate, is_constant
from jaxdm.physics.detectors.detector import Detector
from jaxdm.tracing import Numbers, Scalar

_ORDER, _PANELS_FOR_CURVES = 32, 4
_SIGMAS = 6.0  # how far the resolution carries an event
_TABLE_CELLS = 1024


def _sigma(true: Numbers, detector: Detector) -> Array:
    """The resolution, kept above what the precision of the energy can represent."""
    true, curve = jnp.asarray(true), detector.resolution
    # Recoils beyond the ends of a table are still smeared into the range.
    is_table = isinstance(curve, Curve)
    held = jnp.clip(true, curve.energies[0], curve.energies[-1]) if is_table else true
    return jnp.maximum(evaluate(curve, held), 1e-4 * true + 1e-9)


def highest_measured(true: Array, detector: Detector) -> Array:
    return true + _SIGMAS * _sigma(true, detector)


def nodes_for(detector: Detector) -> int:
    """How many true energies make up one measured one. An efficiency may have finer features."""
    if detector.resolution is None:
        return 1
    return _ORDER * (1 if is_constant(detector.true_efficiency) else _PANELS_FOR_CURVES)


def true_range(measured: Array, detector: Detector) -> tuple[Array, Array]:
    """The true energies that can be measured here, whether the width grows or falls with them."""
    lower = measured[..., None] * along_last(np.linspace(0, 1, 5), measured)
    reach = _SIGMAS * _sigma(lower, detector)
    low = measured - jnp.max(jnp.where(lower + reach >= measured[..., None], reach, 0.0), axis=-1)
    high = 2 * measured + 0.1 * detector.q_max
    for _ in range(4):
        high = measured + _SIGMAS * _sigma(high, detector)
    return jnp.maximum(low, 0.0), jnp.maximum(high, measured + reach[..., -1])


def smeared(
    rate: Callable[[Array], Array], endpoint: Scalar, measured: Array, detector: Detector
) -> Array:
    """The rate at `measured` energies, for a `rate` in true energy that stops at `endpoint`."""
    unbounded = true_range(measured, detector)
    low, high = (jnp.minimum(end, jax.lax.stop_gradient(endpoint))[..., None] for end in unbounded)
    # Nodes spread as sinh(x), so that the long tail of a growing width leaves enough in the peak.
    centre = jnp.minimum(measured[..., None], high)
    scale = _SIGMAS / 2 * _sigma(centre, detector)
    first, last = (jnp.arcsinh((end - centre) / scale) for end in (low, high))
    nodes, weights = gauss_legendre(_ORDER, nodes_for(detector) // _ORDER)
    x = first + (last - first) * along_last(nodes, measured)
    true = jnp.maximum(centre + scale * jnp.sinh(x), low)
    sigma = _sigma(true, detector)
    gaussian = jnp.exp(-(((measured[..., None] - true) / sigma) ** 2) / 2) / sigma
    values = rate(true) * gaussian / math.sqrt(2 * math.pi)
    at_end = end_term(endpoint, true[..., -1], values[..., -1])
    integral = dot(values * (scale * (last - first) * jnp.cosh(x)), jnp.asarray(weights))
    return integral + jnp.where(endpoint < unbounded[1], at_end, 0.0)


def acceptance_breaks(detector: Detector) -> Array:
    """Four true energies: where `acceptance` starts and ends its rise, and then its fall."""
    low, high = true_range(jnp.array([detector.q_min, detector.q_max]), detector)
    return jnp.stack([low[0], high[0], jnp.maximum(high[0], low[1]), high.max()])


def acceptance(true: Array, detector: Detector, element: str) -> Array:
    """The chance that a recoil is measured inside the range, and passes the efficiency there."""
    width = math.sqrt(2) * _sigma(true, detector)
    inside = (erfc((detector.q_min - true) / width) - erfc((detector.q_max - true) / width)) / 2
    # A table that does not depend on the signal is computed once for a whole batch of signals.
    first, *_, last = acceptance_breaks(detector)
    grid = first + (last - first) * jnp.linspace(0, 1, _TABLE_CELLS + 1) ** 2
    position = safe_sqrt((true - first) / (last - first)) * _TABLE_CELLS
    return inside * interpolate_rows(_mean_efficiency(grid, detector, element), position)


def _mean_efficiency(true: Array, detector: Detector, element: str) -> Array:
    """The efficiency, averaged over the energies in the range at which a recoil is measured."""
    if is_constant(detector.efficiency):
        return evaluate(detector.efficiency, true)
    true, (nodes, weights) = true[:, None], gauss_legendre(_ORDER, _PANELS_FOR_CURVES)
    sigma = _sigma(true, detector)
    low, high = (
        jnp.clip(true + reach * sigma, detector.q_min, detector.q_max)
        for reach in (-_SIGMAS, _SIGMAS)
    )
    measured = low + (high - low) * nodes[None]
    shares = jax.nn.softmax(np.log(weights)[None] - ((measured - true) / sigma) ** 2 / 2)
    return jnp.sum(shares * evaluate(detector.efficiency, measured, element), axis=1)
