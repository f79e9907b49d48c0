"""Newton's method within bounds, for many small fits at once.

Each step maximizes a quadratic model of ln L around the best point so far:

    step = curvature^-1 gradient

The curvature is the information, which comes from first derivatives alone, and what
`curvature.py` adds where that proves too small. The promised gain of a step is the rise of ln L
that the model predicts. A step that gains much less shortens the next one.

The fits lie along the last axis of every array, which a CPU vectorizes far better than the few
parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.numerics import TINY
from jaxdm.backend.small_matrices import column_sums
from jaxdm.backend.types import T
from jaxdm.limits.profile.curvature import POOR, Curvature, Stiffness, Trial

_MOST_STEPS = 100
_TOLERANCE = 1e-4  # the promised gain in ln L below which a search usually stops

_SHARE_FACTOR = 3.0  # by which a poor step shortens the next, and a good one lengthens it
_WHOLE_STEP = 0.9  # a share of Newton's step above which it counts as whole
_PAST_BOUND = 1.001  # aiming just past a bound lets the clipping land on it
_MOST_UNROLLED = 3  # parameters, for the elimination to be compiled without a loop


class Expansion(NamedTuple):
    """Ln L to second order around each fit's point.

    Attributes:
        value, gradient: ln L and its first derivatives.
        information: a positive matrix near minus the Hessian.
        details: any pytree with the fits along its last axes, which the search carries along.
    """

    value: Float[Array, "fits"]
    gradient: Float[Array, "parameters fits"]
    information: Float[Array, "parameters parameters fits"]
    details: Any


class Bounds(NamedTuple):
    """Each parameter's range, and its longest step, which is infinite if rates are linear in it."""

    low: Float[Array, "parameters fits"]
    high: Float[Array, "parameters fits"]
    longest_step: Float[Array, "parameters fits"]


class Peak(NamedTuple):
    """Where each search ended. The `height` is ln L there, plus the gain of one more step."""

    point: Float[Array, "parameters fits"]
    expansion: Expansion
    height: Float[Array, "fits"]
    converged: Bool[Array, "fits"]


class _Search(NamedTuple):
    """The state of the searches between two steps.

    Attributes:
        point, expansion: the best point so far, and ln L around it.
        step: the step to try from there.
        promised_gain: the rise of ln L that the quadratic model gives for that step.
        curvature: what the steps so far have shown of the curvature.
        step_share: the share of Newton's step that is trusted.
        is_done: whether a search has converged.
        trials: the number of points that were tried.
    """

    point: Float[Array, "parameters fits"]
    expansion: Expansion
    step: Float[Array, "parameters fits"]
    promised_gain: Float[Array, "fits"]
    curvature: Curvature
    step_share: Float[Array, "fits"]
    is_done: Bool[Array, "fits"]
    trials: Int[Array, ""]


def maximize(
    expand: Callable[[Array], Expansion],
    start: Float[Array, "parameters fits"],
    bounds: Bounds,
    tolerance: float = _TOLERANCE,
    curvature: type[Curvature] = Stiffness,
) -> Peak:
    """Maximize ln L within the `bounds`, from each column of `start`.

    `expand` gives ln L to second order at a column of parameters for each fit. A search has
    converged once a step promises less than `tolerance` in ln L, if ln L is finite. All stop after
    `_MOST_STEPS` trials. `curvature` is the way in which the information is mended.
    """
    expand = jax.jit(expand)  # so that it is traced only once
    start = jnp.clip(start, bounds.low, bounds.high)
    fits = start.shape[-1]
    # The first trial is the start itself, which replaces this empty expansion.
    no_expansion = zeros_like_result(expand, start)
    first = _Search(
        point=start,
        expansion=no_expansion,
        step=jnp.zeros_like(start),
        promised_gain=jnp.zeros(fits),
        curvature=curvature.at_start(start),
        step_share=jnp.ones(fits),
        is_done=jnp.zeros(fits, bool),
        trials=jnp.zeros((), int),
    )

    def goes_on(search: _Search) -> Array:
        """Say whether some fit has not converged yet, and trials are left."""
        return (search.trials < _MOST_STEPS) & ~search.is_done.all()

    def advance(search: _Search) -> _Search:
        """Try the planned step of every fit, and plan the next one."""
        trial = jnp.clip(search.point + search.step, bounds.low, bounds.high)
        search = _after_trial(search, trial, expand(trial), bounds)
        return _with_next_step(search, bounds, tolerance)

    last = jax.lax.while_loop(goes_on, advance, first)
    # The last planned step is never tried. Its promised gain counts only if the model is trusted.
    last_gain = jnp.where(last.step_share > _WHOLE_STEP, last.promised_gain, 0.0)
    height = last.expansion.value + last_gain
    return Peak(last.point, last.expansion, height, last.is_done & jnp.isfinite(height))


