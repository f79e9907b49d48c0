"""The highest Poisson likelihood of counts that are linear in weights which cannot be negative.

This is the solver of the halo-independent fit. There, the weights are the events from each step of
the halo's mean inverse speed eta, and from each free background. The likelihood is concave, so it
has one maximum and needs no starting point. A primal-dual interior-point method finds it with fixed
shapes, so that JAX can map it over many problems. It keeps the weights off their bounds with a
logarithmic barrier, whose strength falls towards 0. The gradient at the end gives the gap, which is
a bound on how much higher ln L could be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import varying_with
from jaxdm.backend.small_matrices import dot

ACCEPTABLE_GAP = 0.01
"""The most that a solution's ln L may lie below the maximum."""

_TOLERANCE = 0.002  # the gap in ln L at which the search stops
_MOST_ITERATIONS = 60
_FAINTEST = 1e-12  # events that every bin expects, so that its logarithm is finite
_ON_LINE = 1e-4  # the relative error with which the linear constraint counts as met
_TO_BOUND = 0.99  # the share of the way to a bound that one iteration may go
_SHRINK_RANGE = (0.04, 0.6)  # of the factor by which an iteration lowers the barrier
_FIRST_LENGTH = 0.7  # the step length that is assumed before the first iteration


class ConcaveProblem(NamedTuple):
    """A likelihood to maximize over the weights x.

    The problem is:

        expected = matrix x + rest
        ln L     = sum of ln Poisson(counts | expected) - sum of precision (x - centre)^2 / 2
        with 0 <= x <= room, and line . x = target

    Attributes:
        matrix: each weight's spectrum. A column sums to 1, so x counts events.
        rest: the expected events that do not depend on the weights.
        counts: the observed events.
        centre, precision: Gaussian constraints on the weights; the precision is 0 for none.
        room: each weight's upper bound, which may be infinite.
        line, target: the coefficients and the value of one linear constraint, with which a profile
            likelihood holds a quantity at some value. Zeros give no constraint.
    """

    matrix: Float[Array, "bins weights"]
    rest: Float[Array, "bins"]
    counts: Array
    centre: Float[Array, "weights"]
    precision: Float[Array, "weights"]
    room: Float[Array, "weights"]
    line: Float[Array, "weights"]
    target: Float[Array, ""]


class Candidate(NamedTuple):
    """A point of the search, with a proof of how near the maximum it is.

    Attributes:
        x: the weights.
        log_likelihood: ln L there, less that of a perfect fit.
        gap: the most that ln L could still rise. It is infinite off the linear constraint.
    """

    x: Float[Array, "weights"]
    log_likelihood: Float[Array, ""]
    gap: Float[Array, ""]


class _Iterate(NamedTuple):
    """The weights `x`, and the dual variables that the method moves along with them.

    Attributes:
        lower_dual, upper_dual: the Lagrange multipliers of the bounds 0 <= x and x <= room.
        bin_dual: those of the bins, which equal counts / expected at the maximum.
        line_dual: that of the linear constraint.
    """

    x: Float[Array, "weights"]
    lower_dual: Float[Array, "weights"]
    upper_dual: Float[Array, "weights"]
    bin_dual: Float[Array, "bins"]
    line_dual: Float[Array, ""]


class _Evaluation(NamedTuple):
    """The expected counts at some weights, and the gradient of -ln L there."""

    expected: Float[Array, "bins"]
    gradient: Float[Array, "weights"]


class _Progress(NamedTuple):
    """The state of `solve`: where it is, the length of its last step, and its best point so far."""

    iterations: int | Array
    iterate: _Iterate
    evaluation: _Evaluation
    step_length: Float[Array, ""]
    best: Candidate


def solve(problem: ConcaveProblem) -> Candidate:
    """Find the maximum, or else the point with the smallest `gap` that the search reached."""

    def advance(state: _Progress) -> _Progress:
        """Take one Newton step, and keep whichever point so far has the smallest gap."""
        # After a long step, the barrier can be lowered by much.
        shrink = jnp.clip((1 - state.step_length) ** 2, *_SHRINK_RANGE)
        iterate, step_length = _newton_step(problem, state.iterate, state.evaluation, shrink)
        evaluation, candidate = _evaluate(problem, iterate.x, iterate.line_dual)
        best = jax.tree.map(
            lambda new, old: jnp.where(candidate.gap <= state.best.gap, new, old),
            candidate,
            state.best,
        )
        return _Progress(state.iterations + 1, iterate, evaluation, step_length, best)

    def goes_on(state: _Progress) -> Array:
        """Whether iterations are left and the gap is still too large, or is NaN."""
        return (state.iterations < _MOST_ITERATIONS) & ~(state.best.gap < _TOLERANCE)

    start = _starting_point(problem)
    # `varying_with` changes no value. It only spares `vmap` a second trace of the loop.
    return jax.lax.while_loop(goes_on, advance, varying_with(start.iterate.x[0], start)).best


