"""The Maxwellian speed distributions of Shan (arXiv:1403.5610), and a stream.

All are given in the Earth's frame and have no direction. Each but the modified Maxwellian is a
Gaussian in velocity, and only tells the closed forms in `gaussians.py` its width v0 and speed ve.
It does so in `_v0_and_ve`, where v0 is sqrt(2) times the dispersion along one axis, and ve is the
speed of the Gaussian's centre relative to the Earth.
"""

import math
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.types import Scalar
from jaxdm.physics.halos.gaussians import REACH_IN_V0, ColdGaussian, MovingGaussian
from jaxdm.physics.halos.halo import Halo
from jaxdm.quantities.checks import finite, non_negative, positive, positive_or_infinite

PAPER_V_MAX = 700.0
"""The speed in km/s at which Shan cuts the distributions."""

EARTH_TO_CIRCULAR = 1.05
"""Shan's ratio of the Earth's mean speed to v0."""

_YEARLY_SWING = 0.07  # the amplitude of that ratio through the year
_FASTEST_DAY_OF_YEAR = 153  # 2 June


class SimpleMaxwellian(MovingGaussian):
    """A Maxwellian halo in which the Earth is at rest.

    As in Shan (arXiv:1403.5610), section 3.1, and normalized after the cut:

        f1(v) ~ v^2 exp(-v^2 / v0^2)    for v < v_max

    Attributes:
        v0: the most probable speed, in km/s.
        v_max: the cut in km/s, which may be infinite.
    """

    v0: Scalar
    v_max: Scalar = PAPER_V_MAX

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        positive_or_infinite(self.v_max, "v_max")

    def _v0_and_ve(self) -> tuple[Scalar, Scalar]:
        return self.v0, 0.0


class ShiftedMaxwellian(MovingGaussian):
    """A Maxwellian halo through which the Earth moves, cut in the Earth's frame.

    As in Shan (arXiv:1403.5610), section 3.2, and normalized after the cut:

        f1(v) ~ v [exp(-(v - ve)^2 / v0^2) - exp(-(v + ve)^2 / v0^2)] / ve    for v < v_max

    It is even in `ve`, and equals `SimpleMaxwellian` at ve = 0.

    Attributes:
        v0: the most probable speed in the Galaxy's frame, in km/s.
        ve: the Earth's speed through the halo, in km/s.
        v_max: the cut in km/s, which may be infinite.
    """

    v0: Scalar
    ve: Scalar
    v_max: Scalar = PAPER_V_MAX

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        finite(self.ve, "ve")
        positive_or_infinite(self.v_max, "v_max")

    @classmethod
    def on_day(cls, day: Scalar, v0: Scalar, v_max: Scalar = PAPER_V_MAX) -> "ShiftedMaxwellian":
        """Make the halo for one day of the year.

        The Earth's speed is that of Shan (arXiv:1403.5610), which is highest on 2 June:

            ve = v0 [1.05 + 0.07 cos(2 pi (day - 153) / 365.25)]

        Args:
            day: the day of the year, where 1 January is 1.
            v0: the most probable speed in the Galaxy's frame, in km/s.
            v_max: the cut in km/s.

        Returns:
            The halo with that `ve`.
        """
        phase = 2 * math.pi * (finite(day, "day") - _FASTEST_DAY_OF_YEAR) / 365.25
        return cls(v0, v0 * (EARTH_TO_CIRCULAR + _YEARLY_SWING * jnp.cos(phase)), v_max)

    def _v0_and_ve(self) -> tuple[Scalar, Scalar]:
        # Python's `abs` keeps a float a float inside a trace, where the check of a cut compares it.
        return self.v0, cast(Scalar, abs(self.ve))


def shifted_v0(v0: Scalar, v_max: Scalar = PAPER_V_MAX) -> ShiftedMaxwellian:
    """The shifted Maxwellian as a model with one parameter, in which ve = 1.05 v0.

    Args:
        v0: the most probable speed in the Galaxy's frame, in km/s.
        v_max: the cut in the Earth's frame, in km/s.

    Returns:
        The halo.
    """
    return ShiftedMaxwellian(v0, EARTH_TO_CIRCULAR * v0, v_max)


def shifted_dv(v0: Scalar, dv: Scalar, v_max: Scalar = PAPER_V_MAX) -> ShiftedMaxwellian:
    """The shifted Maxwellian as a model in which ve = v0 + dv.

    Args:
        v0: the most probable speed in the Galaxy's frame, in km/s.
        dv: by how much the Earth's speed exceeds `v0`, in km/s.
        v_max: the cut in the Earth's frame, in km/s.

    Returns:
        The halo.
    """
    return ShiftedMaxwellian(v0, v0 + dv, v_max)


