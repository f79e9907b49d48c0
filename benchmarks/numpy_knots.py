"""A halo with knots in a xenon and a germanium detector, in NumPy.

An independent check and speed baseline: it shares nothing with jaxdm but the targets' lists of
nuclei. Units: keV, GeV, km/s, zeptobarn, kg day.
"""

from typing import NamedTuple

import numpy as np
from numpy_table import DENSITY, KG_PER_GEV, LIGHT_SPEED, PROTON_MASS, Array, helm_squared
from scipy.special import ndtr

import jaxdm

CELLS = 400
V_MAX = 800.0
SPEEDS = np.linspace(0, V_MAX, 2001)


class Setup(NamedTuple):
    """A detector with the resolution sqrt(a + b E), a rising efficiency and a flat background."""

    target: str
    q_min: float
    q_max: float
    exposure: float
    variance: tuple[float, float]
    background: float

    @property
    def efficiency(self) -> tuple[list[float], list[float]]:
        """Against true energy."""
        return [0.0, self.q_min / 2, 2 * self.q_min, 200.0], [0.0, 0.0, 0.85, 0.85]


SETUPS = (
    Setup("Xe", 4.0, 60.0, 1e6, (0.1, 0.16), 5e-7),
    Setup("Ge", 5.0, 100.0, 1e6, (0.09, 0.02), 2e-7),
)


def eta(heights: Array) -> Array:
    """At `SPEEDS`, for f1 ~ v^2 exp(-(v / 300)^2 + a broken line through the `heights`)."""
    line = np.interp(SPEEDS, np.linspace(0, V_MAX, len(heights)), heights)
    over_v = SPEEDS * np.exp(line - (SPEEDS / 300) ** 2)
    above = np.append(np.cumsum((over_v[1:] + over_v[:-1])[::-1])[::-1], 0.0) / 2
    return above * SPEEDS[1] / np.trapezoid(over_v * SPEEDS, SPEEDS)


class Experiment:
    """One detector's events, with the matrix that takes the cells' recoils to the rate at each."""

    def __init__(self, setup: Setup, events: Array, cells: int = CELLS):
        target = jaxdm.Target(setup.target)
        self.masses = np.array([[nucleus.mass] for nucleus in target.nuclei])
        nucleons = np.array([[nucleus.mass_number] for nucleus in target.nuclei])
        edges = np.geomspace(setup.q_min / 2, 1.35 * setup.q_max, cells + 1)
        energy = np.sqrt(edges[1:] * edges[:-1])
        units = 1e-45 * LIGHT_SPEED**2 * 1e5 * 86400 * 1e-6 / KG_PER_GEV
        nuclear = nucleons**2 * helm_squared(energy, nucleons, self.masses)
        passed = np.diff(edges) * np.interp(energy, *setup.efficiency)
        shares = np.array(target.mass_fractions)[:, None]
        self.weights = units * DENSITY * setup.exposure * passed * shares * nuclear
        self.momenta = LIGHT_SPEED * np.sqrt(0.5e-6 * self.masses * energy)
        sigma = np.sqrt(setup.variance[0] + setup.variance[1] * energy)
        pulls = (events[:, None] - energy) / sigma
        self.matrix = np.exp(-(pulls**2) / 2) / (np.sqrt(2 * np.pi) * sigma)
        self.acceptance = ndtr((setup.q_max - energy) / sigma) - ndtr(
            (setup.q_min - energy) / sigma
        )
        self.background = setup.background * setup.exposure

    def log(self, etas: Array, mass: float, cross_section: float) -> float:
        """Ln L, less the background's fixed count."""
        reduced = mass * PROTON_MASS / (mass + PROTON_MASS)
        at_cells = np.interp(self.momenta * (1 / mass + 1 / self.masses), SPEEDS, etas)
        recoils = cross_section / (2 * mass * reduced**2) * (self.weights * at_cells).sum(axis=0)
        return np.log(self.matrix @ recoils + self.background).sum() - self.acceptance @ recoils


def log_likelihood(
    experiments: list[Experiment], heights: Array, mass: float, cross_section: float
) -> float:
    etas = eta(heights)
    return sum(experiment.log(etas, mass, cross_section) for experiment in experiments)
