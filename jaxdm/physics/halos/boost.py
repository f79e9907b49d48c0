"""The Galilean boost from a density g of Galactic velocities to f1, that of laboratory speeds.

A WIMP that has the speed v and the direction n in the laboratory has the Galactic velocity
v_lab + v n. So, with g = 0 beyond the escape speed:

    f1(v) = v^2 x integral of g(v_lab + v n) over the directions n

The directions have the polar angle theta and the azimuth phi, and the pole points against the
laboratory's motion. The cut at the escape speed is then a limit on theta, and has a gradient.
Velocities are (U, V, W) in km/s, and ve is the length of v_lab.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import gauss_legendre, safe_sqrt
from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError
from jaxdm.physics.halos.panels import NODES_PER_PANEL, Panels

_AT_REST = 0.01  # km/s, below which the laboratory's motion gives no direction for the pole
_LONG = 1e3  # km/s, the length of a vector that only gives a direction


class Support(NamedTuple):
    """A ball of Galactic velocities outside which a density is negligible.

    The nodes of the integrals are gathered on it, so that they resolve even a cold stream.

    Attributes:
        centre, radius: in km/s. By default the ball holds every velocity.
        is_axial: whether the density is the same under any turn about U. Half the azimuths will
            do then.
    """

    centre: Sequence[Scalar] = (0.0, 0.0, 0.0)
    radius: Scalar = 1e5
    is_axial: bool = False


def length(vector: Float[Array, "3 *batch"]) -> Float[Array, "*batch"]:
    """A vector's length. It is never quite zero, so that one may divide by it."""
    return jnp.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2 + 1e-8)


