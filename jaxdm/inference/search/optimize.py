"""The local maximization ("climb") from one start, and the `Optimum` that describes its peak.

Points u lie in the unit cube, where each free number's prior range is mapped onto [0, 1]. The loss
is minus the log posterior. Any optax optimizer can take the steps, but the end is always judged by
the Newton decrement, from the gradient g and the Hessian H of the loss:

    decrement = g^T H^-1 g

That is the squared distance from the peak in sigma, if the posterior is Gaussian. A `Probe` holds a
point u with the loss, g and H there. "On the host" means in NumPy, outside compiled JAX code.
"""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.numerics import varying_with
from jaxdm.backend.small_matrices import invert, matvec
from jaxdm.backend.types import Scalar
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.likelihoods.log_posterior import LogLikelihood, LogPosterior
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.search.newton import Probe, damped_newton, keep_better, unknown_at
from jaxdm.results.status import Status

TOLERANCE = 1e-4
"""The decrement at which a climb stops."""

LOOSE = 1e-3
"""The decrement at which a climb stops if the curvature at its end is not wanted."""

ACCEPTABLE = 1e-2
"""The largest decrement that still counts as converged."""

LEAST_CURVATURE = 1e-3
"""What is added to a Hessian's diagonal, to keep an unconstrained parameter's variance finite."""

# Newton's steps end once so many in a row have together gained so little in the log posterior.
_PATIENCE = 30
_LEAST_GAIN = 1e-3

_LONGEST_UNCHECKED_STEP = 0.01  # along any axis of the cube

ArrayT = TypeVar("ArrayT", Array, np.ndarray)
"""The arrays in a record: JAX's inside a program, and NumPy's once it is fetched to the host."""


class Optimum(NamedTuple, Generic[ArrayT]):
    """A peak of the log posterior in the unit cube. A batch of peaks has a further first axis.

    Attributes:
        u: its place, with one entry for each axis of the cube.
        log_posterior: its height.
        covariance: the inverse of the curvature there, a matrix over the axes.
        status: a `Status` value, which says how the climb ended.
        pressure: for each axis, the slope of the log posterior with which the peak is pressed
            against a face of the cube. It is zero for an axis that is not.
    """

    u: ArrayT
    log_posterior: ArrayT
    covariance: ArrayT
    status: ArrayT
    pressure: ArrayT


def distance_at_sigmas(peak: Optimum, sigmas: float) -> Float[np.ndarray, "*batch parameters"]:
    """Give the distance along each axis at which the posterior has fallen by so many sigma.

    Near the peak the log posterior is a parabola with the width s, tilted by the peak's pressure
    p. The distance d, in the cube, solves:

        p d + d^2 / (2 s^2) = sigmas^2 / 2

    Away from a bound, that is `sigmas` times s. This runs on the host.
    """
    width = np.sqrt(np.diagonal(np.asarray(peak.covariance, float), axis1=-2, axis2=-1))
    tilt = np.asarray(peak.pressure, float) * width
    return width * sigmas**2 / (np.hypot(sigmas, tilt) + tilt)


def curvature_at(peak: Optimum) -> Float[np.ndarray, "*batch parameters parameters"]:
    """Give the inverse of the peak's covariance, on the host."""
    return np.linalg.pinv(np.asarray(peak.covariance, float), rcond=1e-15, hermitian=True)


def curvature_bounds(
    peak: Optimum, is_bounded: Bool[np.ndarray, "parameters"]
) -> Float[np.ndarray, "4 *batch parameters"]:
    """Give the ends lo1, hi1, lo2, hi2 of the 1- and 2-sigma intervals, from the peak's parabola.

    They are clipped to the unit cube along the axes where `is_bounded` is true.
    """
    bounds = np.array(
        [peak.u + sign * distance_at_sigmas(peak, sigmas) for sigmas in (1, 2) for sign in (-1, 1)]
    )
    return np.where(is_bounded, np.clip(bounds, 0, 1), bounds)


