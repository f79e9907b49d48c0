"""The nuclear form factor of spin-independent scattering.

It is that of a uniform sphere of radius R, whose surface is blurred by a skin of thickness s:

    F^2(Q) = (3 j1(q R) / (q R))^2 exp(-(q s)^2),    q^2 = 2 M Q

Q is the recoil energy in keV, M the nuclear mass in GeV, and j1 a spherical Bessel function. The
two kinds of form factor differ in R and s, which are in fm for a mass number A:

    "helm"          R^2 = (1.23 A^(1/3) - 0.60)^2 + 7 (0.52 pi)^2 / 3 - 5 s^2,    s = 0.9
    "woods-saxon"   R^2 = (1.2 A^(1/3))^2 - 5 s^2,                                s = 1

"helm" has Lewin and Smith's parameters, and "woods-saxon" is that of Shan (arXiv:1403.5610).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import by_precision, near_zero, polynomial
from jaxdm.backend.types import AnyArray, Floats
from jaxdm.physics.constants import HBAR_C
from jaxdm.physics.nuclei.targets import Target, coherence, isotopes

FORM_FACTORS = ("helm", "woods-saxon")
_FIRST_ZERO_OF_J1 = 4.493409457909064


def _arguments_per_kev(kind: str, mass_number: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """(q R)^2 and (q s)^2 at a recoil energy of 1 keV. Both are proportional to that energy."""
    cube_root = mass_number ** (1 / 3)
    if kind == "helm":
        skin = 0.9
        outer_radius2 = (1.23 * cube_root - 0.60) ** 2 + 7 / 3 * (math.pi * 0.52) ** 2
    else:
        skin = 1.0
        outer_radius2 = (1.2 * cube_root) ** 2
    radius2 = outer_radius2 - 5 * skin**2
    # The Woods-Saxon R^2 is negative below A = 7. A product clips floats and any arrays alike.
    radius2 = radius2 * (radius2 > 0)
    momentum2 = 2e-6 * mass / HBAR_C**2  # in fm^-2
    return momentum2 * radius2, momentum2 * skin**2


@jax.jit
def _sphere_squared(x2: Float[Array, "*energies"]) -> Float[Array, "*energies"]:
    """The squared form factor of a uniform sphere, from x^2 = (q R)^2, to rounding error.

    It is the square of:

        3 j1(x) / x = 3 (sin x - x cos x) / x^3

    XLA's CPU sine and cosine are not vectorized and cost more than all else done to an event.
    Only the square is needed, so x is folded into [-pi/2, pi/2], where short series are exact.
    A small x, for which the formula cancels, takes the series of the whole.
    """
    orders = range(by_precision(x2, 7, 12))
    # The coefficients of sin(x) / x, cos(x) and 3 j1(x) / x in powers of x^2.
    sine_series = [(-1) ** n / math.factorial(2 * n + 1) for n in orders]
    cosine_series = [(-1) ** n / math.factorial(2 * n) for n in orders]
    sphere_series = [3 * (-1) ** n * (2 * n + 2) / math.factorial(2 * n + 3) for n in orders]

    def up_to_sign(x2: Array) -> Array:
        """3 j1(x) / x or its negative, since a shift by pi flips both the sine and the cosine."""
        x = jnp.sqrt(x2)
        folded = x - math.pi * jnp.floor(x / math.pi + 0.5)
        sine = folded * polynomial(sine_series, folded * folded)
        cosine = polynomial(cosine_series, folded * folded)
        return 3 * (sine - x * cosine) / (x * x2)

    return near_zero(x2, 2.0, lambda x2: polynomial(sphere_series, x2), up_to_sign) ** 2


def form_factor_squared(kind: str, energy: Array, mass_number: Floats, mass: Floats) -> Array:
    """F^2 of one `kind` at recoil energies in keV, for a `mass` in GeV. The arrays broadcast."""
    qr2_per_kev, qs2_per_kev = _arguments_per_kev(kind, mass_number, mass)
    return _sphere_squared(qr2_per_kev * energy) * jnp.exp(-qs2_per_kev * energy)


def mean_form_factor(kind: str, energy: Array, target: Target) -> Array:
    """F^2 averaged over a target's nuclei, weighted as in the rate by mass fraction times A^2."""
    mass_numbers, masses, _ = isotopes(target)
    if len(masses) == 1:
        return form_factor_squared(kind, energy, float(mass_numbers[0]), float(masses[0]))
    weights = coherence(target) / coherence(target).sum()

    def weighted(mass_number: Floats, mass: Floats, weight: Floats) -> AnyArray:
        """One nucleus's F^2 at all the energies, times its `weight`."""
        return weight * form_factor_squared(kind, energy, mass_number, mass)

    return jnp.sum(jax.vmap(weighted)(mass_numbers, masses, weights), axis=0)


def first_zero(kind: str, target: Target) -> float:
    """The lowest energy in keV at which the form factor of one of the target's nuclei vanishes.

    That is where q R = 4.493, the first zero of j1, for the nucleus that reaches it first.
    """
    mass_numbers, masses, _ = isotopes(target)
    qr2_per_kev, _ = _arguments_per_kev(kind, mass_numbers, masses)
    return float(_FIRST_ZERO_OF_J1**2 / max(np.max(qr2_per_kev), 1e-30))
