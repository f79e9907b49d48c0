"""What a detector makes of the recoils on one kind of nucleus."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.physics import units
from jaxdm.physics.detectors import smearing
from jaxdm.physics.detectors.curves import evaluate
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.nuclei import form_factors as nuclear
from jaxdm.physics.nuclei.targets import isotopes
from jaxdm.tracing import Scalar

# rho sigma eta / (2 m mu^2) in GeV/cm^3, zeptobarn, s/km and GeV, to events / (kg day keV).
_RATE = units.ZEPTOBARN * units.KILOGRAM * units.DAY * 1e5 * units.LIGHT_SPEED**2 * 1e-6 / 2
_SLOWEST = 0.03
"""km/s, added to v_min in quadrature. It makes d/dQ finite and right at Q = 0."""


class Signal(eqx.Module):
    """The WIMPs: mass in GeV, cross section in zeptobarn, density in GeV/cm^3."""

    halo: Halo
    mass: Scalar
    cross_section: Scalar = 1.0
    density: Scalar = units.LOCAL_DENSITY


class Channel(eqx.Module):
    """The recoils of a signal on one of a detector's isotopes. Energies are in keV."""

    detector: Detector
    signal: Signal
    element: str = eqx.field(static=True)
    mass_number: Scalar
    mass: Scalar
    mass_fraction: Scalar

    @property
    def endpoint(self) -> Array:
        return kinematics.endpoint(self.signal.halo._reach, self.signal.mass, self.mass)

    @property
    def reach(self) -> Array:
        """The highest energy that can be measured."""
        if self.detector.resolution is None:
            return self.endpoint
        return smearing.highest_measured(self.endpoint, self.detector)

    def recoil_rate(self, energy: Array) -> Array:
        """dR/dQ in events / (kg day keV) of the whole target, in true energy."""
        signal = self.signal
        speed = jnp.sqrt(kinematics.alpha(signal.mass, self.mass) ** 2 * energy + _SLOWEST**2)
        form = nuclear.form_factor_squared(
            self.detector.form_factor, energy, self.mass_number, self.mass
        )
        nucleon = kinematics.reduced_mass(signal.mass, units.PROTON_MASS)
        flux = _RATE * signal.density * signal.cross_section / (signal.mass * nucleon**2)
        return flux * self.mass_fraction * self.mass_number**2 * form * signal.halo.eta(speed)

    def measured_rate(self, energy: Array) -> Array:
        """Events per keV of measured energy."""
        if self.detector.resolution is None:
            rate = self._accepted_rate(energy)
        else:
            rate = smearing.smeared(self._accepted_rate, self.endpoint, energy, self.detector)
        efficiency = evaluate(self.detector.efficiency, energy, self.element)
        return self.detector.exposure * efficiency * rate

    def counted_rate(self, energy: Array) -> Array:
        """Events per keV of true energy that a detector with a resolution records in its range."""
        acceptance = smearing.acceptance(energy, self.detector, self.element)
        return self.detector.exposure * acceptance * self._accepted_rate(energy)

    def _accepted_rate(self, energy: Array) -> Array:
        efficiency = evaluate(self.detector.true_efficiency, energy, self.element)
        return efficiency * self.recoil_rate(energy)


def over_channels(
    function: Callable[[Channel], Array], detector: Detector, signal: Signal
) -> Array:
    """`function` of every isotope's channel, stacked along a first axis."""

    def of_element(element: str) -> Array:
        def of_isotope(*isotope: Scalar) -> Array:
            return function(Channel(detector, signal, element, *isotope))

        columns = isotopes(detector.target, element)
        if columns.shape[1] == 1:
            return of_isotope(*map(float, columns[:, 0]))[None]
        return jax.vmap(of_isotope)(*columns)

    return jnp.concatenate([of_element(element) for element in detector.target.elements])


def evaluation_size(detector: Detector, energies: int) -> int:
    """How many recoil rates make up the measured rate at so many energies."""
    return energies * smearing.nodes_for(detector) * len(detector.target.nuclei)
