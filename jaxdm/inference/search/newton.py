"""A damped Newton step inside the unit cube, as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxdm.backend.numerics import apply, invert

_QUADRATURE = 1e-4  # how far a loss and its gradient may disagree over a short step


class Probe(NamedTuple):
    """A loss with its gradient and Hessian at `u`."""

    u: Array
    value: Array
    gradient: Array
    hessian: Array


def unknown_at(u: Array) -> Probe:
    """A probe that any evaluated one improves on."""
    return Probe(
        u, jnp.full((), jnp.inf, u.dtype), jnp.zeros_like(u), jnp.eye(len(u), dtype=u.dtype)
    )


def keep_better(new: Probe, old: Probe) -> tuple[Probe, Array]:
    """The lower of two probes, and whether that is the new one, which wins within rounding."""
    rounding = 8 * jnp.finfo(new.value.dtype).eps * jnp.abs(new.value) + _QUADRATURE
    finite = jnp.isfinite(new.value + new.gradient.sum() + new.hessian.sum())
    better = finite & (new.value <= old.value + rounding)
    return jax.tree.map(lambda a, b: jnp.where(better, a, b), new, old), better


class _State(NamedTuple):
    best: Probe
    damping: Array


def damped_newton() -> optax.GradientTransformationExtraArgs:
    """Steps of -(H + damping |g|)^-1 g from the best point so far, stopping at the cube's faces.

    No step is longer than 1 / damping. The undamped `newton_step` is taken if it is that short, so
    convergence stays quadratic. A step that does not help is retried shorter. Each step needs one
    evaluation of `value` and `hessian`: there is no line search to compile.
    """

    def init(u: Array) -> _State:
        return _State(unknown_at(u), jnp.full((), 4.0, u.dtype))

    def update(
        gradient: Array,
        state: _State,
        u: Array,
        *,
        value: Array,
        hessian: Array,
        newton_step: Array,
        **_: Any,
    ) -> tuple[Array, _State]:
        best, improved = keep_better(Probe(u, value, gradient, hessian), state.best)
        failed_length = jnp.sqrt(jnp.sum((u - best.u) ** 2)) + 1e-9
        retry = jnp.maximum(4 * state.damping, 1 / failed_length)
        damping = jnp.where(improved, state.damping / 4, retry)
        ridge = damping * jnp.sqrt(jnp.sum(best.gradient**2)) * jnp.eye(len(u), dtype=u.dtype)
        step = -apply(invert(best.hessian + ridge)[0], best.gradient)
        step = jnp.where(damping**2 * jnp.sum(newton_step**2) < 1, newton_step, step)
        room = jnp.where(step > 0, 1 - best.u, best.u)
        step = jnp.where(room > 0, step, 0.0)
        # Aim just past the first face in the way, so that clipping lands exactly on it.
        overshoot = jnp.max(jnp.abs(step) / (1.001 * room + 1e-6))
        return best.u + step / jnp.maximum(overshoot, 1.0) - u, _State(best, damping)

    return optax.GradientTransformationExtraArgs(init, update)
