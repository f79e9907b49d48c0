"""Likelihoods of the shifted Maxwellian in NumPy and SciPy, and the data that the tests share."""

import numpy as np
import pytest
from scipy import constants, special

import jaxdm

HBAR_C = 0.1973269804  # GeV fm
GEV = constants.giga * constants.e / constants.c**2  # kg
PROTON = constants.m_p / GEV


def integral(function, low, high, order=32):
    """Gauss-Legendre along a new last axis."""
    x, weights = special.roots_legendre(order)
    half = np.asarray(high - low)[..., None] / 2
    return np.sum(half * weights * function(np.asarray(low)[..., None] + half * (x + 1)), axis=-1)


class Shifted:
    """The shifted Maxwellian cut at 700 km/s. Speeds run along an axis after the parameters'."""

    def __init__(self, v0, ve):
        self.v0, self.ve = np.asarray(v0, float)[..., None], np.asarray(ve, float)[..., None]
        self.total = integral(self.shape, 0, 700)[..., None]

    def shape(self, v):
        ahead, behind = (np.exp(-(((v + sign * self.ve) / self.v0) ** 2)) for sign in (-1, 1))
        return v * (ahead - behind)

    def f1(self, v):
        return self.shape(v) / self.total

    def eta(self, v):
        def above(v):
            return special.erfc((v - self.ve) / self.v0) - special.erfc((v + self.ve) / self.v0)

        return np.sqrt(np.pi) / 2 * self.v0 * np.maximum(above(v) - above(700), 0) / self.total

    def of_points(self, points, normalized=True, covariance=None, factor=1.0):
        """ln L, with all of the points' speeds multiplied by `factor`."""
        valid = np.asarray(points.valid)
        v, f1 = (np.asarray(x, float)[valid] for x in (points.v, points.f1))
        if covariance is None:
            covariance = np.diag(np.diag(points.covariance))
        covariance = np.asarray(covariance, float)[valid][:, valid]
        z = integral(self.eta, *factor * np.asarray(points.speed_range, float), order=12)
        d = f1 - factor * self.f1(factor * v) / (z[..., None] if normalized else 1)
        chi2 = np.sum(d @ np.linalg.inv(covariance) * d, axis=-1)
        return -(chi2 + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    def signal(self, detector, mass, cross_section):
        """Events per keV as a function of energy, and the energy in range where they end."""
        _, a, nucleus = detector.target.nuclei[0]
        alpha = constants.c * 1e-6 * np.sqrt(nucleus / 2) * (1 / mass + 1 / nucleus)
        per_kg_day_kev = constants.c**2 * 1e-1 * constants.day * 1e-6 / GEV
        size = 0.3 * cross_section * a**2 / (2 * mass) * (1 / mass + 1 / PROTON) ** 2

        def rate(energy):
            q = np.sqrt(2e-6 * nucleus * energy) / HBAR_C
            x = q * np.sqrt((1.2 * a ** (1 / 3)) ** 2 - 5)
            form = (3 * special.spherical_jn(1, x) / x) ** 2 * np.exp(-(q**2))
            eta = self.eta(alpha * np.sqrt(energy))
            return detector.exposure * per_kg_day_kev * size * form * eta

        return rate, np.clip((700 / alpha) ** 2, detector.q_min, detector.q_max)


@pytest.fixture(scope="session")
def shifted():
    return Shifted


@pytest.fixture(scope="session")
def integrate():
    return integral


@pytest.fixture(scope="session")
def points(energy, detector):
    return jaxdm.reconstruct(energy, detector, 100)


@pytest.fixture(scope="session")
def points_below(energy, detector):
    """The points from only the events below an energy, which leaves windows empty."""
    return lambda cut: jaxdm.reconstruct(jaxdm.Events(energy, energy < cut), detector, 100)


class Plane:
    """A skewed, correlated posterior of v0 and ve that touches its bounds, on a fine grid."""

    def __init__(self, points):
        self.points, self.model = points, jaxdm.ShiftedMaxwellian
        self.priors = {"v0": jaxdm.Flat(80, 400), "ve": jaxdm.Gaussian(245, 60, 50, 400)}
        self.axes = {"v0": np.linspace(80, 400, 161), "ve": np.linspace(50, 400, 176)}
        self.heights = self.log_posterior(self.axes["v0"][:, None], self.axes["ve"])
        self.density = np.exp(self.heights)

    def log_posterior(self, v0, ve):
        inside = special.ndtr((400 - 245) / 60) - special.ndtr((50 - 245) / 60)
        prior = -(((ve - 245) / 60) ** 2) / 2 - np.log(320 * 60 * np.sqrt(2 * np.pi) * inside)
        return Shifted(v0, ve).of_points(self.points) + prior

    def marginal(self, name):
        other = 1 - list(self.axes).index(name)
        return np.trapezoid(self.density, list(self.axes.values())[other], axis=other)

    def moments(self):
        grid = np.reshape(np.meshgrid(*self.axes.values(), indexing="ij"), (2, -1))
        weights = self.density.ravel()
        return np.average(grid, axis=1, weights=weights), np.cov(grid, aweights=weights)

    @property
    def log_evidence(self):
        return np.log(np.trapezoid(self.marginal("v0"), self.axes["v0"]))


@pytest.fixture(scope="session")
def plane(points):
    return Plane(points)
