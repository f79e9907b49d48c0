"""Spectra in true recoil energy: a WIMP's on one nucleus, and a background's."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy import constants, special

from combinations.reference.speeds import ETA, H, SpeedIntegrals

LIGHT_SPEED = constants.c / 1e3  # km/s
KG_PER_GEV = constants.giga * constants.e / constants.c**2
HBAR_C = constants.hbar * constants.c / (constants.giga * constants.e * constants.femto)  # GeV fm
PROTON_MASS = constants.m_p / KG_PER_GEV
GEV_PER_KEV, CM_PER_KM = 1e-6, 1e5
DENSITY = 0.3  # GeV/cm^3
RATE_UNIT = LIGHT_SPEED**2 * CM_PER_KM * constants.day * GEV_PER_KEV / KG_PER_GEV


class Isotope(NamedTuple):
    """A nucleus, with its mass in GeV and its share of the target's mass."""

    element: str
    nucleons: int
    protons: int
    mass: float
    mass_fraction: float


class Weights(NamedTuple):
    """w0 and w1 in w0 eta + w1 h / c^2, without the form factor."""

    of_eta: np.ndarray | float
    of_h: np.ndarray | float | None = None


Coupling = Callable[[Isotope, np.ndarray], Weights]
"""From a nucleus and the squared momentum transfer in GeV^2 to the weights."""


class Source(Protocol):
    """Recoils of one element."""

    @property
    def element(self) -> str: ...

    def knots(self) -> np.ndarray:
        """Energies between which the rate is smooth, and beyond which it is zero."""

    def rate(self, energy: np.ndarray, index: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Events / (kg day keV) at `energy[index]`, on the days of `row`. The two broadcast."""


def helm_squared(isotope: Isotope, momentum: np.ndarray) -> np.ndarray:
    """(3 j1(q R) / (q R))^2 exp(-(q s)^2) with Lewin and Smith's parameters, for q in GeV."""
    skin, diffuseness = 0.9, 0.52
    half_density = 1.23 * isotope.nucleons ** (1 / 3) - 0.60
    radius = np.sqrt(half_density**2 + 7 / 3 * (np.pi * diffuseness) ** 2 - 5 * skin**2)
    q = momentum / HBAR_C
    sphere = 3 * special.spherical_jn(1, q * radius) / (q * radius)
    return sphere**2 * np.exp(-((q * skin) ** 2))


@dataclasses.dataclass(frozen=True)
class Kinematics:
    """A WIMP of `mass` in GeV, which gains the `splitting` in keV on scattering off `isotope`."""

    isotope: Isotope
    mass: float
    splitting: float

    @property
    def reduced_mass(self) -> float:
        """Of the WIMP and the nucleus, in GeV."""
        return 1 / (1 / self.mass + 1 / self.isotope.mass)

    @property
    def easiest_energy(self) -> float:
        """The recoil energy that needs the least speed, |delta| mu / M."""
        return abs(self.splitting) * self.reduced_mass / self.isotope.mass

    def v_min(self, energy: np.ndarray) -> np.ndarray:
        """|M E / mu + delta| / sqrt(2 M E), in km/s."""
        transfer = self.isotope.mass * energy / self.reduced_mass + self.splitting
        momentum = np.sqrt(2 * self.isotope.mass * energy * GEV_PER_KEV)
        return LIGHT_SPEED * np.abs(transfer) * GEV_PER_KEV / momentum

    def energies_at(self, speeds: np.ndarray) -> np.ndarray:
        """All energies with these v_min, from q = p +- sqrt(p^2 - 2 mu delta) and p = mu v."""
        incoming = self.reduced_mass * speeds / LIGHT_SPEED
        outgoing_squared = incoming**2 - 2 * self.reduced_mass * self.splitting * GEV_PER_KEV
        allowed = outgoing_squared >= 0
        incoming, outgoing = incoming[allowed], np.sqrt(outgoing_squared[allowed])
        momenta = np.concatenate([incoming - outgoing, incoming + outgoing])
        return momenta**2 / (2 * self.isotope.mass * GEV_PER_KEV)


@dataclasses.dataclass(frozen=True)
class WimpRecoils:
    """dR/dE = rho F^2 [w0 eta + w1 h / c^2] / (2 m mu_p^2), for a cross section of 1 cm^2."""

    kinematics: Kinematics
    coupling: Coupling
    speeds: SpeedIntegrals

    @property
    def element(self) -> str:
        return self.kinematics.isotope.element

    def knots(self) -> np.ndarray:
        return self.kinematics.energies_at(self.speeds.knots)

    def rate(self, energy: np.ndarray, index: np.ndarray, row: np.ndarray) -> np.ndarray:
        isotope, mass = self.kinematics.isotope, self.kinematics.mass
        momentum_squared = 2 * isotope.mass * energy * GEV_PER_KEV
        flux = RATE_UNIT * DENSITY * (1 / mass + 1 / PROTON_MASS) ** 2 / (2 * mass)
        common = flux * isotope.mass_fraction * helm_squared(isotope, np.sqrt(momentum_squared))
        weights = self.coupling(isotope, momentum_squared)
        v_min = self.kinematics.v_min(energy)[index]
        rate = (common * weights.of_eta)[index] * self.speeds.at(ETA, v_min, row)
        if weights.of_h is not None:
            rate += (common * weights.of_h)[index] * self.speeds.at(H, v_min, row) / LIGHT_SPEED**2
        return rate


@dataclasses.dataclass(frozen=True)
class BackgroundRecoils:
    """An element's share, by mass, of the recoil spectrum exp(-E / `scale`)."""

    element: str
    mass_fraction: float
    scale: float

    def knots(self) -> np.ndarray:
        return self.scale * np.arange(60.0)

    def rate(self, energy: np.ndarray, index: np.ndarray, row: np.ndarray) -> np.ndarray:
        return self.mass_fraction * np.exp(-energy[index] / self.scale)
