"""The kinematics of scattering."""

import jax.numpy as jnp

from jaxdm.numerics import safe_sqrt
from jaxdm.physics.units import LIGHT_SPEED
from jaxdm.tracing import Numbers


def reduced_mass(wimp_mass: Numbers, mass: Numbers) -> Numbers:
    return wimp_mass * mass / (wimp_mass + mass)


def alpha(wimp_mass: Numbers, mass: Numbers) -> Numbers:
    """v_min / sqrt(Q) in km/s per sqrt(keV), for masses in GeV."""
    return 1e-3 * LIGHT_SPEED * (mass / 2) ** 0.5 / reduced_mass(wimp_mass, mass)


def offset(splitting: Numbers, mass: Numbers) -> Numbers:
    """What a splitting in keV adds to v_min, times sqrt(Q): v_min = |alpha Q + this| / sqrt(Q)."""
    return 1e-3 * LIGHT_SPEED * splitting / (2 * mass) ** 0.5


def endpoint(
    speed: Numbers, wimp_mass: Numbers, mass: Numbers, splitting: Numbers = None
) -> Numbers:
    """The highest recoil energy in keV that a WIMP of this speed can give."""
    slope = alpha(wimp_mass, mass)
    if splitting is None:
        return (speed / slope) ** 2
    room = speed**2 - 4 * slope * offset(splitting, mass)
    return jnp.where(room > 0, ((speed + safe_sqrt(room)) / (2 * slope)) ** 2, 0.0)
