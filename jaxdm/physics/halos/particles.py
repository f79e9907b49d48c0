"""A halo from the particles of a simulation, as a histogram of their speeds in the laboratory."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import interpolate_rows
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.halos.boost import length
from jaxdm.physics.halos.earth import CIRCULAR_SPEED, lab_velocity
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.tabulated import TabulatedHalo
from jaxdm.physics.time.dates import YEAR, Dates
from jaxdm.quantities.checks import finite, non_negative, positive

_SPEEDS = 256  # at which the particles are counted
_DATES = 33  # through the year, on which they are counted
_FASTEST = 3000.0  # km/s along one axis, beyond which the unit must be wrong


class ParticleHalo(TabulatedHalo):
    """A halo made of particles, such as those near the Sun in a simulated galaxy.

    f1 is the weighted histogram of the particles' speeds `|velocity - v_lab|`, interpolated
    linearly between 256 speeds. They are counted once, on the given date or through the year, so
    their number costs a fit nothing.

    Args:
        velocities: a row (U, V, W) for each particle, in km/s in the Galaxy's frame.
        weights: each particle's weight, in any unit. By default they are equal.
        v_esc: if given, the Galactic speed in km/s beyond which particles are left out.
        date, circular_speed, v_lab: the laboratory's motion, as in `VelocityHalo`. Speeds are in
            km/s.
    """

    # f1 on evenly spaced days of the year, or None if the laboratory's motion is fixed.
    year: Float[Array, "dates speeds"] | None
    harmonics: ClassVar[int] = 5

    def __init__(
        self,
        velocities: Numbers,
        weights: Numbers | None = None,
        *,
        v_esc: Scalar | None = None,
        date: Dates | None = None,
        v_lab: Numbers | None = None,
        circular_speed: Scalar | None = None,
    ):
        particles, particle_weights = _checked_particles(velocities, weights)
        if v_lab is not None and not (date is None and circular_speed is None):
            raise InputError("give v_lab, or a date and a circular speed, not both")
        if circular_speed is None:
            circular_speed = CIRCULAR_SPEED
        lab = lab_velocity(date, circular_speed) if v_lab is None else finite(v_lab, "v_lab")
        if np.shape(lab) != (3,):
            raise InputError("a halo has one date, or one velocity v_lab = (U, V, W)")
        particle_weights = _weights_of_bound_particles(particles, particle_weights, v_esc)

        follows_year = date is None and v_lab is None
        days = np.arange(_DATES if follows_year else 0) * YEAR / _DATES
        labs_through_year = lab_velocity(days, circular_speed)
        self.speeds, histograms = _speed_histograms(
            particles.T, particle_weights, lab, labs_through_year
        )
        self.values = histograms[0]  # f1 for `lab`, which the base class interpolates
        self.year = histograms[1:] if follows_year else None

    @property
    def _harmonics(self) -> int:  # type: ignore[override]
        """The number of Fourier harmonics of the year that describe the annual modulation.

        It sets on how many days of the year the rates are computed.
        """
        return self.harmonics

    def _on_day(self, day: Array) -> Halo:
        """The halo on a `day` since J2000.0, interpolated between the two nearest histograms."""
        if self.year is None:
            raise InputError("this ParticleHalo has a date or v_lab, so it cannot follow the year")
        periodic = jnp.vstack([self.year, self.year[:1]])
        return self._with(values=interpolate_rows(periodic, day / YEAR % 1 * _DATES))


def _checked_particles(
    velocities: Numbers, weights: Numbers | None
) -> tuple[Float[AnyArray, "particles 3"], Float[AnyArray, "particles"]]:
    """Check a user's velocities and weights, and give them as floats. Missing weights are 1."""
    rows = finite(velocities, "a particle's velocity")
    if np.ndim(rows) != 2 or rows.shape[1] != 3 or not len(rows):
        raise InputError(f"velocities need the shape (N, 3), not {np.shape(rows)}")
    particle_weights = np.ones(len(rows)) if weights is None else non_negative(weights, "a weight")
    if np.shape(particle_weights) != rows.shape[:1]:
        raise InputError(f"{len(rows)} particles need as many weights")
    return rows, particle_weights


def _weights_of_bound_particles(
    velocities: Float[AnyArray, "particles 3"],
    weights: Float[AnyArray, "particles"],
    v_esc: Scalar | None,
) -> Float[AnyArray, "particles"]:
    """Give new weights, which are zero for the particles whose Galactic speed reaches `v_esc`.

    Unless JAX is tracing the arrays, the weights are also divided by the largest, and velocities
    that are too high to be in km/s are refused.
    """
    if v_esc is not None:
        is_bound = (velocities**2).sum(axis=1) < positive(v_esc, "v_esc") ** 2
        weights = weights * is_bound
    if not is_traced((velocities, weights)):
        weights = weights / positive(weights.max(), "the weight of the particles below v_esc")
        if np.abs(velocities[weights > 0]).max() > _FASTEST:
            raise InputError(f"a particle is faster than {_FASTEST:g} km/s: check the unit")
    return weights


@compiled
def _speed_histograms(
    velocities: Float[Array, "3 particles"],
    weights: Float[Array, "particles"],
    lab: Float[Array, "3"],
    labs_through_year: Float[Array, "dates 3"],
) -> tuple[Float[Array, "speeds"], Float[Array, "dates+1 speeds"]]:
    """Evenly spaced speeds, and the unnormalized f1 there for `lab` and then for each date.

    A particle's weight is shared between its two nearest speeds. The first and the last speed get
    none, so that f1 is zero at both ends.
    """
    labs = jnp.vstack([lab, labs_through_year])
    fastest_particle = jnp.max(length(velocities), where=weights > 0, initial=1.0)
    highest_speed = fastest_particle + length(labs.T).max()
    # Two speeds lie above the highest: its upper neighbour, and the last one, which stays empty.
    step = jax.lax.stop_gradient(highest_speed) / (_SPEEDS - 3)

    def histogram(v_lab: Array) -> Array:
        """The weight at each speed, for a laboratory that moves at `v_lab`."""
        position = jnp.clip(length(velocities - v_lab[:, None]) / step, 1, _SPEEDS - 3)
        lower = position.astype(jnp.int32)
        to_upper = weights * (position - lower)
        return jnp.zeros(_SPEEDS).at[lower].add(weights - to_upper).at[lower + 1].add(to_upper)

    return step * np.arange(_SPEEDS), jax.lax.map(histogram, labs)
