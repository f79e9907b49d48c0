"""A study of a halo learned from an ensemble, in NumPy with a loop over SciPy's L-BFGS-B.

An independent check and speed baseline: it takes from jaxdm only the targets' nuclei, and the
curves of the ensemble and of its model. Units: keV, GeV, km/s, cm^2, kg day.
"""

import numpy as np
from numpy_table import DENSITY, KG_PER_GEV, LIGHT_SPEED, PROTON_MASS, Array, helm_squared
from scipy.optimize import minimize
from scipy.special import ndtr

import jaxdm

CELLS = 128  # of true energy, as many as jaxdm's fits have
MASS_RANGE = np.log([10.0, 300.0])
# The fit is in the coefficients z, ln mass and ln cross section. The last two are scaled by about
# one standard error, so that the optimizer's first steps are sensible.
LOG_SCALE = 0.1


class Target:
    """One detector's response in its bins, on cells in true energy."""

    def __init__(self, element: str, exposure: float, edges: Array):
        target = jaxdm.Target(element)
        self.masses = np.array([[nucleus.mass] for nucleus in target.nuclei])
        nucleons = np.array([[nucleus.mass_number] for nucleus in target.nuclei])
        margins = 5 * np.sqrt(0.1 + 0.16 * edges[[0, -1]])
        cell_edges = np.geomspace(
            max(edges[0] - margins[0], 0.5), edges[-1] + margins[1], CELLS + 1
        )
        energy = (cell_edges[1:] + cell_edges[:-1]) / 2
        units = LIGHT_SPEED**2 * 1e5 * 86400 * 1e-6 / KG_PER_GEV  # cm / km, s / day, GeV / keV
        nuclear = nucleons**2 * helm_squared(energy, nucleons, self.masses)
        shares = np.array(target.mass_fractions)[:, None]
        self.weights = units * DENSITY * exposure * np.diff(cell_edges) * shares * nuclear
        self.momenta = LIGHT_SPEED * np.sqrt(0.5e-6 * self.masses * energy)
        below = ndtr((edges[:, None] - energy) / np.sqrt(0.1 + 0.16 * energy))
        self.matrix = np.diff(below, axis=0)

    def counts(self, speeds: Array, eta: Array, mass: float) -> Array:
        """The events in each bin, for a cross section of 1 cm^2."""
        reduced = mass * PROTON_MASS / (mass + PROTON_MASS)
        etas = np.interp(self.momenta * (1 / mass + 1 / self.masses), speeds, eta)
        return self.matrix @ (self.weights * etas).sum(axis=0) / (2 * mass * reduced**2)


class LearnedStudy:
    """Targets, and a model's mean and components of sqrt(f1) at evenly spaced speeds."""

    def __init__(self, targets: list[Target], speeds: Array, mean: Array, curves: Array):
        self.targets, self.speeds, self.mean, self.curves = targets, speeds, mean, curves

    def counts(self, f1: Array, mass: float, cross_section: float) -> Array:
        """All targets' events in their bins, for a speed distribution in any unit."""
        over_speed = f1 / np.maximum(self.speeds, self.speeds[1])
        eta = (np.cumsum(over_speed[::-1])[::-1] - over_speed / 2) / f1.sum()
        by_target = [target.counts(self.speeds, eta, mass) for target in self.targets]
        return cross_section * np.concatenate(by_target)

    def model(self, x: Array) -> Array:
        """The events in all bins at a point of the fit, with a floor that keeps logarithms finite."""
        mass, cross_section = np.exp(LOG_SCALE * x[-2:])
        return self.counts((self.mean + x[:-2] @ self.curves) ** 2, mass, cross_section) + 1e-12

    def fit(self, observed: Array) -> tuple[float, float]:
        """The best mass and its standard error, from the best of a coarse scan over the mass."""

        def cost(x: Array) -> float:
            expected = self.model(x)
            return expected.sum() - observed @ np.log(expected) + x[:-2] @ x[:-2] / 2

        starts = []
        for log_mass in np.linspace(*MASS_RANGE, 10):
            per_cm2 = self.counts(self.mean**2, np.exp(log_mass), 1.0).sum()
            logs = np.array([log_mass, np.log(observed.sum() / per_cm2)]) / LOG_SCALE
            starts.append(np.append(np.zeros(len(self.curves)), logs))
        bounds = [(-5, 5)] * len(self.curves) + [MASS_RANGE / LOG_SCALE, (None, None)]
        best = minimize(cost, min(starts, key=cost), method="L-BFGS-B", bounds=bounds).x

        # The covariance comes from the Fisher matrix, which needs only first differences.
        expected, step = self.model(best), 1e-4
        slopes = np.array([self.model(best + step * axis) - expected for axis in np.eye(len(best))])
        prior = np.diag(np.append(np.ones(len(self.curves)), [0, 0]))
        covariance = np.linalg.inv((slopes / expected) @ slopes.T / step**2 + prior)
        mass = np.exp(LOG_SCALE * best[-2])
        return mass, mass * LOG_SCALE * np.sqrt(covariance[-2, -2])

    def run(self, members: Array, mass: float, cross_section: float, experiments: int) -> Array:
        """Draw a member's f1 and its counts for each experiment, and fit them."""
        random = np.random.default_rng(0)
        truths = members[random.integers(len(members), size=experiments)]
        return np.array(
            [self.fit(random.poisson(self.counts(f1, mass, cross_section))) for f1 in truths]
        )