def probe(
    likelihood: LogLikelihood | CoarseLikelihood,
    space: ParameterSpace,
    u: Float[Array, "parameters"],
) -> Probe:
    """Evaluate the loss, -ln(likelihood x prior), with its gradient and Hessian at `u`."""
    pairs = zip(likelihood.derivatives(space, u), space.prior_derivatives(u), strict=True)
    value, gradient, hessian = (-(of_data + of_prior) for of_data, of_prior in pairs)
    return Probe(u, value, gradient, hessian)


def _on_free_axes(at: Probe, pinned: Bool[Array, "parameters"] | bool) -> Probe:
    """Give a copy of a probe from which a Newton step moves only the free axes.

    An axis is not free if it is `pinned`, or if u is at 0 or 1 on it and the loss falls outwards.
    Such axes get a gradient of zero, and their rows and columns of the Hessian are the identity's.
    """
    is_pressed = jnp.where(at.gradient > 0, at.u <= 0, (at.u >= 1) & (at.gradient < 0))
    is_held = pinned | is_pressed
    hessian = jnp.where(is_held[:, None] | is_held[None, :], jnp.eye(len(is_held)), at.hessian)
    return at._replace(gradient=jnp.where(is_held, 0.0, at.gradient), hessian=hessian)


def refine(
    posterior: LogPosterior,
    start: Float[Array, "parameters"],
    optimizer: optax.GradientTransformation | None,
    steps: int,
    pinned: Bool[Array, "parameters"] | bool = False,
    tolerance: Scalar = TOLERANCE,
) -> Optimum[Array]:
    """Climb the exact log posterior from `start`. The other arguments are those of `descend`."""
    probe_at = functools.partial(probe, posterior.likelihood, posterior.space)
    adapted = _adapted(optimizer, lambda u: -posterior.log_posterior(u)) if optimizer else None
    return descend(probe_at, start, steps, tolerance, pinned, adapted)


def _adapted(
    optimizer: optax.GradientTransformation, loss: Callable[[Array], Array]
) -> optax.GradientTransformationExtraArgs:
    """Wrap a user's optimizer, so that `descend` can call it as it calls the damped Newton step.

    It is given what optax's line searches need, among them the `loss` as a function of u, and not
    the Hessian, which they refuse.
    """
    inner = optax.with_extra_args_support(optimizer)

    def loss_in_cube(u: Array) -> Array:
        """Give the loss at the nearest point of the cube, which a line search may leave."""
        return loss(jnp.clip(u, 0.0, 1.0))

    def update(
        gradient: Array, state: optax.OptState, u: Array, *, value: Array, **_unused: object
    ) -> tuple[Array, optax.OptState]:
        """Give the optimizer's change of `u` and its new state. `value` is the loss at `u`."""
        return inner.update(gradient, state, u, value=value, grad=gradient, value_fn=loss_in_cube)

    return optax.GradientTransformationExtraArgs(inner.init, update)


class _Progress(NamedTuple):
    """A counter that detects a climb that has stalled, as rounding can make it do.

    Attributes:
        loss: the best loss when it last fell by more than `_LEAST_GAIN`.
        idle_steps: the steps since then. At `_PATIENCE`, the default optimizer gives up.
    """

    loss: Array
    idle_steps: Array | int

    def after(self, loss: Float[Array, ""]) -> "_Progress":
        """Give the counter one step later: reset if the best `loss` fell enough, else one up."""
        has_gained = loss < self.loss - _LEAST_GAIN
        return _Progress(
            loss=jnp.where(has_gained, loss, self.loss),
            idle_steps=jnp.where(has_gained, 0, self.idle_steps + 1),
        )


class _Descent(NamedTuple):
    """The state of the loop in `descend`."""

    steps_left: Array | int
    u: Array  # the point to probe next
    optimizer_state: optax.OptState
    best: Probe
    decrement: Scalar  # at the best point
    excess: Array  # H^-1 g: the best point less the place of its parabola's minimum
    progress: _Progress


