"""The likelihood that the two fits of a profile ratio maximize, for any source of rates.

A row is a bin, an event or a modulation amplitude. The nuisance parameters u are each mapped onto
the range from 0 to 1. With mu signal events at the nominal u:

    mean = mu signal(u) + background(u)          in each row
    ln L = ln L_rows(mean) - 1/2 sum of precision (u - centre)^2

A fit's point is the signal's size, followed by u. With the signal held, its size is mu. With the
signal free, its size is the events that it does give at u, since the data fix those whatever u is.
Many independent fits, such as those of simulated experiments, run at once along the last axis of
each array.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.small_matrices import column_sums
from jaxdm.backend.types import AnyArray
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.limits.nuisances import efficiency_axes, shape_axes, typical_steps
from jaxdm.limits.profile.newton import Bounds, Expansion
from jaxdm.limits.rows import FlatRows, Rates

Flag: TypeAlias = bool | Bool[AnyArray, ""]
"""One truth value, which JAX may be tracing."""

FLOOR = 1e-9
"""Events added to every row, so that an event which nothing explains favours no signal."""

HEAD_START = 0.5
"""Events added to the start of a free signal. From none, a search would only double its way up."""

_LONGEST_STEP = 1.5  # of a parameter that changes a shape, in its `steps`
_LEAST_EFFICIENCY = 0.002  # of its range. Below that, rounding spoils the slope of the shape.


class Nuisances(NamedTuple):
    """What is known of each nuisance parameter.

    Attributes:
        low, high: its bounds.
        low_if_free: its lower bound if the signal is free. An efficiency then stays above zero.
        precision: one over the variance of its Gaussian constraint, or zero if it has none.
        steps: its typical scale: the constraint's sigma, or a quarter of its range.
        is_shape: 1 if it does more than multiply the signal or a background, and else 0.
    """

    low: Float[AnyArray, "nuisances"]
    high: Float[AnyArray, "nuisances"]
    low_if_free: Float[AnyArray, "nuisances"]
    precision: Float[AnyArray, "nuisances"]
    steps: Float[AnyArray, "nuisances"]
    is_shape: Float[AnyArray, "nuisances"]

    @staticmethod
    def of(space: ParameterSpace) -> "Nuisances":
        """Describe a limit's nuisance parameters, each on its range from 0 to 1."""
        return Nuisances(
            low=np.zeros(space.size),
            high=np.ones(space.size),
            low_if_free=np.where(efficiency_axes(space), _LEAST_EFFICIENCY, 0.0),
            precision=space.precisions,
            steps=typical_steps(space),
            is_shape=shape_axes(space).astype(float),
        )

    def pinned(self, is_pinned: Flag, u: Float[AnyArray, "nuisances"]) -> "Nuisances":
        """Close all the bounds onto `u` if `is_pinned`, so that a fit cannot move the nuisances."""
        return self._replace(
            low=jnp.where(is_pinned, u, self.low),
            high=jnp.where(is_pinned, u, self.high),
            low_if_free=jnp.where(is_pinned, u, self.low_if_free),
        )


class FitData(NamedTuple):
    """What is fitted: what each row `recorded`, and the measured `centres` of the constraints."""

    recorded: Float[AnyArray, "*batch rows fits"]
    centres: Float[AnyArray, "*batch nuisances fits"]


class LinearizedRates(NamedTuple):
    """The `rates` in the rows for mu = 1, and their `slopes` by u along a further first axis."""

    rates: Rates
    slopes: Rates


