"""The search for a posterior's peak: a coarse scan, then refinement of its best points."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdm.errors import InputError
from jaxdm.inference.likelihood import Problem
from jaxdm.inference.refine import Optimum, refine
from jaxdm.tracing import compiled, whole

_PER_AXIS = (1, 41, 11, 7)  # by the number of scanned parameters
_SCATTERED = 512  # points, for more parameters than that


class Search(eqx.Module):
    """How to find the best fit. Its settings have no unit.

    Args:
        optimizer: any optax optimizer; by default a damped Newton step. It sees each prior's
            range as [0, 1], which sets the scale of a learning rate.
        steps: the most steps from each start; by default 100, or 2000 for your own optimizer.
        starts: how many of the scan's best points to refine; by default 1, and 4 when there are
            too many parameters for a grid.
    """

    optimizer: optax.GradientTransformation | None = eqx.field(default=None, static=True)
    steps: int | None = eqx.field(default=None, static=True)
    starts: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("the optimizer must be an optax optimizer, such as optax.adam(0.01)")
        for name in ("steps", "starts"):
            if getattr(self, name) is not None:
                whole(getattr(self, name), name)

    @property
    def _steps(self) -> int:
        return self.steps or (100 if self.optimizer is None else 2000)


def scan_points(dimensions: int) -> np.ndarray:
    """A regular grid over the unit cube, or a low-discrepancy sequence where that is too large."""
    if dimensions < len(_PER_AXIS):
        side = _PER_AXIS[dimensions]
        return np.indices((side,) * dimensions).reshape(dimensions, side**dimensions).T / max(
            side - 1, 1
        )
    root = 2.0
    for _ in range(50):  # Roberts' generalized golden ratio
        root = (1 + root) ** (1 / (dimensions + 1))
    n = np.arange(_SCATTERED)[:, None]
    offsets = (0.5 + n * root ** -np.arange(1.0, dimensions + 1)) % 1 - 0.5
    # In many dimensions almost every point has some extreme coordinate, so half are drawn in.
    return 0.5 + offsets * np.where(n % 2, 1.0, 0.25)


def _scan(problem: Problem, starts: int | None) -> Array:
    """The best points of the scan, each some way from those before it."""
    space, likelihood = problem.space, problem.likelihood
    scanned = np.array([likelihood.scanned(name) for name in space.names])
    guessed = [name for name in space.names if not likelihood.scanned(name)]
    design = scan_points(int(scanned.sum()))
    grid = np.full((len(design), len(scanned)), 0.5)
    grid[:, scanned] = design

    def evaluate(u: Array) -> tuple[Array, Array]:
        values = space.values(u)
        halo = space.halo(values)
        for name, value in likelihood.guess(halo, values, guessed).items():
            u = u.at[space.names.index(name)].set(jnp.clip(space.coordinate(name, value), 0, 1))
            values[name] = space.values(u)[name]
        value = likelihood.log(halo, values) + space.log_prior(u)
        return jnp.where(jnp.isnan(value), -jnp.inf, value), u

    heights, points = jax.vmap(evaluate)(jnp.asarray(grid))
    chosen = []
    for _ in range(starts or (1 if scanned.sum() < len(_PER_AXIS) else 4)):
        chosen.append(points[jnp.argmax(heights)])
        near = jnp.abs(points - chosen[-1][None]).max(axis=1) < 0.15
        heights = jnp.where(near, -jnp.inf, heights)
    return jnp.stack(chosen)


@compiled
def maximize(problem: Problem, search: Search) -> Optimum:
    """The highest point of the posterior. Its status includes that of the data."""
    coarse = problem.likelihood.coarse()
    first = problem if coarse is None else Problem(coarse, problem.space)

    def climb(stage: Problem, start: Array) -> Optimum:
        return refine(stage.log_posterior, start, search.optimizer, search._steps)

    starts = _scan(first, search.starts)
    if len(starts) == 1:
        optimum = climb(first, starts[0])
    else:
        optima = jax.vmap(lambda start: climb(first, start))(starts)
        optimum = jax.tree.map(lambda x: x[jnp.argmax(optima.log_posterior)], optima)
    if coarse is not None:
        optimum = climb(problem, optimum.u)
    free = len(set(problem.space.names) & set(problem.space.halo_names))
    status = jnp.maximum(optimum.status, problem.likelihood.status(free))
    return optimum._replace(status=status.astype(jnp.int32))
