"""The reference study of Shan, arXiv:1403.5610 (table 6, reconstructed mass), in plain NumPy.

An independent check and speed baseline: it shares no code with jaxdm. Units: keV, GeV, km/s.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Nucleus(NamedTuple):
    nucleons: int
    mass: float


GE76, SI28 = Nucleus(76, 70.7203), Nucleus(28, 26.0603)
TARGETS = (GE76, SI28, GE76)
LIGHT_SPEED, HBAR_C = 299792.458, 0.1973269804  # km/s, GeV fm
WIMP_MASS, V0, VE, V_MAX, Q_MAX, EVENTS = 100.0, 220.0, 231.0, 700.0, 100.0, 500
EDGES = np.array([0.0, 10.0, 25.0, 45.0, 70.0, Q_MAX])
WINDOWS = np.array([[0, 0, 0, 1, 2, 3], [1, 2, 3, 4, 5, 5]])  # indices of lower and upper edges
LOG_MASSES = np.linspace(np.log(3.0), np.log(3000.0), 64)
SPEEDS = np.linspace(160.0, 300.0, 101)


def alpha(mass: Array | float, nucleus: Nucleus) -> Array:
    """v_min / sqrt(Q)."""
    return LIGHT_SPEED * np.sqrt(0.5e-6 * nucleus.mass) * (1 / mass + 1 / nucleus.mass)


def form_factor(q: Array, nucleus: Nucleus, radius: float | None = None, skin: float = 1) -> Array:
    """F^2 at recoil energy q; Woods-Saxon unless a radius and skin (fm) are given."""
    radius = radius or np.sqrt(1.44 * nucleus.nucleons ** (2 / 3) - 5 * skin**2)
    momentum2 = 2e-6 * nucleus.mass / HBAR_C**2 * q
    x = np.maximum(np.sqrt(momentum2) * radius, 1e-30)
    sphere = np.where(x < 1e-2, 1 - x * x / 10, 3 * (np.sin(x) - x * np.cos(x)) / (x * x * x))
    return sphere**2 * np.exp(-momentum2 * skin**2)


def shifted(v: Array, v0: Array | float, ve: Array | float) -> Array:
    """The shifted Maxwellian f1, uncut."""
    scale = -1 / v0**2
    difference = np.exp((v - ve) ** 2 * scale) - np.exp((v + ve) ** 2 * scale)
    return difference * (v / ve / np.sqrt(np.pi)) * (1 / v0)


def cumulative_spectrum(nucleus: Nucleus) -> tuple[Array, Array]:
    """Energies and the true rate below each, up to a factor common to all targets."""
    v, q = np.linspace(0, V_MAX, 7001), np.linspace(0, Q_MAX, 2001)
    v_mid, q_mid = (v[1:] + v[:-1]) / 2, (q[1:] + q[:-1]) / 2
    eta = np.append(np.cumsum((shifted(v_mid, V0, VE) / v_mid)[::-1])[::-1], 0)
    rate = np.interp(alpha(WIMP_MASS, nucleus) * np.sqrt(q_mid), v, eta)
    return q, np.append(0, np.cumsum(nucleus.nucleons**2 * form_factor(q_mid, nucleus) * rate))


EXPOSURE_RATIO = cumulative_spectrum(GE76)[1][-1] / cumulative_spectrum(SI28)[1][-1]  # Si / Ge


def simulate(rng: np.random.Generator, experiments: int) -> tuple[Array, ...]:
    """Energies [experiments, capacity], NaN-padded: Ge76 for f1, Si28 and Ge76 for the mass."""
    counts = rng.poisson(EVENTS, (len(TARGETS), experiments, 1))
    present = np.arange(counts.max()) < counts
    events = np.full(present.shape, np.nan)
    for nucleus, out, mask in zip(TARGETS, events, present, strict=True):
        q, cdf = cumulative_spectrum(nucleus)
        out[mask] = np.interp(rng.uniform(0, cdf[-1], mask.sum()), cdf, q)
    return tuple(events)


def _unpad(events: Array, nucleus: Nucleus) -> tuple[Array, Array]:
    """Energies with padding moved above every cut, and 1 / F^2, which is zero for padding."""
    present = (events > 0) & (events <= Q_MAX)
    q = np.where(present, events, Q_MAX + 1)
    return q, present / form_factor(q, nucleus)


def _exponential(offset: Array, width: Array | float) -> tuple[Array, Array, Array]:
    """Slope, variance and Q_s - Q_c of the exponential whose mean is `offset` off centre."""
    y = np.clip(np.abs(2 * offset / width), 1e-4, 1 - 1e-9)
    x = y * (3 - y * y) / (1 - y * y)  # within 5% of the root of coth x - 1/x = y
    for _ in range(5):
        derivative = 1 / x**2 - 4 * np.exp(-2 * x) / np.expm1(-2 * x) ** 2
        x = x - (1 / np.tanh(x) - 1 / x - y) / derivative
    k = np.copysign(2 * x / width, offset)
    return k, derivative * width**2 / 4, (x + np.log(-np.expm1(-2 * x) / (2 * x))) / k


def f1_points(events: Array) -> tuple[Array, Array, Array]:
    """Q_s, alpha f1 and its variance, [experiments, windows]. Sparse windows get infinite error."""
    q, weight = _unpad(events, GE76)
    index = np.searchsorted(EDGES[1:], q) + len(EDGES) * np.arange(len(q))[:, None]
    bins = np.arange(len(EDGES))[:, None]  # the last one collects the padding
    member = (bins >= WINDOWS[0]) & (bins < WINDOWS[1])
    n, first, second = (
        np.bincount(index.ravel(), w, len(q) * len(EDGES)).reshape(len(q), -1) @ member
        for w in (None, q.ravel(), q.ravel() ** 2)
    )
    low, high = EDGES[WINDOWS]
    centre, width = (low + high) / 2, high - low
    mean = np.where(n < 2, centre, first / np.maximum(n, 1))
    k, spread, shift = _exponential(mean - centre, width)
    q_s = centre + shift
    slope = np.log(form_factor(q_s * 1.0001, GE76) / form_factor(q_s * 0.9999, GE76)) / (2e-4 * q_s)
    scale = 4 * q_s / (width * form_factor(q_s, GE76) * (weight / np.sqrt(q)).sum(1)[:, None])
    variance = scale**2 * (n * (slope - k) ** 2 + (second - n * mean**2) / spread**2)
    return q_s, scale * n * (slope - k), np.where(n < 2, np.inf, variance)


def _terms(events: Array, nucleus: Nucleus) -> tuple[Array, Array]:
    """Energies, and each event's linearized share of M_-1, M_1, M_2, M_0 at Q_min = 0."""
    q, weight = _unpad(events, nucleus)
    width, inside = EDGES[1], q <= EDGES[1]
    mean = (q * inside).sum(1, keepdims=True) / inside.sum(1, keepdims=True)
    k, spread, _ = _exponential(mean - width / 2, width)
    r = inside * (k / np.expm1(k * width)) * (1 - mean * (q - mean) / spread)
    root = np.sqrt(q)
    return q, np.stack([2 * r, 2 * weight, 3 * weight * root, weight / root], axis=1)


