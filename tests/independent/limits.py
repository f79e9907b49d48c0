"""Limits on xenon by brute force in NumPy. They share nothing with jaxdm but the list of nuclei."""

import numpy as np
from scipy import constants, optimize, special

import jaxdm
from independent.spectra import GEV, form_factor_squared

V0, VE, V_ESC = 238.0, 250.6, 544.0
EXPOSURE = 1e6
XENON = jaxdm.Target("Xe")
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def eta(v, v_esc):
    """That of a Maxwellian that is cut in the Galaxy's frame, in closed form."""
    x, y, z = v / V0, VE / V0, v_esc / V0
    cut = 2 / np.sqrt(np.pi) * np.exp(-(z**2))
    top = np.minimum(x + y, z)
    inside = special.erf(top) - special.erf(x - y) - cut * (top - x + y)
    return np.where(x < y + z, inside, 0) / (2 * VE * (special.erf(z) - cut * z))


def per_root_kev(nucleus, mass):
    """v_min in km/s over the root of the recoil energy in keV."""
    return constants.c / 1e3 * np.sqrt(nucleus.mass * 1e-6 / 2) * (1 / mass + 1 / nucleus.mass)


def threshold_mass(energy, v_esc=V_ESC):
    """The lightest WIMP that can give any isotope this energy."""
    lightest = min(XENON.nuclei, key=lambda nucleus: nucleus.mass)
    return optimize.brentq(lambda m: per_root_kev(lightest, m) * energy**0.5 - VE - v_esc, 0.1, 1e3)


def isotopes(mass, v_esc, neutron_ratio):
    """Each one's highest recoil energy, and its events per keV at 1e-45 cm^2 as a function."""
    flux = 0.3 * GEV * 1e6 * 1e-49 / (2 * mass * GEV) * (1 / (mass * GEV) + 1 / constants.m_p) ** 2
    size = EXPOSURE * flux * constants.day * constants.e
    for nucleus, share in zip(XENON.nuclei, XENON.mass_fractions, strict=True):
        charge = (54 + (nucleus.mass_number - 54) * neutron_ratio) ** 2

        def rate(energy, nucleus=nucleus, weight=size * share * charge):
            speed = per_root_kev(nucleus, mass) * np.sqrt(energy)
            return weight * form_factor_squared("helm", energy, nucleus) * eta(speed, v_esc)

        yield ((VE + v_esc) / per_root_kev(nucleus, mass)) ** 2, rate


def _rule(low, high):
    half = (high - low)[:, None] / 2
    return low[:, None] + half * (NODES + 1), half * WEIGHTS


def signal_in_bins(
    edges, mass, sigma=0.0, energy_scale=1.0, resolution_scale=1.0, v_esc=V_ESC, neutron_ratio=1.0
):
    """Events between measured `edges` at 1e-45 cm^2, for a resolution `sigma` in keV."""
    counts, sigma = 0, sigma * resolution_scale
    for endpoint, rate in isotopes(mass, v_esc, neutron_ratio):
        if not sigma:
            true = np.minimum(edges / energy_scale, endpoint)
            energy, weights = _rule(true[:-1], true[1:])
            counts = counts + np.sum(weights * rate(energy), axis=1)
            continue
        panels = np.linspace(0, min(endpoint, (edges[-1] + 8 * sigma) / energy_scale), 21)
        energy, weights = map(np.ravel, _rule(panels[:-1], panels[1:]))
        above = special.ndtr((energy_scale * energy - edges[:, None]) / sigma)
        counts = counts - np.diff(above @ (weights * rate(energy)))
    return counts


def signal_at(energy, mass, energy_scale=1.0, v_esc=V_ESC, neutron_ratio=1.0):
    """Events per keV at 1e-45 cm^2, with no resolution."""
    rates = (rate(energy / energy_scale) for _, rate in isotopes(mass, v_esc, neutron_ratio))
    return sum(rates) / energy_scale


class GridProfile:
    """-2 ln L at the best of a grid of one parameter, whose constraint adds the `penalties`.

    `signal` has a row for each point of the grid, and `totals` are its events in all.
    """

    def __init__(self, counts, background, signal, totals, penalties):
        self.counts, self.totals, self.penalties = counts, totals, penalties
        self.ratios = signal / background
        shapes = self.ratios / np.maximum(totals, 1e-300)[:, None]
        low, high = np.zeros(len(totals)), np.full(len(totals), counts.sum() + 1.0)
        for _ in range(50):
            events = (low + high) / 2
            rises = (shapes / (1 + events[:, None] * shapes)) @ counts > 1
            low, high = np.where(rises, events, low), np.where(rises, high, events)
        sizes = low / np.maximum(totals, 1e-300)
        losses = self._losses(sizes)
        self.least, self.best = losses.min(), sizes[losses.argmin()]

    def _losses(self, sizes):
        logs = np.log1p(np.reshape(sizes, (-1, 1)) * self.ratios)
        return 2 * (sizes * self.totals - logs @ self.counts) + self.penalties

    def root(self, size):
        return np.sqrt(max(self._losses(size).min() - self.least, 0)) * (size > self.best)


