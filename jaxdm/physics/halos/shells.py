"""Integrals of an isotropic density g(u) over the Galactic speeds above some speed s.

The laboratory's f1 and eta are differences of these at v - ve and v + ve, so one table serves
every speed on every day.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.numerics import elementwise, gauss_legendre
from jaxdm.tracing import Scalar

_NODES, _WEIGHTS = gauss_legendre(4)
_JUST_BELOW = 1 - 1e-6  # of the escape speed, where g may have no derivative


class Moments(NamedTuple):
    """The integrals of u g(u) (u - s)^n over speeds u above s, for n = 0, 1 and 2."""

    zeroth: Array
    first: Array
    second: Array

    def about_lower(self, distance: Array) -> "Moments":
        """The same integrals with s lower by a `distance` in (u - s). No terms cancel."""
        first = self.first + distance * self.zeroth
        return Moments(self.zeroth, first, self.second + distance * (self.first + first))


class Shells(NamedTuple):
    """The `density` g in a `number` of shells of speed.

    The shells narrow towards `v_esc`, so that the last few km/s are as precise as the bulk.
    """

    density: Callable[[Array], Array]
    v_esc: Scalar
    number: int

    def above(self, speed: Array) -> Moments:
        """Elementwise for any `speed` that is not negative."""
        speed = jnp.minimum(speed, self.v_esc)
        depth = jnp.sqrt(jax.lax.stop_gradient(jnp.maximum(1 - speed / self.v_esc, 0.0)))
        shell = jnp.clip(((1 - depth) * self.number).astype(jnp.int32), 0, self.number - 1)
        to_edge = self._edges()[shell + 1] - speed
        beyond = Moments(*(values[shell] for values in self._beyond_each_shell()))
        return jax.tree.map(jnp.add, self._within(speed, to_edge), beyond.about_lower(to_edge))

    def total(self) -> Array:
        """The integral of u^2 g(u) over all speeds."""
        edges = self._edges()
        own = self._within(edges[:-1], jnp.diff(edges))
        return own.about_lower(edges[:-1]).first.sum()

    def _edges(self) -> Array:
        return self.v_esc * jnp.asarray(1 - np.linspace(1, 0, self.number + 1) ** 2)

    def _within(self, start: Array, width: Array) -> Moments:
        """The moments about `start` of the speeds up to `start + width`."""
        offsets = jnp.stack([width * node for node in _NODES])
        u = jnp.minimum(start[None] + offsets, _JUST_BELOW * self.v_esc)
        values = u * elementwise(self.density, u)

        def moment(power: int) -> Array:
            terms = (values[i] * weight for i, weight in enumerate(_WEIGHTS * _NODES**power))
            return width ** (power + 1) * sum(terms)

        return Moments(moment(0), moment(1), moment(2))

    def _beyond_each_shell(self) -> Moments:
        """The moments above each shell's upper edge."""

        def of_later_shells(values: Array) -> Array:
            return jnp.append(jax.lax.cumsum(values, reverse=True)[1:], 0.0)

        edges = self._edges()
        widths = jnp.diff(edges)
        own = self._within(edges[:-1], widths)
        zeroth = of_later_shells(own.zeroth)
        first = of_later_shells(own.first + widths * zeroth)
        second = of_later_shells(own.second + widths * (2 * first + widths * zeroth))
        return Moments(zeroth, first, second)
