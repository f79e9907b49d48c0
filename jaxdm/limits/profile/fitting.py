"""The two fits of a profile likelihood ratio, for any source of rates.

A point is the signal's size, followed by the uncertain numbers u. With the signal held, its size is
mu, the events that it would give at the nominal u. With the signal free, its size is the events
that it does give, since those hardly depend on u. Arrays have the fits along their last axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.types import OldNumbers
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.limits.hypothesis import efficiency_axes, shape_axes, typical_steps
from jaxdm.limits.profile.newton import Box, Score, column_sums
from jaxdm.limits.rows import Rates, Rows

FLOOR = 1e-9
"""Events added to every row, so that an event which nothing explains favours no signal."""

_LONGEST_STEP = 1.5  # of a number that changes a shape, in its `steps`
_LEAST_EFFICIENCY = 0.002  # of its range. Below that, rounding spoils the slope of the shape.


class Uncertainties(NamedTuple):
    """What is known of each uncertain number.

    Attributes:
        low, high: its bounds.
        low_if_free: its lower bound if the signal is free. An efficiency then stays above zero.
        precision: that of its Gaussian constraint, or zero if it has none.
        steps: the constraint's sigma, or a quarter of the range.
        is_shape: whether it does more than multiply the signal or a background.
    """

    low: OldNumbers
    high: OldNumbers
    low_if_free: OldNumbers
    precision: OldNumbers
    steps: OldNumbers
    is_shape: OldNumbers

    def held(self, is_held: OldNumbers, u: OldNumbers) -> "Uncertainties":
        """With bounds that keep all the numbers at `u`, if they are to be held."""
        bounds = {"low": self.low, "high": self.high, "low_if_free": self.low_if_free}
        return self._replace(**{name: jnp.where(is_held, u, end) for name, end in bounds.items()})


def uncertainties_of(space: ParameterSpace) -> Uncertainties:
    """Those of a limit's free parameters, on their unit cube."""
    zeros = np.zeros(space.size)
    return Uncertainties(
        low=zeros,
        high=zeros + 1,
        low_if_free=_LEAST_EFFICIENCY * efficiency_axes(space),
        precision=space.precisions,
        steps=typical_steps(space),
        is_shape=1.0 * shape_axes(space),
    )


class Measurement(NamedTuple):
    """What each row `recorded`, and the `centres` that the constraints' own measurements gave."""

    recorded: OldNumbers
    centres: OldNumbers


class Linearized(NamedTuple):
    """The `rates` for mu = 1, and their `slopes`, with a first axis for the uncertain numbers."""

    rates: Rates
    slopes: Rates


class Fitter(NamedTuple):
    """`rates` gives what is `Linearized` at values of the uncertain numbers."""

    rates: Callable[[Array], Linearized]
    rows: Rows
    uncertainties: Uncertainties

    def total(self, signal: Array) -> Array:
        """The signal's events. Those of modulation amplitudes count whatever their sign."""
        return column_sums(self.rows.in_total[:, None] * jnp.abs(signal))

    def growth(self, linearized: Linearized) -> Array:
        """The derivatives of the logarithm of the signal's `total`."""
        signal = linearized.rates.signal
        signs = self.rows.in_total[:, None] * jnp.sign(signal)
        return safe_ratio(column_sums(signs * linearized.slopes.signal), self.total(signal))

    def score(self, data: Measurement, point: Array, is_free: OldNumbers) -> Score:
        """Its `details` are the `Linearized` rates."""
        size, u = point[0], point[1:]
        linearized = (signal, background), slopes = self.rates(u)
        total, growth = self.total(signal), self.growth(linearized)

        factor = jnp.where(is_free, safe_ratio(1.0, total), 1.0)
        shape = factor * signal
        of_shape = factor * slopes.signal - jnp.where(is_free, growth, 0.0)[:, None] * shape
        mean = size * shape + background + FLOOR
        # A CPU would not vectorize a concatenation.
        jacobian = jnp.broadcast_to(shape, (len(point), *mean.shape))
        of_uncertain = size * of_shape + slopes.background
        jacobian = jax.lax.dynamic_update_slice_in_dim(jacobian, of_uncertain, 1, axis=0)
        of_rows = jax.vmap(self.rows.score, in_axes=-1, out_axes=-1)(data.recorded, mean)
        gradient = column_sums(jacobian * of_rows.slopes)
        information = _weighted_products(jacobian, of_rows.curvatures)

        # A signal that is too large curves ln L by itself, as if it were exponential in the shapes.
        excess = jnp.where(is_free, 0.0, jnp.maximum(-size * gradient[0], 0.0))
        growth = _after_size(self.uncertainties.is_shape[:, None] * growth)
        information += excess * growth[:, None] * growth[None]

        precision, pulls = self.uncertainties.precision[:, None], u - data.centres
        # A slight curvature keeps the step finite for a number that has no effect.
        least = _after_size(
            precision + (4 * self.uncertainties.steps[:, None]) ** -2 * (precision == 0)
        )
        return Score(
            value=of_rows.value - column_sums(precision * pulls**2) / 2,
            gradient=gradient - _after_size(precision * pulls),
            information=information + jnp.eye(len(point))[..., None] * least[None],
            details=linearized,
        )

    def box(self, size: Array, is_free: OldNumbers) -> Box:
        """The bounds, which hold the signal at this `size` unless it is free."""
        known = jax.tree.map(
            lambda field: field[:, None] + jnp.zeros_like(size), self.uncertainties
        )
        low = jnp.where(is_free, known.low_if_free, known.low)
        longest = jnp.where(known.is_shape > 0, _LONGEST_STEP * known.steps, jnp.inf)
        return Box(
            low=jnp.vstack([jnp.where(is_free, 0.0, size), low]),
            high=jnp.vstack([jnp.where(is_free, jnp.inf, size), known.high]),
            longest=jnp.vstack([jnp.full_like(size, jnp.inf), longest]),
        )


def _after_size(of_uncertain: Array) -> Array:
    """With a zero in the place of the signal's size."""
    return jnp.pad(of_uncertain, [(1, 0), (0, 0)])


def _weighted_products(jacobian: Array, weights: Array) -> Array:
    """For each fit, the sum over rows of J_i J_j times the row's weight."""
    scaled = jacobian * weights
    if weights.shape[-1] == 1:  # a lone fit may have many parameters
        return jnp.einsum("irf,jrf->ijf", scaled, jacobian, precision="highest")
    return column_sums(scaled[:, None] * jacobian[None])
