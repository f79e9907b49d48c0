"""A parameter's best value and 68% interval, from a function on a grid that zooms in.

The estimate of the WIMP mass from two targets uses these searches, in which a place is a value of
the parameter. Each evaluates its function on an even grid, narrows the grid to the part that
matters, and repeats that a fixed number of times. Shapes and steps are thus fixed, so that a search
can be compiled and mapped over experiments.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.types import Scalar

IMPOSSIBLE = 1e9
"""The chi^2 that marks a place where there is no estimate."""

_REACH = 3.0  # in sigma: `find_root` narrows its grid to where the score is within this of zero
_LEAST_RISE = 1e-6  # of the score between two grid points, so that it can be divided by


class Minimum(NamedTuple):
    """The `places` of the least chi^2 and of its interval's lower and upper end; and that chi^2."""

    places: Float[Array, "3"]
    chi2: Float[Array, ""]


def minimize(
    chi2: Callable[[Array], Array], bounds: Sequence[float], points: int, zooms: int
) -> Minimum:
    """Find the least chi^2, and the outermost places where it is higher by 1.

    Args:
        chi2: gives chi^2 at all the places of a grid.
        bounds: the ends of the first grid.
        points, zooms: the number of places in a grid, and the number of grids.
    """
    index = np.arange(points, dtype=np.int32)

    def zoom(_: Array, state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        """Search the grid between the state's two ends, and give the next ends and the minimum."""
        (start, stop), _previous = state
        step = (stop - start) / (points - 1)
        on_grid, next_ends = _minimum_on_grid(chi2(start + step * index.astype(float)))
        return start + step * next_ends, Minimum(start + step * on_grid.places, on_grid.chi2)

    first_ends = jnp.array(bounds)
    nothing_yet = Minimum(jnp.zeros(3), jnp.zeros(()))
    _, minimum = jax.lax.fori_loop(0, zooms, zoom, (first_ends, nothing_yet))
    return minimum


def _minimum_on_grid(chi2: Float[Array, "points"]) -> tuple[Minimum, Float[Array, "2"]]:
    """Find the minimum and the ends of the next grid, with all places as fractional indices.

    The minimum is the vertex of a parabola through three points. The interval's ends are
    interpolated linearly, and the next grid just encloses them.
    """
    points = len(chi2)
    index = np.arange(points, dtype=np.int32)
    least = chi2.min()
    # The indices of the least chi^2, and of the first and the last point within 1 of it.
    best = jnp.where(chi2 <= least, index, 0).max()
    first = jnp.where(chi2 <= least + 1, index, points).min()
    last = jnp.where(chi2 <= least + 1, index, 0).max()
    middle = jnp.clip(best, 1, points - 2)

    needed = jnp.stack([middle - 1, middle, middle + 1, first - 1, first, last, last + 1])
    values = chi2[jnp.clip(needed, 0, points - 1)]
    at_left, at_middle, at_right, before_first, at_first, at_last, after_last = values
    curvature = at_left - 2 * at_middle + at_right
    vertex = jnp.where(curvature > 0, middle + safe_ratio(at_left - at_right, 2 * curvature), best)
    low = first - safe_ratio(least + 1 - at_first, before_first - at_first)
    high = last + safe_ratio(least + 1 - at_last, after_last - at_last)

    places = jnp.stack([jnp.clip(vertex, low, high), low, high])
    next_ends = jnp.clip(jnp.stack([first - 1, last + 1]), 0, points - 1).astype(float)
    return Minimum(places, least), next_ends


class Root(NamedTuple):
    """Where a rising score is 0, and the interval in which it lies between -1 and 1.

    Attributes:
        places: where the score is 0, -1 and 1.
        unreached: whether the score stays short of each of these three values. Such a place is
            an end of the stretch that could be searched.
        chi2: the least chi^2 that was met.
    """

    places: Float[Array, "3"]
    unreached: Bool[Array, "3"]
    chi2: Float[Array, ""]


def find_root(
    chi2_and_score: Callable[[Array], tuple[Array, Array]],
    bounds: Sequence[float],
    points: int,
    zooms: int,
) -> Root:
    """Find where a noisy, rising score is 0, -1 and 1, next to the least chi^2.

    The score is a signed deviation in units of sigma, which rises with the parameter. The search
    stops short of any place whose chi^2 is `IMPOSSIBLE`. If the score has no zero, the interval
    ends where score^2 is higher by 1 than its least value.

    Args:
        chi2_and_score: gives chi^2 and the score at all the places of a grid.
        bounds: the ends of the first grid.
        points, zooms: the number of places in a grid, and the number of grids.
    """
    index = np.arange(points, dtype=np.int32)

    def zoom(_: Array, state: tuple[Array, Root]) -> tuple[Array, Root]:
        """Search the grid between the state's two ends, and give the next ends and the root."""
        (start, stop), previous = state
        step = (stop - start) / (points - 1)
        on_grid, bracket = _root_on_grid(*chi2_and_score(start + step * index.astype(float)))
        root = Root(
            places=start + step * on_grid.places,
            unreached=on_grid.unreached,
            chi2=jnp.minimum(on_grid.chi2, previous.chi2),
        )
        return start + step * jnp.stack([bracket.left, bracket.right]).astype(float), root

    nothing_yet = Root(jnp.zeros(3), jnp.zeros(3, bool), jnp.full((), IMPOSSIBLE, float))
    _, root = jax.lax.fori_loop(0, zooms, zoom, (jnp.array(bounds), nothing_yet))
    return root


class _Bracket(NamedTuple):
    """A stretch of a grid, from the index `left` to `right`.

    `is_inside` marks its usable points, which are those whose chi^2 is not `IMPOSSIBLE`.
    """

    left: Int[Array, ""]
    right: Int[Array, ""]
    is_inside: Bool[Array, "points"]


def _root_on_grid(
    chi2: Float[Array, "points"], score: Float[Array, "points"]
) -> tuple[Root, _Bracket]:
    """Find the root, with its places as fractional indices, and the stretch for the next grid."""
    points = len(chi2)
    index = np.arange(points, dtype=np.int32)
    least, usable = chi2.min(), chi2 < IMPOSSIBLE
    best = jnp.where(chi2 <= least, index, 0).max()

    def bracket_within(reach: Scalar) -> _Bracket:
        """The stretch around the least chi^2 in which the score lies from -reach to reach.

        Each end is the first point beyond that range, an unusable one, or the end of the grid.
        """
        left = jnp.where((index <= best) & (~usable | (score < -reach)), index, 0).max()
        right = jnp.where((index >= best) & (~usable | (score > reach)), index, points - 1).min()
        return _Bracket(left, right, usable & (index >= left) & (index <= right))

    # Find the least score^2 near the best point, which is 0 if the score changes its sign there.
    # It is added to the squares of the reach and of the levels -1 and 1.
    is_near = bracket_within(_REACH).is_inside
    lowest = jnp.where(is_near, score, IMPOSSIBLE).min()
    minus_highest = jnp.where(is_near, -score, IMPOSSIBLE).min()
    least_square = jnp.maximum(jnp.maximum(lowest, minus_highest), 0.0) ** 2
    bracket = bracket_within(jnp.sqrt(_REACH**2 + least_square))
    # The first and the last usable index in the bracket.
    first = jnp.where(bracket.is_inside, index, points - 1).min()
    last = jnp.where(bracket.is_inside, index, 0).max()

    levels = jnp.sqrt(1 + least_square) * jnp.array([0.0, -1.0, 1.0])
    places = first + _length_below(levels, score, bracket.is_inside)
    unreached = jnp.stack([least_square > 0, score[first] > levels[1], score[last] < levels[2]])
    return Root(places, unreached, least), bracket


def _length_below(
    levels: Float[Array, "levels"], score: Float[Array, "points"], is_inside: Bool[Array, "points"]
) -> Float[Array, "levels"]:
    """Over how many grid steps the interpolated score lies below each level, within a bracket.

    For a score that only rises, this is the distance to its crossing. A noisy one may cross a level
    many times. This then gives the crossing of the sorted score, which moves smoothly with the
    data.
    """
    floor = jnp.minimum(score[:-1], score[1:])
    rise = jnp.maximum(jnp.abs(jnp.diff(score)), _LEAST_RISE)
    share_below = jnp.clip((levels[:, None] - floor[None]) / rise[None], 0, 1)
    is_step_inside = is_inside[:-1] & is_inside[1:]
    return jnp.where(is_step_inside[None], share_below, 0.0).sum(axis=1)
