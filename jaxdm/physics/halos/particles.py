"""A halo from the particles of a simulation."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import interpolate_rows
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.halos.boost import length
from jaxdm.physics.halos.earth import CIRCULAR_SPEED, lab_velocity
from jaxdm.physics.halos.flexible import TabulatedHalo
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.time.dates import YEAR
from jaxdm.quantities.checks import finite, non_negative, positive

_SPEEDS, _DATES = 256, 33
_FASTEST = 3000.0  # km/s


class ParticleHalo(TabulatedHalo):
    """The halo of particles with Galactic `velocities`, a row (U, V, W) in km/s for each.

    `weights` have any unit. Particles beyond `v_esc` are left out, if it is given. `date`, `v_lab`
    and `circular_speed` are as in `VelocityHalo`. The particles are counted at 256 speeds once,
    on that date and through the year, so their number costs a fit nothing.
    """

    year: Array | None
    harmonics: ClassVar[int] = 5

    def __init__(
        self,
        velocities: OldNumbers,
        weights: OldNumbers = None,
        *,
        v_esc: Scalar | None = None,
        date: Any = None,
        v_lab: OldNumbers = None,
        circular_speed: Scalar | None = None,
    ):
        velocities = finite(velocities, "a particle's velocity")
        if np.ndim(velocities) != 2 or velocities.shape[1] != 3 or not len(velocities):
            raise InputError(f"velocities need the shape (N, 3), not {np.shape(velocities)}")
        weights = np.ones(len(velocities)) if weights is None else non_negative(weights, "a weight")
        if np.shape(weights) != velocities.shape[:1]:
            raise InputError(f"{len(velocities)} particles need as many weights")
        if v_lab is not None and not (date is None and circular_speed is None):
            raise InputError("give v_lab, or a date and a circular speed, not both")
        circular = CIRCULAR_SPEED if circular_speed is None else circular_speed
        lab = lab_velocity(date, circular) if v_lab is None else finite(v_lab, "v_lab")
        if np.shape(lab) != (3,):
            raise InputError("a halo has one date, or one velocity v_lab = (U, V, W)")
        if v_esc is not None:
            weights = weights * ((velocities**2).sum(axis=1) < positive(v_esc, "v_esc") ** 2)
        if not is_traced((velocities, weights)):
            weights = weights / positive(weights.max(), "the weight of the particles below v_esc")
            if np.abs(velocities[weights > 0]).max() > _FASTEST:
                raise InputError(f"a particle is faster than {_FASTEST:g} km/s: check the unit")
        follows = date is None and v_lab is None
        days = np.arange(_DATES * follows) * YEAR / _DATES
        self.speeds, tables = _counted(velocities.T, weights, lab, lab_velocity(days, circular))
        self.values, self.year = tables[0], tables[1:] if follows else None

    @property
    def _harmonics(self) -> int:  # type: ignore[override]
        return self.harmonics

    def _on(self, day: Array) -> Halo:
        if self.year is None:
            raise InputError("this ParticleHalo has a date or v_lab, so it cannot follow the year")
        closed = jnp.vstack([self.year, self.year[:1]])
        return self._with(values=interpolate_rows(closed, day / YEAR % 1 * _DATES))


@compiled
def _counted(velocities: Array, weights: Array, lab: Array, year: Array) -> tuple[Array, Array]:
    """Speeds, and f1 for each motion. A particle is shared between its two nearest speeds."""
    labs = jnp.vstack([lab, year])
    top = jnp.max(length(velocities), where=weights > 0, initial=1.0) + length(labs.T).max()
    step = jax.lax.stop_gradient(top) / (_SPEEDS - 3)

    def table(lab: Array) -> Array:
        position = jnp.clip(length(velocities - lab[:, None]) / step, 1, _SPEEDS - 3)
        index = position.astype(jnp.int32)
        upper = weights * (position - index)
        return jnp.zeros(_SPEEDS).at[index].add(weights - upper).at[index + 1].add(upper)

    return step * np.arange(_SPEEDS), jax.lax.map(table, labs)
