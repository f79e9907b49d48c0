"""A damped Newton step inside the unit cube, as an optax transformation.

This is the default optimizer of a search. It minimizes a loss, which is minus the log posterior,
over points u of the unit cube, where each free number's prior range is mapped onto [0, 1]. The
loop that takes the steps is in `optimize.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.small_matrices import invert, matvec

_QUADRATURE_ERROR = 1e-4  # how far a loss and its gradient may disagree over a short step
_ROUNDING_ERRORS = 8  # how many roundings of its own size a loss may be off by
_FIRST_DAMPING = 4.0  # so the first step spans at most a quarter of the cube
_DAMPING_FACTOR = 4  # by which a success lowers the damping, and a failure at least raises it


class Probe(NamedTuple):
    """The `value` of the loss at the point `u`, with its gradient and its Hessian there."""

    u: Float[Array, "parameters"]
    value: Float[Array, ""]
    gradient: Float[Array, "parameters"]
    hessian: Float[Array, "parameters parameters"]


def unknown_at(u: Float[Array, "parameters"]) -> Probe:
    """Give a placeholder with an infinite loss, which any real probe improves on."""
    return Probe(
        u=u,
        value=jnp.full((), jnp.inf, u.dtype),
        gradient=jnp.zeros_like(u),
        hessian=jnp.eye(len(u), dtype=u.dtype),
    )


def keep_better(new: Probe, old: Probe) -> tuple[Probe, Bool[Array, ""]]:
    """Give the probe with the lower loss, and whether that is the new one.

    The new one wins a tie within the numerical error, and loses if any of it is not finite.
    """
    epsilon = jnp.finfo(new.value.dtype).eps
    error = _ROUNDING_ERRORS * epsilon * jnp.abs(new.value) + _QUADRATURE_ERROR
    is_finite = jnp.isfinite(new.value + new.gradient.sum() + new.hessian.sum())
    is_better = is_finite & (new.value <= old.value + error)
    kept = jax.tree.map(lambda of_new, of_old: jnp.where(is_better, of_new, of_old), new, old)
    return kept, is_better


class _State(NamedTuple):
    """What the optimizer remembers: the best point so far, and the inverse of its longest step."""

    best: Probe
    damping: Float[Array, ""]


def damped_newton() -> optax.GradientTransformationExtraArgs:
    """Make an optimizer that takes damped Newton steps, and stops at the cube's faces.

    Each step starts from the best point so far, where the loss has the gradient g and the Hessian
    H, and is no longer than 1 / damping:

        step = -(H + damping |g| I)^-1 g

    The undamped `newton_step` is taken if it is that short, so convergence stays quadratic. A step
    that does not help is retried shorter. Each step needs one evaluation of `value` and `hessian`:
    there is no line search to compile.
    """

    def init(u: Array) -> _State:
        """Make the state before any point has been evaluated."""
        return _State(unknown_at(u), jnp.full((), _FIRST_DAMPING, u.dtype))

    def update(
        gradient: Array,
        state: _State,
        u: Array,
        *,
        value: Array,
        hessian: Array,
        newton_step: Array,
        **_unused: object,
    ) -> tuple[Array, _State]:
        """Judge the point `u`, and give the change of `u` that leads to the next, and a new state.

        `gradient`, `value` and `hessian` are those of the loss at `u`. `newton_step` is -H^-1 g at
        the best point so far, and is infinite if H is not positive definite there.
        """
        best, has_improved = keep_better(Probe(u, value, gradient, hessian), state.best)
        failed_length = jnp.sqrt(jnp.sum((u - best.u) ** 2)) + 1e-9  # never zero
        after_failure = jnp.maximum(_DAMPING_FACTOR * state.damping, 1 / failed_length)
        damping = jnp.where(has_improved, state.damping / _DAMPING_FACTOR, after_failure)

        ridge = damping * jnp.sqrt(jnp.sum(best.gradient**2)) * jnp.eye(len(u), dtype=u.dtype)
        inverse, _ = invert(best.hessian + ridge)
        damped_step = -matvec(inverse, best.gradient)
        is_newton_short = damping**2 * jnp.sum(newton_step**2) < 1
        step = jnp.where(is_newton_short, newton_step, damped_step)
        # optax adds the update to `u`, which after a failure is not the best point.
        return _step_up_to_faces(best.u, step) - u, _State(best, damping)

    return optax.GradientTransformationExtraArgs(init, update)


def _step_up_to_faces(
    u: Float[Array, "parameters"], step: Float[Array, "parameters"]
) -> Float[Array, "parameters"]:
    """Give u + step, with the step shortened if it would leave the cube.

    An axis that is on a face already does not move outwards. The step ends just past the first
    other face in its way, so that the clipping in `optimize.py` lands exactly on that face.
    """
    room = jnp.where(step > 0, 1 - u, u)
    step = jnp.where(room > 0, step, 0.0)
    just_past_face = 1.001 * room + 1e-6
    overshoot = jnp.max(jnp.abs(step) / just_past_face)
    return u + step / jnp.maximum(overshoot, 1.0)
