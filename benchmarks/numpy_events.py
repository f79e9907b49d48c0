"""Recoil spectra and the event-level likelihood fit in NumPy and SciPy.

An independent check and speed baseline: it shares no code with jaxdm.
Units: keV, GeV, km/s, cm^2, kg day.
"""

from collections.abc import Sequence

import numpy as np
from numpy_study import GE76, LIGHT_SPEED, Q_MAX, TARGETS, V_MAX, Array, Nucleus, alpha, form_factor
from scipy.optimize import minimize
from scipy.special import erf

PROTON_MASS, DENSITY, KG_PER_GEV = 0.93827209, 0.3, 1.78266192e-27
NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2
BOUNDS = np.array([[160.0, 300.0], np.log([3.0, 3000.0]), np.log([1e-48, 1e-42])])
# About one standard error of each parameter, so that the optimizer's first steps are sensible.
SCALE = np.array([10.0, 0.1, 0.05])


def rate_scale(mass: Array | float, nucleus: Nucleus) -> Array:
    """dR/dQ in events / (kg day keV) over cross section, F^2 and eta (s/km)."""
    reduced = mass * PROTON_MASS / (mass + PROTON_MASS)
    units = LIGHT_SPEED**2 * 1e5 * 86400 * 1e-6 / KG_PER_GEV  # cm / km, s / day, GeV / keV
    return units * DENSITY * nucleus.nucleons**2 / (2 * mass * reduced**2)


def spectra(energies: Array, masses: Array) -> Array:
    """dR/dQ [masses, energies] of Ge76 at 1e-45 cm^2: Helm form factor, standard halo."""
    energies, masses = np.asarray(energies, np.float64), np.asarray(masses, np.float64)[:, None]
    v0, escape, earth, skin = 238.0, 544.0, 252.10996308, 0.9
    c = 1.23 * GE76.nucleons ** (1 / 3) - 0.60
    radius = np.sqrt(c**2 + 7 / 3 * (np.pi * 0.52) ** 2 - 5 * skin**2)
    y, z = earth / v0, escape / v0
    edge = 2 / np.sqrt(np.pi) * np.exp(-z * z)
    x = alpha(masses, GE76) / v0 * np.sqrt(energies)
    low, high = np.minimum(x - y, z), np.minimum(x + y, z)
    eta = erf(high) - erf(low) - edge * (high - low)
    scale = 1e-45 * rate_scale(masses, GE76) / (2 * earth * (erf(z) - z * edge))
    return eta * scale * form_factor(energies, GE76, radius, skin)


def shifted_eta(v: Array, v0: Array | float) -> Array:
    """eta of the shifted Maxwellian with ve = 1.05 v0, cut at V_MAX and renormalized."""
    y, z = 1.05, V_MAX / v0
    x = np.minimum(v / v0, z)
    tail = (np.exp(-((z - y) ** 2)) - np.exp(-((z + y) ** 2))) / (2 * np.sqrt(np.pi) * y)
    norm = (erf(z + y) + erf(z - y)) / 2 - tail
    return (erf(x + y) - erf(x - y) - (erf(z + y) - erf(z - y))) / (2 * y * v0 * norm)


def joint_fit(data_sets: Sequence[Array], exposures: Sequence[float]) -> dict[str, float]:
    """Maximize the extended likelihood of one experiment's Ge76, Si28 and Ge76 energies.

    The log likelihood is the sum of ln(expected events per keV) less the expected count.
    """
    data_sets = [np.asarray(q, np.float64) for q in data_sets]
    roots, count = [np.sqrt(q) for q in data_sets], sum(map(len, data_sets))
    constant = sum(
        np.log(exposure * form_factor(q, nucleus)).sum()
        for q, exposure, nucleus in zip(data_sets, exposures, TARGETS, strict=True)
    )

    def terms(v0: Array | float, mass: Array | float) -> tuple[Array, Array]:
        """The sum of log rates and the expected count at unit cross section."""
        log_rates, expected = constant, 0.0
        for root, exposure, nucleus in zip(roots, exposures, TARGETS, strict=True):
            a, scale = alpha(mass, nucleus), rate_scale(mass, nucleus)
            # The floor keeps events beyond the kinematic limit finite, and heavily penalized.
            rates = np.maximum(scale * shifted_eta(a * root, v0), 1e-300)
            log_rates = log_rates + np.log(rates).sum(-1)
            # In sqrt(Q), and only up to the kinematic limit, the integrand is smooth.
            top = np.minimum(np.sqrt(Q_MAX), V_MAX / a)
            x = top * NODES
            integrand = 2 * top * x * scale * form_factor(x * x, nucleus) * shifted_eta(a * x, v0)
            expected = expected + exposure * (integrand @ WEIGHTS)
        return log_rates, expected

    def cost(scaled: Array) -> float:
        v0, log_mass, log_sigma = scaled * SCALE
        log_rates, expected = terms(v0, np.exp(log_mass))
        return np.exp(log_sigma) * expected - log_rates - count * log_sigma

    # Start from a coarse scan, in which the best cross section has a closed form.
    v0, log_mass = np.meshgrid([180.0, 230.0, 280.0], np.linspace(*BOUNDS[1], 10))
    log_rates, expected = terms(v0[..., None], np.exp(log_mass)[..., None])
    log_sigma = np.clip(np.log(count / expected), *BOUNDS[2])
    best = np.argmax(log_rates + count * log_sigma - np.exp(log_sigma) * expected)
    start = np.array([x.flat[best] for x in (v0, log_mass, log_sigma)])
    fit = minimize(
        cost,
        start / SCALE,
        method="SLSQP",
        bounds=BOUNDS / SCALE[:, None],
        options={"ftol": 1e-7, "eps": 1e-5},
    )
    if not fit.success:
        raise RuntimeError(f"the likelihood fit did not converge: {fit.message}")
    v0, log_mass, log_sigma = fit.x * SCALE
    return {
        "v0": float(v0),
        "mass": float(np.exp(log_mass)),
        "cross_section": float(np.exp(log_sigma)),
        "log_likelihood": float(-fit.fun),
    }
