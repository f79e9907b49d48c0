"""Refinement of one starting point in the unit cube, by any optax optimizer."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdm.backend.numerics import apply, invert, varying_with
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.likelihoods.log_posterior import LogLikelihood, LogPosterior
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.newton import Probe, damped_newton, keep_better, unknown_at
from jaxdm.results.status import Status

# Squared distances from the optimum in sigma: where to stop, and what still counts as converged.
TOLERANCE = 1e-4
LEAST_CURVATURE = 1e-3  # in the cube, which keeps an unconstrained parameter's variance finite
ACCEPTABLE = 1e-2
LOOSE = 1e-3
"""Where to stop if the curvature is not wanted."""

# Newton's steps end once so many in a row have together gained so little in the log posterior.
_PATIENCE, _LEAST_GAIN = 30, 1e-3


class Optimum(NamedTuple):
    """A peak of the log posterior, with its covariance from the curvature, in the unit cube.

    `pressure` is the slope with which each axis is pressed against a face of the cube.
    """

    u: OldNumbers
    log_posterior: OldNumbers
    covariance: OldNumbers
    status: OldNumbers
    pressure: OldNumbers


def reach(peak: Optimum, sigmas: float) -> np.ndarray:
    """How far along each axis the peak's parabola has fallen by so many sigma, on the host."""
    sigma = np.sqrt(np.diagonal(np.asarray(peak.covariance, float), axis1=-2, axis2=-1))
    tilt = np.asarray(peak.pressure, float) * sigma
    return sigma * sigmas**2 / (np.hypot(sigmas, tilt) + tilt)


def curvature_at(peak: Optimum) -> np.ndarray:
    """The inverse of the peak's covariance, on the host."""
    return np.linalg.pinv(np.asarray(peak.covariance, float), rcond=1e-15, hermitian=True)


def curvature_bounds(peak: Optimum, is_bounded: np.ndarray) -> np.ndarray:
    """lo1, hi1, lo2, hi2 along a new first axis. Those of bounded axes stay in the unit cube."""
    bounds = np.array([peak.u + sign * reach(peak, n) for n in (1, 2) for sign in (-1, 1)])
    return np.where(is_bounded, np.clip(bounds, 0, 1), bounds)


def probe(of: LogLikelihood | CoarseLikelihood, space: ParameterSpace, u: Array) -> Probe:
    """Minus the log posterior, with a likelihood or with its sketch."""
    pairs = zip(of.derivatives(space, u), space.prior_derivatives(u), strict=True)
    return Probe(u, *(-(first + second) for first, second in pairs))


def _on_free_axes(at: Probe, pinned: Array | bool) -> Probe:
    """Drop the axes that are pinned, or pressed against a face of the cube."""
    held = pinned | jnp.where(at.gradient > 0, at.u <= 0, (at.u >= 1) & (at.gradient < 0))
    hessian = jnp.where(held[:, None] | held[None, :], jnp.eye(len(held)), at.hessian)
    return at._replace(gradient=jnp.where(held, 0.0, at.gradient), hessian=hessian)


def refine(
    problem: LogPosterior,
    start: Array,
    optimizer: optax.GradientTransformation | None,
    steps: int,
    pinned: Array | bool = False,
    tolerance: Scalar = TOLERANCE,
) -> Optimum:
    """Climb the log posterior with its exact derivatives."""
    look = functools.partial(probe, problem.likelihood, problem.space)
    stepper = _adapted(optimizer, lambda u: -problem.log_posterior(u)) if optimizer else None
    return descend(look, start, steps, tolerance, pinned, stepper)


def _adapted(
    optimizer: optax.GradientTransformation, loss: Callable[[Array], Array]
) -> optax.GradientTransformationExtraArgs:
    """A user's optimizer, given what optax's line searches need and nothing that they refuse."""
    inner = optax.with_extra_args_support(optimizer)

    def inside(u: Array) -> Array:
        return loss(jnp.clip(u, 0.0, 1.0))

    def update(gradient: Array, state: Any, u: Array, *, value: Array, **_: Any) -> Any:
        return inner.update(gradient, state, u, value=value, grad=gradient, value_fn=inside)

    return optax.GradientTransformationExtraArgs(inner.init, update)


class _Progress(NamedTuple):
    """The loss when it last fell by much, and the steps since. Rounding can stall a flat valley."""

    loss: OldNumbers
    idle_steps: OldNumbers

    def after(self, loss: Array) -> "_Progress":
        has_gained = loss < self.loss - _LEAST_GAIN
        return _Progress(
            jnp.where(has_gained, loss, self.loss), jnp.where(has_gained, 0, self.idle_steps + 1)
        )


def descend(
    look: Callable[[Array], Probe],
    start: Array,
    steps: int,
    tolerance: Scalar,
    pinned: Array | bool = False,
    optimizer: optax.GradientTransformationExtraArgs | None = None,
) -> Optimum:
    """Step until the Newton decrement is below `tolerance`, whichever optimizer steps."""
    stepper = optimizer or damped_newton()

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        steps_left, u, state, best, _, _, progress = carry
        here = look(u)
        best, _ = keep_better(here, best)
        free = _on_free_axes(best, pinned)
        inverse, pivots = invert(free.hessian)
        remaining = apply(inverse, free.gradient)
        # NaN ends the loop: from a start that is not finite there is no way on.
        decrement = jnp.where(jnp.isfinite(best.value), jnp.sum(remaining * free.gradient), jnp.nan)
        remaining = jnp.where(pivots.min() > 0, remaining, jnp.inf)
        here = _on_free_axes(here, pinned)
        update, state = stepper.update(
            here.gradient, state, u, value=here.value, hessian=here.hessian, newton_step=-remaining
        )
        u = jnp.where(pinned, u, jnp.clip(optax.apply_updates(u, update), 0.0, 1.0))
        return steps_left - 1, u, state, best, decrement, remaining, progress.after(best.value)

    def goes_on(carry: tuple[Any, ...]) -> Array:
        steps_left, *_, decrement, _, progress = carry
        is_stalled = (optimizer is None) & (progress.idle_steps >= _PATIENCE)
        return (steps_left > 0) & (decrement > tolerance) & ~is_stalled

    unknown = unknown_at(start)
    first = (
        steps,
        start,
        stepper.init(start),
        unknown,
        jnp.inf,
        jnp.zeros_like(start),
        _Progress(unknown.value, 0),
    )
    *_, best, decrement, remaining, _ = jax.lax.while_loop(
        goes_on, advance, varying_with(start[0], first)
    )
    # The last Newton step is known already. It is short, unless the posterior is flat.
    finish = (decrement <= tolerance) & (jnp.abs(remaining).max() < 0.01)
    u = jnp.where(finish, jnp.clip(best.u - remaining, 0.0, 1.0), best.u)
    on_bound = jnp.any(~jnp.asarray(pinned) & ((u <= 0) | (u >= 1)))
    status = jnp.where(decrement <= ACCEPTABLE, on_bound, Status.NOT_CONVERGED)
    covariance, _ = invert(best.hessian + LEAST_CURVATURE * jnp.eye(len(u)))
    value = jnp.where(finish, decrement / 2, 0.0) - best.value
    pressure = jnp.abs(best.gradient - _on_free_axes(best, False).gradient)
    return Optimum(u, value, covariance, status.astype(jnp.int32), pressure)
