"""Gaussian halos with a direction: triaxial ones, streams and SHM++.

They are given in Galactic velocities (U, V, W), which point to the Galactic centre, along the
rotation and to the north pole. Their speeds in the laboratory therefore change through the year.

The speed distribution f1(v) in the laboratory is an integral of the density over directions. Three
class attributes set its accuracy: `cells` counts the speeds at which f1 is computed, `angles` the
polar and the azimuthal quadrature nodes at each, and `harmonics` the harmonics of the year.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError, warn
from jaxdm.physics.halos.boost import Support, length
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.physics.halos.gaussians import ColdGaussian
from jaxdm.physics.halos.mixture import Component, WeightedSum
from jaxdm.physics.halos.stand_ins import with_class_attributes
from jaxdm.physics.halos.velocities import DirectionalHalo, VelocityHalo
from jaxdm.quantities.checks import finite, fraction, positive

_SUPPORT_SIGMAS = 6.0  # dispersions from its mean, beyond which a Gaussian needs no nodes
_SHMPP_V0, _SHMPP_V_ESC = 233.0, 528.0  # km/s: the circular and the escape speed of SHM++
_MOST_BETA = 0.95  # the largest anisotropy that the sausage's nodes resolve


class TriaxialHalo(VelocityHalo):
    """A Gaussian in Galactic velocities, with its own mean and dispersion along each axis.

    Its density at the velocity u = (U, V, W) is:

        g(u) ~ exp(-sum over the axes of (u_i - mean_i)^2 / (2 sigma_i^2))    for |u| < v_esc

    Attributes:
        sigma_u, sigma_v, sigma_w: the dispersions towards the Galactic centre, along the rotation
            and to the north pole, in km/s.
        mean_u, mean_v, mean_w: the mean velocity along those axes, in km/s.
        v_esc: the escape speed, in km/s.
        date, circular_speed, v_lab: the laboratory's motion, as in `VelocityHalo`. Speeds are in
            km/s.
    """

    sigma_u: Scalar
    sigma_v: Scalar
    sigma_w: Scalar
    mean_u: Scalar = 0.0
    mean_v: Scalar = 0.0
    mean_w: Scalar = 0.0
    cells: ClassVar[int] = 144
    angles: ClassVar[tuple[int, int]] = (40, 48)
    harmonics: ClassVar[int] = 5

    def __check_init__(self) -> None:
        for axis in "uvw":
            positive(getattr(self, f"sigma_{axis}"), f"sigma_{axis}")
            finite(getattr(self, f"mean_{axis}"), f"mean_{axis}")

    def galactic_density(self, u: Array) -> Array:
        """The unnormalized density g at one velocity `u` = (U, V, W) in km/s, below `v_esc`."""
        means = self.mean_u, self.mean_v, self.mean_w
        sigmas = self.sigma_u, self.sigma_v, self.sigma_w
        exponent = sum((u[i] - means[i]) ** 2 * (-0.5 / sigmas[i] ** 2) for i in range(3))
        return jnp.exp(exponent)

    @property
    def _support(self) -> Support:
        """The ball of velocities outside which the density is negligible.

        It reaches six of the largest dispersions from the mean. The integrals over velocity put
        their quadrature nodes on it, so that they resolve even a narrow stream.
        """
        widest = jnp.max(jnp.array([self.sigma_u, self.sigma_v, self.sigma_w]))
        return Support([self.mean_u, self.mean_v, self.mean_w], radius=_SUPPORT_SIGMAS * widest)


class S1Stream(TriaxialHalo):
    """The S1 stream of O'Hare et al. (arXiv:1909.04684), which runs against the disc's rotation.

    It is a `TriaxialHalo` with their values as its defaults, in the Galaxy of `SHMPlusPlus`:

        g(u) ~ exp(-sum over the axes of (u_i - mean_i)^2 / (2 sigma_i^2))    for |u| < v_esc

    Attributes:
        sigma_u, sigma_v, sigma_w: the dispersions along U, V and W, in km/s.
        mean_u, mean_v, mean_w: the mean velocity along those axes, in km/s.
        v_esc: the escape speed, in km/s.
        date, circular_speed, v_lab: the laboratory's motion, as in `VelocityHalo`. The circular
            speed is 233 km/s by default.
    """

    sigma_u: Scalar = 82.7
    sigma_v: Scalar = 26.8
    sigma_w: Scalar = 58.5
    mean_u: Scalar = -29.5
    mean_v: Scalar = -297.2
    mean_w: Scalar = -73.0
    v_esc: Scalar = eqx.field(default=_SHMPP_V_ESC, kw_only=True)

    @property
    def _default_circular_speed(self) -> Scalar:
        """The circular speed in km/s that sets the laboratory's motion, if none is given."""
        return _SHMPP_V0