def speed_panels(v_lab: Float[Array, "3"], v_esc: Scalar, support: Support, nodes: int) -> Panels:
    """Divide the WIMPs' speeds in the laboratory into panels, with about so many `nodes` in all.

    A node is a speed at which f1 is computed, and a panel is an interval of speed in which f1 is
    interpolated through its nodes. The range is the one that `v_esc` and the `support` allow.

    f1 has a kink at v_esc - ve, where the cut sets in. That goes on an edge between two panels,
    with about 40% of the panels below it. If the kink is not between 25% and 55% of the range, that
    edge stays at the nearer of those limits.
    """
    if nodes < 2 * NODES_PER_PANEL:
        raise InputError(
            f"the cells of a halo in velocity space must be at least {2 * NODES_PER_PANEL}"
        )
    ve = length(v_lab)
    centre_speed = length(jnp.asarray(support.centre) - v_lab)
    centre_speed, radius = jax.lax.stop_gradient((centre_speed, support.radius))
    high = jnp.minimum(v_esc + ve, centre_speed + radius)
    low = jnp.clip(jnp.maximum(ve - v_esc, centre_speed - radius), 0.0, high - 1)
    kink = jnp.clip(v_esc - ve, low + 0.25 * (high - low), low + 0.55 * (high - low))
    count_below = round(0.4 * nodes / NODES_PER_PANEL)
    return Panels(low, kink, high, count_below, count_above=nodes // NODES_PER_PANEL - count_below)


class _PolarAxes(NamedTuple):
    """Three unit vectors at right angles: to theta = 0, to phi = 0 and to phi = pi / 2."""

    pole: Float[Array, "3"]
    x_axis: Float[Array, "3"]
    y_axis: Float[Array, "3"]


def _polar_axes(v_lab: Float[Array, "3"], towards: Float[Array, "3"]) -> _PolarAxes:
    """The axes with their pole against `v_lab`, in which the vector `towards` lies at phi = 0."""
    pole = jnp.where(length(v_lab) > _AT_REST, -v_lab, jnp.array([0.0, -1.0, 0.0]))
    pole /= length(pole)
    # A vector along the pole has no azimuth. The Galactic axis that is furthest off replaces it.
    spare_axis = jnp.eye(3)[jnp.argmin(jnp.abs(pole))]
    is_off_pole = length(jnp.cross(pole, towards)) > 0.5
    y_axis = jnp.cross(pole, jnp.where(is_off_pole, towards, _LONG * spare_axis))
    y_axis /= length(y_axis)
    return _PolarAxes(pole, x_axis=jnp.cross(y_axis, pole), y_axis=y_axis)


class _Patch(NamedTuple):
    """A patch of directions: a range of the "drop" 1 - cos(theta), and |phi| below `most_phi`."""

    least_drop: Float[Array, ""]
    most_drop: Float[Array, ""]
    most_phi: Float[Array, ""]


def _patch_of_ball(pole: Float[Array, "3"], centre: Float[Array, "3"], radius: Scalar) -> _Patch:
    """The directions in which the laboratory sees a ball of velocities, centred on phi = 0.

    The ball's `centre` is a velocity in the laboratory's frame. It and the `radius` are in km/s.
    """

    def half_angle(distance: Array) -> Array:
        """The ball's angular radius from a `distance`, or pi from inside it."""
        return jnp.where(radius < distance, jnp.arcsin(jnp.minimum(radius / distance, 1)), math.pi)

    from_axis = length(jnp.cross(pole, centre))  # the centre's distance from the polar axis
    centre_theta = jnp.arctan2(from_axis, jnp.sum(pole * centre))
    thetas = jnp.clip(centre_theta + half_angle(length(centre)) * np.array([-1, 1]), 0, math.pi)
    drops = 2 * jnp.sin(thetas / 2) ** 2
    return _Patch(drops[0], drops[1], most_phi=half_angle(from_axis))


def integral_over_directions(
    density: Callable[[Array], Array],
    v: Float[Array, "*speeds"],
    v_lab: Float[Array, "3"],
    v_esc: Scalar,
    support: Support,
    angles: tuple[int, int],
) -> Float[Array, "*speeds"]:
    """Integrate density(v_lab + v n) over the directions n, at each speed `v`.

    `density` is g at one Galactic velocity. Only the directions that meet its `support` are taken.
    The rule is Gauss-Legendre in the "drop" 1 - cos(theta), and the midpoint rule in phi, with the
    two numbers of nodes in `angles`. A WIMP is below the escape speed if:

        drop < [v_esc^2 - (v - ve)^2] / (2 v ve)
    """
    polar_count, azimuth_count = angles
    ve = length(v_lab)
    centre = jax.lax.stop_gradient(jnp.asarray(support.centre) - v_lab)  # in the laboratory
    # An axial density is its own mirror image in the plane of the pole and U, so phi > 0 will do.
    towards = jnp.array([_LONG, 0, 0]) if support.is_axial else centre
    pole, x_axis, y_axis = _polar_axes(v_lab, towards)
    patch = _patch_of_ball(*jax.lax.stop_gradient((pole, centre, support.radius)))
    polar_nodes, polar_weights = gauss_legendre(polar_count)
    midpoints = (np.arange(azimuth_count) + 0.5) / azimuth_count
    phi = patch.most_phi * (midpoints if support.is_axial else 2 * midpoints - 1)

    # Each speed and polar node makes a ring of velocities around the pole. `rings` has a row for
    # each ring, and `outward` has a column for each azimuth: the unit vector away from the axis.
    speed = v.reshape(-1, 1)
    drop_at_escape = (v_esc**2 - (speed - ve) ** 2) / (2 * speed * ve)
    drop_range = jnp.clip(drop_at_escape, patch.least_drop, patch.most_drop) - patch.least_drop
    drop = patch.least_drop + drop_range * polar_nodes[None]
    along_pole = (speed * (1 - drop)).ravel()
    ring_radius = (speed * safe_sqrt(drop * (2 - drop))).ravel()
    rings = jnp.stack([jnp.ones_like(along_pole), along_pole, ring_radius], axis=1)
    outward = x_axis[:, None] * jnp.cos(phi)[None] + y_axis[:, None] * jnp.sin(phi)[None]

    # The Galactic velocity is v_lab + along_pole x pole + ring_radius x outward. It is written as
    # a matrix product for each component, which XLA does not copy into the loop over velocities.
    components = [
        dot(rings, jnp.stack(jnp.broadcast_arrays(v_lab[axis], pole[axis], outward[axis])))
        for axis in range(3)
    ]

    def density_at(*velocity: Array) -> Array:
        """g as one float, from the three components of one velocity."""
        return jnp.asarray(density(jnp.stack(velocity)), float).reshape(())

    # From here on there is a row for each speed, and a column for each direction.
    by_speed = [component.reshape(len(speed), -1) for component in components]
    densities = jax.vmap(jax.vmap(density_at))(*by_speed)
    sums = dot(densities, np.repeat(polar_weights, azimuth_count))
    return (2 * patch.most_phi / azimuth_count * drop_range[:, 0] * sums).reshape(v.shape)
