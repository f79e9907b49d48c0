"""The event-level likelihood by direct quadrature in float64.

It shares nothing with jaxdm but the list of a target's nuclei. Integrals are Gauss-Legendre sums
over cells no wider than the resolution, split at every step, kink and kinematic endpoint.
Units: keV, GeV, km/s, cm^2, kg day.
"""

import dataclasses
import functools
import itertools
import types
from collections.abc import Callable

import numpy as np
import pytest
from scipy import constants, integrate, optimize, sparse, special

import jaxdm

LIGHT_SPEED, HBAR_C = constants.c / 1e3, 0.1973269804  # km/s, GeV fm
KG_PER_GEV = constants.giga * constants.e / constants.c**2
PROTON_MASS, DENSITY, ESCAPE = constants.m_p / KG_PER_GEV, 0.3, 544.0
UNITS = LIGHT_SPEED**2 * 1e5 * constants.day * 1e-6 / KG_PER_GEV  # cm / km, s / day, GeV / keV
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
REACH = 9.0  # of the resolution's Gaussian, in sigma


def eta(speed, v0, ve):
    """The standard halo's, in s/km."""
    x, y, z = speed / v0, ve / v0, ESCAPE / v0
    edge = 2 / np.sqrt(np.pi) * np.exp(-z * z)
    low, high = np.minimum(x - y, z), np.minimum(x + y, z)
    inside = special.erfc(low) - special.erfc(high) - edge * (high - low)
    return np.maximum(inside, 0) / (2 * ve * (special.erf(z) - z * edge))


def helm_squared(energy, nucleons, mass):
    radius2 = (1.23 * nucleons ** (1 / 3) - 0.6) ** 2 + 7 / 3 * (np.pi * 0.52) ** 2 - 5 * 0.9**2
    q = np.sqrt(2e-6 * mass * energy) / HBAR_C
    x = q * np.sqrt(radius2)
    return (3 * special.spherical_jn(1, x) / x) ** 2 * np.exp(-((0.9 * q) ** 2))


def gauss(low, high):
    """Nodes and weights of cells, one cell after another."""
    half = (high - low)[:, None] / 2
    return (low[:, None] + half * (1 + NODES)).ravel(), (half * WEIGHTS).ravel()


def cell_edges(low, high, per_kev, knots):
    """Edges with `per_kev(energy)` cells to the keV or more, and one at each knot."""
    energy = np.geomspace(max(low, 1e-7), high, 4000)
    cells = integrate.cumulative_trapezoid(per_kev(energy), energy, initial=0)
    edges = np.interp(np.linspace(0, cells[-1], int(cells[-1]) + 2), cells, energy)
    return np.unique(np.clip([low, *edges, *knots, high], low, high))


def gaussians(measured, mean, sigma):
    """The sparse matrix [recoil, increasing measured energy] of the resolution's density."""
    first, last = np.searchsorted(measured, [mean - REACH * sigma, mean + REACH * sigma])
    sizes = last - first
    starts = np.append(0, np.cumsum(sizes))
    column = np.arange(starts[-1]) + np.repeat(first - starts[:-1], sizes)
    mean, sigma = np.repeat(mean, sizes), np.repeat(sigma, sizes)
    density = np.exp(-(((measured[column] - mean) / sigma) ** 2) / 2) / (np.sqrt(2 * np.pi) * sigma)
    return sparse.csr_array((density, column, starts), (len(sizes), len(measured)))


def everything(energy, element):
    return np.ones_like(energy)


@dataclasses.dataclass(frozen=True, eq=False)
class Apparatus:
    """Efficiencies are functions of energy and element, smooth between their knots.

    The resolution is a function of the mean detected energy. A background is flat.
    """

    target: str
    q_min: float
    q_max: float
    exposure: float
    resolution: Callable | None = None
    efficiency: Callable = everything
    knots: tuple = ()
    true_efficiency: Callable = everything
    true_knots: tuple = ()
    quenching: dict = dataclasses.field(default_factory=dict)
    energy_scale: float = 1.0
    resolution_scale: float = 1.0
    refinement: float = 1.0

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def sigma(self, mean):
        return self.resolution_scale * self.resolution(mean)

    def cells_per_kev(self, mean):
        smooth = 8 / np.sqrt(mean * self.q_max) + 4 / (mean + self.q_min)
        return self.refinement * (smooth + (1 / self.sigma(mean) if self.resolution else 0))

    @functools.cached_property
    def elements(self):
        return [Element(self, name) for name in jaxdm.Target(self.target).elements]