def descend(
    probe_at: Callable[[Array], Probe],
    start: Float[Array, "parameters"],
    steps: int,
    tolerance: Scalar,
    pinned: Bool[Array, "parameters"] | bool = False,
    optimizer: optax.GradientTransformationExtraArgs | None = None,
) -> Optimum[Array]:
    """Lower a loss until the Newton decrement is below `tolerance`, and describe the best point.

    It also ends when the `steps` are used up, if the loss is not finite at the start, or if the
    default optimizer has stalled.

    Args:
        probe_at: gives the loss and its derivatives at a point.
        start: the first point.
        steps: the most steps to take.
        tolerance: the decrement at which to stop.
        pinned: the axes that keep their values from `start`.
        optimizer: what takes the steps; by default the damped Newton step.
    """
    stepper = optimizer or damped_newton()

    def advance(now: _Descent) -> _Descent:
        """Evaluate `now.u`, find the best point's decrement, and choose the next point."""
        here = probe_at(now.u)
        best, _ = keep_better(here, now.best)
        free = _on_free_axes(best, pinned)
        inverse, pivots = invert(free.hessian)
        excess = matvec(inverse, free.gradient)
        # NaN ends the loop: from a start that is not finite there is no way on.
        decrement = jnp.where(jnp.isfinite(best.value), jnp.sum(excess * free.gradient), jnp.nan)
        has_minimum = pivots.min() > 0  # which says that the Hessian is positive definite
        excess = jnp.where(has_minimum, excess, jnp.inf)

        here = _on_free_axes(here, pinned)
        update, optimizer_state = stepper.update(
            here.gradient,
            now.optimizer_state,
            now.u,
            value=here.value,
            hessian=here.hessian,
            newton_step=-excess,
        )
        u = jnp.where(pinned, now.u, jnp.clip(optax.apply_updates(now.u, update), 0.0, 1.0))
        return _Descent(
            steps_left=now.steps_left - 1,
            u=u,
            optimizer_state=optimizer_state,
            best=best,
            decrement=decrement,
            excess=excess,
            progress=now.progress.after(best.value),
        )

    def goes_on(now: _Descent) -> Array:
        """Say whether to take another step. Only the default optimizer can count as stalled."""
        is_stalled = (optimizer is None) & (now.progress.idle_steps >= _PATIENCE)
        has_way_to_go = (now.steps_left > 0) & (now.decrement > tolerance)
        return has_way_to_go & jnp.invert(is_stalled)

    unknown = unknown_at(start)
    first = _Descent(
        steps_left=steps,
        u=start,
        optimizer_state=stepper.init(start),
        best=unknown,
        decrement=jnp.inf,
        excess=jnp.zeros_like(start),
        progress=_Progress(unknown.value, idle_steps=0),
    )
    # `varying_with` changes no value. It saves tracing the loop once more under `vmap`.
    last = jax.lax.while_loop(goes_on, advance, varying_with(start[0], first))
    return _as_optimum(last, tolerance, pinned)


def _as_optimum(
    last: _Descent, tolerance: Scalar, pinned: Bool[Array, "parameters"] | bool
) -> Optimum[Array]:
    """Describe the peak at which a descent ended.

    One more Newton step is known already, and gains half the decrement. If the descent reached its
    `tolerance`, that step is taken without a further evaluation, provided that it is short, as it
    is unless the posterior is flat. The covariance comes from the whole Hessian before that step,
    pinned axes included.
    """
    best = last.best
    has_arrived = last.decrement <= tolerance
    takes_last_step = has_arrived & (jnp.abs(last.excess).max() < _LONGEST_UNCHECKED_STEP)
    u = jnp.where(takes_last_step, jnp.clip(best.u - last.excess, 0.0, 1.0), best.u)
    # As a number, this is Status.ON_BOUND if true and Status.CONVERGED if false.
    is_on_bound = jnp.any(~jnp.asarray(pinned) & ((u <= 0) | (u >= 1)))
    status = jnp.where(last.decrement <= ACCEPTABLE, is_on_bound, Status.NOT_CONVERGED)
    covariance, _ = invert(best.hessian + LEAST_CURVATURE * jnp.eye(len(u)))
    log_posterior = jnp.where(takes_last_step, last.decrement / 2, 0.0) - best.value
    # The difference is the gradient on the axes that are pressed against a face, and zero
    # elsewhere.
    pressure = jnp.abs(best.gradient - _on_free_axes(best, pinned=False).gradient)
    return Optimum(u, log_posterior, covariance, status.astype(jnp.int32), pressure)
