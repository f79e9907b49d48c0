"""The coarse scan of a posterior, which finds where a search should start.

The scan tries many points of the unit cube, where each free number's prior range is mapped onto
[0, 1]. Only parameters that shape the spectrum, such as the mass or v0, are "scanned". Amplitudes,
such as the cross section or a background's size, are solved for at each point, and the rest, such
as an energy scale, stay in the middle of their ranges.

A fit of events is scanned on its coarse likelihood, a cheap version with the events counted in a
few bins. A fit to reconstructed values of f1(v) is scanned on its own likelihood. The "height" of
a point is its log posterior.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.numerics import vectorized
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.space import Values

MOST_ON_GRID = 3
"""The most scanned parameters that get a regular grid."""

AT_ONCE = 256
"""About how many points are vectorized together. The scan itself takes twice as many."""

LAST_RESORT = 1e6
"""What is taken off a point's log posterior so that it is picked only if no other is left."""

# The points on each axis of a grid, for zero to three scanned parameters. A scan for several
# starts is "dense".
_PER_AXIS = (1, 41, 11, 7)
_PER_AXIS_DENSE = (1, 41, 23, 9)
# The mass spans decades, so it takes most points, and leaves fewer for each other axis.
_MASSES = 33
_BESIDE_MASS = (1, 1, 4, 4)
_BESIDE_MASS_DENSE = (1, 1, 33, 8)

_SCATTERED = 512  # points, for more parameters than a grid can have
_DRAWN_IN = 0.25  # the size of the inner cube that holds every second one of those
_APART = 0.15  # of a prior's range: how far two starts should differ on some scanned axis
_VELOCITIES_AT_ONCE = 2**23  # which take about 1 GB


def scan(
    posterior: LogPosterior, coarse_likelihood: CoarseLikelihood | None, starts: int
) -> Float[Array, "starts parameters"]:
    """Give the best points of a scan, each some way from those before it.

    The scan is denser if several `starts` are wanted. It evaluates the `coarse_likelihood`, if
    there is one, in place of the posterior's own.
    """
    space, is_scanned = posterior.space, posterior.space.scanned
    scanned_names = list(itertools.compress(space.names, is_scanned))
    on_scanned_axes = _scan_points(scanned_names, dense=starts > 1)
    grid = np.full((len(on_scanned_axes), len(is_scanned)), 0.5)
    grid[:, is_scanned] = on_scanned_axes
    # Values that do not come from the grid let `vmap` compute what follows from them just once.
    centre = space.values(jnp.full(len(is_scanned), 0.5))
    held = {name: centre[name] for name in space.shapes if not is_scanned[space.axes_of([name])][0]}

    def evaluate(u: Array) -> tuple[Array, Array]:
        """Give the log posterior with the best amplitudes, and `u` with those put into it."""
        return with_best_amplitudes(posterior, coarse_likelihood, u, space.values(u) | held)

    def evaluate_line(line: Array) -> tuple[Array, Array]:
        """Do as `evaluate` does for points that differ in the mass alone, and share a halo."""
        shared = space.values(line[0]) | held

        def at_mass(u: Array) -> tuple[Array, Array]:
            """Do as `evaluate` does, but take only the mass from `u`."""
            values = shared | {"mass": space.values(u)["mass"]}
            return with_best_amplitudes(posterior, coarse_likelihood, u, values)

        return jax.vmap(at_mass)(line)

    if "mass" in space.names and is_scanned.sum() <= MOST_ON_GRID:
        heights, points = _along_masses(posterior, evaluate_line, grid)
    else:
        heights, points = vectorized(
            evaluate, jnp.asarray(grid), halos_at_once(posterior, 2 * AT_ONCE)
        )
    return _highest_apart(points, heights, is_scanned, starts)


