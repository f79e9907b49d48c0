"""A halo with knots, for jaxdm and in NumPy. They share nothing but a target's list of nuclei."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import constants, integrate

import jaxdm
from independent.spectra import form_factor_squared

GEV = constants.giga * constants.e / constants.c**2  # kg
SPEEDS = np.linspace(0, 800, 8001)


class Knots(jaxdm.Halo):
    heights: jax.Array
    v_max = 800.0

    def shape(self, v):
        line = jnp.interp(v, jnp.linspace(0, 800, len(self.heights)), self.heights)
        return v**2 * jnp.exp(line - (v / 300) ** 2)


def f1(heights):
    """At `SPEEDS`."""
    line = np.interp(SPEEDS, np.linspace(0, 800, len(heights)), heights)
    shape = SPEEDS**2 * np.exp(line - (SPEEDS / 300) ** 2)
    return shape / np.trapezoid(shape, SPEEDS)


class Recoils:
    """Events / (kg day keV) of a target at fixed true energies."""

    def __init__(self, target, energy):
        target, self.energy = jaxdm.Target(target), energy
        self.nuclei = [
            (n.mass, share * n.mass_number**2 * form_factor_squared("helm", energy, n))
            for n, share in zip(target.nuclei, target.mass_fractions, strict=True)
        ]

    def __call__(self, heights, mass, cross_section):
        over_v = f1(heights) / np.maximum(SPEEDS, 1e-9)
        eta = -integrate.cumulative_trapezoid(over_v[::-1], SPEEDS[::-1], initial=0)[::-1]
        total = 0
        for nucleus, weight in self.nuclei:
            v_min = (
                constants.c * 1e-6 * np.sqrt(nucleus * self.energy / 2) * (1 / mass + 1 / nucleus)
            )
            total += weight * np.interp(v_min, SPEEDS, eta)
        units = constants.c**2 * 1e-1 * constants.day * 1e-6 / GEV
        size = 0.3 * cross_section / (2 * mass) * (1 / mass + GEV / constants.m_p) ** 2
        return units * size * total
