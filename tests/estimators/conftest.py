"""The windowed method in NumPy and SciPy, sharing nothing with jaxdm but the nuclei's masses."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import jaxdm

HBAR_C = 0.1973269804  # GeV fm
LIGHT_SPEED = 299792.458  # km/s


def slope(offset, width):
    """The k of the exp(k Q) whose mean lies `offset` from the centre of a window."""
    x = optimize.brentq(lambda x: 1 / np.tanh(x) - 1 / x - 2 * offset / width, -200, 201)
    return 2 * x / width


def jacobian(function, x):
    steps = 1e-6 * np.diag(np.where(x == 0, 1, np.abs(x)))
    return np.transpose([(function(x + h) - function(x - h)) / (2 * h.max()) for h in steps])


class Reference:
    """One isotope with the Woods-Saxon form factor, in the paper's shifted Maxwellian halo."""

    speeds = np.linspace(0, 700, 7001)

    def __init__(self, name):
        _, self.mass_number, self.mass = jaxdm.Target(name).nuclei[0]

    def alpha(self, wimp_mass):
        reduced = wimp_mass * self.mass / (wimp_mass + self.mass)
        return LIGHT_SPEED * np.sqrt(1e-6 * self.mass / 2) / reduced

    def form(self, energy):
        q = np.sqrt(2e-6 * self.mass * np.maximum(energy, 1e-12)) / HBAR_C
        x = q * np.sqrt((1.2 * self.mass_number ** (1 / 3)) ** 2 - 5)
        return (3 * special.spherical_jn(1, x) / x) ** 2 * np.exp(-(q**2))

    def f1(self, v):
        def shape(v):
            return v * (np.exp(-(((v - 231) / 220) ** 2)) - np.exp(-(((v + 231) / 220) ** 2)))

        return shape(v) / np.trapezoid(shape(self.speeds), self.speeds)

    def eta(self, v):
        integrand = self.f1(self.speeds) / np.maximum(self.speeds, 1e-9)
        below = integrate.cumulative_trapezoid(integrand, self.speeds, initial=0)
        return np.interp(v, self.speeds, below[-1] - below)

    def range_weight(self, low, high):
        v = np.linspace(low, high, 4001)
        return np.trapezoid(self.eta(v), v)

    def spectrum(self, energy, wimp_mass):
        """Per exposure, up to a factor that all targets share."""
        eta = self.eta(self.alpha(wimp_mass) * np.sqrt(energy))
        return self.mass_number**2 * self.form(energy) * eta

    def quantile(self, u, low=0, high=100, wimp_mass=100, efficiency=np.ones_like):
        """The energies below which shares `u` of the events lie, and the rate per exposure."""
        energy = np.linspace(low, high, 20001)
        rate = self.spectrum(energy, wimp_mass) * efficiency(energy)
        below = integrate.cumulative_trapezoid(rate, energy, initial=0)
        return np.interp(u, below / below[-1], energy), below[-1]

    def ideal_events(self, count, *args, **kwargs):
        """Events with no scatter: evenly spaced quantiles."""
        return self.quantile((np.arange(count) + 0.5) / count, *args, **kwargs)

    def random_events(self, seed, experiments, mean, length, *args, **kwargs):
        """Energies and masks of experiments with a Poisson number of events."""
        random = np.random.default_rng(seed)
        energy, _ = self.quantile(random.random((experiments, length)), *args, **kwargs)
        counts = random.poisson(mean, (experiments, 1))
        assert counts.max() <= length
        return energy, np.arange(length) < counts

    def points(self, energy, windows, wimp_mass, weight=1.0):
        """v, f1 and J C J^T, with the norm, Q_s and F^2 held fixed in J."""
        weight, alpha = weight * np.ones_like(energy), self.alpha(wimp_mass)
        norm = 2 / alpha / np.sum(weight / (np.sqrt(energy) * self.form(energy)))

        def point(low, high):
            width, centre = high - low, (high + low) / 2
            terms = weight * ((energy >= low) & (energy < high)) * [energy**0, energy]
            sums = terms.sum(axis=1)
            k = slope(sums[1] / sums[0] - centre, width)
            shifted = centre + np.log(np.sinh(k * width / 2) / (k * width / 2)) / k
            dlog = np.log(self.form(shifted + 1e-4) / self.form(shifted - 1e-4)) / 2e-4

            def f1(sums):
                k = slope(sums[1] / sums[0] - centre, width)
                return norm * 2 * shifted * sums[0] / width / self.form(shifted) * (dlog - k)

            return alpha * np.sqrt(shifted), f1(sums), jacobian(f1, sums) @ terms

        v, f1, moves = map(np.array, zip(*(point(*window) for window in windows), strict=True))
        return v, f1, moves @ moves.T

    def moments(self, energy, wimp_mass, low, high, width, weight=1.0):
        """<v^-1>, <v>, <v^2> and 1 / M_0 between two cuts, and their covariance J C J^T."""
        first, n = energy < low + width, np.array([0, -1, 1, 2])
        powers = [energy ** ((order - 1) / 2) / self.form(energy) for order in (0, 1, 2)]
        terms = weight * ((energy >= low) & (energy <= high)) * [first, first * energy, *powers]

        def estimates(sums):
            k = slope(sums[1] / sums[0] - low - width / 2, width)
            at_threshold = sums[0] * k / np.expm1(k * width) / self.form(low)
            m = 2 * low ** ((n + 1) / 2) * at_threshold + (n + 1) * sums[[2, 2, 3, 4]]
            return np.append(self.alpha(wimp_mass) ** n[1:] * m[1:], 1) / m[0]

        moves = jacobian(estimates, terms.sum(axis=1)) @ terms
        return estimates(terms.sum(axis=1)), moves @ moves.T


@pytest.fixture(scope="session")
def germanium():
    return Reference("Ge76")


@pytest.fixture(scope="session")
def silicon():
    return Reference("Si28")


@pytest.fixture(scope="session")
def padded():
    """Events of the length of ge76.csv, so that tests share their compiled code."""

    def pad(energy, length=508):
        return jaxdm.Events(
            np.pad(energy, (0, length - len(energy))), np.arange(length) < len(energy)
        )

    return pad


@pytest.fixture(scope="session")
def assert_same_covariance():
    def check(found, expected, tolerance):
        """Within `tolerance` times sigma_i sigma_j."""
        scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
        np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance)

    return check
