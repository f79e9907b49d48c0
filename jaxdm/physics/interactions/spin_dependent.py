"""Spin-dependent scattering on protons or on neutrons."""

from collections.abc import Sequence

import equinox as eqx
from jax import Array

from jaxdm.backend.types import Scalar
from jaxdm.errors import warn
from jaxdm.physics.interactions.interaction import BuiltIn, Weights
from jaxdm.physics.nuclei import structure
from jaxdm.physics.nuclei.targets import Nucleus, Target, named_share
from jaxdm.quantities.checks import one_of

NUCLEONS = ("proton", "neutron")
CURRENTS = ("two-body", "one-body")


class SpinDependent(BuiltIn):
    """Scattering on the spin of one `nucleon`, "proton" or "neutron".

    The cross section in cm^2 is that nucleon's. The structure functions are those of Klos et al.
    (arXiv:1304.7684). Their `currents` are "two-body", or "one-body" as many published limits
    assume. `mediator_mass` and `splitting` are as in `Interaction`.
    """

    nucleon: str = eqx.field(static=True)
    currents: str = eqx.field(static=True, default="two-body", kw_only=True)

    def __check_init__(self) -> None:
        one_of(self.nucleon, NUCLEONS, "nucleon")
        one_of(self.currents, CURRENTS, "currents")

    def _weights(
        self, nuclei: Sequence[Nucleus], energy: Array, form: Array, wimp_mass: Scalar
    ) -> Weights:
        return Weights(structure.spin_structure([*map(self._fit, nuclei)], energy, form))

    def _fit(self, nucleus: Nucleus) -> structure.SpinFit:
        return structure.spin_fit(
            nucleus, NUCLEONS.index(self.nucleon), self.currents == "one-body"
        )

    def _sees(self, nucleus: Nucleus) -> bool:
        return bool(self._fit(nucleus).coefficients.any())

    def _report(self, target: Target, highest: float | None) -> None:
        fits = {n: self._fit(n) for n in target.nuclei if structure.has_spin(n)}
        if rough := [n for n, fit in fits.items() if fit.coefficients[-1]]:
            warn(
                f"there is no spin structure function for {named_share(target, rough)}: the value "
                "at zero energy times the spin-independent form factor stands in"
            )
        tables = ("spins", "responses")
        if unknown := [n for n in fits if not any(structure.rows_of(t, n) for t in tables)]:
            warn(f"the nucleons' spins in {named_share(target, unknown)} are taken as zero")
        for nucleus, fit in fits.items():
            if highest is not None and highest * fit.per_kev > fit.last:
                warn(
                    f"the spin structure of {named_share(target, [nucleus])} holds only up to "
                    f"{fit.last / fit.per_kev:.0f} keV, and is taken as zero above"
                )
