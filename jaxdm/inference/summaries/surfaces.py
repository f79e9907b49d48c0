"""The posterior on a grid, and the credible intervals that follow from it."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.devices import mapped
from jaxdm.display import Table, unit_of
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.likelihood import Problem
from jaxdm.inference.search.refine import Optimum
from jaxdm.inference.space import Space
from jaxdm.result import ONE_SIGMA, TWO_SIGMA, Result

_MOST_POINTS = 50_000_000
_BLOCK = 2048
_ZOOMED = (401, 89, 51)  # points per axis, for one to three parameters


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Surface(Result):
    """The `log_posterior` on a grid. `axes` maps each parameter to its values, in its unit.

    If `profiled`, the other parameters were maximized over at each point.
    """

    axes: dict[str, np.ndarray]
    log_posterior: np.ndarray
    profiled: bool

    @property
    def best(self) -> dict[str, float]:
        """The highest grid point."""
        index = np.unravel_index(self.log_posterior.argmax(), self.log_posterior.shape)
        return {name: float(self.axes[name][i]) for name, i in zip(self.axes, index, strict=True)}

    def _table(self) -> Table:
        rows = [
            (name, self.best[name], float(axis[0]), float(axis[-1]), len(axis), unit_of(name))
            for name, axis in self.axes.items()
        ]
        title = "Profile of the posterior" if self.profiled else "Posterior on a grid"
        return Table(title, ("parameter", "best", "from", "to", "points", "unit"), rows)


def make_surface(
    space: Space, axes: dict[str, np.ndarray], heights: np.ndarray, profiled: bool
) -> Surface:
    """A surface from axes in the unit cube and the log posterior there."""
    every = np.ones(len(space.names))
    physical = {name: space.physical(np.outer(axis, every))[name] for name, axis in axes.items()}
    return Surface(
        axes=physical, log_posterior=heights - float(space.log_volume()), profiled=profiled
    )


def height(problem: Problem, u: Array) -> Array:
    value = problem.log_posterior(u)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def heights_at(problem: Problem, points: np.ndarray) -> np.ndarray:
    """The log posterior at points of the unit cube. Grids and the evidence share its program."""
    batch = problem.likelihood.batch_size()
    return mapped(height, problem, points, batch, block=_BLOCK).astype(float)


def on_grid(problem: Problem, axes: Sequence[np.ndarray]) -> np.ndarray:
    shape = [len(axis) for axis in axes]
    if (size := np.prod(shape, dtype=float)) > _MOST_POINTS:
        raise InputError(f"a grid of {size:.3g} points is too large: take fewer, or use sample()")
    points = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
    return heights_at(problem, points.reshape(-1, len(axes))).reshape(shape)


def zoomed_grid(problem: Problem, optimum: Optimum) -> tuple[list[np.ndarray], np.ndarray]:
    """A grid over the part of the priors' range that holds the posterior."""
    u, sigma = np.asarray(optimum.u, float), np.sqrt(np.diag(optimum.covariance))
    points = _ZOOMED[len(u) - 1]
    axes = [np.linspace(0, 1, points // 2)] * len(u)
    for reach in (6, 0):  # the first pass may miss a narrow peak, so its neighbourhood is added
        held = np.argwhere(on_grid(problem, axes) > float(optimum.log_posterior) - 12)
        for i, axis in enumerate(axes):
            ends = [u[i] - max(reach, 1) * sigma[i], u[i] + max(reach, 1) * sigma[i]]
            if len(held):
                ends += [
                    *axis[np.clip([held[:, i].min() - 1, held[:, i].max() + 1], 0, len(axis) - 1)]
                ]
            axes[i] = np.linspace(
                max(min(ends), 0), min(max(ends), 1), points // 2 if reach else points
            )
    return axes, on_grid(problem, axes)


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


def credible_bounds(axes: Sequence[np.ndarray], heights: np.ndarray) -> np.ndarray:
    """Rows lo1, hi1, lo2, hi2 of each parameter's highest-density marginal interval."""
    columns = []
    for i, axis in enumerate(axes):
        fine = np.linspace(axis[0], axis[-1], 8001)
        density = np.interp(fine, axis, marginal(heights, [i]))
        columns.append(
            [end for at in density_levels(density) for end in fine[density >= at][[0, -1]]]
        )
    return np.array(columns).T