def _ratios(terms: Array) -> tuple[Array, Array]:
    """(M_-1, M_1, M_2, 1) / M_0 and its Poisson covariance."""
    sums = terms.sum(2)
    m0 = sums[:, 3:]
    ratios = np.concatenate([sums[:, :3], np.ones_like(m0)], axis=1) / m0
    jacobian = (np.diag([1, 1, 1, 0]) - ratios[:, :, None] * [0, 0, 0, 1]) / m0[:, :, None]
    return ratios, jacobian @ (terms @ terms.mT) @ jacobian.mT


def _chi2(log_mass: Array, u_light: Array, c_light: Array, u_heavy: Array, c_heavy: Array) -> Array:
    """The two targets' disagreement, [experiments, trials], in the heavy target's scale."""
    a = alpha(np.exp(log_mass), SI28) / alpha(np.exp(log_mass), GE76)
    rate = EXPOSURE_RATIO * (SI28.nucleons / GE76.nucleons) ** 2
    s = np.stack([1 / a, a, a * a, rate / a], axis=-1)  # sqrt(M) / (m + M) goes as 1 / alpha
    d = s * u_light[:, None] - u_heavy[:, None]
    covariance = s[..., None] * s[..., None, :] * c_light[:, None] + c_heavy[:, None]
    return (d * np.linalg.solve(covariance, d[..., None])[..., 0]).sum(-1)


