"""Spin-independent scattering.

With equal couplings to protons and neutrons, the rate on one nucleus is
`strength` x `nuclear_weight` x eta(v_min).
"""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.physics import constants
from jaxdm.physics.interactions.interaction import BuiltIn, Weights
from jaxdm.physics.interactions.kinematics import reduced_mass
from jaxdm.physics.nuclei.form_factors import form_factor_squared
from jaxdm.physics.nuclei.targets import Nucleus
from jaxdm.quantities.checks import finite

# rho sigma eta / (2 m mu^2) in GeV/cm^3, zeptobarn, s/km and GeV, to events / (kg day keV).
_RATE = (
    constants.ZEPTOBARN
    * constants.KILOGRAM
    * constants.DAY
    * 1e5
    * constants.LIGHT_SPEED**2
    * 1e-6
    / 2
)


def strength(wimp_mass: Scalar, cross_section: Scalar, density: Scalar) -> Scalar:
    """The factor that all nuclei and energies share, for a cross section in zeptobarn."""
    nucleon = reduced_mass(wimp_mass, constants.PROTON_MASS)
    return _RATE * density * cross_section / (wimp_mass * nucleon**2)


def nuclear_weight(
    form_factor: str, energy: Array, mass_number: OldNumbers, mass: OldNumbers
) -> Array:
    """A^2 F^2 at recoil energies in keV."""
    return mass_number**2 * form_factor_squared(form_factor, energy, mass_number, mass)


class SpinIndependent(BuiltIn):
    """(Z + (A - Z) `neutron_ratio`)^2 F^2, with the proton's cross section in cm^2.

    The ratio is f_n / f_p. `mediator_mass` and `splitting` are as in `Interaction`.
    """

    neutron_ratio: Scalar = 1.0

    def __check_init__(self) -> None:
        finite(self.neutron_ratio, "neutron_ratio")

    def _weights(
        self, nuclei: Sequence[Nucleus], energy: Array, form: Array, wimp_mass: Scalar
    ) -> Weights:
        protons, nucleons = np.array([(n.charge, n.mass_number) for n in nuclei]).T[..., None]
        return Weights((protons + (nucleons - protons) * self.neutron_ratio) ** 2 * form)
