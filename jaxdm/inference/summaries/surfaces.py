"""The posterior at many points, and the `Surface` that holds it on a grid.

Points lie in the unit cube, where each free number's prior range is mapped onto [0, 1]. A "height"
is the log posterior there, less a constant that `make_surface` adds back. A grid's axes are those
of `space.unmixed`, in which each axis belongs to a single number even if a prior correlates them.
"""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.devices import mapped
from jaxdm.errors import InputError
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.results.csv_tables import table_of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA, Result

_MOST_POINTS = 50_000_000  # in a grid
_POINTS_PER_CALL = 2048


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Surface(Result):
    """The logarithm of a posterior on a grid of parameter values.

    Attributes:
        axes: for each parameter of the grid, its values in its unit.
        log_posterior: ln(likelihood x prior), with one dimension for each of the `axes`, in their
            order.
        profiled: whether the other parameters were maximized over at each point.
        units: the unit of each parameter.
    """

    axes: dict[str, np.ndarray]
    log_posterior: np.ndarray
    profiled: bool
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def best(self) -> dict[str, float]:
        """The value of each parameter at the grid's highest point, in its unit."""
        index = np.unravel_index(self.log_posterior.argmax(), self.log_posterior.shape)
        return {name: float(self.axes[name][i]) for name, i in zip(self.axes, index, strict=True)}

    def table(self) -> Table:
        """Make the printed table, with each parameter's best value and its range in the grid."""
        rows = [
            (name, self.best[name], float(axis[0]), float(axis[-1]), len(axis), self.unit_of(name))
            for name, axis in self.axes.items()
        ]
        title = "Profile of the posterior" if self.profiled else "Posterior on a grid"
        return Table(title, ("parameter", "best", "from", "to", "points", "unit"), rows)

    def csv_tables(self) -> dict[str, Table]:
        """Make the one table for CSV, with a row for each point of the grid."""
        grids = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        return {
            "": table_of_columns(self._with_units(grids), {"log_posterior": self.log_posterior})
        }


def make_surface(
    posterior: LogPosterior,
    axes: dict[str, np.ndarray],
    heights: Float[np.ndarray, "*grid"],
    profiled: bool,
) -> Surface:
    """Turn a grid's coordinates in the cube, and its heights, into a surface in the user's units.

    The heights gain the likelihood's constant, and become a density in the parameters, or in their
    logarithms where the prior is log-flat. `profiled` says whether the heights were maximized over
    other parameters.
    """
    space = posterior.space

    def in_user_units(name: str) -> np.ndarray:
        """Turn one parameter's coordinates in the grid into its values."""
        # Only this parameter is read, so the others may have the same coordinates.
        points = np.outer(axes[name], np.ones(len(space.names)))
        return space.unmixed.physical(points)[name]

    values = {name: in_user_units(name) for name in axes}
    constant = float(posterior.likelihood.offset()) - float(space.log_volume())
    return Surface(
        axes=values,
        log_posterior=heights + constant,
        profiled=profiled,
        units={name: space.units[name] for name in axes},
    )


def log_posterior_at(posterior: LogPosterior, u: Float[Array, "parameters"]) -> Float[Array, ""]:
    """Give the height, ln L + ln prior up to a constant, at `u` in the cube, or -inf for NaN."""
    value = posterior.log_posterior(u)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


def log_posteriors_at(
    posterior: LogPosterior, points: Float[np.ndarray, "points parameters"]
) -> Float[np.ndarray, "points"]:
    """Give `log_posterior_at` for many points. Grids and the evidence share its compiled code."""
    batch = posterior.likelihood.batch_size()
    return mapped(log_posterior_at, posterior, points, batch, block=_POINTS_PER_CALL).astype(float)


def on_grid(posterior: LogPosterior, axes: Sequence[np.ndarray]) -> Float[np.ndarray, "*grid"]:
    """Give the heights on a grid, from its coordinates along each axis of `space.unmixed`."""
    shape = [len(axis) for axis in axes]
    if (size := np.prod(shape, dtype=float)) > _MOST_POINTS:
        raise InputError(f"a grid of {size:.3g} points is too large: take fewer, or use sample()")
    grid = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
    points = np.asarray(posterior.space.from_unmixed(grid.reshape(-1, len(axes))))
    return log_posteriors_at(posterior, points).reshape(shape)


def marginal(heights: Float[np.ndarray, "*grid"], keep: Sequence[int]) -> np.ndarray:
    """Integrate the posterior on an even grid over all axes but those to `keep`, up to a factor."""
    density = np.exp(heights - heights.max())
    for axis in reversed(range(heights.ndim)):
        if axis not in keep:
            density = np.trapezoid(density, axis=axis)
    return density


def density_levels(density: Float[np.ndarray, "*grid"]) -> Float[np.ndarray, "2"]:
    """Give the densities above which 68.27% and 95.45% of an even grid's probability lie."""
    falling = np.sort(density, axis=None)[::-1]
    wanted = np.array([ONE_SIGMA, TWO_SIGMA]) * falling.sum()
    return falling[np.searchsorted(np.cumsum(falling), wanted)]
