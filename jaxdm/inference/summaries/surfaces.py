"""The posterior on a grid."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.devices import mapped
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.results.csv_tables import of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA, Result

_MOST_POINTS = 50_000_000
_BLOCK = 2048


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Surface(Result):
    """The `log_posterior` on a grid. `axes` maps each parameter to its values, in its unit.

    If `profiled`, the other parameters were maximized over at each point.
    """

    axes: dict[str, np.ndarray]
    log_posterior: np.ndarray
    profiled: bool
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def best(self) -> dict[str, float]:
        """The highest grid point."""
        index = np.unravel_index(self.log_posterior.argmax(), self.log_posterior.shape)
        return {name: float(self.axes[name][i]) for name, i in zip(self.axes, index, strict=True)}

    def table(self) -> Table:
        rows = [
            (name, self.best[name], float(axis[0]), float(axis[-1]), len(axis), self.unit_of(name))
            for name, axis in self.axes.items()
        ]
        title = "Profile of the posterior" if self.profiled else "Posterior on a grid"
        return Table(title, ("parameter", "best", "from", "to", "points", "unit"), rows)

    def csv_tables(self) -> dict[str, Table]:
        grids = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        return {"": of_columns(self._with_units(grids), {"log_posterior": self.log_posterior})}


def make_surface(
    problem: LogPosterior, axes: dict[str, np.ndarray], heights: np.ndarray, profiled: bool
) -> Surface:
    """A surface from axes of the `unmixed` space and the log posterior there."""
    space = problem.space
    every = np.ones(len(space.names))
    physical = {
        name: space.unmixed.physical(np.outer(axis, every))[name] for name, axis in axes.items()
    }
    constant = float(problem.likelihood.offset()) - float(space.log_volume())
    return Surface(
        axes=physical,
        log_posterior=heights + constant,
        profiled=profiled,
        units={name: space.units[name] for name in axes},
    )


def height(problem: LogPosterior, u: Array) -> Array:
    value = problem.log_posterior(u)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def heights_at(problem: LogPosterior, points: np.ndarray) -> np.ndarray:
    """The log posterior at points of the unit cube. Grids and the evidence share its program."""
    batch = problem.likelihood.batch_size()
    return mapped(height, problem, points, batch, block=_BLOCK).astype(float)


def on_grid(problem: LogPosterior, axes: Sequence[np.ndarray]) -> np.ndarray:
    """The log posterior on a grid, whose `axes` are those of the `unmixed` space."""
    shape = [len(axis) for axis in axes]
    if (size := np.prod(shape, dtype=float)) > _MOST_POINTS:
        raise InputError(f"a grid of {size:.3g} points is too large: take fewer, or use sample()")
    points = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
    return heights_at(problem, problem.space.from_unmixed(points.reshape(-1, len(axes)))).reshape(
        shape
    )


def marginal(heights: np.ndarray, keep: Sequence[int]) -> np.ndarray:
    """The posterior density on the kept axes of an even grid, up to a factor."""
    density = np.exp(heights - heights.max())
    for axis in sorted(set(range(heights.ndim)) - set(keep), reverse=True):
        density = np.trapezoid(density, axis=axis)
    return density


def density_levels(density: np.ndarray) -> np.ndarray:
    """The densities above which 68.27% and 95.45% of the probability lie."""
    ordered = np.sort(density, axis=None)[::-1]
    return ordered[
        np.searchsorted(np.cumsum(ordered), np.array([ONE_SIGMA, TWO_SIGMA]) * ordered.sum())
    ]