class Element:
    """One element's cells in recoil energy, and what the apparatus makes of a recoil."""

    def __init__(self, apparatus, name):
        self.apparatus, self.name, a = apparatus, name, apparatus
        target = jaxdm.Target(a.target)
        pairs = zip(target.nuclei, target.mass_fractions, strict=True)
        rows = [(n.mass_number, n.mass, share) for n, share in pairs if n.element == name]
        self.nucleons, self.masses, self.shares = np.array(rows).T[..., None]
        self.gain = gain = a.energy_scale * a.quenching.get(name, 1.0)
        low, high, knots = a.q_min, a.q_max, [*np.multiply(a.true_knots, gain)]
        if a.resolution:
            edges = cell_edges(low, high, a.cells_per_kev, a.knots)
            self.measured, weights = gauss(edges[:-1], edges[1:])
            self.accepted = weights * a.efficiency(self.measured, name)
            low = 0.0
            high = optimize.brentq(lambda e: e - REACH * a.sigma(e) - a.q_max, high, 100 * high)
        else:
            knots += list(a.knots)
        self.edges = cell_edges(low, high, a.cells_per_kev, knots) / gain
        self.nodes, self.weights = gauss(self.edges[:-1], self.edges[1:])
        self.strengths = self.strength(self.nodes)
        self.acceptances = self.acceptance(self.nodes)

    def strength(self, energy):
        """[nucleus, energy]: all of dR/dE that depends on neither the halo nor the WIMP."""
        a = self.apparatus
        nuclear = self.shares * self.nucleons**2 * helm_squared(energy, self.nucleons, self.masses)
        return UNITS * DENSITY * a.exposure * a.true_efficiency(energy, self.name) * nuclear

    def smearing(self, measured, energy):
        return gaussians(measured, self.gain * energy, self.apparatus.sigma(self.gain * energy))

    def acceptance(self, energy):
        """The chance that a recoil is recorded within the range."""
        if self.apparatus.resolution:
            return self.smearing(self.measured, energy) @ self.accepted
        return self.apparatus.efficiency(self.gain * energy, self.name)

    def alpha(self, mass):
        """v_min / sqrt(E) of each nucleus."""
        return LIGHT_SPEED * np.sqrt(0.5e-6 * self.masses) * (1 / mass + 1 / self.masses)

    def spectrum(self, energy, strength, v0, ve, mass):
        """Events / keV at increasing recoil energies, for unit cross section."""
        alpha, out = self.alpha(mass), np.zeros_like(energy)
        end = np.searchsorted(energy, ((ESCAPE + ve) / alpha.min()) ** 2)
        out[:end] = (strength[:, :end] * eta(alpha * np.sqrt(energy[:end]), v0, ve)).sum(axis=0)
        return out * (1 / mass + 1 / PROTON_MASS) ** 2 / (2 * mass)

    def split(self, ve, mass):
        """Which fixed nodes lie in cells where eta is smooth, and a rule for the other cells."""
        kinks = ((ESCAPE + np.array([-ve, ve])) / self.alpha(mass)).ravel() ** 2
        kinks = kinks[(kinks > self.edges[0]) & (kinks < self.edges[-1])]
        smooth = np.ones(len(self.edges) - 1, bool)
        smooth[np.searchsorted(self.edges, kinks) - 1] = False
        edges = np.union1d(self.edges, kinks)
        redo = ~smooth[np.searchsorted(self.edges, edges[1:]) - 1]
        return np.repeat(smooth, len(NODES)), *gauss(edges[:-1][redo], edges[1:][redo])