class ModifiedMaxwellian(Halo):
    """A Maxwellian that falls smoothly to zero at its highest speed, with the Earth at rest.

    As in Shan (arXiv:1403.5610), section 3.3:

        f1(v) ~ v^2 [exp(-v^2 / (k v0^2)) - exp(-v_max^2 / (k v0^2))]^k    for v < v_max

    It tends to `SimpleMaxwellian` as k goes to 0.

    Attributes:
        v0: the Maxwellian's most probable speed, in km/s.
        k: the power with which f1 vanishes at `v_max`. It has no unit, and is not negative.
        v_max: the highest speed in km/s, which must be finite.
    """

    v0: Scalar
    k: Scalar
    v_max: Scalar = PAPER_V_MAX
    cells: ClassVar[int] = 16  # the intervals of speed in its numerical integrals
    _is_cut: ClassVar[bool] = False  # for k > 0, f1 falls to zero at `v_max` without a step
    _is_broad: ClassVar[bool] = True  # f1 is one wide hump

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        non_negative(self.k, "k")
        positive(self.v_max, "v_max of the modified Maxwellian")

    def _find_effective_v_max(self) -> Array:
        """The speed at which the integrals end: `v_max`, or where the Gaussian has died out."""
        return jnp.minimum(self.v_max, jax.lax.stop_gradient(REACH_IN_V0 * self.v0))

    def _log_taper(self, v: Scalar) -> Array:
        """The logarithm of the factor that turns a simple Maxwellian into this one.

        The bounds in the code keep it finite at k = 0 and at v = v_max:

            taper = [1 - exp(-gap)]^k,  gap = (v_max^2 - v^2) / (k v0^2)
        """
        gap = (self.v_max - v) * (self.v_max + v) / (jnp.maximum(self.k, 1e-4) * self.v0**2)
        return self.k * jnp.log(-jnp.expm1(-jnp.clip(gap, 1e-9, 50.0)))

    def shape(self, v: Array) -> Array:
        """The speed distribution f1 at one speed, up to a constant factor.

        Args:
            v: the speed in km/s, between 0 and `v_max`.

        Returns:
            A number with no unit, which `f1` normalizes.
        """
        x = v / self.v0
        # The taper is taken relative to its value at rest, or it would underflow for a large k.
        at_rest = jax.lax.stop_gradient(self._log_taper(0.0))
        return x**2 * jnp.exp(self._log_taper(v) - at_rest - x**2)

    def _cell_edges(self) -> Float[Array, "edges"]:
        """The speeds that bound the integrals' intervals.

        The intervals narrow towards the highest speed, where f1 goes as (v_max - v)^k and so is
        infinitely steep if 0 < k < 1.
        """
        return self._effective_v_max * jnp.asarray(1 - np.linspace(1, 0, self.cells + 1) ** 2)

    def _cell_index(self, v: Float[Array, "*speeds"]) -> Int[Array, "*speeds"]:
        """The interval that holds each speed, by inverting the formula of `_cell_edges`."""
        to_end = jax.lax.stop_gradient(jnp.abs(1 - v / self._effective_v_max))
        return (self.cells * (1 - jnp.sqrt(to_end))).astype(jnp.int32)


class Stream(ColdGaussian):
    """A stream of WIMPs that passes the Earth: a round Gaussian in velocity, with no cut.

    With s for the `speed` and sigma for the `dispersion`:

        f1(v) ~ v [exp(-(v - s)^2 / (2 sigma^2)) - exp(-(v + s)^2 / (2 sigma^2))]

    It has no direction. For a stream that changes through the year, use `GalacticStream`.

    Attributes:
        speed: the stream's speed relative to the Earth, in km/s.
        dispersion: the standard deviation of its velocities along each axis, in km/s.
    """

    speed: Scalar
    dispersion: Scalar

    def __check_init__(self) -> None:
        non_negative(self.speed, "speed")
        positive(self.dispersion, "dispersion")

    @property
    def v_max(self) -> Scalar:
        """The speed in km/s at which the stream is taken to end, ten dispersions above its own."""
        return self.speed + 10 * self.dispersion

    def _v0_and_ve(self) -> tuple[Scalar, Scalar]:
        return math.sqrt(2) * self.dispersion, self.speed