def _starting_point(problem: ConcaveProblem) -> _Progress:
    """Make the first state, whose weights share the observed events evenly, well inside the bounds.

    Each bound's multiplier starts so that its product with the distance to that bound is the same.
    """
    even_share = (problem.counts.sum() + 1) / problem.matrix.shape[1]
    x = jnp.minimum(even_share, problem.room / 2)
    # A weight with a huge coefficient in `line` would start far from the constraint. So no weight
    # may at first supply more than a quarter of a positive target.
    is_held = (problem.target > 0) & (problem.line > 0)
    x = jnp.where(is_held, jnp.minimum(x, problem.target / jnp.abs(problem.line) / 4), x)
    evaluation, candidate = _evaluate(problem, x, line_dual=jnp.zeros(()))
    iterate = _Iterate(
        x=x,
        lower_dual=even_share / x,
        upper_dual=even_share / (problem.room - x),
        bin_dual=problem.counts / evaluation.expected,
        line_dual=jnp.zeros(()),
    )
    return _Progress(0, iterate, evaluation, jnp.full((), _FIRST_LENGTH), candidate)


def _evaluate(
    problem: ConcaveProblem, x: Float[Array, "weights"], line_dual: Float[Array, ""]
) -> tuple[_Evaluation, Candidate]:
    """Compute the likelihood at the weights `x`, with its gradient and its gap.

    `line_dual`, the multiplier of the linear constraint, enters only the gap. Relative to a perfect
    fit, with the counts n and the expected counts mu:

        -ln L = sum of (mu - n - n ln(mu / n)) + sum of precision (x - centre)^2 / 2
    """
    counts, offset = problem.counts, x - problem.centre
    expected = dot(problem.matrix, x) + problem.rest + _FAINTEST
    # Differences come first, which keeps the precision of a large sample.
    excess = expected - counts
    safe_counts = jnp.where(counts > 0, counts, 1.0)
    # ln(mu / n), by log1p unless mu is under half of n.
    log_ratios = jnp.where(
        2 * expected > safe_counts, jnp.log1p(excess / safe_counts), jnp.log(expected / safe_counts)
    )
    loss = jnp.sum(excess - counts * log_ratios) + jnp.sum(problem.precision * offset**2) / 2
    gradient = dot(excess / expected, problem.matrix) + problem.precision * offset
    gap = _gap(problem, x, line_dual, loss, gradient)
    return _Evaluation(expected, gradient), Candidate(x, -loss, gap)


def _gap(
    problem: ConcaveProblem,
    x: Float[Array, "weights"],
    line_dual: Float[Array, ""],
    loss: Float[Array, ""],
    gradient: Float[Array, "weights"],
) -> Float[Array, ""]:
    """Bound how far the `loss`, which is -ln L, can still fall from its value at `x`.

    The loss is convex, so it lies above its tangent plane. That plane is lowest in a corner of the
    allowed weights, and the bound is its fall from `x` to there. The linear constraint enters
    through its multiplier `line_dual`, which tilts the plane. If `x` does not meet that constraint,
    the bound is infinite.
    """
    slope = gradient - line_dual * problem.line
    observed = problem.counts.sum()
    # No better point has more events than this, which limits the weights that have no bound. For
    # mu > n events in all, the loss is at least (mu - n)^2 / (2 mu).
    most_events = observed + 2 * loss + jnp.sqrt(2 * observed * jnp.abs(loss))
    descent = jnp.maximum(-slope, 0.0)
    is_bounded = problem.room < most_events
    # In that corner, bounded weights that descend are full, and the steepest other has all events.
    corner_depth = jnp.where(is_bounded, descent * problem.room, 0.0).sum()
    corner_depth += most_events * jnp.where(is_bounded, 0.0, descent).max()
    off_line = jnp.abs(dot(problem.line, x) - problem.target)
    is_on_line = off_line <= _ON_LINE * dot(jnp.abs(problem.line), x)
    gap = dot(slope, x) + corner_depth + jnp.abs(line_dual) * off_line
    return jnp.where(is_on_line, gap, jnp.inf)


