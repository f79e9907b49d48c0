"""The exponential spectrum that has the same mean energy as the events in a window.

A window is a range of recoil energy Q with the centre Q_c and the width w. Within it, Shan
(arXiv:1403.5610, section 2.1.2) takes the spectrum as proportional to exp(k Q). Everything here is
a function of the slope in units of the half width, x = k w / 2. The closed forms cancel badly
near x = 0, so a power series replaces them there.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import by_precision, near_zero, polynomial

# L(x) / x in powers of x^2, from the Bernoulli numbers.
_LANGEVIN_SERIES = (
    1 / 3,
    -1 / 45,
    2 / 945,
    -1 / 4725,
    2 / 93555,
    -1382 / 638512875,
    4 / 18243225,
)
_EDGE_MARGIN = 1e-5  # in half widths: a mean on the window's very edge would give an infinite x


def _series_limit(x: Array) -> float:
    """The |x| below which the series is used: 1 in float32, and 0.3 in float64."""
    return by_precision(x, single=10, double=3) / 10


def langevin(x: Float[Array, "*windows"]) -> Float[Array, "*windows"]:
    """The exponential's mean energy, in half widths from the window's centre.

    This is Langevin's function L, as in Shan (arXiv:1403.5610, equation 11):

        (<Q> - Q_c) / (w / 2) = L(x) = coth(x) - 1 / x
    """

    def series(x: Array) -> Array:
        """L(x) near x = 0."""
        return x * polynomial(_LANGEVIN_SERIES, x * x)

    def closed_form(abs_x: Array) -> Array:
        """L(x) from |x|, in a form that cannot overflow. The sign is that of the enclosing `x`."""
        decay = jnp.exp(-2 * abs_x)
        return jnp.sign(x) * ((1 + decay) / (1 - decay) - 1 / abs_x)

    return near_zero(x, _series_limit(x), series, closed_form)


@jax.jit
def solve_slope(
    offset: Float[Array, "*windows"],
) -> tuple[Float[Array, "*windows"], Float[Array, "*windows"]]:
    """Solve L(x) = offset by Newton's method, where L is `langevin`.

    Args:
        offset: the events' mean energy, in half widths from the window's centre. It is clipped to
            just inside (-1, 1), so that x stays finite.

    Returns:
        The slope x, and the derivative dx / d offset, which carries errors over to it.
    """
    offset = jnp.clip(offset, -1 + _EDGE_MARGIN, 1 - _EDGE_MARGIN)

    def newton_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Take one Newton step from x = state[0]. Give the new x, and 1 / L' at the old x."""
        x, _ = state
        value, derivative = jax.jvp(langevin, (x,), (jnp.ones_like(x),))
        return x - (value - offset) / derivative, 1 / derivative

    guess = offset * (3 - offset**2) / (1 - offset**2)  # Cohen's approximation, within 5%
    steps = by_precision(offset, single=4, double=5)
    # The state's second entry is never read, so the guess only gives it a shape.
    return jax.lax.fori_loop(0, steps, newton_step, (guess, guess))


@jax.jit
def shift(x: Float[Array, "*windows"]) -> Float[Array, "*windows"]:
    """The shifted point Q_s, in half widths from the window's centre.

    There the exponential equals its average over the window. From Shan (arXiv:1403.5610,
    equation 13):

        (Q_s - Q_c) / (w / 2) = ln(sinh(x) / x) / x
    """
    # ln(sinh(x) / x) is the integral of L(x).
    coefficients = [term / (2 * n + 2) for n, term in enumerate(_LANGEVIN_SERIES)]

    def series(x: Array) -> Array:
        """The shift near x = 0."""
        return x * polynomial(coefficients, x * x)

    def closed_form(abs_x: Array) -> Array:
        """The shift from |x|, in a form that cannot overflow, with the enclosing `x`'s sign."""
        return jnp.sign(x) * (1 + jnp.log((1 - jnp.exp(-2 * abs_x)) / (2 * abs_x)) / abs_x)

    return near_zero(x, _series_limit(x), series, closed_form)
