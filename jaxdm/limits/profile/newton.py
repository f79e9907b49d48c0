"""Newton's method within bounds, for many small fits at once.

The fits lie along the last axis of every array, which a CPU vectorizes far better than the few
parameters. The curvature comes from first derivatives alone. Where a step shows that it is too
small, as at the bottom of a valley in the rate, the missing part is added.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import TINY

MOST_STEPS = 100
TOLERANCE = 1e-4
"""The gain in ln L below which a search usually stops."""

_POOR, _TIMID = 0.25, 1.3  # a step's gain over the predicted one
_MOST_STIFFENING = 8.0  # by which one step's failure may shorten the next
_WHOLE = 0.9  # a share of the step above which it is Newton's own
_SHORT = 8  # terms of a sum


class Score(NamedTuple):
    """Ln L, its gradient, a positive matrix near minus its Hessian, and any further `details`."""

    value: Array
    gradient: Array
    information: Array
    details: Any


class Box(NamedTuple):
    """Each parameter's bounds, and its `longest` step. That is infinite if it is linear."""

    low: Array
    high: Array
    longest: Array


class Peak(NamedTuple):
    """The last `point` and its `score`. The `height` includes the gain of one more step."""

    point: Array
    score: Score
    height: Array
    converged: Array


class _Search(NamedTuple):
    """The best `point` so far, the `step` to try from it, and the `gain` that this promises.

    `stiffness` is added to each parameter's curvature, and a step is the `share` of Newton's.
    """

    point: Array
    score: Score
    step: Array
    gain: Array
    stiffness: Array
    share: Array
    is_done: Array
    trials: Array


def maximize(
    score: Callable[[Array], Score], start: Array, box: Box, tolerance: float = TOLERANCE
) -> Peak:
    """Climb from each column of `start`."""
    score = jax.jit(score)  # so that it is traced only once
    start = jnp.clip(start, box.low, box.high)
    fits = start.shape[-1:]
    no_score = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(score, start))
    first = _Search(
        point=start,
        score=no_score,
        step=jnp.zeros_like(start),
        gain=jnp.zeros(fits),
        stiffness=jnp.zeros_like(start),
        share=jnp.ones(fits),
        is_done=jnp.zeros(fits, bool),
        trials=jnp.zeros((), int),
    )

    def advance(search: _Search) -> _Search:
        trial = jnp.clip(search.point + search.step, box.low, box.high)
        return _with_next_step(_after_trial(search, trial, score(trial), box), box, tolerance)

    last = jax.lax.while_loop(lambda s: (s.trials < MOST_STEPS) & ~s.is_done.all(), advance, first)
    height = last.score.value + jnp.where(last.share > _WHOLE, last.gain, 0.0)
    return Peak(last.point, last.score, height, last.is_done & jnp.isfinite(height))


def _after_trial(search: _Search, trial: Array, tried: Score, box: Box) -> _Search:
    """Keep the trial if it is better, and learn from how far it fell short of its promise."""
    old, step, is_first = search.score, search.step, search.trials == 0
    gained = tried.value - old.value
    rounding = 4 * jnp.finfo(trial.dtype).eps * jnp.abs(old.value)
    is_kept = is_first | ((gained >= -rounding) & ~search.is_done)
    is_poor = ~is_first & ~search.is_done & ~(gained >= _POOR * search.gain - rounding)

    # The step's product with the change of the gradient that its curvature did not foresee.
    foreseen = _times(old.information, step) + search.stiffness * step
    unforeseen = step * (old.gradient - tried.gradient - foreseen)
    is_blamed = is_poor & jnp.isfinite(box.longest) & (unforeseen > _POOR * search.gain)
    missing = jnp.minimum(unforeseen, _MOST_STIFFENING * search.gain) / (step**2 + TINY)
    is_timid = is_kept & (gained > _TIMID * search.gain)
    stiffness = jnp.where(is_timid, search.stiffness / 4, search.stiffness)

    point, score = jax.tree.map(
        lambda new, kept: jnp.where(is_kept, new, kept), (trial, tried), (search.point, old)
    )
    return search._replace(
        point=point,
        score=score,
        stiffness=stiffness + jnp.where(is_blamed, missing, 0.0),
        share=jnp.minimum(
            search.share * jnp.where(is_poor, 1 / 3, jnp.where(is_kept, 3.0, 1.0)), 1.0
        ),
        trials=search.trials + 1,
    )


def _with_next_step(search: _Search, box: Box, tolerance: float) -> _Search:
    """Newton's step for the parameters that no bound holds, as far as the first bound."""
    point, gradient = search.point, search.score.gradient
    matrix = search.score.information + jnp.eye(len(point))[..., None] * search.stiffness[None]

    def is_leaving(direction: Array) -> Array:
        return jnp.where(direction > 0, point >= box.high, point <= box.low)

    is_held = is_leaving(gradient)
    step = _solved(matrix, gradient, is_held)
    distance = column_sums(step * gradient)  # squared, in sigma
    step = _solved(matrix, gradient, is_held | is_leaving(step))

    # Aiming just past the bound lets the clipping land on it.
    room = 1.001 * jnp.where(step > 0, box.high - point, point - box.low)
    allowed = jnp.minimum(jnp.where(room > 0, room, jnp.inf), box.longest)
    share = search.share / jnp.maximum(jnp.max(jnp.abs(step) / allowed, axis=0), 1.0)
    # A share that shrinks to nothing means a peak at a kink, as where a signal vanishes.
    least_gain = jnp.where(search.share > _WHOLE, tolerance, TOLERANCE)
    return search._replace(
        step=share * step,
        gain=column_sums(step * gradient) * share * (1 - share / 2),
        is_done=search.is_done | (search.share * distance < 2 * least_gain),
    )


def column_sums(values: Array) -> Array:
    """Sums over the last axis but one. A CPU vectorizes a long one only as a matrix product."""
    if values.shape[-2] <= _SHORT:
        return values.sum(axis=-2)
    ones = jnp.ones((*values.shape[:-2], 1, values.shape[-2]))
    return jnp.matmul(ones, values, precision="highest")[..., 0, :]


def _times(matrix: Array, vector: Array) -> Array:
    return column_sums(matrix * vector[None])


def _solved(matrix: Array, vector: Array, is_held: Array) -> Array:
    """The solution whose held components are zero, by Gauss-Jordan elimination."""
    size = len(vector)
    eye = jnp.eye(size)[..., None]
    # With ones on the diagonal, no product overflows float32.
    scale = jnp.where(is_held, 0.0, jax.lax.rsqrt(column_sums(matrix * eye) + TINY))
    scaled = jnp.where(eye > 0, 1.0, scale[:, None] * matrix * scale[None])
    least_pivot = 10 * jnp.finfo(vector.dtype).eps

    def eliminate(index: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, right = system
        is_pivot_row = (jnp.arange(size) == index)[:, None]
        multiples = (rows[:, index] - is_pivot_row) / jnp.maximum(rows[index, index], least_pivot)
        return rows - multiples[:, None] * rows[index][None], right - multiples * right[index]

    _, solution = jax.lax.fori_loop(0, size, eliminate, (scaled, scale * vector), unroll=size <= 3)
    return scale * solution
