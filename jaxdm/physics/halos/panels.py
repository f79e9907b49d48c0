"""A function of speed that is known at a few Gauss nodes, as one polynomial in each panel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import dot, gauss_legendre

ORDER = 6
_NODES, _WEIGHTS = gauss_legendre(ORDER)


def _to_value(order: int) -> np.ndarray:
    """From the values at the nodes to powers of x, which runs from -1 to 1 across a panel."""
    return np.linalg.inv(np.vander(2 * gauss_legendre(order)[0] - 1, increasing=True)).T


def to_mean(order: int) -> np.ndarray:
    """The same for the mean from x to 1, since that of x^n is (1 + x + ... + x^n) / (n + 1)."""
    return _to_value(order) @ (np.tri(order) / np.arange(1, order + 1)[:, None])


_TO_VALUE, _TO_MEAN = _to_value(ORDER), to_mean(ORDER)


class Panels(NamedTuple):
    """So many `first` equal panels from `low` to `kink`, and `second` ones from there to `high`."""

    low: Array
    kink: Array
    high: Array
    first: int
    second: int

    @property
    def widths(self) -> Array:
        sizes = (self.kink - self.low) / self.first, (self.high - self.kink) / self.second
        return jnp.where(np.arange(self.first + self.second) < self.first, *sizes)

    @property
    def nodes(self) -> Array:
        """The speeds, with a row for each panel."""
        steps = np.arange(-self.first, self.second)[:, None] + _NODES
        return self.kink + self.widths[:, None] * steps

    def integrals(self, values: Array) -> Array:
        return self.widths * dot(values, _WEIGHTS)

    def at(self, values: Array, v: Array) -> Array:
        """What has these `values` at the nodes, at speeds `v`. It is zero below `low`."""
        panel, x = self._place(v)
        return jnp.where(v > self.low, _horner(dot(values, _TO_VALUE), panel, x), 0.0)

    def above(self, values: Array, v: Array) -> Array:
        """Its integral from `v` to `high`."""
        panel, x = self._place(v)
        count = len(values)
        beyond = dot(np.tri(count, k=-1).T, self.integrals(values))
        mean = _horner(dot(values, _TO_MEAN) * self.widths[:, None], panel, x)
        return beyond.at[panel].get(mode="promise_in_bounds") + mean * (1 - x) / 2

    def _place(self, v: Array) -> tuple[Array, Array]:
        per_speed = self.first / (self.kink - self.low), self.second / (self.high - self.kink)
        position = (v - self.kink) * jnp.where(v < self.kink, *per_speed)
        position = jnp.where(v > self.low, position, -self.first)
        whole = jnp.clip(jnp.floor(jax.lax.stop_gradient(position)), -self.first, self.second - 1)
        return whole.astype(jnp.int32) + self.first, 2 * (position - whole) - 1


def _horner(coefficients: Array, panel: Array, x: Array) -> Array:
    value = jnp.zeros_like(x)
    for column in coefficients.T[::-1]:
        value = value * x + column.at[panel].get(mode="promise_in_bounds")
    return value
