"""The highest Poisson likelihood of a sum of columns with weights that are not negative.

It is concave, so it has one maximum and needs no starting point. A primal-dual interior-point
method finds it with fixed shapes, and the gradient there bounds how much higher it could be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot, varying_with
from jaxdm.backend.types import OldNumbers

ACCEPTABLE = 0.01
"""The most that a solution's ln L may lie below the maximum."""

_TOLERANCE, _MOST_STEPS = 0.002, 60
_FAINTEST = 1e-12  # events in a bin


class Terms(NamedTuple):
    """ln L = Poisson(`counts` | `matrix` x + `rest`) - `precision` (x - `centre`)^2 / 2.

    Each column sums to 1, so x counts events. It lies from 0 to `room`, with `line` x = `target`.
    """

    matrix: OldNumbers
    rest: OldNumbers
    counts: OldNumbers
    centre: OldNumbers
    precision: OldNumbers
    room: OldNumbers
    line: OldNumbers
    target: OldNumbers


class Solution(NamedTuple):
    """The weights, ln L there less that of a perfect fit, and the most that it could still rise."""

    x: OldNumbers
    log: OldNumbers
    gap: OldNumbers


class _Point(NamedTuple):
    """The weights, and the multipliers of the two bounds, of the rows and of the line."""

    x: Array
    below: Array
    above: Array
    ratios: Array
    along: Array


def _look(terms: Terms, x: Array, along: Array) -> tuple[Array, Array, Solution]:
    """The expected counts, the gradient of -ln L, and the solution with its certificate."""
    counts, offset = terms.counts, x - terms.centre
    expected = dot(terms.matrix, x) + terms.rest + _FAINTEST
    # Differences come first, which keeps the precision of a large sample.
    excess, seen = expected - counts, jnp.where(counts > 0, counts, 1.0)
    logs = jnp.where(2 * expected > seen, jnp.log1p(excess / seen), jnp.log(expected / seen))
    deviance = jnp.sum(excess - counts * logs) + jnp.sum(terms.precision * offset**2) / 2
    gradient = dot(excess / expected, terms.matrix) + terms.precision * offset
    # No better point has more than `most` events. The tangent plane is lowest in a corner.
    slope, total = gradient - along * terms.line, counts.sum()
    most = total + 2 * deviance + jnp.sqrt(2 * total * jnp.abs(deviance))
    falls, is_bounded = jnp.maximum(-slope, 0.0), terms.room < most
    gain = jnp.where(is_bounded, falls * terms.room, 0.0).sum()
    gain += most * jnp.where(is_bounded, 0.0, falls).max()
    missed = jnp.abs(dot(terms.line, x) - terms.target)
    is_on_line = missed <= 1e-4 * dot(jnp.abs(terms.line), x)
    gap = dot(slope, x) + gain + jnp.abs(along) * missed
    return expected, gradient, Solution(x, -deviance, jnp.where(is_on_line, gap, jnp.inf))


def _longest(*pairs: tuple[Array, Array]) -> Array:
    """The share of a step that keeps each of some values positive."""
    falls = [jnp.max(-step / jnp.where(value > 0, value, 1.0)) for value, step in pairs]
    return 1 / jnp.maximum(jnp.stack(falls).max() / 0.99, 1.0)


def _step(
    terms: Terms, at: _Point, expected: Array, gradient: Array, shrink: Array
) -> tuple[_Point, Array]:
    """Newton's step towards a point whose barrier is smaller by `shrink`, and its length."""
    is_bounded, line = jnp.isfinite(terms.room), terms.line
    left = jnp.where(is_bounded, jnp.maximum(terms.room - at.x, 1e-7 * at.x), 1.0)
    barrier = shrink * (dot(at.x, at.below) + dot(left, at.above)) / len(at.x)
    barrier = jnp.maximum(barrier, _TOLERANCE / 4 / len(at.x))
    upper, weights = jnp.where(is_bounded, barrier, 0.0), at.ratios / expected
    curvature = dot(terms.matrix.T * weights[None], terms.matrix)
    diagonal = terms.precision + at.below / at.x + at.above / left
    scale = jax.lax.rsqrt(jnp.diagonal(curvature) + diagonal)
    ridge = 8 * jnp.finfo(scale.dtype).eps
    system = curvature * jnp.outer(scale, scale) + jnp.diag(diagonal * scale**2 + ridge)
    sides = jnp.stack([barrier / at.x - upper / left - gradient + at.along * line, line], axis=1)
    root = jax.lax.linalg.cholesky(system, symmetrize_input=False)
    free, forced = jax.scipy.linalg.cho_solve((root, True), sides * scale[:, None]).T * scale[None]
    give = dot(line, forced)
    pull = (terms.target - dot(line, at.x + free)) / jnp.where(give > 0, give, 1.0)
    dx = free + pull * forced
    below = (barrier - at.below * dx) / at.x - at.below
    above = (upper + at.above * dx) / left - at.above
    ratios = terms.counts / expected - weights * dot(terms.matrix, dx) - at.ratios
    primal = _longest((at.x, dx), (left, jnp.where(is_bounded, -dx, 0.0)))
    dual = _longest((at.below, below), (at.above, above), (at.ratios, ratios))
    duals = (
        old + dual * new for old, new in zip(at[1:], (below, above, ratios, pull), strict=True)
    )
    return _Point(at.x + primal * dx, *duals), jnp.minimum(primal, dual)


def solve(terms: Terms) -> Solution:
    """The maximum, or the point with the smallest `gap` that was reached."""
    share = (terms.counts.sum() + 1) / terms.matrix.shape[1]
    x = jnp.minimum(share, terms.room / 2)
    # A weight whose column is all but unseen would start far from the line.
    is_fixed = (terms.target > 0) & (terms.line > 0)
    x = jnp.where(is_fixed, jnp.minimum(x, terms.target / jnp.abs(terms.line) / 4), x)
    expected, gradient, first = _look(terms, x, jnp.zeros(()))
    start = _Point(x, share / x, share / (terms.room - x), terms.counts / expected, jnp.zeros(()))

    def advance(carry: tuple) -> tuple:
        count, at, expected, gradient, length, best = carry
        at, length = _step(terms, at, expected, gradient, jnp.clip((1 - length) ** 2, 0.04, 0.6))
        expected, gradient, here = _look(terms, at.x, at.along)
        best = jax.tree.map(lambda a, b: jnp.where(here.gap <= best.gap, a, b), here, best)
        return count + 1, at, expected, gradient, length, best

    def goes_on(carry: tuple) -> Array:
        return (carry[0] < _MOST_STEPS) & ~(carry[-1].gap < _TOLERANCE)

    carry = varying_with(x[0], (0, start, expected, gradient, jnp.full((), 0.7), first))
    return jax.lax.while_loop(goes_on, advance, carry)[-1]