def _along_masses(
    posterior: LogPosterior,
    evaluate_line: Callable[[Array], tuple[Array, Array]],
    grid: Float[np.ndarray, "points parameters"],
) -> tuple[Float[Array, "points"], Float[Array, "points parameters"]]:
    """Evaluate a grid in lines, each of which holds points that differ only in the mass.

    This gives the heights, and the points with their best amplitudes. Both are ordered line by
    line, which need not be the order of `grid`.
    """
    by_mass = grid[np.argsort(grid[:, posterior.space.names.index("mass")], kind="stable")]
    # The shape is (lines, masses, parameters). The stable sort has left the other coordinates in
    # the same order at every mass.
    lines = jnp.asarray(by_mass.reshape(_MASSES, -1, grid.shape[1]).swapaxes(0, 1))
    lines_at_once = halos_at_once(posterior, 2 * AT_ONCE // _MASSES + 1)
    heights, points = vectorized(evaluate_line, lines, lines_at_once)
    return heights.ravel(), points.reshape(grid.shape)


def _highest_apart(
    points: Float[Array, "points parameters"],
    heights: Float[Array, "points"],
    is_scanned: Bool[np.ndarray, "parameters"],
    count: int,
) -> Float[Array, "count parameters"]:
    """Pick `count` points: the highest, then the highest that is not near it, and so on.

    Two points are near if they differ by less than `_APART` on every scanned axis.
    """
    if count == 1:
        return points[jnp.argmax(heights)][None]

    def pick(heights: Array, _: None) -> tuple[Array, Array]:
        """Give the heights with a penalty near the highest point, and that point."""
        best = points[jnp.argmax(heights)]
        distances = jnp.abs(points - best[None]).max(axis=1, where=is_scanned, initial=0.0)
        # Once every point is near a start, the best of them have their turn.
        return jnp.where(distances < _APART, heights - LAST_RESORT, heights), best

    _, picked = jax.lax.scan(pick, heights, length=count)
    return picked


def _scan_points(names: list[str], dense: bool) -> Float[np.ndarray, "points scanned"]:
    """Cover the cube of the named parameters with a regular grid or, if too many, a scatter."""
    if len(names) > MOST_ON_GRID:
        return _scattered_points(len(names))
    if dense:
        per_axis = _BESIDE_MASS_DENSE if "mass" in names else _PER_AXIS_DENSE
        count = per_axis[len(names)]
        # Avoid the ends of a range, such as a fraction of zero, where another parameter may have
        # no effect.
        usual_axis = (np.arange(count) + 0.5) / count
    else:
        per_axis = _BESIDE_MASS if "mass" in names else _PER_AXIS
        usual_axis = np.linspace(0, 1, per_axis[len(names)])
    axes = [np.linspace(0, 1, _MASSES) if name == "mass" else usual_axis for name in names]
    return np.array(list(itertools.product(*axes)))


def _scattered_points(dimensions: int) -> Float[np.ndarray, "points dimensions"]:
    """Scatter points evenly over a cube, by Roberts' low-discrepancy sequence.

    In d dimensions, coordinate k = 1 ... d of point n follows from the generalized golden ratio r:

        x = (1/2 + n / r^k) mod 1,    r^(d + 1) = r + 1

    In many dimensions almost every point has some extreme coordinate, so half of the points are
    then drawn in towards the centre.
    """
    ratio = 2.0
    for _ in range(50):  # which converges to full precision
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    n = np.arange(_SCATTERED)[:, None]
    from_centre = (0.5 + n * ratio ** -np.arange(1.0, dimensions + 1)) % 1 - 0.5
    return 0.5 + from_centre * np.where(n % 2, 1.0, _DRAWN_IN)


def halos_at_once(posterior: LogPosterior, most: int) -> int:
    """Say how many points to vectorize, if each has a halo of its own.

    That is `most`, unless memory would run short. A halo that is given in Galactic velocities is
    integrated over directions, and `boost_size` counts the velocities that this holds at a time.
    """
    space = posterior.space
    halo = space.halo(space.values(jnp.full(len(space.names), 0.5)))
    velocities = max(posterior.likelihood.boost_size(halo), 1)
    return min(max(_VELOCITIES_AT_ONCE // velocities, 1), most)


def with_best_amplitudes(
    posterior: LogPosterior,
    coarse_likelihood: CoarseLikelihood | None,
    u: Float[Array, "parameters"],
    values: Values,
) -> tuple[Float[Array, ""], Float[Array, "parameters"]]:
    """Set a point's amplitudes to suit the data, and give the log posterior and the new point.

    `values` holds the parameters at `u`. Without a coarse likelihood no amplitudes are solved for,
    and the point stays as it is. A log posterior that is NaN becomes -inf.
    """
    space = posterior.space
    if coarse_likelihood is None:
        height = posterior.likelihood.log(space.halo(values), values)
    else:
        amplitudes, height = coarse_likelihood.guess(space, values)
        if amplitudes:
            names = list(amplitudes)
            coordinates = space.axis(names).coordinate(jnp.stack(list(amplitudes.values())))
            axes = [space.names.index(name) for name in names]
            u = _with_entries(u, axes, jnp.clip(coordinates, 0, 1))
    height += space.log_prior(u)
    return jnp.where(jnp.isnan(height), -jnp.inf, height), u


def _with_entries(
    u: Float[Array, "parameters"], axes: list[int], entries: Float[Array, "entries"]
) -> Float[Array, "parameters"]:
    """Copy `u` with other `entries` on these axes, by a gather, which is quicker than a scatter."""
    sources = np.arange(len(u))
    sources[axes] = len(u) + np.arange(len(axes))
    return jnp.concatenate([u, entries])[sources]
