"""A detector's Gaussian resolution: from true energies to measured ones, all in keV."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import erfc

from jaxdm.numerics import dot, end_term, gauss_legendre, interpolate_rows, safe_sqrt
from jaxdm.physics.curves import Curve, evaluate
from jaxdm.physics.detector import Detector
from jaxdm.tracing import Numbers, Scalar

NODES = 32
_SIGMAS = 6.0  # how far the resolution carries an event
_TABLE_CELLS = 2048


def _sigma(true: Numbers, detector: Detector) -> Array:
    """The resolution, kept above what the precision of the energy can represent."""
    true, curve = jnp.asarray(true), detector.resolution
    # Recoils beyond the ends of a table are still smeared into the range.
    is_table = isinstance(curve, Curve)
    held = jnp.clip(true, curve.energies[0], curve.energies[-1]) if is_table else true
    return jnp.maximum(evaluate(curve, held), 1e-4 * true + 1e-9)


def highest_measured(true: Array, detector: Detector) -> Array:
    return true + _SIGMAS * _sigma(true, detector)


def true_range(measured: Array, detector: Detector) -> tuple[Array, Array]:
    """The true energies that can be measured here."""
    # The width may grow with energy, so the upper end is approached from above.
    high = 2 * measured + 0.1 * detector.q_max
    for _ in range(4):
        high = measured + _SIGMAS * _sigma(high, detector)
    return jnp.maximum(measured - _SIGMAS * _sigma(measured, detector), 0.0), high


def smeared(
    rate: Callable[[Array], Array], endpoint: Scalar, measured: Array, detector: Detector
) -> Array:
    """The rate at `measured` energies, for a `rate` in true energy that stops at `endpoint`."""
    unbounded = true_range(measured, detector)
    low, high = (jnp.minimum(end, jax.lax.stop_gradient(endpoint)) for end in unbounded)
    nodes, weights = gauss_legendre(NODES)
    true = low[..., None] + (high - low)[..., None] * np.expand_dims(nodes, tuple(range(low.ndim)))
    sigma = _sigma(true, detector)
    gaussian = jnp.exp(-(((measured[..., None] - true) / sigma) ** 2) / 2) / sigma
    values = rate(true) * gaussian / math.sqrt(2 * math.pi)
    at_end = end_term(endpoint, true[..., -1], values[..., -1])
    return (high - low) * dot(values, jnp.asarray(weights)) + jnp.where(
        high < unbounded[1], at_end, 0.0
    )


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
    if detector.efficiency is None:
        return jnp.ones_like(true)
    true, (nodes, weights) = true[:, None], gauss_legendre(NODES)
    sigma = _sigma(true, detector)
    low, high = (
        jnp.clip(true + reach * sigma, detector.q_min, detector.q_max)
        for reach in (-_SIGMAS, _SIGMAS)
    )
    measured = low + (high - low) * nodes[None]
    shares = jax.nn.softmax(np.log(weights)[None] - ((measured - true) / sigma) ** 2 / 2)
    return jnp.sum(shares * evaluate(detector.efficiency, measured, element), axis=1)
