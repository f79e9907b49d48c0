"""From a recoil's true energy to the energy that is measured: quenching and resolution, in keV."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.types import Scalar
from jaxdm.physics.detectors.curves import evaluate, is_constant
from jaxdm.physics.detectors.detector import Detector

SIGMAS = 6.0
"""How far the resolution carries an event."""

_CANDIDATES = np.geomspace(1e-9, 1e3, 1024)  # true energies over q_max
_TRIALS = 4096  # energies at which an efficiency is tried
_FARTHEST = 20.0  # times the range's end, where a resolution grows as fast as the energy


def detected(true: Array, detector: Detector, element: str | None) -> Array:
    """The mean measured energy of a recoil."""
    return true * evaluate(detector.quenching, true, element, hold=True)


def width(mean: Array, detector: Detector) -> Array:
    """The resolution at a mean measured energy."""
    if detector.resolution is None:
        return jnp.zeros_like(mean)
    return evaluate(detector.resolution, mean, hold=True)


def undetected(mean: Array, detector: Detector, element: str | None) -> tuple[Array, Array]:
    """The true energy that is detected as `mean`, and the true keV per measured keV there."""
    if is_constant(detector.quenching):
        factor = evaluate(detector.quenching, mean, element)
        return mean / factor, 1 / factor

    def with_slope(true: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda e: detected(e, detector, element), (true,), (jnp.ones_like(true),))

    def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        true, step = carry
        return true * jnp.exp(jnp.where(with_slope(true)[0] < mean, step, -step)), step / 2

    mean = jnp.maximum(mean, 1e-9)
    true = jax.lax.stop_gradient(jax.lax.fori_loop(0, 24, halve, (mean, jnp.full((), 8.0)))[0])
    for _ in range(2):  # Newton's steps, which give the first two derivatives
        value, slope = with_slope(true)
        true -= (value - mean) / slope
    return true, 1 / with_slope(true)[1]


class Span(NamedTuple):
    """The true energies that can be measured in the range, and that of its threshold."""

    low: Array
    high: Array
    threshold: Array


def true_span(detector: Detector, element: str | None) -> Span:
    """It has a margin of a few percent, and no derivative."""
    true = jax.lax.stop_gradient(detector.q_max) * jnp.asarray(_CANDIDATES.copy())
    mean = detected(true, detector, element)
    reach, margin = SIGMAS * width(mean, detector), (_CANDIDATES[1] / _CANDIDATES[0]) ** 3

    def lowest(chosen: Array) -> Array:
        return jnp.min(true, where=chosen, initial=true[-1])

    def highest(chosen: Array) -> Array:
        return jnp.max(true, where=chosen, initial=true[0])

    measured = _first_accepted(detector.efficiency, element, detector.q_min, detector.q_max)
    low = lowest(mean + reach >= measured)
    high = jnp.minimum(
        highest(mean - reach <= detector.q_max), _FARTHEST * highest(mean <= detector.q_max)
    )
    low = jnp.where(low > true[0], low / margin, 0.0)
    recoil = _first_accepted(detector.true_efficiency, element, low, high)
    low = jnp.maximum(low, jax.lax.stop_gradient(recoil) / margin)
    return Span(low, high * margin, jnp.maximum(lowest(mean >= measured), low))


def _first_accepted(efficiency: Any, element: str | None, low: Scalar, high: Scalar) -> Scalar:
    """Just below where an efficiency stops being zero, which is then the real threshold."""
    if is_constant(efficiency):
        return low
    low, high = jax.lax.stop_gradient((low, high))
    energy = jnp.geomspace(jnp.maximum(low, 1e-6 * high), high, _TRIALS)
    first = jnp.argmax(jax.lax.stop_gradient(evaluate(efficiency, energy, element)) > 0)
    return jnp.where(first > 1, energy[first - 1], low)