class Likelihood:
    """ln L = sum of ln (events / keV) - count. Values are named as jaxdm's parameters are."""

    def __init__(self, apparatus, events):
        self.apparatus, self.events = apparatus, np.sort(events)
        self.signal = functools.cache(self._signal)
        self.rows = [
            e.smearing(self.events, e.nodes).T
            if apparatus.resolution
            else e.strength(self.events / e.gain)
            for e in apparatus.elements
        ]

    def _signal(self, v0, ve, mass, split):
        """The rate at the events and the count, for unit cross section."""
        a, rates, count = self.apparatus, 0.0, 0.0
        for e, rows in zip(a.elements, self.rows, strict=True):
            recoils, extra = e.weights * e.spectrum(e.nodes, e.strengths, v0, ve, mass), 0.0
            if split:
                smooth, nodes, weights = e.split(ve, mass)
                pieces = weights * e.spectrum(nodes, e.strength(nodes), v0, ve, mass)
                recoils, count = recoils * smooth, count + pieces @ e.acceptance(nodes)
                extra = e.smearing(self.events, nodes).T @ pieces if a.resolution else 0.0
            count += np.sum(recoils * e.acceptances)
            if a.resolution:
                rate = rows @ recoils + extra
            else:
                rate = e.spectrum(self.events / e.gain, rows, v0, ve, mass) / e.gain
            rates += rate * a.efficiency(self.events, e.name)
        return rates, count

    def terms(self, values, split=True):
        """The signal's rate at the events and its count. A search can do without the `split`."""
        rates, count = self.signal(values["v0"], values["ve"], values["mass"], split)
        scale = values["cross_section"] * values.get("efficiency_scale", 1.0)
        return scale * rates, scale * count

    def count(self, values, split=True):
        return self.terms(values, split)[1]

    def log(self, values, split=True):
        (rates, count), background = self.terms(values, split), values.get("background", 0.0)
        rates = rates + background / (self.apparatus.q_max - self.apparatus.q_min)
        return np.log(np.maximum(rates, 1e-300)).sum() - count - background


def simulate(apparatus, values, size, seed):
    """So many signal events, which float32 holds exactly, and the cross section expecting them."""
    a, rng = apparatus, np.random.default_rng(seed)
    edges = np.union1d(np.geomspace(a.q_min, a.q_max, 3000), [*a.knots, *a.true_knots])
    edges = edges[(edges >= a.q_min) & (edges <= a.q_max)]
    spectrum = Likelihood(a, (edges[1:] + edges[:-1]) / 2)
    rates, count = spectrum.terms(values | {"cross_section": 1.0})
    shares = rates * np.diff(edges)
    cells = rng.choice(len(shares), size, p=shares / shares.sum())
    return rng.uniform(edges[cells], edges[cells + 1]).astype("f4").astype(float), size / count


def region(likelihood, start, bounds, log_prior, level=6.0):
    """The peak; points where twice the log posterior is `level` lower; and points half way there.

    A prior's bound may stop a point short. The search is in ln mass and in the log of the signal's
    count, so that its axes follow the curved ridge of mass and cross section. Points lie along
    those axes, their diagonals, and each parameter's column of the covariance.
    """
    names = list(bounds)
    logs = np.isin(names, ["mass", "cross_section"])

    def values(x):
        place = start | dict(zip(names, np.where(logs, np.exp(x * logs), x).tolist(), strict=True))
        unit = likelihood.count(place | {"cross_section": 1.0}, split=False)
        return place | {"cross_section": float(place["cross_section"] / max(unit, 1e-100))}

    def loss(x):
        place = values(x)
        if not all(low < place[name] < high for name, (low, high) in bounds.items()):
            return 1e9
        return -2 * (likelihood.log(place, split=False) + log_prior(place))

    first = start | {"cross_section": likelihood.count(start)}
    first = np.array([first[name] for name in names])
    first[logs] = np.log(first[logs])
    simplex = first + np.vstack([0 * first, np.diag(np.where(logs, 0.03, 3.0))])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-4}
    fit = optimize.minimize(loss, first, method="Nelder-Mead", options=options)
    assert fit.success

    def reach(direction):
        def excess(t):
            rise = np.clip(loss(fit.x + t * direction) - fit.fun, 0, 4 * level)
            return np.sqrt(rise) - np.sqrt(level)

        far = next(t for t in 1.5 ** np.arange(40) if excess(t) > 0)
        return 0.995 * optimize.brentq(excess, 0, far, rtol=2e-3) * direction

    axes = [(reach(step), reach(-step)) for step in np.diag(np.where(logs, 0.2, 20.0))]
    steps = np.diag([0.2 * min(abs(up).max(), abs(down).max()) for up, down in axes])

    def curvature(a, b):
        return sum(i * j * loss(fit.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) / 8

    covariance = np.linalg.inv([[curvature(a, b) for a in steps] for b in steps])
    ridges = 2 * covariance / np.sqrt(np.diag(covariance))[:, None] @ steps
    rays = [*itertools.chain(*axes), *map(reach, [*ridges, *-ridges])]
    for one, other in itertools.combinations(axes, 2):
        rays += [reach(a + b) for a in one for b in other]
    rays += [ray / 2 for ray in itertools.chain(*axes)]
    return [values(fit.x + ray) for ray in [0.0, *rays]]


@pytest.fixture(scope="session")
def quadrature():
    return types.SimpleNamespace(
        Apparatus=Apparatus, Likelihood=Likelihood, simulate=simulate, region=region
    )
