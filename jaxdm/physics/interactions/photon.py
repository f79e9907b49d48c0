"""A WIMP of spin 1/2 that couples to the photon."""

import math
from typing import ClassVar

from jaxdm.errors import InputError
from jaxdm.physics.interactions.operators import Couplings, Effective
from jaxdm.physics.units import PROTON_MASS
from jaxdm.tracing import Numbers, Scalar, finite

_CHARGE = math.sqrt(4 * math.pi / 137.036)
_G_FACTORS = (5.5857, -3.8261)  # of the proton and the neutron


def _magnetic(size: Numbers) -> dict[int, Numbers]:
    return {nucleon: _CHARGE * g * size for nucleon, g in enumerate(_G_FACTORS)}


class Electromagnetic(Effective):
    strength: Scalar
    spin: ClassVar[float] = 0.5  # type: ignore[misc]
    _diverges: ClassVar[bool] = True
    _usual: ClassVar[float]  # the strength that gives about the rate of 1e-42 cm^2

    def __check_init__(self) -> None:
        finite(self.strength, "the strength")
        if self.mediator_mass is not None:
            raise InputError(
                f"{type(self).__name__} exchanges a photon, so it has no mediator_mass"
            )


class Millicharge(Electromagnetic):
    """A charge of `strength`, in units of the proton's."""

    _usual: ClassVar[float] = 1e-8

    def _couplings(self, q2: Numbers, wimp_mass: Scalar) -> Couplings:
        return {1: {0: _CHARGE**2 / q2}}


class Anapole(Electromagnetic):
    """An anapole moment of `strength` in GeV^-2."""

    _diverges: ClassVar[bool] = False
    _usual: ClassVar[float] = 1e-3

    def _couplings(self, q2: Numbers, wimp_mass: Scalar) -> Couplings:
        return {8: {0: 2 * _CHARGE}, 9: _magnetic(1.0)}


class MagneticDipole(Electromagnetic):
    """A magnetic dipole moment of `strength` in GeV^-1."""

    _usual: ClassVar[float] = 1e-5

    def _couplings(self, q2: Numbers, wimp_mass: Scalar) -> Couplings:
        return {
            1: {0: _CHARGE / (2 * wimp_mass)},
            4: _magnetic(1 / PROTON_MASS),
            5: {0: -2 * _CHARGE * PROTON_MASS / q2},
            6: _magnetic(-PROTON_MASS / q2),
        }


class ElectricDipole(Electromagnetic):
    """An electric dipole moment of `strength` in GeV^-1."""

    _usual: ClassVar[float] = 1e-8

    def _couplings(self, q2: Numbers, wimp_mass: Scalar) -> Couplings:
        return {11: {0: 2 * _CHARGE * PROTON_MASS / q2}}
