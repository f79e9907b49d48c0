"""A WIMP of spin 1/2 that couples to the photon."""

import math
from typing import ClassVar

from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.constants import PROTON_MASS
from jaxdm.physics.interactions.operators import Couplings, Effective
from jaxdm.quantities.checks import finite, non_negative

_CHARGE = math.sqrt(4 * math.pi / 137.036)
_G_FACTORS = (5.5857, -3.8261)  # of the proton and the neutron


def _magnetic(size: OldNumbers) -> dict[int, OldNumbers]:
    return {nucleon: _CHARGE * g * size for nucleon, g in enumerate(_G_FACTORS)}


class Electromagnetic(Effective):
    """Its `_scale` is the strength that gives about the rate of 1e-42 cm^2."""

    strength: Scalar
    spin: ClassVar[float] = 0.5  # type: ignore[misc]

    def __check_init__(self) -> None:
        finite(self.strength, "the strength")
        non_negative(self.spin, "the WIMP's spin")
        if self.mediator_mass is not None:
            raise InputError(
                f"{type(self).__name__} exchanges a photon, so it has no mediator_mass"
            )


class Millicharge(Electromagnetic):
    """A charge of `strength`, in units of the proton's."""

    _poles: ClassVar[tuple[int, ...]] = (1,)
    _scale: ClassVar[float] = 1e-8
    _unit: ClassVar[str] = "e"

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        return {1: {0: (_CHARGE / PROTON_MASS) ** 2}}


class Anapole(Electromagnetic):
    """An anapole moment of `strength` in GeV^-2."""

    _scale: ClassVar[float] = 1e-3
    _unit: ClassVar[str] = "GeV^-2"

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        return {8: {0: 2 * _CHARGE}, 9: _magnetic(1.0)}


class MagneticDipole(Electromagnetic):
    """A magnetic dipole moment of `strength` in GeV^-1."""

    _poles: ClassVar[tuple[int, ...]] = (5, 6)
    _scale: ClassVar[float] = 1e-5
    _unit: ClassVar[str] = "GeV^-1"

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        return {
            1: {0: _CHARGE / (2 * wimp_mass)},
            4: _magnetic(1 / PROTON_MASS),
            5: {0: -2 * _CHARGE / PROTON_MASS},
            6: _magnetic(-1 / PROTON_MASS),
        }


class ElectricDipole(Electromagnetic):
    """An electric dipole moment of `strength` in GeV^-1."""

    _poles: ClassVar[tuple[int, ...]] = (11,)
    _scale: ClassVar[float] = 1e-8
    _unit: ClassVar[str] = "GeV^-1"

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        return {11: {0: 2 * _CHARGE / PROTON_MASS}}
