"""A best value and its 68% interval, from a function on a grid that zooms in."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import safe_ratio

IMPOSSIBLE = 1e9  # a chi^2
_REACH = 3.0  # the score out to which the next grid extends


def minimize(
    chi2: Callable[[Array], Array], bounds: Sequence[float], points: int, zooms: int
) -> tuple[Array, Array]:
    """The minimum's place and the outermost places where chi^2 is 1 higher; and its value."""
    index = np.arange(points, dtype=np.int32)

    def zoom(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (start, stop), _, _ = state
        step = (stop - start) / (points - 1)
        values = chi2(start + step * index.astype(float))
        least = values.min()
        best = jnp.where(values <= least, index, 0).max()
        first = jnp.where(values <= least + 1, index, points).min()
        last = jnp.where(values <= least + 1, index, 0).max()
        middle = jnp.clip(best, 1, points - 2)
        near = jnp.stack([middle - 1, middle, middle + 1, first - 1, first, last, last + 1])
        a, b, c, before, at_first, at_last, after = values[jnp.clip(near, 0, points - 1)]
        curvature = a - 2 * b + c
        vertex = jnp.where(curvature > 0, middle + safe_ratio(a - c, 2 * curvature), best)
        low = first - safe_ratio(least + 1 - at_first, before - at_first)
        high = last + safe_ratio(least + 1 - at_last, after - at_last)
        found = jnp.stack([jnp.clip(vertex, low, high), low, high])
        bracket = jnp.clip(jnp.stack([first - 1, last + 1]), 0, points - 1).astype(float)
        return start + step * bracket, start + step * found, least

    start = (jnp.array(bounds), jnp.zeros(3), jnp.zeros(()))
    return jax.lax.fori_loop(0, zooms, zoom, start)[1:]


class Root(NamedTuple):
    """Where a score is 0, -1 and 1; whether it stays short of each; and the least chi^2."""

    places: Array
    unreached: Array
    chi2: Array


def find_root(
    function: Callable[[Array], tuple[Array, Array]],
    bounds: Sequence[float],
    points: int,
    zooms: int,
) -> Root:
    """Invert a noisy rising score, next to the least chi^2. `function` gives chi^2 and the score.

    A score may cross a level many times. Its place is then that in the sorted score, which moves
    smoothly with the data. The search stops short of any place whose chi^2 is `IMPOSSIBLE`. A score
    with no zero has its interval where its square rises by 1.
    """
    index = np.arange(points, dtype=np.int32)

    def zoom(_: Array, state: tuple[Array, Root]) -> tuple[Array, Root]:
        (start, stop), before = state
        step = (stop - start) / (points - 1)
        chi2, score = function(start + step * index.astype(float))
        least, usable = chi2.min(), chi2 < IMPOSSIBLE
        centre = jnp.where(chi2 <= least, index, 0).max()

        def bracket(reach: Array | float) -> tuple[Array, Array, Array]:
            left = jnp.where((index <= centre) & (~usable | (score < -reach)), index, 0).max()
            right = jnp.where((index >= centre) & (~usable | (score > reach)), index, points - 1)
            return left, right.min(), usable & (index >= left) & (index <= right.min())

        near = bracket(_REACH)[2]
        lowest, negated = (jnp.where(near, x, IMPOSSIBLE).min() for x in (score, -score))
        excess = jnp.maximum(jnp.maximum(lowest, negated), 0.0) ** 2
        left, right, near = bracket(jnp.sqrt(_REACH**2 + excess))
        first, last = jnp.where(near, index, points - 1).min(), jnp.where(near, index, 0).max()

        levels = jnp.sqrt(1 + excess) * jnp.array([0.0, -1.0, 1.0])
        floor, rise = jnp.minimum(score[:-1], score[1:]), jnp.abs(jnp.diff(score))
        below = jnp.clip((levels[:, None] - floor[None]) / jnp.maximum(rise, 1e-6)[None], 0, 1)
        places = first + jnp.where((near[:-1] & near[1:])[None], below, 0.0).sum(axis=1)
        unreached = jnp.stack([excess > 0, score[first] > levels[1], score[last] < levels[2]])
        found = Root(start + step * places, unreached, jnp.minimum(least, before.chi2))
        return start + step * jnp.stack([left, right]).astype(float), found

    nothing = Root(jnp.zeros(3), jnp.zeros(3, bool), jnp.full((), IMPOSSIBLE, float))
    return jax.lax.fori_loop(0, zooms, zoom, (jnp.array(bounds), nothing))[1]