def zeros_like_result(function: Callable[[Array], T], argument: Array) -> T:
    """Give zeros in the form of `function(argument)`, without computing it, to start a loop."""
    shapes = jax.eval_shape(function, argument)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _after_trial(
    search: _Search, trial: Float[Array, "parameters fits"], at_trial: Expansion, bounds: Bounds
) -> _Search:
    """Move to the `trial` point if it is no worse, and adjust the curvature and the step share.

    `at_trial` is ln L around that point. Both adjustments go by the gain over the promised one.
    """
    # A spoilt matrix can promise a loss, which must not excuse a step that loses.
    before, promised = search.expansion, jnp.maximum(search.promised_gain, 0.0)
    is_first = search.trials == 0
    gained = at_trial.value - before.value
    rounding = 4 * jnp.finfo(trial.dtype).eps * jnp.abs(before.value)
    is_kept = is_first | ((gained >= -rounding) & ~search.is_done)
    # The negation makes a gain that is NaN a poor one too.
    is_poor = ~is_first & ~search.is_done & ~(gained >= POOR * promised - rounding)
    outcome = Trial(
        step=trial - search.point,
        curvature=search.curvature.matrix(before.information),
        gradient_fall=before.gradient - at_trial.gradient,
        promised=promised,
        gained=gained,
        is_kept=is_kept,
        is_poor=is_poor,
        is_nonlinear=jnp.isfinite(bounds.longest_step),
    )

    point, expansion = jax.tree.map(
        lambda new, old: jnp.where(is_kept, new, old), (trial, at_trial), (search.point, before)
    )
    factor_unless_poor = jnp.where(is_kept, _SHARE_FACTOR, 1.0)
    share_factor = jnp.where(is_poor, 1 / _SHARE_FACTOR, factor_unless_poor)
    return search._replace(
        point=point,
        expansion=expansion,
        curvature=search.curvature.after(outcome),
        step_share=jnp.minimum(search.step_share * share_factor, 1.0),
        trials=search.trials + 1,
    )


def _with_next_step(search: _Search, bounds: Bounds, tolerance: float) -> _Search:
    """Plan Newton's step for the parameters that no bound holds, as far as the first bound.

    A share t of that step promises:

        gain = (step . gradient) t (1 - t / 2)

    It also marks as done the fits that have too little left to gain.
    """
    point, gradient = search.point, search.expansion.gradient
    curvature = search.curvature.matrix(search.expansion.information)

    def leaves_bounds(direction: Array) -> Array:
        """Mark the parameters that are on a bound, and that this `direction` would take past it."""
        return jnp.where(direction > 0, point >= bounds.high, point <= bounds.low)

    is_held = leaves_bounds(gradient)
    step = _solve(curvature, gradient, is_held)
    # This is twice the gain that the whole step promises.
    squared_sigmas_to_peak = column_sums(step * gradient)
    # Through their correlations, that step can take further parameters out of their bounds.
    step = _solve(curvature, gradient, is_held | leaves_bounds(step))

    # The step is shrunk as a whole, until no parameter passes its bound or its longest step.
    room = _PAST_BOUND * jnp.where(step > 0, bounds.high - point, point - bounds.low)
    longest = jnp.minimum(jnp.where(room > 0, room, jnp.inf), bounds.longest_step)
    overshoot = jnp.maximum(jnp.max(jnp.abs(step) / longest, axis=0), 1.0)
    share = search.step_share / overshoot
    # A share that shrinks to nothing means a peak at a kink, as where a signal vanishes. That ends
    # the search too, but by the default tolerance and not the caller's.
    least_gain = jnp.where(search.step_share > _WHOLE_STEP, tolerance, _TOLERANCE)
    # A negative gain comes from a matrix that rounding has spoilt, so it shows no peak.
    is_at_peak = (squared_sigmas_to_peak >= 0) & (
        search.step_share * squared_sigmas_to_peak < 2 * least_gain
    )
    return search._replace(
        step=share * step,
        promised_gain=column_sums(step * gradient) * share * (1 - share / 2),
        is_done=search.is_done | is_at_peak,
    )


def _solve(
    matrix: Float[Array, "parameters parameters fits"],
    vector: Float[Array, "parameters fits"],
    is_held: Bool[Array, "parameters fits"],
) -> Float[Array, "parameters fits"]:
    """Solve matrix x = vector by Gauss-Jordan elimination, with x zero for the held parameters."""
    size = len(vector)
    identity = jnp.eye(size)[..., None]
    # The system is scaled to ones on the diagonal, so that no product overflows float32. A scale
    # of zero takes a held parameter out of it.
    diagonal = column_sums(matrix * identity)
    scale = jnp.where(is_held, 0.0, jax.lax.rsqrt(diagonal + TINY))
    scaled_matrix = jnp.where(identity > 0, 1.0, scale[:, None] * matrix * scale[None])
    least_pivot = 10 * jnp.finfo(vector.dtype).eps

    def eliminate(pivot: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        """Subtract multiples of the pivot's row, so that its column becomes a unit vector."""
        left, right = system
        is_pivot_row = (jnp.arange(size) == pivot)[:, None]
        multiples = (left[:, pivot] - is_pivot_row) / jnp.maximum(left[pivot, pivot], least_pivot)
        return left - multiples[:, None] * left[pivot][None], right - multiples * right[pivot]

    system = scaled_matrix, scale * vector
    _, solution = jax.lax.fori_loop(0, size, eliminate, system, unroll=size <= _MOST_UNROLLED)
    return scale * solution
