"""The xenon example with a response matrix in NumPy, fitted by SciPy's L-BFGS-B.

An independent check and speed baseline: it shares nothing with jaxdm but the list of xenon's nuclei
and the example's two data files. Units: keV, GeV, km/s, cm^2, kg day.

    detector = XenonDetector()                      # once
    Experiment(detector, detector.simulate(rng)).best_fit()
"""

import pathlib

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import erf, ndtr, spherical_jn

import jaxdm

Array = NDArray[np.float64]

DATA = pathlib.Path(__file__).parents[1] / "jaxdm" / "data"
LIGHT_SPEED, HBAR_C, PROTON_MASS, KG_PER_GEV = 299792.458, 0.1973269804, 0.93827209, 1.78266192e-27
DENSITY, EARTH, ESCAPE, V0_MEAN, V0_SIGMA = 0.3, 250.6, 544.0, 238.0, 20.0
EXPOSURE, Q_MIN, Q_MAX = 1e6, 3.0, 60.0
CELLS, TOP = 400, 80.0  # recoils above TOP are over five sigma beyond Q_MAX
TRUTH = {"v0": 238.0, "mass": 50.0, "cross_section": 3e-46, "background": 28.5}
# The fit is in v0, ln mass, ln cross section and background events.
BOUNDS = np.array([[150.0, 320.0], np.log([10.0, 1000.0]), np.log([1e-50, 1e-34]), [0.0, 150.0]])
# About one standard error of each, so that the optimizer's first steps are sensible.
SCALE = np.array([20.0, 0.2, 0.1, 10.0])


def read(name: str) -> Array:
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1)


def eta(speed: Array, v0: float) -> Array:
    """The standard halo's mean inverse speed above `speed`, in s/km."""
    x, y, z = speed / v0, EARTH / v0, ESCAPE / v0
    edge = 2 / np.sqrt(np.pi) * np.exp(-z * z)
    low, high = np.minimum(x - y, z), np.minimum(x + y, z)
    return (erf(high) - erf(low) - edge * (high - low)) / (2 * EARTH * (erf(z) - z * edge))


def helm_squared(energy: Array, nucleons: Array, mass: Array) -> Array:
    skin, c = 0.9, 1.23 * nucleons ** (1 / 3) - 0.60
    radius = np.sqrt(c**2 + 7 / 3 * (np.pi * 0.52) ** 2 - 5 * skin**2)
    q = np.sqrt(2e-6 * mass * energy) / HBAR_C
    return (3 * spherical_jn(1, q * radius) / (q * radius)) ** 2 * np.exp(-((q * skin) ** 2))


class XenonDetector:
    """All that depends on neither the events nor the parameters, on cells in true energy."""

    def __init__(self) -> None:
        target = jaxdm.Target("Xe")
        self.masses = np.array([[nucleus.mass] for nucleus in target.nuclei])
        nucleons = np.array([[nucleus.mass_number] for nucleus in target.nuclei])
        shares = np.array(target.mass_fractions)[:, None]
        self.width = TOP / CELLS
        self.energy = self.width * (np.arange(CELLS) + 0.5)
        self.sigma = self.resolution(self.energy)
        efficiency = np.interp(self.energy, *read("xenon_efficiency.csv").T)
        units = LIGHT_SPEED**2 * 1e5 * 86400 * 1e-6 / KG_PER_GEV  # cm / km, s / day, GeV / keV
        nuclear = shares * nucleons**2 * helm_squared(self.energy, nucleons, self.masses)
        self.weights = units * DENSITY * EXPOSURE * self.width * efficiency * nuclear
        self.momenta = LIGHT_SPEED * np.sqrt(0.5e-6 * self.masses * self.energy)
        below = ndtr((np.array([[Q_MIN], [Q_MAX]]) - self.energy) / self.sigma)
        self.acceptance = below[1] - below[0]

    @staticmethod
    def resolution(energy: Array) -> Array:
        return np.sqrt(0.1 + 0.16 * energy)

    def recoils(self, v0: float, mass: float, cross_section: float) -> Array:
        """The recoils that pass the efficiency in each cell."""
        reduced = mass * PROTON_MASS / (mass + PROTON_MASS)
        etas = eta(self.momenta * (1 / mass + 1 / self.masses), v0)
        return cross_section / (2 * mass * reduced**2) * (self.weights * etas).sum(axis=0)

    def simulate(self, rng: np.random.Generator, truth: dict[str, float] = TRUTH) -> Array:
        """The measured energies of one experiment."""
        recoils = self.recoils(truth["v0"], truth["mass"], truth["cross_section"])
        true = np.repeat(self.energy, rng.poisson(recoils))
        true += self.width * rng.uniform(-0.5, 0.5, len(true))
        signal = rng.normal(true, self.resolution(true))
        background = rng.uniform(Q_MIN, Q_MAX, rng.poisson(truth["background"]))
        return np.append(signal[(signal >= Q_MIN) & (signal <= Q_MAX)], background)


class Experiment:
    """Measured energies, with the matrix that takes the cells' recoils to the rate at each."""

    def __init__(self, detector: XenonDetector, events: Array):
        self.detector = detector
        pulls = (events[:, None] - detector.energy) / detector.sigma
        self.matrix = np.exp(-(pulls**2) / 2) / (np.sqrt(2 * np.pi) * detector.sigma)

    def cost(self, scaled: Array) -> float:
        """Minus the log posterior, up to a constant."""
        v0, log_mass, log_sigma, background = scaled * SCALE
        recoils = self.detector.recoils(v0, np.exp(log_mass), np.exp(log_sigma))
        rates = self.matrix @ recoils + background / (Q_MAX - Q_MIN)
        count = self.detector.acceptance @ recoils + background
        prior = ((v0 - V0_MEAN) / V0_SIGMA) ** 2 / 2
        # The floor keeps an event beyond the kinematic limit finite when there is no background.
        return count - np.log(np.maximum(rates, 1e-300)).sum() + prior

    def best_fit(self) -> dict[str, float]:
        """The posterior's peak.

        The search starts at the centre of the priors of v0 and the mass, with a fifth of the events
        as background and the cross section that gives the rest.
        """
        events, log_mass = max(len(self.matrix), 1), BOUNDS[1].mean()
        unit = self.detector.acceptance @ self.detector.recoils(V0_MEAN, np.exp(log_mass), 1.0)
        start = np.clip([V0_MEAN, log_mass, np.log(0.8 * events / unit), 0.2 * events], *BOUNDS.T)
        fit = minimize(self.cost, start / SCALE, method="L-BFGS-B", bounds=BOUNDS / SCALE[:, None])
        if not fit.success:
            raise RuntimeError(f"the fit did not converge: {fit.message}")
        v0, log_mass, log_sigma, background = fit.x * SCALE
        values = v0, np.exp(log_mass), np.exp(log_sigma), background
        return dict(zip(TRUTH, map(float, values), strict=True))
