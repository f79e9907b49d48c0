"""A WIMP of spin 1/2 that couples to the photon, through a charge or a moment.

Each interaction is a sum of the non-relativistic operators of `operators.py`. The photon's
propagator gives some couplings a factor 1 / q^2. The numbers of those operators are in `_poles`.
`_couplings` gives the couplings in GeV^-2, by operator and then by nucleon, for a strength of 1 and
at q = m_p. The base class adds up the rate, and multiplies the poles' couplings by m_p^2 / q^2.
"""

import math
from typing import ClassVar

from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError
from jaxdm.physics.constants import PROTON_MASS
from jaxdm.physics.interactions.operator_terms import NEUTRON, PROTON, Couplings
from jaxdm.physics.interactions.operators import OperatorSum
from jaxdm.quantities.checks import finite, non_negative

_CHARGE = math.sqrt(4 * math.pi / 137.036)  # the proton's, e
_G_FACTORS = {PROTON: 5.5857, NEUTRON: -3.8261}


def _to_magnetic_moments(size: float) -> dict[int, Scalar]:
    """Give an operator's couplings to the nucleons' magnetic moments, keyed by nucleon.

    With the proton's charge e, and the g-factor g_N of the proton or the neutron, they are:

        c^N = e g_N size
    """
    return {nucleon: _CHARGE * g_factor * size for nucleon, g_factor in _G_FACTORS.items()}


class Electromagnetic(OperatorSum):
    """The base class of the interactions through a photon.

    The `_scale` of each is a usual strength, which gives about the rate of a cross section of
    1e-42 cm^2. A fit takes it as the strength if none is given. The `_unit` is that of the
    strength.
    """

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
    """A WIMP with a small electric charge.

    It has this coupling of `Operators` to the proton, where e^2 = 4 pi / 137.036 and q is the
    momentum transfer:

        c1^p = strength e^2 / q^2

    The rate diverges at zero energy, so energies and thresholds must be above zero.

    Attributes:
        strength: the charge, in units of the proton's. It replaces the cross section.
        mediator_mass: must be left out, since the photon's mass is 0 GeV.
        splitting: the WIMP's gain of mass in keV, as in `Interaction`.
    """

    _poles: ClassVar[tuple[int, ...]] = (1,)
    _scale: ClassVar[float] = 1e-8
    _unit: ClassVar[str] = "e"

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        return {1: {PROTON: (_CHARGE / PROTON_MASS) ** 2}}


class Anapole(Electromagnetic):
    """A WIMP of spin 1/2 with an anapole moment.

    It has these couplings of `Operators` to the proton p and to both nucleons N, where
    e^2 = 4 pi / 137.036, g_p = 5.5857 and g_n = -3.8261:

        c8^p = 2 e strength
        c9^N = e g_N strength

    Attributes:
        strength: the anapole moment, in GeV^-2. It replaces the cross section.
        mediator_mass: must be left out, since the photon's mass is 0 GeV.
        splitting: the WIMP's gain of mass in keV, as in `Interaction`.
    """

    _scale: ClassVar[float] = 1e-3
    _unit: ClassVar[str] = "GeV^-2"

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        return {8: {PROTON: 2 * _CHARGE}, 9: _to_magnetic_moments(1.0)}


class MagneticDipole(Electromagnetic):
    """A WIMP of spin 1/2 with a magnetic dipole moment.

    It has these couplings of `Operators` to the proton p and to both nucleons N, where m is the
    WIMP's mass, q the momentum transfer, e^2 = 4 pi / 137.036, g_p = 5.5857 and g_n = -3.8261:

        c1^p = e strength / (2 m)           c4^N = e strength g_N / m_p
        c5^p = -2 e strength m_p / q^2      c6^N = -e strength g_N m_p / q^2

    The rate diverges at zero energy, so energies and thresholds must be above zero.

    Attributes:
        strength: the dipole moment, in GeV^-1. It replaces the cross section.
        mediator_mass: must be left out, since the photon's mass is 0 GeV.
        splitting: the WIMP's gain of mass in keV, as in `Interaction`.
    """

    _poles: ClassVar[tuple[int, ...]] = (5, 6)
    _scale: ClassVar[float] = 1e-5
    _unit: ClassVar[str] = "GeV^-1"

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        return {
            1: {PROTON: _CHARGE / (2 * wimp_mass)},
            4: _to_magnetic_moments(1 / PROTON_MASS),
            5: {PROTON: -2 * _CHARGE / PROTON_MASS},
            6: _to_magnetic_moments(-1 / PROTON_MASS),
        }


class ElectricDipole(Electromagnetic):
    """A WIMP of spin 1/2 with an electric dipole moment.

    It has this coupling of `Operators` to the proton, where e^2 = 4 pi / 137.036 and q is the
    momentum transfer:

        c11^p = 2 e strength m_p / q^2

    The rate diverges at zero energy, so energies and thresholds must be above zero.

    Attributes:
        strength: the dipole moment, in GeV^-1. It replaces the cross section.
        mediator_mass: must be left out, since the photon's mass is 0 GeV.
        splitting: the WIMP's gain of mass in keV, as in `Interaction`.
    """

    _poles: ClassVar[tuple[int, ...]] = (11,)
    _scale: ClassVar[float] = 1e-8
    _unit: ClassVar[str] = "GeV^-1"

    def _couplings(self, wimp_mass: Scalar) -> Couplings:
        return {11: {PROTON: 2 * _CHARGE / PROTON_MASS}}