def asymptotic_limit(observed, asimov, cl=0.9):
    """In cm^2, by equation 42 of arXiv:1007.1727. It is infinite if nothing is excluded."""

    def excess(log_size):
        root, reach = observed.root(np.exp(log_size)), asimov.root(np.exp(log_size))
        is_inside = root <= reach or observed.best > 1e-9
        other = root if is_inside else (root**2 + reach**2) / (2 * max(reach, 1e-12))
        return special.ndtr(-root) + special.ndtr(-other) - (1 - cl)

    return np.inf if excess(60) > 0 else 1e-45 * np.exp(optimize.brentq(excess, -12, 60))


def toy_band(signal, background, uncertainty, toys=4000, seed=0):
    """The 16%, 50% and 84% quantiles of the 90% limit in events, from background alone.

    The efficiency has this relative `uncertainty`. Every toy is profiled on a grid of the signal's
    events, and gets its own limit.
    """
    random, shape = np.random.default_rng(seed), signal / signal.sum()
    events, tested = np.linspace(0, 100, 801), np.geomspace(2, 90, 40)
    logs = np.log1p(events[:, None] * shape / background)

    def losses(counts):
        return 2 * (events - counts @ logs.T)

    def ratios(loss, measured, size):
        """With the sign of the tested size less the best one."""
        sigma = max(uncertainty, 0.005)  # which the grid resolves as well as none
        pulls = ((events / size - measured[:, None]) / sigma) ** 2
        free = loss.min(axis=1) + (np.minimum(measured, 0) / sigma) ** 2
        held = (loss + pulls).min(axis=1)
        if not uncertainty:
            held = np.array([np.interp(size, events, row) for row in loss])
        return (held - free) * np.sign(
            size * measured - events[loss.argmin(axis=1)] + 1e-9 * (measured <= 0)
        )

    def draw(size, efficiency):
        counts = random.poisson(size * efficiency * shape + background, (toys, len(shape)))
        return losses(counts), random.normal(efficiency, uncertainty, toys)

    without, margins = draw(0, 1), []
    for size in tested:
        efficiency = 1.0
        if uncertainty:
            pulls = ((events / size - 1) / uncertainty) ** 2
            efficiency = events[np.argmin(losses(background) + pulls)] / size
        critical = np.quantile(np.abs(ratios(*draw(size, efficiency), size)), 0.9)
        margins.append(ratios(*without, size) - critical)
    limits = [np.interp(0, np.maximum.accumulate(row), tested) for row in np.transpose(margins)]
    return np.quantile(limits, special.ndtr([-1, 0, 1]))


def unbinned_toy_limit(energy, mass, low, high, background, toys=100_000, seed=0):
    """The 90% limit in events, from toys that are lists of events. The `background` is flat."""
    random, edges = np.random.default_rng(seed), np.linspace(low, high, 20001)
    signal = signal_in_bins(edges, mass)
    shares = signal / signal.sum()
    ratios = shares * len(shares) / background  # of one signal event's rate to the background's

    def statistic(of_events, size):
        least, most = np.zeros(len(of_events)), np.full(len(of_events), 40.0)
        for _ in range(25):
            best = (least + most) / 2
            rises = np.sum(of_events / (1 + best[:, None] * of_events), axis=1) > 1
            least, most = np.where(rises, best, least), np.where(rises, most, best)
        logs = np.log1p(least[:, None] * of_events) - np.log1p(size * of_events)
        return 2 * (size - least + logs.sum(axis=1))

    # Events beyond the signal's end change nothing. The others arrive as a signal grows.
    reached = np.count_nonzero(shares)
    is_there = np.cumsum(random.exponential(size=(toys, 8)), axis=1) < background * reached / len(
        shares
    )
    of_background = is_there * ratios[random.integers(reached, size=is_there.shape)]
    arrivals = np.cumsum(random.exponential(size=(toys, 16)), axis=1)
    of_signal = random.choice(ratios, arrivals.shape, p=shares)
    observed = ratios[np.searchsorted(edges, energy) - 1][None]

    def excess(size):
        of_toys = np.hstack([of_background, (arrivals < size) * of_signal])
        return np.mean(statistic(of_toys, size) >= statistic(observed, size) - 1e-6) - 0.1

    return optimize.brentq(excess, 1, 8, xtol=0.005)
