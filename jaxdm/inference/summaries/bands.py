"""Curves of the speed distribution f1(v) for many parameter values, and bands made of them.

The parameter values are points of the unit cube, where each free number's prior range is mapped
onto [0, 1].
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.devices import mapped
from jaxdm.backend.numerics import TINY, safe_ratio, safe_sqrt
from jaxdm.backend.small_matrices import dot
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.halos.halo import Halo, normalized_f1
from jaxdm.results.csv_tables import table_of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import ONE_SIGMA, TWO_SIGMA, Storable

SPEEDS = np.linspace(0.0, 1000.0, 201)
"""The speeds in km/s at which every curve of f1 is given."""

BOUND_QUANTILES = 0.5 + np.array([-ONE_SIGMA, ONE_SIGMA, -TWO_SIGMA, TWO_SIGMA]) / 2
"""The quantiles at the ends lo1, hi1, lo2, hi2 of the central 1- and 2-sigma intervals."""

_CURVES_PER_CALL = 2560


@dataclasses.dataclass(frozen=True, eq=False)
class Band(Storable):
    """A speed distribution f1(v) with its uncertainty, as arrays over the speeds.

    An ensemble also gives one for the mean inverse speed eta, which has the same unit.

    Attributes:
        v: the speeds, in km/s.
        best: f1 of the best fit, or an ensemble's mean, in s/km.
        median: the median f1, in s/km. In a study it is f1 at the fits' median parameters.
        lo1, hi1: the lower and the upper edge of the 1-sigma (68.27%) band, in s/km.
        lo2, hi2: the edges of the 2-sigma (95.45%) band, in s/km.
    """

    v: np.ndarray
    best: np.ndarray
    median: np.ndarray
    lo1: np.ndarray
    hi1: np.ndarray
    lo2: np.ndarray
    hi2: np.ndarray

    def _csv_table(self, **more_curves: np.ndarray) -> Table:
        """Make a table for a CSV file, with a row for each speed and a column for each curve of f1.

        `more_curves` adds named columns in s/km at the same speeds, such as a study's true f1.
        """
        by_name = {name: f1 for name, f1 in vars(self).items() if name != "v"} | more_curves
        columns = {f"{name} [s/km]": f1 for name, f1 in by_name.items()}
        return table_of_columns({"v [km/s]": self.v}, columns)


def _curve(space: ParameterSpace, u: Float[Array, "parameters"]) -> Float[Array, "speeds"]:
    """Give f1 in s/km at `SPEEDS`, for the halo at the point `u`."""
    return space.halo(space.values(u)).f1(SPEEDS)


def curves(
    space: ParameterSpace, points: Float[np.ndarray, "points parameters"]
) -> Float[np.ndarray, "points speeds"]:
    """Give f1 in s/km at `SPEEDS`, for the halo at each point of the unit cube."""
    return mapped(_curve, space, points, cpu_batch=64, block=_CURVES_PER_CALL)


def credible_band(
    space: ParameterSpace,
    best: Float[np.ndarray, "parameters"],
    draws: Float[np.ndarray, "draws parameters"],
) -> Band:
    """Make a band from the quantiles of f1 at each speed, over equally weighted posterior draws.

    `best` is the point of the best fit, whose curve the band also holds.
    """
    f1 = curves(space, np.vstack([best, draws]))
    return band_of_curves(best=f1[0], curves=f1[1:])


def band_of_curves(
    best: Float[np.ndarray, "speeds"], curves: Float[np.ndarray, "curves speeds"]
) -> Band:
    """Make a band from the quantiles of equally weighted `curves` at `SPEEDS`."""
    return Band(SPEEDS, best, *np.quantile(curves, [0.5, *BOUND_QUANTILES], axis=0))


def curve_and_sigma(
    halo_at: Callable[[Array], Halo],
    point: Float[Array, "numbers"],
    covariance: Float[Array, "numbers numbers"],
) -> tuple[Float[Array, "speeds"], Float[Array, "speeds"]]:
    """Give f1 in s/km at `SPEEDS` for the halo at a `point`, and its standard error.

    With J for the derivatives of f1 by the point's numbers, and C for their `covariance`:

        sigma^2 = J C J^T
    """

    def f1_twice(at: Array) -> tuple[Array, Array]:
        """Give f1 once to differentiate, and once to keep."""
        f1 = normalized_f1(halo_at(at), jnp.asarray(SPEEDS, float))
        return f1, f1

    slopes, f1 = jax.jacfwd(f1_twice, has_aux=True)(point)
    # In units of the peak, the variance's square root has derivatives that fit float32.
    peak = jax.lax.stop_gradient(f1.max())
    slopes = safe_ratio(slopes, peak)
    variance = jnp.sum(dot(slopes, covariance) * slopes, axis=1)
    return f1, peak * safe_sqrt(jnp.where(variance > TINY, variance, 0.0))
