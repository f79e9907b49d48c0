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
BINS = 24
MASS_RANGE = np.log([10.0, 300.0])
# The fit is in the coefficients z, ln mass and ln cross section. The last two are scaled by about
# one standard error, so that the optimizer's first steps are sensible.
LOG_SCALE = 0.1


def resolution(energy: Array) -> Array:
    return np.sqrt(0.1 + 0.16 * energy)


class Target:
    """All of one detector that depends on neither the events nor the parameters."""

    def __init__(self, element: str, exposure: float, low: float, high: float):
        target = jaxdm.Target(element)
        self.masses = np.array([[nucleus.mass] for nucleus in target.nuclei])
        nucleons = np.array([[nucleus.mass_number] for nucleus in target.nuclei])
        self.range = np.array([low, high])
        reach = self.range + np.array([-5, 5]) * resolution(self.range)
        self.cell_edges = np.geomspace(max(reach[0], 0.5), reach[1], CELLS + 1)
        self.energy = (self.cell_edges[1:] + self.cell_edges[:-1]) / 2
        units = LIGHT_SPEED**2 * 1e5 * 86400 * 1e-6 / KG_PER_GEV  # cm / km, s / day, GeV / keV
        nuclear = nucleons**2 * helm_squared(self.energy, nucleons, self.masses)
        shares = np.array(target.mass_fractions)[:, None]
        self.weights = units * DENSITY * exposure * np.diff(self.cell_edges) * shares * nuclear
        self.momenta = LIGHT_SPEED * np.sqrt(0.5e-6 * self.masses * self.energy)
        self.bin_edges = low + (high - low) * np.linspace(0, 1, BINS + 1) ** 2
        below = ndtr((self.bin_edges[:, None] - self.energy) / resolution(self.energy))
        self.to_bins = np.diff(below, axis=0)
        self.acceptance = self.to_bins.sum(axis=0)

    def recoils(self, speeds: Array, eta: Array, mass: float) -> Array:
        """The recoils in each cell, for a cross section of 1 cm^2."""
        reduced = mass * PROTON_MASS / (mass + PROTON_MASS)
        etas = np.interp(self.momenta * (1 / mass + 1 / self.masses), speeds, eta)
        return (self.weights * etas).sum(axis=0) / (2 * mass * reduced**2)

    def simulate(self, random: np.random.Generator, recoils: Array) -> Array:
        """The measured energies of one experiment."""
        cells = np.repeat(np.arange(CELLS), random.poisson(recoils))
        true = random.uniform(self.cell_edges[cells], self.cell_edges[cells + 1])
        measured = random.normal(true, resolution(true))
        return measured[(measured >= self.range[0]) & (measured <= self.range[1])]

    def rows(self, events: Array, is_binned: bool) -> tuple[Array, Array]:
        """The matrix from the cells to the bins or to the rate at each event, and their counts."""
        if is_binned:
            return self.to_bins, np.histogram(events, self.bin_edges)[0]
        sigma = resolution(self.energy)
        pulls = (events[:, None] - self.energy) / sigma
        return np.exp(-(pulls**2) / 2) / (np.sqrt(2 * np.pi) * sigma), np.ones(len(events))


class LearnedStudy:
    """Targets, and a model's mean and components of sqrt(f1) at evenly spaced speeds."""

    def __init__(self, targets: list[Target], speeds: Array, mean: Array, curves: Array):
        self.targets, self.speeds, self.mean, self.curves = targets, speeds, mean, curves

    def recoils(self, f1: Array, mass: float, cross_section: float) -> list[Array]:
        """Each target's recoils in its cells, for a speed distribution in any unit."""
        over_speed = f1 / np.maximum(self.speeds, self.speeds[1])
        eta = (np.cumsum(over_speed[::-1])[::-1] - over_speed / 2) * (cross_section / f1.sum())
        return [target.recoils(self.speeds, eta, mass) for target in self.targets]

    def fit(self, events: list[Array], is_binned: bool) -> tuple[float, float]:
        """The best mass and its standard error, from the best of a coarse scan over the mass."""
        rows = [
            target.rows(each, is_binned) for target, each in zip(self.targets, events, strict=True)
        ]
        counts = np.concatenate([its_counts for _, its_counts in rows])

        def model(x: Array) -> tuple[Array, float]:
            """The rates in all rows, with a floor that keeps logarithms finite, and all events."""
            recoils = self.recoils(
                (self.mean + x[:-2] @ self.curves) ** 2, *np.exp(LOG_SCALE * x[-2:])
            )
            rates = [matrix @ each for (matrix, _), each in zip(rows, recoils, strict=True)]
            pairs = zip(self.targets, recoils, strict=True)
            return np.concatenate(rates) + 1e-30, sum(t.acceptance @ each for t, each in pairs)

        def cost(x: Array) -> float:
            rates, total = model(x)
            return total - counts @ np.log(rates) + x[:-2] @ x[:-2] / 2

        starts = []
        for log_mass in np.linspace(*MASS_RANGE, 10):
            x = np.append(np.zeros(len(self.curves)), [log_mass / LOG_SCALE, 0.0])
            x[-1] = np.log(counts.sum() / model(x)[1]) / LOG_SCALE
            starts.append(x)
        bounds = [(-5, 5)] * len(self.curves) + [MASS_RANGE / LOG_SCALE, (None, None)]
        best = minimize(cost, min(starts, key=cost), method="L-BFGS-B", bounds=bounds).x

        # The covariance comes from the Fisher matrix, which needs only first differences.
        (rates, _), step = model(best), 1e-4
        moved = np.array([model(best + step * axis)[0] for axis in np.eye(len(best))])
        slopes = np.log(moved / rates) / step
        prior = np.diag(np.append(np.ones(len(self.curves)), [0, 0]))
        covariance = np.linalg.inv((slopes * counts) @ slopes.T + prior)
        mass = np.exp(LOG_SCALE * best[-2])
        return mass, mass * LOG_SCALE * np.sqrt(covariance[-2, -2])

    def run(
        self, members: Array, wimp: tuple[float, float], experiments: int, is_binned: bool
    ) -> list:
        """Draw a member's f1 and its events for each experiment, and fit them."""
        random, fits = np.random.default_rng(0), []
        for f1 in members[random.integers(len(members), size=experiments)]:
            pairs = zip(self.targets, self.recoils(f1, *wimp), strict=True)
            fits.append(
                self.fit([target.simulate(random, each) for target, each in pairs], is_binned)
            )
        return fits
