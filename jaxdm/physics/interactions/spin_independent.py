"""Spin-independent scattering, which is the default.

With equal couplings to protons and neutrons, the rate per unit mass of one kind of nucleus is:

    dR/dQ = rho sigma / (2 m mu_p^2) x A^2 F^2(Q) x eta(v_min)

The first factor is `rate_prefactor`, the second is `nuclear_weight`, and eta is the halo's mean
inverse speed above v_min. Every other interaction keeps the prefactor, and replaces A^2 F^2 by its
own weights.
"""

from collections.abc import Sequence

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.types import Floats, Scalar
from jaxdm.physics import constants
from jaxdm.physics.interactions.interaction import BuiltIn, Weights
from jaxdm.physics.interactions.kinematics import reduced_mass
from jaxdm.physics.nuclei.form_factors import form_factor_squared
from jaxdm.physics.nuclei.targets import Nucleus
from jaxdm.quantities.checks import finite

# From rho sigma eta / (m mu_p^2) in GeV/cm^3, zeptobarn, s/km and GeV, to half of that in
# events / (kg day keV).
_RATE_UNIT = (
    constants.ZEPTOBARN
    * constants.KILOGRAM
    * constants.DAY
    * 1e5  # cm per km
    * constants.LIGHT_SPEED**2
    * 1e-6  # GeV per keV
    / 2
)


def rate_prefactor(wimp_mass: Scalar, cross_section: Scalar, density: Scalar) -> Scalar:
    """The factor rho sigma / (2 m mu_p^2) of the rate, which all nuclei and energies share.

    Args:
        wimp_mass: m, in GeV. mu_p is its reduced mass with the proton.
        cross_section: sigma, in zeptobarn.
        density: the local density rho, in GeV/cm^3.

    Returns:
        What turns a weight times eta in s/km into events / (kg day keV).
    """
    mu_p = reduced_mass(wimp_mass, constants.PROTON_MASS)
    return _RATE_UNIT * density * cross_section / (wimp_mass * mu_p**2)


def nuclear_weight(form_factor: str, energy: Array, mass_number: Floats, mass: Floats) -> Array:
    """A^2 F^2 at recoil energies in keV, for a named `form_factor` and a nuclear `mass` in GeV."""
    return mass_number**2 * form_factor_squared(form_factor, energy, mass_number, mass)


class SpinIndependent(BuiltIn):
    """Coherent scattering on all nucleons, with couplings f_p to protons and f_n to neutrons.

    The cross section in cm^2 is that on the proton. For a nucleus with Z protons among A nucleons,
    and the detector's form factor F, this replaces A^2 F^2 in the rate:

        w0 = (Z + (A - Z) f_n / f_p)^2 F^2

    Attributes:
        neutron_ratio: f_n / f_p.
        mediator_mass: the mediator's mass in GeV, as in `Interaction`.
        splitting: the WIMP's gain of mass in keV, as in `Interaction`.
    """

    neutron_ratio: Scalar = 1.0

    def __check_init__(self) -> None:
        finite(self.neutron_ratio, "neutron_ratio")

    def _weights(
        self,
        nuclei: Sequence[Nucleus],
        energy: Float[Array, "nuclei energies"],
        form_factor: Float[Array, "nuclei energies"],
        wimp_mass: Scalar,
    ) -> Weights:
        """The factor w0 that multiplies eta in the rate, for each nucleus and recoil energy:

            w0 = (Z + (A - Z) neutron_ratio)^2 F^2

        `form_factor` is F^2 at those energies already, so `energy` and `wimp_mass` are not used.
        """
        counts = np.array([(nucleus.charge, nucleus.mass_number) for nucleus in nuclei])
        protons, nucleons = counts.T[..., None]  # each is a column
        amplitude = protons + (nucleons - protons) * self.neutron_ratio
        return Weights(eta=amplitude**2 * form_factor)
