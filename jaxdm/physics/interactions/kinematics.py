"""The kinematics of a WIMP that scatters on a nucleus at rest.

The least speed at which a WIMP can give the recoil energy Q is:

    v_min = |M Q / mu + splitting| / sqrt(2 M Q) = |alpha Q + offset| / sqrt(Q)

M is the nucleus's `mass` and mu its reduced mass with the WIMP. The splitting is the WIMP's final
mass less its initial one, and is None for elastic scattering. Masses are in GeV, speeds in km/s,
and Q and the splitting in keV. Arguments may be floats or arrays, which broadcast.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import safe_ratio, safe_sqrt
from jaxdm.backend.types import Floats
from jaxdm.physics.constants import LIGHT_SPEED

Broadcast: TypeAlias = Any
"""A float, a NumPy array or a JAX array, as the arguments were. Only the caller knows which."""

_SPEED_UNIT = 1e-3 * LIGHT_SPEED  # c sqrt(keV / GeV), in km/s


def reduced_mass(wimp_mass: Floats, mass: Floats) -> Broadcast:
    """The reduced mass mu = m M / (m + M) in GeV."""
    return wimp_mass * mass / (wimp_mass + mass)


def alpha(wimp_mass: Floats, mass: Floats) -> Broadcast:
    """The ratio v_min / sqrt(Q) = sqrt(M / (2 mu^2)) of elastic scattering, in km/s / sqrt(keV)."""
    return _SPEED_UNIT * (mass / 2) ** 0.5 / reduced_mass(wimp_mass, mass)


def offset(splitting: Floats, mass: Floats) -> Broadcast:
    """What a splitting adds to v_min sqrt(Q): splitting / sqrt(2 M), in km/s x sqrt(keV)."""
    return _SPEED_UNIT * splitting / (2 * mass) ** 0.5


def endpoint(
    speed: Floats, wimp_mass: Floats, mass: Floats, splitting: Floats | None = None
) -> Broadcast:
    """The highest recoil energy in keV that a WIMP of this speed can give, or zero if it has none.

    It is the larger solution of v_min = speed:

        sqrt(Q) = [speed + sqrt(speed^2 - 4 alpha offset)] / (2 alpha)
    """
    slope = alpha(wimp_mass, mass)
    if splitting is None:
        return (speed / slope) ** 2
    discriminant = speed**2 - 4 * slope * offset(splitting, mass)
    can_scatter = discriminant > 0
    return jnp.where(can_scatter, ((speed + safe_sqrt(discriminant)) / (2 * slope)) ** 2, 0.0)


def lowest_energy(
    speed: Floats, wimp_mass: Floats, mass: Floats, splitting: Floats | None = None
) -> Array:
    """The lowest recoil energy in keV at this speed, or zero if the WIMP cannot scatter.

    Whatever the speed:

        lowest energy x highest energy = (offset / alpha)^2
    """
    highest = endpoint(speed, wimp_mass, mass, splitting)
    if splitting is None:
        return jnp.zeros_like(highest)
    return safe_ratio((offset(splitting, mass) / alpha(wimp_mass, mass)) ** 2, highest)
