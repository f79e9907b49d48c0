"""The form factors of spin-independent scattering."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import by_precision, near_zero, polynomial
from jaxdm.backend.types import OldNumbers
from jaxdm.physics.constants import HBAR_C
from jaxdm.physics.nuclei.targets import Target, coherence, isotopes

FORM_FACTORS = ("helm", "woods-saxon")
_FIRST_ZERO_OF_J1 = 4.493409457909064


def _geometry(
    kind: str, mass_number: OldNumbers, mass: OldNumbers
) -> tuple[OldNumbers, OldNumbers]:
    """(q R)^2 and (q s)^2 per keV of recoil energy."""
    size = mass_number ** (1 / 3)
    if kind == "helm":  # Lewin and Smith's parameters, in fm
        skin, outer = 0.9, (1.23 * size - 0.60) ** 2 + 7 / 3 * (math.pi * 0.52) ** 2
    else:
        skin, outer = 1.0, (1.2 * size) ** 2
    radius2 = outer - 5 * skin**2
    radius2 = radius2 * (radius2 > 0)  # the Woods-Saxon R^2 is negative below A = 7
    momentum2 = 2e-6 * mass / HBAR_C**2
    return momentum2 * radius2, momentum2 * skin**2


@jax.jit
def _sphere_squared(x2: Array) -> Array:
    """(3 j1(x) / x)^2 from x^2, to rounding error.

    XLA's CPU sine and cosine are not vectorized and cost more than all else done to an event.
    Only the square is needed, so x is folded into [-pi/2, pi/2], where short series are exact.
    """
    terms = range(by_precision(x2, 7, 12))
    sine = [(-1) ** n / math.factorial(2 * n + 1) for n in terms]
    cosine = [(-1) ** n / math.factorial(2 * n) for n in terms]
    sphere = [3 * (-1) ** n * (2 * n + 2) / math.factorial(2 * n + 3) for n in terms]

    def formula(x2: Array) -> Array:
        x = jnp.sqrt(x2)
        r = x - math.pi * jnp.floor(x / math.pi + 0.5)
        return 3 * (r * polynomial(sine, r * r) - x * polynomial(cosine, r * r)) / (x * x2)

    return near_zero(x2, 2.0, lambda x2: polynomial(sphere, x2), formula) ** 2


def form_factor_squared(
    kind: str, energy: Array, mass_number: OldNumbers, mass: OldNumbers
) -> Array:
    """F^2(Q) = (3 j1(q R) / (q R))^2 exp(-(q s)^2), with q^2 = 2 M Q."""
    radius, skin = _geometry(kind, mass_number, mass)
    return _sphere_squared(radius * energy) * jnp.exp(-skin * energy)


def mean_form_factor(kind: str, energy: Array, target: Target) -> Array:
    """F^2 averaged over a target's nuclei, each weighted as in the rate."""
    mass_number, mass, _ = isotopes(target)
    if len(mass) == 1:
        return form_factor_squared(kind, energy, float(mass_number[0]), float(mass[0]))
    weights = coherence(target) / coherence(target).sum()
    each = jax.vmap(lambda a, m, weight: weight * form_factor_squared(kind, energy, a, m))
    return each(mass_number, mass, weights).sum(axis=0)


def first_zero(kind: str, target: Target) -> float:
    """The lowest energy in keV at which the form factor of one of the nuclei vanishes."""
    radius, _ = _geometry(kind, *isotopes(target)[:2])
    return float(_FIRST_ZERO_OF_J1**2 / max(np.max(radius), 1e-30))
