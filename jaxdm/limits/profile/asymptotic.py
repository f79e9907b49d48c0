"""The ratio's distribution for many events, after Cowan et al. (arXiv:1007.1727).

It is that of their two-sided statistic for a signal that cannot be negative. A signal's `reach` is
its root on the Asimov data, which is what the background alone is expected to give.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special

from jaxdm.limits.profile.model import FAINTEST, Model
from jaxdm.limits.profile.ratio import Data, Vector, best_fit, fall

BAND = {"median": 0, "lo1": -1, "hi1": 1, "lo2": -2, "hi2": 2}
_ROUNDS = 16
_MOST_EVENTS = 1e12


def p_value(root: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The chance of a larger ratio, if the signal is true."""
    root, reach = np.abs(root), np.maximum(reach, 1e-9)
    deficit = np.where(root > reach, (root**2 + reach**2) / (2 * reach), root)
    return special.ndtr(-root) + special.ndtr(-deficit)


@functools.cache
def needed_reach(sigmas: float, cl: float) -> float:
    """That of the signal which is just excluded if the background is so many sigma high."""

    def excess(reach: float) -> float:
        root = reach - sigmas if sigmas > 0 else np.sqrt(reach**2 - 2 * reach * sigmas)
        return float(p_value(np.array(root), np.array(reach))) - (1 - cl)

    return optimize.brentq(excess, max(sigmas, 0) + 1e-6, 20.0)


def asimov(model: Model, x: Vector) -> Data:
    return Data(jnp.maximum(model.expected(x) - FAINTEST, 0.0), x)


def signal_at_reach(model: Model, background: Vector, reach: Array) -> Array:
    """The events that have this `reach` over the parameters of the `background`; or infinity.

    Its first derivatives come from the equation that it solves.
    """
    fixed, there = jax.lax.stop_gradient((model, background))

    def improve(_: Array, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        events, x = carry
        x, _ = best_fit(fixed, asimov(fixed, there), [events, *x[1:]], held=True)
        root = jnp.sqrt(jnp.maximum(fall(fixed, asimov(fixed, there), x, there), 1e-6))
        # A root grows like the events or like their root, so this power converges for both.
        return jnp.minimum(events * jnp.minimum((reach / root) ** (4 / 3), 10.0), _MOST_EVENTS), x

    first = jnp.sqrt(1 + fixed.shapes[1:].sum()) + 0 * reach
    x = jax.lax.fori_loop(0, _ROUNDS, improve, (first, [*there]))[1]

    def excess(events: Array, model: Model, background: Vector) -> Array:
        return fall(model, asimov(model, background), [events, *x[1:]], background) - reach**2

    step = excess(x[0], model, background) / jax.grad(excess)(x[0], fixed, there)
    return jnp.where(jnp.abs(step) < 0.2 * x[0], x[0] - step, jnp.inf)
