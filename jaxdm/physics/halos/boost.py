"""From a density of Galactic velocities to the speeds in the laboratory.

f1(v) is v^2 times the density's integral over the directions of v. With the pole against the
laboratory's motion, the cut at the escape speed is a limit of that integral, and has a gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import dot, gauss_legendre, safe_sqrt
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.halos.panels import ORDER, Panels


class Support(NamedTuple):
    """A ball of velocities outside which a density is nothing, and where all nodes then lie.

    If `is_axial`, the density is the same under any turn about U, so half the nodes will do.
    """

    centre: OldNumbers = (0.0, 0.0, 0.0)
    radius: Scalar = 1e5
    is_axial: bool = False


def length(vector: Array) -> Array:
    """It is never quite zero, so that one may divide by it."""
    return jnp.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2 + 1e-8)


def speed_panels(lab: Array, v_esc: Scalar, support: Support, nodes: int) -> Panels:
    """f1 has a kink where the cut sets in, which goes on an edge unless it is near an end."""
    if nodes < 2 * ORDER:
        raise InputError(f"the cells of a halo in velocity space must be at least {2 * ORDER}")
    ve = length(lab)
    distance, radius = jax.lax.stop_gradient(
        (length(jnp.asarray(support.centre) - lab), support.radius)
    )
    high = jnp.minimum(v_esc + ve, distance + radius)
    low = jnp.clip(jnp.maximum(ve - v_esc, distance - radius), 0.0, high - 1)
    kink = jnp.clip(v_esc - ve, low + 0.25 * (high - low), low + 0.55 * (high - low))
    first = round(0.4 * nodes / ORDER)
    return Panels(low, kink, high, first, nodes // ORDER - first)


def _frame(lab: Array, towards: Array) -> tuple[Array, Array, Array]:
    """The pole, and two axes across it of which the first lies `towards` a vector."""
    pole = jnp.where(length(lab) > 0.01, -lab, jnp.array([0.0, -1.0, 0.0]))
    pole /= length(pole)
    spare = jnp.eye(3)[jnp.argmin(jnp.abs(pole))]
    across = jnp.cross(
        pole, jnp.where(length(jnp.cross(pole, towards)) > 0.5, towards, 1e3 * spare)
    )
    across /= length(across)
    return pole, jnp.cross(across, pole), across


def _window(pole: Array, offset: Array, radius: Scalar) -> tuple[Array, Array, Array]:
    """The range of 1 - cos(theta), and half that of phi, in which a ball at `offset` is seen."""

    def half_angle(distance: Array) -> Array:
        return jnp.where(radius < distance, jnp.arcsin(jnp.minimum(radius / distance, 1)), math.pi)

    aside = length(jnp.cross(pole, offset))
    middle, half = jnp.arctan2(aside, jnp.sum(pole * offset)), half_angle(length(offset))
    ends = 2 * jnp.sin(jnp.clip(middle + half * np.array([-1, 1]), 0, math.pi) / 2) ** 2
    return ends[0], ends[1], half_angle(aside)


def over_directions(
    density: Callable[[Array], Array],
    v: Array,
    lab: Array,
    v_esc: Scalar,
    support: Support,
    angles: tuple[int, int],
) -> Array:
    """At each speed `v`, the integral of `density` over so many polar and azimuthal `angles`."""
    ve, offset = length(lab), jax.lax.stop_gradient(jnp.asarray(support.centre) - lab)
    pole, first, second = _frame(lab, jnp.array([1e3, 0, 0]) if support.is_axial else offset)
    low, high, half = _window(*jax.lax.stop_gradient((pole, offset, support.radius)))
    nodes, weights = gauss_legendre(angles[0])
    turns = (np.arange(angles[1]) + 0.5) / angles[1]
    phi = half * (turns if support.is_axial else 2 * turns - 1)
    # The rings of one speed, by their drop from the pole, which is 1 - cos(theta).
    speed = v.reshape(-1, 1)
    span = jnp.clip((v_esc**2 - (speed - ve) ** 2) / (2 * speed * ve), low, high) - low
    drop = low + span * nodes[None]
    along, radius = (speed * (1 - drop)).ravel(), (speed * safe_sqrt(drop * (2 - drop))).ravel()
    rings = jnp.stack([jnp.ones_like(along), along, radius], axis=1)
    around = first[:, None] * jnp.cos(phi)[None] + second[:, None] * jnp.sin(phi)[None]
    # As matrix products, which XLA does not copy into the loop over all velocities.
    u = [dot(rings, jnp.stack(jnp.broadcast_arrays(lab[i], pole[i], around[i]))) for i in range(3)]

    def at(*parts: Array) -> Array:
        return jnp.asarray(density(jnp.stack(parts)), float).reshape(())

    values = jax.vmap(jax.vmap(at))(*(part.reshape(len(speed), -1) for part in u))
    sums = dot(values, np.repeat(weights, angles[1]))
    return (2 * half / angles[1] * span[:, 0] * sums).reshape(v.shape)
