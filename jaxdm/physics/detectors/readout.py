"""From a recoil's true energy to the energy that is measured: quenching and resolution.

A recoil of true energy Q is measured at an energy E with a Gaussian distribution:

    mean of E  = quenching(Q) Q
    sigma of E = resolution(mean of E)

All energies are in keV. `element` is the recoiling element's symbol, or None if the detector
measures all elements alike. The quenching and the resolution are evaluated with `hold`, so that a
table of either keeps its end values beyond its ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.types import Scalar
from jaxdm.physics.detectors.curves import AnyCurve, evaluate, is_constant
from jaxdm.physics.detectors.detector import Detector

SIGMAS = 6.0
"""How far the resolution is taken to carry an event, in standard deviations."""

# For inverting a quenching that depends on the energy.
_LEAST_MEASURED = 1e-9  # keV, since the search is in the logarithm
_FIRST_LOG_STEP = 8.0  # in ln Q. With its halves, it reaches quenching factors down to exp(-16).
_BISECTIONS = 24
_NEWTON_STEPS = 2  # each makes one more derivative of the result right

# For finding the true energies that can be recorded.
_CANDIDATES = np.geomspace(1e-9, 1e3, 1024)  # the true energies that are tried, over q_max
_MARGIN = (_CANDIDATES[1] / _CANDIDATES[0]) ** 3  # a factor of three steps between them, or 8%
_EFFICIENCY_TRIALS = 4096  # energies at which an efficiency is tried
_FARTHEST = 20.0  # times the range's end, where a resolution grows as fast as the energy


def mean_measured(
    true: Float[Array, "*shape"], detector: Detector, element: str | None
) -> Float[Array, "*shape"]:
    """Return the mean measured energy of recoils of these `true` energies."""
    return true * evaluate(detector.quenching, true, element, hold=True)


def resolution_at(mean: Float[Array, "*shape"], detector: Detector) -> Float[Array, "*shape"]:
    """Return the resolution's sigma at these `mean` measured energies, or zero if it has none."""
    if detector.resolution is None:
        return jnp.zeros_like(mean)
    return evaluate(detector.resolution, mean, hold=True)


def true_energy_of(
    mean: Float[Array, "energies"], detector: Detector, element: str | None
) -> tuple[Float[Array, "energies"], Float[Array, "energies"]]:
    """Invert `mean_measured`: find the true energies Q whose mean measured energies E are these.

    Returns:
        Q, and the Jacobian dQ/dE, which turns a rate per true keV into one per measured keV.
    """
    if is_constant(detector.quenching):
        quenching = evaluate(detector.quenching, mean, element)
        return mean / quenching, 1 / quenching

    def measured_and_slope(true: Array) -> tuple[Array, Array]:
        """Return E and dE/dQ at these true energies."""
        return jax.jvp(
            lambda q: mean_measured(q, detector, element), (true,), (jnp.ones_like(true),)
        )

    def bisect(_index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Move each guess of Q one step in ln Q towards its solution, and halve the step."""
        true, log_step = state
        measured, _ = measured_and_slope(true)
        return true * jnp.exp(jnp.where(measured < mean, log_step, -log_step)), log_step / 2

    mean = jnp.maximum(mean, _LEAST_MEASURED)
    true, _ = jax.lax.fori_loop(0, _BISECTIONS, bisect, (mean, jnp.full((), _FIRST_LOG_STEP)))
    # Bisection finds the value, but has no useful derivative. Newton's steps from there supply it.
    true = jax.lax.stop_gradient(true)
    for _ in range(_NEWTON_STEPS):
        measured, slope = measured_and_slope(true)
        true -= (measured - mean) / slope
    _, slope = measured_and_slope(true)
    return true, 1 / slope


class Span(NamedTuple):
    """The true energies, in keV, of the recoils that a detector can record.

    Attributes:
        low, high: their ends, which include what the resolution carries into the measured range.
        threshold: the lowest true energy that is recorded without the help of the resolution.
    """

    low: Array
    high: Array
    threshold: Array


def true_span(detector: Detector, element: str | None) -> Span:
    """Find the true energies that the detector can record, with a margin of several percent.

    They are picked from a fixed list of candidates, and have no derivative. The low end rises to
    where the efficiencies first leave zero. The resolution raises the high end by a factor of at
    most `_FARTHEST`.
    """
    true = jax.lax.stop_gradient(detector.q_max) * jnp.asarray(_CANDIDATES.copy())
    mean = mean_measured(true, detector, element)
    smearing = SIGMAS * resolution_at(mean, detector)

    def lowest_where(condition: Array) -> Array:
        """Return the lowest candidate that meets the condition, or the highest if none does."""
        return jnp.min(true, where=condition, initial=true[-1])

    def highest_where(condition: Array) -> Array:
        """Return the highest candidate that meets the condition, or the lowest if none does."""
        return jnp.max(true, where=condition, initial=true[0])

    first_measured = _first_accepted(detector.efficiency, element, detector.q_min, detector.q_max)
    low = lowest_where(mean + smearing >= first_measured)
    high_with_smearing = highest_where(mean - smearing <= detector.q_max)
    high = jnp.minimum(high_with_smearing, _FARTHEST * highest_where(mean <= detector.q_max))
    # If even the lowest candidate can be recorded, the span starts at zero.
    low = jnp.where(low > true[0], low / _MARGIN, 0.0)
    first_true = _first_accepted(detector.true_efficiency, element, low, high)
    low = jnp.maximum(low, jax.lax.stop_gradient(first_true) / _MARGIN)
    return Span(
        low=low,
        high=high * _MARGIN,
        threshold=jnp.maximum(lowest_where(mean >= first_measured), low),
    )


def _first_accepted(efficiency: AnyCurve, element: str | None, low: Scalar, high: Scalar) -> Scalar:
    """Return an energy just below where an efficiency first leaves zero, between `low` and `high`.

    That is the detector's real threshold. It is `low` if the efficiency is above zero from there,
    and also if it is zero throughout.
    """
    if is_constant(efficiency):
        return low
    low, high = jax.lax.stop_gradient((low, high))
    energy = jnp.geomspace(jnp.maximum(low, 1e-6 * high), high, _EFFICIENCY_TRIALS)
    is_accepted = jax.lax.stop_gradient(evaluate(efficiency, energy, element)) > 0
    first = jnp.argmax(is_accepted)
    return jnp.where(first > 1, energy[first - 1], low)
