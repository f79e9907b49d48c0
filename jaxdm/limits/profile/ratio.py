"""The profile likelihood ratio of one data set, by Newton's method within bounds.

Vectors and matrices are lists of numbers, which vectorize over toys where small arrays would not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.limits.profile.model import Model
from jaxdm.numerics import dot, varying_with

_TOLERANCE, _ACCEPTABLE, _MOST_STEPS = 1e-4, 1e-2, 60  # squared distances in sigma
_DEEPEST = 0.8  # the share by which one step may lower a bin that has events
Vector = Sequence[Array]


class Data(NamedTuple):
    counts: Array
    centres: Vector


def _solved(matrix: list[list[Array]], vector: Vector, held: Vector) -> list[Array]:
    """By elimination, with the `held` components at zero. Only the upper triangle is read."""
    size, a, b = len(vector), [[*row] for row in matrix], [*vector]
    inverse = []
    for k in range(size):
        inverse.append(jnp.where(held[k], 0.0, 1 / jnp.maximum(a[k][k], 1e-6 * matrix[k][k])))
        for i in range(k + 1, size):
            factor = a[k][i] * inverse[k]
            b[i] -= factor * b[k]
            a[i][i:] = [a[i][j] - factor * a[k][j] for j in range(i, size)]
    for k in reversed(range(size)):
        b[k] = (b[k] - sum(a[k][j] * b[j] for j in range(k + 1, size))) * inverse[k]
    return b


def _step(model: Model, data: Data, x: Vector, free: range) -> tuple[list[Array], Array]:
    """The next point, and the squared distance from the peak in sigma."""
    expected, along = jax.linearize(model.expected, [*x])
    slopes = [along([jnp.full_like(v, i == k) for i, v in enumerate(x)]) for k in free]
    ratio = data.counts / expected
    # A trace of the expected curvature keeps the step finite where there are no events.
    curvature = ratio / expected + 0.01 / (expected + 1)
    low, high, precision, here = (
        [row[k] for k in free] for row in (model.low, model.high, model.precision, x)
    )
    gradient = [
        dot(slope * (ratio - 1), jnp.ones(len(ratio))) - p * (v - data.centres[k])
        for slope, p, v, k in zip(slopes, precision, here, free, strict=True)
    ]
    pairs = {
        (i, j): dot(a * b * curvature, jnp.ones(len(ratio)))
        for i, a in enumerate(slopes)
        for j, b in enumerate(slopes)
        if i <= j
    }
    ridge = [p + 1 / (b - a) ** 2 + 1e-12 for p, a, b in zip(precision, low, high, strict=True)]
    matrix = [
        [pairs[min(i, j), max(i, j)] + (i == j) * r for j in range(len(free))]
        for i, r in enumerate(ridge)
    ]

    def leaving(direction: Vector) -> list[Array]:
        each = zip(direction, here, low, high, strict=True)
        return [jnp.where(d > 0, v >= b, v <= a) for d, v, a, b in each]

    held = leaving(gradient)
    step = _solved(matrix, gradient, held)
    distance = sum(map(jnp.multiply, step, gradient))
    if len(free) > 1:
        step = _solved(matrix, gradient, [*map(jnp.logical_or, held, leaving(step))])
    change = sum(map(jnp.multiply, step, slopes))
    excess = jnp.max(jnp.where(data.counts > 0, -change / expected, 0.0)) / _DEEPEST
    shaping = len(model.scaled)
    for d, v, a, b, k in zip(step, here, low, high, free, strict=True):
        # Aim just past the first bound in the way, so that clipping lands on it.
        room = jnp.where(d > 0, b - v, v - a)
        excess = jnp.maximum(excess, jnp.where(room > 0, jnp.abs(d) / (1.001 * room + 1e-6), 0.0))
        excess = jnp.maximum(excess, jnp.abs(d) / 0.7) if k >= shaping else excess
    share = 1 / jnp.maximum(excess, 1.0)
    moved = [
        jnp.clip(v + share * d, a, b) for d, v, a, b in zip(step, here, low, high, strict=True)
    ]
    return [*x[: free.start], *moved], jnp.asarray(distance)


def best_fit(model: Model, data: Data, start: Vector, held: bool) -> tuple[Vector, Array]:
    """The peak, with the signal `held` at its start or not, and whether the search failed."""
    free = range(held, len(start))
    if not free:
        return start, jnp.zeros((), bool)

    def advance(carry: tuple) -> tuple:
        return carry[0] + 1, *_step(model, data, carry[1], free)

    first = varying_with(data.counts[0] + start[0], (0, [*start], jnp.inf))
    found: tuple = jax.lax.while_loop(
        lambda c: (c[0] < _MOST_STEPS) & (c[2] > _TOLERANCE), advance, first
    )
    return found[1], ~(found[2] < _ACCEPTABLE)


def fall(model: Model, data: Data, x: Vector, best: Vector) -> Array:
    """2 ln L at `best` less that at `x`. Differences come first, which keeps float32 precise."""
    here, there = model.expected(x), model.expected(best)
    change = (here - there) / there
    logs = jnp.where(change > -0.5, jnp.log1p(jnp.maximum(change, -0.5)), jnp.log(here / there))
    each = zip(model.precision, x, best, data.centres, strict=True)
    pulls = sum(p * (a - b) * (a + b - 2 * c) for p, a, b, c in each)
    return 2 * dot(here - there - data.counts * logs, jnp.ones(len(here))) + pulls


class Ratio(NamedTuple):
    """The root of -2 ln of the ratio, positive if the signal is above the best; and both fits."""

    root: Array
    conditional: Array
    best: Array
    failed: Array


def profile_ratio(model: Model, data: Data, start: Vector) -> Ratio:
    """For the signal that `start` begins with."""
    # From no events at all, a search would only double its way up.
    lifted = [*start]
    for k, (shape, _) in enumerate(model.scaled):
        lifted[k] = jnp.minimum(jnp.maximum(start[k], 0.5), model.high[k]) if shape else start[k]
    x, failed = best_fit(model, data, lifted, held=True)
    best, lost = best_fit(model, data, [x[0] + 0.5, *x[1:]], held=False)
    root = jnp.sqrt(jnp.maximum(fall(model, data, x, best), 0.0)) * jnp.sign(x[0] - best[0])
    return Ratio(root, jnp.stack(x), best[0], failed | lost)
