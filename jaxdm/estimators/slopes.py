"""The exponential that has a window's mean energy.

A spectrum exp(k Q) in a window of width w has its mean at L(x) w / 2 from the centre, where
x = k w / 2 and L(x) = coth x - 1/x. Everything here is a function of x.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import by_precision, near_zero, polynomial

# L(x) / x in powers of x^2, from the Bernoulli numbers.
_SERIES = (1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875, 4 / 18243225)


def _switch(x: Array) -> float:
    return by_precision(x, 10, 3) / 10


def langevin(x: Array) -> Array:
    """L(x) = coth x - 1/x."""

    def formula(size: Array) -> Array:
        decay = jnp.exp(-2 * size)
        return jnp.sign(x) * ((1 + decay) / (1 - decay) - 1 / size)

    return near_zero(x, _switch(x), lambda x: x * polynomial(_SERIES, x * x), formula)


@jax.jit
def solve_slope(offset: Array) -> tuple[Array, Array]:
    """The x with L(x) = offset, and dx / d offset."""
    offset = jnp.clip(offset, -1 + 1e-5, 1 - 1e-5)

    def newton(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, _ = state
        value, derivative = jax.jvp(langevin, (x,), (jnp.ones_like(x),))
        return x - (value - offset) / derivative, 1 / derivative

    guess = offset * (3 - offset**2) / (1 - offset**2)  # Cohen's approximation, within 5%
    return jax.lax.fori_loop(0, by_precision(offset, 4, 5), newton, (guess, guess))


@jax.jit
def shift(x: Array) -> Array:
    """ln(sinh x / x) / x: where the exponential equals its mean, in half widths from the centre."""
    series = [term / (2 * n + 2) for n, term in enumerate(_SERIES)]

    def formula(size: Array) -> Array:
        return jnp.sign(x) * (1 + jnp.log((1 - jnp.exp(-2 * size)) / (2 * size)) / size)

    return near_zero(x, _switch(x), lambda x: x * polynomial(series, x * x), formula)