class ConstrainedLikelihood(NamedTuple):
    """The likelihood of the rows, times the Gaussian constraints of the nuisance parameters.

    Attributes:
        rates_at: gives the rates and their slopes, from a column of u for each fit.
        rows: gives ln L from what the rows recorded and expect.
        nuisances: their bounds and constraints.
    """

    rates_at: Callable[[Array], LinearizedRates]
    rows: FlatRows
    nuisances: Nuisances

    def total_events(self, signal: Float[AnyArray, "rows fits"]) -> Float[Array, "fits"]:
        """Add up a signal's events. Modulation amplitudes count whatever their sign.

        A list of events has a row for its total, which counts in the place of its single events.
        """
        return column_sums(self.rows.weights_in_total[:, None] * jnp.abs(signal))

    def expand(
        self, data: FitData, point: Float[Array, "parameters fits"], is_free: Flag
    ) -> Expansion:
        """Give ln L, its gradient and its information matrix at each `point`, for a Newton step.

        The information approximates minus the Hessian. `is_free` says whether the signal's size is
        fitted or held. The result's `details` are the `LinearizedRates` at the point, from which
        the caller can convert between mu and the signal's events.

        With J the derivatives of the rows' means by the parameters, the rows contribute:

            gradient = sum over rows of J (d ln L / d mean)
            information = sum over rows of J J^T (-d^2 ln L / d mean^2)
        """
        size, u = point[0], point[1:]
        linearized = self.rates_at(u)
        rates, slopes = linearized
        total = self.total_events(rates.signal)
        log_slopes = self._log_slopes_of_total(linearized)

        # A free signal's size is its events, so its spectrum is normalized at every u.
        normalization = jnp.where(is_free, safe_ratio(1.0, total), 1.0)
        spectrum = normalization * rates.signal
        spectrum_slopes = normalization * slopes.signal
        spectrum_slopes -= jnp.where(is_free, log_slopes, 0.0)[:, None] * spectrum
        mean = size * spectrum + rates.background + FLOOR
        jacobian = _jacobian(by_size=spectrum, by_u=size * spectrum_slopes + slopes.background)

        of_rows = jax.vmap(self.rows.log_likelihood, in_axes=-1, out_axes=-1)(data.recorded, mean)
        gradient = column_sums(jacobian * of_rows.slopes)
        information = _weighted_products(jacobian, of_rows.curvatures)

        # A held signal that is too large adds a curvature that J J^T lacks. If its total N is taken
        # as exponential in the shapes, that is (-mu d ln L / d mu) (d ln N / du) (d ln N / du)^T.
        excess_events = jnp.where(is_free, 0.0, jnp.maximum(-size * gradient[0], 0.0))
        shape_slopes = _with_zero_for_size(self.nuisances.is_shape[:, None] * log_slopes)
        information += excess_events * shape_slopes[:, None] * shape_slopes[None]

        of_data = Expansion(of_rows.value, gradient, information, details=linearized)
        return self._with_constraints(of_data, offsets=u - data.centres)

    def _log_slopes_of_total(self, linearized: LinearizedRates) -> Float[Array, "nuisances fits"]:
        """Give d ln N / du, where N is the signal's `total_events`.

        `expand` needs this to normalize a free signal at every u, and for a held one's curvature.
        """
        signal = linearized.rates.signal
        signs = self.rows.weights_in_total[:, None] * jnp.sign(signal)
        return safe_ratio(column_sums(signs * linearized.slopes.signal), self.total_events(signal))

    def _with_constraints(
        self, of_data: Expansion, offsets: Float[Array, "nuisances fits"]
    ) -> Expansion:
        """Add the Gaussian constraints, for nuisances at these `offsets` from their centres."""
        precision = self.nuisances.precision[:, None]
        # A parameter with no constraint gets the slight curvature of a Gaussian as wide as its
        # range, which keeps its step finite if it has no effect.
        flat_range = 4 * self.nuisances.steps[:, None]
        curvatures = _with_zero_for_size(precision + flat_range**-2 * (precision == 0))
        diagonal = jnp.eye(len(curvatures))[..., None] * curvatures[None]
        return Expansion(
            value=of_data.value - column_sums(precision * offsets**2) / 2,
            gradient=of_data.gradient - _with_zero_for_size(precision * offsets),
            information=of_data.information + diagonal,
            details=of_data.details,
        )

    def bounds(self, size: Float[Array, "fits"], is_free: Flag) -> Bounds:
        """Give each parameter's range in a fit, and the longest step that it may take.

        The signal is held at this `size`, or may have any size from 0 up if it `is_free`. Only the
        nuisances with `is_shape` have a limit on their step.
        """
        by_fit = jax.tree.map(lambda field: field[:, None] + jnp.zeros_like(size), self.nuisances)
        low = jnp.where(is_free, by_fit.low_if_free, by_fit.low)
        longest_step = jnp.where(by_fit.is_shape > 0, _LONGEST_STEP * by_fit.steps, jnp.inf)
        return Bounds(
            low=jnp.vstack([jnp.where(is_free, 0.0, size), low]),
            high=jnp.vstack([jnp.where(is_free, jnp.inf, size), by_fit.high]),
            longest_step=jnp.vstack([jnp.full_like(size, jnp.inf), longest_step]),
        )


def _jacobian(
    by_size: Float[Array, "rows fits"], by_u: Float[Array, "nuisances rows fits"]
) -> Float[Array, "nuisances+1 rows fits"]:
    """Stack the derivatives of the rows' means. A CPU would not vectorize a concatenation."""
    all_by_size = jnp.broadcast_to(by_size, (len(by_u) + 1, *by_size.shape))
    return jax.lax.dynamic_update_slice_in_dim(all_by_size, by_u, 1, axis=0)


def _with_zero_for_size(
    by_nuisance: Float[AnyArray, "nuisances fits"],
) -> Float[Array, "nuisances+1 fits"]:
    """Extend values for the nuisances to all the parameters, with zero for the signal's size."""
    return jnp.pad(by_nuisance, [(1, 0), (0, 0)])


def _weighted_products(
    jacobian: Float[Array, "parameters rows fits"], weights: Float[Array, "rows fits"]
) -> Float[Array, "parameters parameters fits"]:
    """Give each fit's sum over rows of J_i J_j times the row's weight."""
    weighted = jacobian * weights
    if weights.shape[-1] == 1:  # a lone fit may have many parameters
        return jnp.einsum("irf,jrf->ijf", weighted, jacobian, precision="highest")
    return column_sums(weighted[:, None] * jacobian[None])
