"""Interpolation and integration of a function of speed that is known only at a few nodes.

The range of speeds is cut into intervals, the "panels". In each, the function is taken to be the
polynomial through its values at six Gauss-Legendre nodes. The polynomials are in x, which runs
from -1 to 1 across a panel. Halos use this to integrate eta, the mean inverse speed, and to
interpolate a speed distribution that is costly to compute.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.numerics import gauss_legendre
from jaxdm.backend.small_matrices import dot

NODES_PER_PANEL = 6
_NODES, _WEIGHTS = gauss_legendre(NODES_PER_PANEL)  # on [0, 1]


def _values_to_polynomial(order: int) -> Float[np.ndarray, "nodes powers"]:
    """The matrix that turns values at `order` nodes into the coefficients of 1, x, x^2, ..."""
    nodes, _ = gauss_legendre(order)
    return np.linalg.inv(np.vander(2 * nodes - 1, increasing=True)).T


def values_to_mean_polynomial(order: int) -> Float[np.ndarray, "nodes powers"]:
    """The matrix that turns a function's values at `order` nodes into its mean from x to 1.

    `values @ matrix` gives that mean as the coefficients of 1, x, x^2, ... Times 1 - x, it is the
    integral from x to the panel's top, which then needs no difference of nearly equal numbers. For
    one power:

        mean of t^n over x < t < 1 = (1 + x + ... + x^n) / (n + 1)
    """
    power_to_mean = np.tri(order) / np.arange(1, order + 1)[:, None]
    return _values_to_polynomial(order) @ power_to_mean


_TO_POLYNOMIAL = _values_to_polynomial(NODES_PER_PANEL)
_TO_MEAN = values_to_mean_polynomial(NODES_PER_PANEL)


class Panels(NamedTuple):
    """Two runs of equal panels, which meet at a speed where the function may have a kink.

    The methods take the function as its `values` at the `nodes`.

    Attributes:
        low, kink, high: three single speeds in km/s.
        count_below: the number of panels from `low` to `kink`.
        count_above: the number from `kink` to `high`.
    """

    low: Array
    kink: Array
    high: Array
    count_below: int
    count_above: int

    @property
    def widths(self) -> Float[Array, "panels"]:
        """Each panel's width in km/s."""
        width_below = (self.kink - self.low) / self.count_below
        width_above = (self.high - self.kink) / self.count_above
        is_below = np.arange(self.count_below + self.count_above) < self.count_below
        return jnp.where(is_below, width_below, width_above)

    @property
    def nodes(self) -> Float[Array, "panels nodes"]:
        """The speeds in km/s at which the function must be known."""
        panels_from_kink = np.arange(-self.count_below, self.count_above)[:, None] + _NODES
        return self.kink + self.widths[:, None] * panels_from_kink

    def integrals(self, values: Float[Array, "panels nodes"]) -> Float[Array, "panels"]:
        """The function's integral over each panel."""
        return self.widths * dot(values, _WEIGHTS)

    def interpolate(
        self, values: Float[Array, "panels nodes"], v: Float[Array, "*speeds"]
    ) -> Float[Array, "*speeds"]:
        """The function at speeds `v`. It is zero up to `low`, and is extrapolated beyond `high`."""
        panel, x = self._locate(v)
        return jnp.where(v > self.low, _horner(dot(values, _TO_POLYNOMIAL), panel, x), 0.0)

    def integral_above(
        self, values: Float[Array, "panels nodes"], v: Float[Array, "*speeds"]
    ) -> Float[Array, "*speeds"]:
        """The function's integral from each speed `v`, which must not exceed `high`, to `high`.

        It is the sum over the higher panels, plus the function's mean over the rest of v's own
        panel times the length of that rest, which is width x (1 - x) / 2.
        """
        panel, x = self._locate(v)
        is_higher = np.tri(len(values), k=-1).T  # [i, j] is 1 if panel j lies above panel i
        in_higher_panels = dot(is_higher, self.integrals(values))
        mean_times_width = _horner(dot(values, _TO_MEAN) * self.widths[:, None], panel, x)
        beyond_panel = in_higher_panels.at[panel].get(mode="promise_in_bounds")
        return beyond_panel + mean_times_width * (1 - x) / 2

    def _locate(
        self, v: Float[Array, "*speeds"]
    ) -> tuple[Int[Array, "*speeds"], Float[Array, "*speeds"]]:
        """Each speed's panel, and its x there. Speeds below `low` are moved up to it."""
        per_speed_below = self.count_below / (self.kink - self.low)
        per_speed_above = self.count_above / (self.high - self.kink)
        # In panels, counted from the kink.
        position = (v - self.kink) * jnp.where(v < self.kink, per_speed_below, per_speed_above)
        position = jnp.where(v > self.low, position, -self.count_below)
        start = jnp.floor(jax.lax.stop_gradient(position))
        start = jnp.clip(start, -self.count_below, self.count_above - 1)
        return start.astype(jnp.int32) + self.count_below, 2 * (position - start) - 1


def _horner(
    coefficients: Float[Array, "panels powers"],
    panel: Int[Array, "*speeds"],
    x: Float[Array, "*speeds"],
) -> Float[Array, "*speeds"]:
    """Evaluate at each `x` the polynomial of its own `panel`, by Horner's rule."""
    value = jnp.zeros_like(x)
    for of_one_power in coefficients.T[::-1]:
        value = value * x + of_one_power.at[panel].get(mode="promise_in_bounds")
    return value
