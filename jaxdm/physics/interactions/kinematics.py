"""The kinematics of scattering."""

import jax.numpy as jnp

from jaxdm.backend.numerics import safe_ratio, safe_sqrt
from jaxdm.backend.types import OldNumbers
from jaxdm.physics.constants import LIGHT_SPEED


def reduced_mass(wimp_mass: OldNumbers, mass: OldNumbers) -> OldNumbers:
    return wimp_mass * mass / (wimp_mass + mass)


def alpha(wimp_mass: OldNumbers, mass: OldNumbers) -> OldNumbers:
    """v_min / sqrt(Q) in km/s per sqrt(keV), for masses in GeV."""
    return 1e-3 * LIGHT_SPEED * (mass / 2) ** 0.5 / reduced_mass(wimp_mass, mass)


def offset(splitting: OldNumbers, mass: OldNumbers) -> OldNumbers:
    """What a splitting in keV adds to v_min, times sqrt(Q): v_min = |alpha Q + this| / sqrt(Q)."""
    return 1e-3 * LIGHT_SPEED * splitting / (2 * mass) ** 0.5


def endpoint(
    speed: OldNumbers, wimp_mass: OldNumbers, mass: OldNumbers, splitting: OldNumbers = None
) -> OldNumbers:
    """The highest recoil energy in keV that a WIMP of this speed can give."""
    slope = alpha(wimp_mass, mass)
    if splitting is None:
        return (speed / slope) ** 2
    room = speed**2 - 4 * slope * offset(splitting, mass)
    return jnp.where(room > 0, ((speed + safe_sqrt(room)) / (2 * slope)) ** 2, 0.0)


def lowest_energy(
    speed: OldNumbers, wimp_mass: OldNumbers, mass: OldNumbers, splitting: OldNumbers = None
) -> OldNumbers:
    """The lowest recoil energy in keV at this speed, or zero if the WIMP cannot scatter.

    The product of the two ends is (offset / alpha)^2, whatever the speed.
    """
    highest = endpoint(speed, wimp_mass, mass, splitting)
    if splitting is None:
        return jnp.zeros_like(highest)
    return safe_ratio((offset(splitting, mass) / alpha(wimp_mass, mass)) ** 2, highest)