def _minimum(*moments: Array) -> Array:
    """The log mass of least chi^2, [experiments, 1]: a scan, then ever finer parabolas."""
    best = LOG_MASSES[_chi2(LOG_MASSES, *moments).argmin(1), None]
    for step in (LOG_MASSES[1] - LOG_MASSES[0]) / np.array([1, 4, 32]):
        left, middle, right = _chi2(best + step * np.array([-1, 0, 1]), *moments).T[..., None]
        move = (left - right) / np.maximum(2 * (left - 2 * middle + right), 1e-12)
        best = np.clip(best + step * np.clip(move, -1, 1), LOG_MASSES[0], LOG_MASSES[-1])
    return best


def reconstruct_mass(light_events: Array, heavy_events: Array) -> Array:
    """Best mass and the ends of its chi^2 + 1 interval at the final cuts, [3, experiments]."""
    q, terms = _terms(light_events, SI28)
    moments = (*_ratios(terms), *_ratios(_terms(heavy_events, GE76)[1]))
    best, kept, todo = _minimum(*moments), q <= Q_MAX, np.arange(len(q))
    for _ in range(24):  # repeat only where the new cut changes which events are kept
        mass = np.exp(best[todo])
        keep = q[todo] <= Q_MAX * np.minimum(1, (alpha(mass, GE76) / alpha(mass, SI28)) ** 2)
        todo, keep = todo[changed := (keep != kept[todo]).any(1)], keep[changed]
        if not todo.size:
            break
        kept[todo] = keep
        moments[0][todo], moments[1][todo] = _ratios(terms[todo] * keep[:, None])
        best[todo] = _minimum(*(moment[todo] for moment in moments))
    level = _chi2(best, *moments) + 1
    above = _chi2(LOG_MASSES, *moments) > level
    low = np.where(above & (best > LOG_MASSES), LOG_MASSES, LOG_MASSES[0]).max(1)
    high = np.where(above & (best < LOG_MASSES), LOG_MASSES, LOG_MASSES[-1]).min(1)
    inner, outer = best, np.stack([low, high], axis=1)
    for _ in range(16):
        middle = (inner + outer) / 2
        above = _chi2(middle, *moments) > level
        inner, outer = np.where(above, inner, middle), np.where(above, middle, outer)
    return np.where(np.isnan(level), np.nan, np.exp(np.hstack([best, outer]))).T


def scan(v: Array, f1: Array, variance: Array) -> Array:
    """The posterior's maximum on the grid, [2, experiments]: v0 and ve."""
    v0, ve = SPEEDS[:, None], SPEEDS
    prior = ((v0 - 230) / 20) ** 2 + ((ve - 245) / 20) ** 2
    v, f1, weight = (x.T[..., None, None] for x in (v, f1, 1 / variance))
    best = []
    for start in range(0, v.shape[1], 4):  # small blocks stay in the cache
        block = np.s_[:, start : start + 4]
        chi2 = prior
        for speed, value, w in zip(v[block], f1[block], weight[block], strict=True):
            chi2 = chi2 + w * (shifted(speed, v0, ve) - value) ** 2
        best.append(chi2.reshape(len(chi2), -1).argmin(1))
    fits = SPEEDS[np.array(np.unravel_index(np.concatenate(best), prior.shape))]
    return np.where(np.isnan(f1).any(0).ravel(), np.nan, fits)


def analyse(f1_events: Array, light_events: Array, heavy_events: Array) -> dict[str, Array]:
    """Each experiment's mass, its interval, v0 and ve, from NaN-padded energies in any order."""
    data = [np.asarray(x, np.float64) for x in (f1_events, light_events, heavy_events)]
    results = []
    for start in range(0, len(data[0]), 250):
        events, light, heavy = (x[start : start + 250] for x in data)
        masses = reconstruct_mass(light, heavy)
        a, a_low, a_high = alpha(masses[..., None], GE76)
        q_s, f1, variance = f1_points(events)
        variance = variance + (f1 * (a_low - a_high) / (2 * a)) ** 2
        results.append(np.vstack([masses, scan(a * np.sqrt(q_s), f1 / a, variance / a**2)]))
    return dict(zip(("mass", "mass_lo", "mass_hi", "v0", "ve"), np.hstack(results), strict=True))


def study(experiments: int = 5000, seed: int = 0) -> dict[str, Array]:
    """Simulate and analyse the reference study."""
    return analyse(*simulate(np.random.default_rng(seed), experiments))