def _newton_step(
    problem: ConcaveProblem, at: _Iterate, evaluation: _Evaluation, shrink: Float[Array, ""]
) -> tuple[_Iterate, Float[Array, ""]]:
    """Take one step of Newton's method, and give the new point and the share of the step taken.

    `at` is the present point, and `evaluation` belongs to it. The step aims at the point that meets
    the conditions below, which is the maximum if the barrier is 0. The barrier is `shrink` times
    the present mean of x lower_dual + (room - x) upper_dual, with a small floor.

        gradient - lower_dual + upper_dual - line_dual line = 0        line . x = target
        x lower_dual = (room - x) upper_dual = barrier                 expected bin_dual = counts
    """
    expected, gradient = evaluation
    is_bounded = jnp.isfinite(problem.room)
    # The distance to the upper bound, which rounding must not make 0.
    headroom = jnp.where(is_bounded, jnp.maximum(problem.room - at.x, 1e-7 * at.x), 1.0)
    barrier = shrink * (dot(at.x, at.lower_dual) + dot(headroom, at.upper_dual)) / len(at.x)
    barrier = jnp.maximum(barrier, _TOLERANCE / 4 / len(at.x))
    upper_barrier = jnp.where(is_bounded, barrier, 0.0)

    # With the duals eliminated, the step in x solves hessian dx = force + d_line_dual line.
    bin_curvature = at.bin_dual / expected
    poisson_hessian = dot(problem.matrix.T * bin_curvature[None], problem.matrix)
    diagonal = problem.precision + at.lower_dual / at.x + at.upper_dual / headroom
    force = barrier / at.x - upper_barrier / headroom - gradient + at.line_dual * problem.line
    free_dx, dx_per_dual = _solve_linear(poisson_hessian, diagonal, force, problem.line)
    # `free_dx` is the step at a fixed `line_dual`, and `dx_per_dual` what a unit of it adds.
    # That multiplier changes by just what brings the step's end onto the line.
    response = dot(problem.line, dx_per_dual)
    shortfall = problem.target - dot(problem.line, at.x + free_dx)
    d_line_dual = shortfall / jnp.where(response > 0, response, 1.0)
    dx = free_dx + d_line_dual * dx_per_dual

    d_lower_dual = (barrier - at.lower_dual * dx) / at.x - at.lower_dual
    d_upper_dual = (upper_barrier + at.upper_dual * dx) / headroom - at.upper_dual
    d_bin_dual = problem.counts / expected - bin_curvature * dot(problem.matrix, dx) - at.bin_dual

    primal_length = _longest_step((at.x, dx), (headroom, jnp.where(is_bounded, -dx, 0.0)))
    dual_length = _longest_step(
        (at.lower_dual, d_lower_dual), (at.upper_dual, d_upper_dual), (at.bin_dual, d_bin_dual)
    )
    moved = _Iterate(
        x=at.x + primal_length * dx,
        lower_dual=at.lower_dual + dual_length * d_lower_dual,
        upper_dual=at.upper_dual + dual_length * d_upper_dual,
        bin_dual=at.bin_dual + dual_length * d_bin_dual,
        line_dual=at.line_dual + dual_length * d_line_dual,
    )
    return moved, jnp.minimum(primal_length, dual_length)


def _solve_linear(
    matrix: Float[Array, "weights weights"],
    diagonal: Float[Array, "weights"],
    *right_sides: Float[Array, "weights"],
) -> Float[Array, "sides weights"]:
    """Solve (matrix + diag(diagonal)) y = b for each right side b, by Cholesky's method.

    The system is scaled to a unit diagonal, and a tiny ridge keeps it positive definite in spite
    of rounding.
    """
    scale = jax.lax.rsqrt(jnp.diagonal(matrix) + diagonal)
    ridge = 8 * jnp.finfo(scale.dtype).eps
    system = matrix * jnp.outer(scale, scale) + jnp.diag(diagonal * scale**2 + ridge)
    sides = jnp.stack(right_sides, axis=1)
    lower_factor = jax.lax.linalg.cholesky(system, symmetrize_input=False)
    scaled = jax.scipy.linalg.cho_solve((lower_factor, True), sides * scale[:, None])
    return scaled.T * scale[None]


def _longest_step(*values_and_steps: tuple[Array, Array]) -> Float[Array, ""]:
    """The largest share of a step, up to 1, that lowers no value by more than 99%.

    Each argument is a pair of arrays: values that must stay positive, and their changes in a whole
    step.
    """
    relative_falls = [
        jnp.max(-step / jnp.where(value > 0, value, 1.0)) for value, step in values_and_steps
    ]
    return 1 / jnp.maximum(jnp.stack(relative_falls).max() / _TO_BOUND, 1.0)
