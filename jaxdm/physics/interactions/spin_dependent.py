"""Spin-dependent scattering on protons or on neutrons.

The nuclear physics is in `nuclei/structure.py`, which gives each nucleus a `SpinFit`: its structure
function as a polynomial in u times exp(-u). Here u = (q b)^2 / 2, for the momentum transfer q and
the nucleus's oscillator length b, so u is proportional to the recoil energy.
"""

from collections.abc import Sequence

import equinox as eqx
from jax import Array
from jaxtyping import Float

from jaxdm.backend.types import Scalar
from jaxdm.errors import warn
from jaxdm.physics.interactions.interaction import BuiltIn, Weights
from jaxdm.physics.nuclei import structure
from jaxdm.physics.nuclei.targets import Nucleus, Target, describe_share
from jaxdm.quantities.checks import one_of

NUCLEONS = ("proton", "neutron")
CURRENTS = ("two-body", "one-body")


class SpinDependent(BuiltIn):
    """Scattering on the spin of the protons, or of the neutrons, in a nucleus.

    The cross section in cm^2 is that on one such nucleon N. For a nucleus of spin J, and with the
    structure functions of Klos et al. (arXiv:1304.7684), w0 replaces the factor A^2 F^2 of the
    spin-independent rate, which multiplies the halo's mean inverse speed eta:

        w0 = 4 pi S_N(q) / (3 (2 J + 1)),    S_p = S00 + S11 + S01,    S_n = S00 + S11 - S01

    S00 is the isoscalar structure function, S11 the isovector one, and S01 their interference.

    A nucleus that is not in their tables takes the spin responses of `Operators`, which have only
    one-body currents. If it has none of those either, its w0 at zero energy is found from the mean
    spins of its nucleons and multiplied by the spin-independent F^2, with a warning. If those spins
    are unknown too, w0 is zero, with a warning if it has an odd number of protons or neutrons.

    Attributes:
        nucleon: "proton" or "neutron".
        currents: "two-body" as in Klos et al., or "one-body" as many published limits assume.
        mediator_mass: the mediator's mass in GeV, as in `Interaction`.
        splitting: the WIMP's gain of mass in keV, as in `Interaction`.
    """

    nucleon: str = eqx.field(static=True)
    currents: str = eqx.field(static=True, default="two-body", kw_only=True)

    def __check_init__(self) -> None:
        one_of(self.nucleon, NUCLEONS, "nucleon")
        one_of(self.currents, CURRENTS, "currents")

    def _weights(
        self,
        nuclei: Sequence[Nucleus],
        energy: Float[Array, "nuclei energies"],
        form_factor: Float[Array, "nuclei energies"],
        wimp_mass: Scalar,
    ) -> Weights:
        """The nuclear factor w0 of the class's docstring, for each nucleus at energies in keV.

        It is returned as `Weights.eta`, since it multiplies the halo's eta in the rate.
        `form_factor` is the spin-independent F^2 there, for nuclei with no structure function.
        """
        fits = [self._spin_fit(nucleus) for nucleus in nuclei]
        return Weights(eta=structure.spin_structure(fits, energy, form_factor))

    def _spin_fit(self, nucleus: Nucleus) -> structure.SpinFit:
        """The nucleus's structure function for this interaction's nucleon and currents."""
        nucleon = NUCLEONS.index(self.nucleon)
        return structure.spin_fit(nucleus, nucleon, is_one_body=self.currents == "one-body")

    def _scatters_on(self, nucleus: Nucleus) -> bool:
        """Whether the nucleus contributes to the rate, which it does unless its w0 is always zero.

        Other nuclei are left out when the range of a signal's recoil energies is found.
        """
        return bool(self._spin_fit(nucleus).coefficients.any())

    def _warn_of_approximations(self, target: Target, highest: float | None) -> None:
        """Warn of structure functions that are approximate, unknown, or end below `highest` keV.

        `highest` is the top of the detector's range of true recoil energy, or None if not known.
        """
        with_spin = [nucleus for nucleus in target.nuclei if structure.has_spin(nucleus)]
        fits = {nucleus: self._spin_fit(nucleus) for nucleus in with_spin}
        approximated = [nucleus for nucleus, fit in fits.items() if fit.uses_form_factor]
        if approximated:
            warn(
                f"there is no spin structure function for {describe_share(target, approximated)}: "
                "the value at zero energy times the spin-independent form factor stands in"
            )
        # These are in neither the table of the nucleons' mean spins nor that of the responses.
        unknown = [
            nucleus
            for nucleus in fits
            if not (structure.rows_of("spins", nucleus) or structure.rows_of("responses", nucleus))
        ]
        if unknown:
            warn(f"the nucleons' spins in {describe_share(target, unknown)} are taken as zero")
        for nucleus, fit in fits.items():
            if highest is not None and highest * fit.u_per_kev > fit.last_u:
                warn(
                    f"the spin structure of {describe_share(target, [nucleus])} holds only up to "
                    f"{fit.last_u / fit.u_per_kev:.0f} keV, and is taken as zero above"
                )
