"""The search for a posterior's peak: a coarse scan, then refinement of its best points."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.likelihood import Problem, Sketch
from jaxdm.inference.search.refine import (
    ACCEPTABLE,
    LOOSE,
    TOLERANCE,
    Optimum,
    descend,
    probe,
    refine,
)
from jaxdm.inference.space import Values
from jaxdm.status import Status
from jaxdm.tracing import Numbers, whole

_PER_AXIS = (1, 41, 11, 7)  # by the number of scanned parameters
_MASSES, _BESIDE_MASS = 33, (1, 1, 4, 4)  # the mass spans decades, so it takes most points
_SCATTERED = 512  # points, for more parameters than that
_ROUGH_STEPS = 4  # per parameter, on a sketch


class Search(eqx.Module):
    """How to find the best fit. Its settings have no unit.

    Args:
        optimizer: any optax optimizer; by default a damped Newton step. It sees each prior's
            range as [0, 1], which sets the scale of a learning rate.
        steps: the most steps from each start; by default 50 per parameter and at least 100,
            or 2000 for your own optimizer.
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

    def _steps(self, parameters: int) -> int:
        return self.steps or (50 * max(parameters, 2) if self.optimizer is None else 2000)


def scan_points(names: list[str]) -> np.ndarray:
    """A regular grid over the unit cube, or a low-discrepancy sequence where that is too large."""
    if (dimensions := len(names)) < len(_PER_AXIS):
        side = (_BESIDE_MASS if "mass" in names else _PER_AXIS)[dimensions]
        axes = [np.linspace(0, 1, _MASSES if name == "mass" else side) for name in names]
        return np.array(list(itertools.product(*axes)))
    root = 2.0
    for _ in range(50):  # Roberts' generalized golden ratio
        root = (1 + root) ** (1 / (dimensions + 1))
    n = np.arange(_SCATTERED)[:, None]
    offsets = (0.5 + n * root ** -np.arange(1.0, dimensions + 1)) % 1 - 0.5
    # In many dimensions almost every point has some extreme coordinate, so half are drawn in.
    return 0.5 + offsets * np.where(n % 2, 1.0, 0.25)


def completed(
    problem: Problem, sketch: Sketch | None, u: Array, values: Values
) -> tuple[Array, Array]:
    """The log posterior at a point with these `values`, and the point with good amplitudes."""
    space = problem.space
    if sketch is None:
        value = problem.likelihood.log(space.halo(values), values)
    else:
        guessed, value = sketch.guess(space, values)
        at = {name: jnp.clip(space.coordinate(name, x), 0, 1) for name, x in guessed.items()}
        u = jnp.stack([at.get(name, u[i]) for i, name in enumerate(space.names)])
    value += space.log_prior(u)
    return jnp.where(jnp.isnan(value), -jnp.inf, value), u


def _scan(problem: Problem, sketch: Sketch | None, starts: int | None) -> Array:
    """The best points of the scan, each some way from those before it."""
    space, likelihood = problem.space, problem.likelihood
    scanned = np.array([likelihood.scanned(name) for name in space.names])
    design = scan_points([name for name in space.names if likelihood.scanned(name)])
    grid = np.full((len(design), len(scanned)), 0.5)
    grid[:, scanned] = design
    # Values that do not come from the grid let `vmap` compute what follows from them just once.
    centre = space.values(jnp.full(len(scanned), 0.5))
    held = {name: centre[name] for name in space.names if not likelihood.scanned(name)}

    def evaluate(u: Array) -> tuple[Array, Array]:
        return completed(problem, sketch, u, space.values(u) | held)

    def along_mass(rows: Array) -> tuple[Array, Array]:
        """These points differ in the mass alone, and so share their halo."""
        shared = space.values(rows[0]) | held

        def at(u: Array) -> tuple[Array, Array]:
            return completed(problem, sketch, u, shared | {"mass": space.values(u)["mass"]})

        return jax.vmap(at)(rows)

    if "mass" in space.names and scanned.sum() < len(_PER_AXIS):
        lines = grid[np.argsort(grid[:, space.names.index("mass")], kind="stable")]
        found = jax.vmap(along_mass, 1)(jnp.asarray(lines.reshape(_MASSES, -1, len(scanned))))
        heights, points = found[0].ravel(), found[1].reshape(grid.shape)
    else:
        heights, points = jax.vmap(evaluate)(jnp.asarray(grid))
    chosen = []
    for _ in range(starts or (1 if scanned.sum() < len(_PER_AXIS) else 4)):
        chosen.append(points[jnp.argmax(heights)])
        near = jnp.abs(points - chosen[-1][None]).max(axis=1) < 0.15
        heights = jnp.where(near, -jnp.inf, heights)
    return jnp.stack(chosen)


def _highest(climb: Callable[[Array], Optimum], starts: Array) -> Optimum:
    if len(starts) == 1:
        return climb(starts[0])
    optima = jax.vmap(climb)(starts)
    return jax.tree.map(lambda x: x[jnp.argmax(optima.log_posterior)], optima)


class Ascent(NamedTuple):
    """Where to `climb` from, along which axes not to, how near to get, and the status so far."""

    starts: Numbers
    pinned: Numbers
    tolerance: Numbers
    status: Numbers


@compiled
def approach(problem: Problem, search: Search, thrifty: bool) -> Ascent:
    """The scan's best points or, if there is a sketch, its peak.

    With hundreds of events, a Newton step from a tenth of a sigma away lands on the peak. `thrifty`
    trusts it unseen, which saves an evaluation and leaves the errors uncertain by a few percent.
    """
    space, sketch, tolerance = problem.space, problem.likelihood.sketch(), jnp.asarray(TOLERANCE)
    status = problem.likelihood.status(len(set(space.names) & set(space.halo_names)))
    starts = _scan(problem, sketch, search.starts) if space.names else jnp.zeros((1, 0))
    if sketch is not None and space.names:
        look, steps = functools.partial(probe, sketch, space), _ROUGH_STEPS * len(space.names)
        rough = _highest(lambda u: descend(look, u, steps, LOOSE), starts)
        starts = rough.u[None]
        status = jnp.maximum(status, ~jnp.isfinite(rough.log_posterior) * Status.NOT_CONVERGED)
        if thrifty:
            tolerance = jnp.clip(TOLERANCE * sketch.events / 10, TOLERANCE, ACCEPTABLE)
    pinned = jnp.zeros(len(space.names), bool)
    return Ascent(starts, pinned, tolerance.astype(starts.dtype), status.astype(jnp.int32))


@compiled
def climb(problem: Problem, search: Search, ascent: Ascent) -> Optimum:
    """The highest point that is reached. The peak and all profiles share this program."""
    if not problem.space.names:
        (u,) = ascent.starts
        return Optimum(u, problem.log_posterior(u), jnp.zeros((0, 0)), ascent.status, u)
    how = search.optimizer, search._steps(len(ascent.pinned)), ascent.pinned, ascent.tolerance
    optimum = _highest(lambda u: refine(problem, u, *how), ascent.starts)
    return optimum._replace(status=jnp.maximum(optimum.status, ascent.status))


def maximize(problem: Problem, search: Search) -> Optimum:
    """The highest point of the posterior. Its status includes that of the data."""
    return climb(problem, search, approach(problem, search, False))
