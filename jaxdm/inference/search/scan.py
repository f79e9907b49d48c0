"""The coarse scan of a posterior, which finds where a search should start."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import vectorized
from jaxdm.inference.likelihoods.coarse import CoarseLikelihood
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.space import Values

# The points on each axis of a grid, by the number of scanned parameters: usual, and dense.
_PER_AXIS = {False: (1, 41, 11, 7), True: (1, 41, 23, 9)}
_BESIDE_MASS = {False: (1, 1, 4, 4), True: (1, 1, 33, 8)}
_MASSES = 33  # the mass spans decades, so it takes most points
_SCATTERED = 512  # points, for more parameters than a grid can have
_APART = 0.15  # of a prior's range, between starts
MOST_ON_GRID = 3
AT_ONCE = 256
_VELOCITIES_AT_ONCE = 2**23  # which take about 1 GB


def scan_points(names: list[str], dense: bool) -> np.ndarray:
    """A regular grid over the unit cube, or a low-discrepancy sequence where that is too large."""
    if (dimensions := len(names)) <= MOST_ON_GRID:
        side = (_BESIDE_MASS if "mass" in names else _PER_AXIS)[dense][dimensions]
        # At the end of one parameter's range, such as a share of zero, another may do nothing.
        others = (np.arange(side) + 0.5) / side if dense else np.linspace(0, 1, side)
        axes = [np.linspace(0, 1, _MASSES) if name == "mass" else others for name in names]
        return np.array(list(itertools.product(*axes)))
    root = 2.0
    for _ in range(50):  # Roberts' generalized golden ratio
        root = (1 + root) ** (1 / (dimensions + 1))
    n = np.arange(_SCATTERED)[:, None]
    offsets = (0.5 + n * root ** -np.arange(1.0, dimensions + 1)) % 1 - 0.5
    # In many dimensions almost every point has some extreme coordinate, so half are drawn in.
    return 0.5 + offsets * np.where(n % 2, 1.0, 0.25)


def halos_at_once(problem: LogPosterior, most: int) -> int:
    """How many points with halos of their own to vectorize, which is `most` for small halos."""
    space = problem.space
    halo = space.halo(space.values(jnp.full(len(space.names), 0.5)))
    size = problem.likelihood.boost_size(halo)
    return min(max(_VELOCITIES_AT_ONCE // max(size, 1), 1), most)


def completed(
    problem: LogPosterior, coarse_likelihood: CoarseLikelihood | None, u: Array, values: Values
) -> tuple[Array, Array]:
    """The log posterior at a point with these `values`, and the point with good amplitudes."""
    space = problem.space
    if coarse_likelihood is None:
        value = problem.likelihood.log(space.halo(values), values)
    else:
        guessed, value = coarse_likelihood.guess(space, values)
        if guessed:
            found = space.axis(list(guessed)).coordinate(jnp.stack(list(guessed.values())))
            u = _with_entries(u, [*map(space.names.index, guessed)], jnp.clip(found, 0, 1))
    value += space.log_prior(u)
    return jnp.where(jnp.isnan(value), -jnp.inf, value), u


def _with_entries(u: Array, places: list[int], entries: Array) -> Array:
    """A copy of `u` with other `entries` at these places. A gather is quicker than a scatter."""
    order = np.arange(len(u))
    order[places] = len(u) + np.arange(len(places))
    return jnp.concatenate([u, entries])[order]


def scan(problem: LogPosterior, coarse_likelihood: CoarseLikelihood | None, starts: int) -> Array:
    """The best points of the scan, each some way from those before it. For several it is dense."""
    space, scanned = problem.space, problem.space.scanned
    fit_setup = scan_points(list(itertools.compress(space.names, scanned)), starts > 1)
    grid = np.full((len(fit_setup), len(scanned)), 0.5)
    grid[:, scanned] = fit_setup
    # Values that do not come from the grid let `vmap` compute what follows from them just once.
    centre = space.values(jnp.full(len(scanned), 0.5))
    held = {name: centre[name] for name in itertools.compress(space.names, ~scanned)}

    def evaluate(u: Array) -> tuple[Array, Array]:
        return completed(problem, coarse_likelihood, u, space.values(u) | held)

    def along_mass(rows: Array) -> tuple[Array, Array]:
        """These points differ in the mass alone, and so share their halo."""
        shared = space.values(rows[0]) | held

        def at(u: Array) -> tuple[Array, Array]:
            return completed(
                problem, coarse_likelihood, u, shared | {"mass": space.values(u)["mass"]}
            )

        return jax.vmap(at)(rows)

    if "mass" in space.names and scanned.sum() <= MOST_ON_GRID:
        lines = grid[np.argsort(grid[:, space.names.index("mass")], kind="stable")]
        by_line = jnp.asarray(lines.reshape(_MASSES, -1, len(scanned)).swapaxes(0, 1))
        found = vectorized(along_mass, by_line, halos_at_once(problem, 2 * AT_ONCE // _MASSES + 1))
        heights, points = found[0].ravel(), found[1].reshape(grid.shape)
    else:
        heights, points = vectorized(
            evaluate, jnp.asarray(grid), halos_at_once(problem, 2 * AT_ONCE)
        )

    def pick(heights: Array, _: None) -> tuple[Array, Array]:
        best = points[jnp.argmax(heights)]
        is_near = jnp.abs(points - best[None]).max(axis=1, where=scanned, initial=0.0) < _APART
        # Once every point is near a start, the best of them have their turn.
        return jnp.where(is_near, heights - 1e6, heights), best

    if starts == 1:
        return points[jnp.argmax(heights)][None]
    return jax.lax.scan(pick, heights, length=starts)[1]