class GalacticStream(DirectionalHalo, ColdGaussian):
    """A round stream with a given mean velocity in the Galaxy.

    It is not cut at an escape speed, and so has a closed form that is fast however cold it is.
    With sigma for the dispersion, and s for the length of the mean velocity less `v_lab`:

        f1(v) ~ v [exp(-(v - s)^2 / (2 sigma^2)) - exp(-(v + s)^2 / (2 sigma^2))]

    Attributes:
        mean_u, mean_v, mean_w: the mean velocity towards the Galactic centre, along the rotation
            and to the north pole, in km/s.
        dispersion: the standard deviation of the velocities along each axis, in km/s.
        date, circular_speed, v_lab: the laboratory's motion, as in `VelocityHalo`. Speeds are in
            km/s.
    """

    mean_u: Scalar
    mean_v: Scalar
    mean_w: Scalar
    dispersion: Scalar

    def __check_init__(self) -> None:
        positive(self.dispersion, "dispersion")
        finite([self.mean_u, self.mean_v, self.mean_w], "a stream's velocity")

    @property
    def v_max(self) -> Scalar:
        """The speed in km/s at which the stream is taken to end, ten dispersions above s."""
        _, speed = self._v0_and_ve()
        return speed + 10 * self.dispersion

    def _v0_and_ve(self) -> tuple[Scalar, Scalar]:
        """The two speeds in km/s from which the base class computes the stream in closed form.

        They are the parameters of the shifted Maxwellian that the laboratory sees:

            v0 = sqrt(2) dispersion
            ve = |mean velocity - the laboratory's velocity|
        """
        mean = jnp.array([self.mean_u, self.mean_v, self.mean_w])
        return math.sqrt(2) * self.dispersion, length(mean - self._lab_velocity)


class _Sausage(VelocityHalo):
    """The radial part of `SHMPlusPlus`, whose docstring has the dispersions."""

    v0: Scalar
    beta: Scalar
    cells: ClassVar[int] = 60
    angles: ClassVar[tuple[int, int]] = (8, 16)

    def galactic_density(self, u: Array) -> Array:
        """The unnormalized Gaussian density at one velocity `u` = (U, V, W) in km/s."""
        radial = (3 - 2 * self.beta) / (3 * self.v0**2)  # 1 / (2 sigma_U^2)
        return jnp.exp(-radial * u[0] ** 2 - radial / (1 - self.beta) * (u[1] ** 2 + u[2] ** 2))

    @property
    def _support(self) -> Support:
        """Tell the integrals that the density is symmetric about U, which halves the azimuths."""
        return Support(is_axial=True)


class SHMPlusPlus(DirectionalHalo, WeightedSum):
    """SHM++: a standard halo, and a "sausage" of WIMPs on radial orbits.

    After Evans, O'Hare and McCabe (arXiv:1810.11468). Both parts are Gaussians at rest in the
    Galaxy, each cut at `v_esc` and normalized by itself:

        f1 = (1 - fraction) f1_round + fraction f1_sausage
        round:    sigma^2 = v0^2 / 2 along each axis
        sausage:  sigma_U^2 = 3 v0^2 / (2 (3 - 2 beta))
                  sigma_V^2 = sigma_W^2 = (1 - beta) sigma_U^2

    Its authors take a local density of 0.55 GeV/cm^3, which is yours to give.

    Attributes:
        v0: the round part's most probable speed, in km/s.
        fraction: the sausage's share of the WIMPs.
        beta: the sausage's anisotropy, which is 0 if it is round. It must be below 1, and gives a
            warning above 0.95.
        v_esc: the escape speed, in km/s.
        date, circular_speed, v_lab: the laboratory's motion, as in `VelocityHalo`. Speeds are in
            km/s, and the circular speed is `v0` by default.
    """

    v0: Scalar = _SHMPP_V0
    fraction: Scalar = 0.2
    beta: Scalar = 0.9
    v_esc: Scalar = eqx.field(default=_SHMPP_V_ESC, kw_only=True)
    cells: ClassVar[int] = _Sausage.cells
    angles: ClassVar[tuple[int, int]] = _Sausage.angles
    harmonics: ClassVar[int] = StandardHalo._harmonics
    _is_broad: ClassVar[bool] = True  # f1 is one wide hump
    _has_boost: ClassVar[bool] = True  # the sausage needs an integral over directions

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        positive(self.v_esc, "v_esc")
        fraction(self.fraction, "the sausage's fraction")
        if is_traced(self.beta):
            return
        if not finite(self.beta, "beta") < 1:
            raise InputError(f"beta must be below 1, not {self.beta:g}")
        if self.beta > _MOST_BETA + 1e-6:
            warn(f"beyond beta = {_MOST_BETA} the sausage is too thin for SHM++: use TriaxialHalo")

    @property
    def _default_circular_speed(self) -> Scalar:
        """The circular speed in km/s that sets the laboratory's motion, if none is given."""
        return self.v0

    @property
    def _components(self) -> list[Component]:
        """The round part and the sausage, each with its share of the WIMPs, for the sum."""
        round_part = StandardHalo(self.v0, v_esc=self.v_esc, ve=length(self._lab_velocity))
        sausage = _Sausage(self.v0, self.beta, v_esc=self.v_esc, v_lab=self._lab_velocity)
        # A user's subclass may ask for more nodes, and it is the sausage that has them.
        sausage = with_class_attributes(sausage, {"cells": self.cells, "angles": (*self.angles,)})
        return [Component(1 - self.fraction, round_part), Component(self.fraction, sausage)]
