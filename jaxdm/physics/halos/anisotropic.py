"""Gaussian halos with a direction: triaxial ones, streams and SHM++."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError, warn
from jaxdm.physics.halos.boost import Support, length
from jaxdm.physics.halos.flexible import Blend
from jaxdm.physics.halos.galactic import StandardHalo
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.maxwellians import Cold
from jaxdm.physics.halos.stand_ins import with_class_attributes
from jaxdm.physics.halos.velocities import Moving, VelocityHalo
from jaxdm.quantities.checks import finite, fraction, positive

_SIGMAS = 6.0  # to the edge of a Gaussian's support
_V0, _V_ESC = 233.0, 528.0  # km/s, of SHM++
_MOST_RADIAL = 0.95


class TriaxialHalo(VelocityHalo):
    """A Gaussian with dispersions and a mean along U, V and W, cut at `v_esc`. In km/s."""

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
        axes = (self.mean_u, self.sigma_u), (self.mean_v, self.sigma_v), (self.mean_w, self.sigma_w)
        return jnp.exp(sum((u[i] - mean) ** 2 * (-0.5 / s**2) for i, (mean, s) in enumerate(axes)))

    @property
    def _support(self) -> Support:
        widest = jnp.max(jnp.array([self.sigma_u, self.sigma_v, self.sigma_w]))
        return Support([self.mean_u, self.mean_v, self.mean_w], _SIGMAS * widest)


class S1Stream(TriaxialHalo):
    """The S1 stream of O'Hare et al. (arXiv:1909.04684), in the Galaxy of SHM++. In km/s."""

    sigma_u: Scalar = 82.7
    sigma_v: Scalar = 26.8
    sigma_w: Scalar = 58.5
    mean_u: Scalar = -29.5
    mean_v: Scalar = -297.2
    mean_w: Scalar = -73.0
    v_esc: Scalar = eqx.field(default=_V_ESC, kw_only=True)

    @property
    def _usual_circular_speed(self) -> Scalar:
        return _V0


class GalacticStream(Moving, Cold):
    """A round stream with a mean Galactic velocity and a `dispersion`, in km/s.

    It is not cut at an escape speed, and has a closed form that is fast however cold it is.
    `date`, `v_lab` and `circular_speed` are as in `VelocityHalo`.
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
        return self._speeds()[1] + 10 * self.dispersion

    def _speeds(self) -> tuple[Scalar, Scalar]:
        mean = jnp.array([self.mean_u, self.mean_v, self.mean_w])
        return math.sqrt(2) * self.dispersion, length(mean - self._lab)


class _Sausage(VelocityHalo):
    v0: Scalar
    beta: Scalar
    cells: ClassVar[int] = 60
    angles: ClassVar[tuple[int, int]] = (8, 16)

    def galactic_density(self, u: Array) -> Array:
        radial = (3 - 2 * self.beta) / (3 * self.v0**2)  # 1 / (2 sigma_U^2)
        return jnp.exp(-radial * u[0] ** 2 - radial / (1 - self.beta) * (u[1] ** 2 + u[2] ** 2))

    @property
    def _support(self) -> Support:
        return Support(is_axial=True)


class SHMPlusPlus(Moving, Blend):
    """SHM++ of Evans, O'Hare and McCabe (arXiv:1810.11468). Speeds are in km/s.

    A `fraction` of its WIMPs is in the radial "sausage" with the anisotropy `beta`, and the rest
    in a standard halo. Its authors take a density of 0.55 GeV/cm^3, which is yours to give.
    `date`, `v_lab` and `circular_speed` (by default `v0`) are as in `VelocityHalo`.
    """

    v0: Scalar = _V0
    fraction: Scalar = 0.2
    beta: Scalar = 0.9
    v_esc: Scalar = eqx.field(default=_V_ESC, kw_only=True)
    cells: ClassVar[int] = _Sausage.cells
    angles: ClassVar[tuple[int, int]] = _Sausage.angles
    harmonics: ClassVar[int] = StandardHalo._harmonics
    _is_broad: ClassVar[bool] = True
    _has_boost: ClassVar[bool] = True

    def __check_init__(self) -> None:
        positive(self.v0, "v0")
        positive(self.v_esc, "v_esc")
        fraction(self.fraction, "the sausage's fraction")
        if not is_traced(self.beta) and not finite(self.beta, "beta") < 1:
            raise InputError(f"beta must be below 1, not {self.beta:g}")
        if not is_traced(self.beta) and self.beta > _MOST_RADIAL + 1e-6:
            warn(
                f"beyond beta = {_MOST_RADIAL} the sausage is too thin for SHM++: use TriaxialHalo"
            )

    @property
    def _usual_circular_speed(self) -> Scalar:
        return self.v0

    @property
    def _parts(self) -> list[tuple[Scalar, Halo]]:
        round_part = StandardHalo(self.v0, v_esc=self.v_esc, ve=length(self._lab))
        sausage = _Sausage(self.v0, self.beta, v_esc=self.v_esc, v_lab=self._lab)
        sausage = with_class_attributes(sausage, {"cells": self.cells, "angles": (*self.angles,)})
        return [(1 - self.fraction, round_part), (self.fraction, sausage)]
