"""The spectrum in NumPy and SciPy, sharing nothing with jaxdm but the list of a target's nuclei."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pytest
from scipy import constants, integrate, interpolate, special

import jaxdm

GEV = constants.giga * constants.e / constants.c**2  # kg
HBAR_C = 0.1973269804  # GeV fm


def form_factor_squared(kind, energy, nucleus):
    size = nucleus.mass_number ** (1 / 3)
    if kind == "helm":
        s = 0.9
        radius2 = (1.23 * size - 0.6) ** 2 + 7 / 3 * np.pi**2 * 0.52**2 - 5 * s**2
    else:
        s = 1.0
        radius2 = max((1.2 * size) ** 2 - 5 * s**2, 0)
    q = np.sqrt(2 * nucleus.mass * 1e-6 * energy) / HBAR_C
    x = np.maximum(q * np.sqrt(radius2), 1e-9)
    return (3 * special.spherical_jn(1, x) / x) ** 2 * np.exp(-((q * s) ** 2))


def everything(energy, element=None):
    return np.ones_like(energy)


@dataclasses.dataclass
class Experiment:
    """Efficiencies are functions of energy and element. The halo is a shifted Maxwellian."""

    target: str
    mass: float
    q_min: float = 0.0
    q_max: float = 100.0
    exposure: float = 1.0
    cross_section: float = 1e-45
    density: float = 0.3
    v0: float = 220.0
    ve: float = 231.0
    v_max: float = 700.0
    form_factor: str = "helm"
    efficiency: Callable = everything
    true_efficiency: Callable = everything
    resolution: Callable | None = None
    background: Callable = np.zeros_like

    @functools.cached_property
    def eta(self):
        v = np.linspace(0, self.v_max, 2001)
        ahead, behind = (np.exp(-(((v + ve) / self.v0) ** 2)) for ve in (-self.ve, self.ve))
        below = interpolate.CubicSpline(v, ahead - behind).antiderivative()
        total = integrate.simpson(v * (ahead - behind), x=v)
        return lambda u: (below(self.v_max) - below(np.minimum(u, self.v_max))) / total

    def recoil_rate(self, energy, element):
        """Events / (kg day keV), by way of SI units."""
        target, m, rate = jaxdm.Target(self.target), self.mass * GEV, 0
        for nucleus, share in zip(target.nuclei, target.mass_fractions, strict=True):
            if nucleus.element == element:
                mass = nucleus.mass * GEV
                speed = np.sqrt(mass * energy * 1e3 * constants.e / 2) * (1 / m + 1 / mass)
                form = form_factor_squared(self.form_factor, energy, nucleus)
                rate += share * nucleus.mass_number**2 * form * self.eta(speed / 1e3) / 1e3
        flux = self.density * GEV * 1e6 * self.cross_section * 1e-4 / (2 * m)
        return rate * flux * (1 / m + 1 / constants.m_p) ** 2 * constants.day * 1e3 * constants.e

    def _recorded(self, energy, element):
        def accepted(true):
            return self.recoil_rate(true, element) * self.true_efficiency(true, element)

        if self.resolution is None:
            return accepted(energy)
        width = self.resolution(energy)
        low, high = np.maximum(energy - 8 * width, 0), energy + 16 * width
        true = np.linspace(np.sqrt(low), np.sqrt(high), 401, axis=-1) ** 2
        grid = true.max() * np.linspace(0, 1, 20001) ** 2
        sigma = self.resolution(true)
        kernel = np.exp(-(((energy[:, None] - true) / sigma) ** 2) / 2) / np.sqrt(2 * np.pi) / sigma
        return integrate.simpson(np.interp(true, grid, accepted(grid)) * kernel, x=true)

    def spectrum(self, energy):
        elements = jaxdm.Target(self.target).elements
        signal = sum(self.efficiency(energy, e) * self._recorded(energy, e) for e in elements)
        inside = (energy >= self.q_min) & (energy <= self.q_max)
        return inside * self.exposure * (signal + self.background(energy))

    def cumulative(self, points=601):
        """Energies across the range, and the events expected below each."""
        t, span = np.linspace(0, 1, points), self.q_max - self.q_min
        energy = np.minimum(self.q_min + span * t**3, self.q_max)
        density = self.spectrum(energy) * 3 * span * t**2
        return energy, integrate.cumulative_simpson(density, x=t, initial=0)

    def events(self, points=601):
        return self.cumulative(points)[1][-1]


@pytest.fixture(scope="session")
def experiment():
    return Experiment


@pytest.fixture
def exact_form_factor():
    return form_factor_squared
