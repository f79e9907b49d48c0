"""Integrals of an isotropic density g(u) over the Galactic speeds above some speed s.

The laboratory's f1 and eta are differences of these at v - ve and v + ve, so one table serves
every speed on every day.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import elementwise, gauss_legendre
from jaxdm.backend.types import Scalar

_NODES, _WEIGHTS = gauss_legendre(4)
_JUST_BELOW = 1 - 1e-6  # of the escape speed, where g may have no derivative


Moments = list[Array]
"""The integrals of u g(u) (u - s)^n over speeds u above s, for n = 0, 1, 2 and so on."""


def _about_lower(moments: Moments, distance: Array) -> Moments:
    """The same integrals with s lower by a `distance` in (u - s)^n. No terms cancel."""
    return [
        sum((math.comb(n, k) * distance ** (n - k) * moments[k] for k in range(n)), moments[n])
        for n in range(len(moments))
    ]


class Shells(NamedTuple):
    """The `density` g in a `number` of shells of speed.

    The shells narrow towards `v_esc`, so that the last few km/s are as precise as the bulk.
    """

    density: Callable[[Array], Array]
    v_esc: Scalar
    number: int

    def at(self, speed: Array) -> Array:
        """g itself, which is zero beyond the escape speed."""
        inside = elementwise(self.density, jnp.minimum(speed, _JUST_BELOW * self.v_esc))
        return jnp.where(speed < self.v_esc, inside, 0.0)

    def above(self, speed: Array, highest: int) -> Moments:
        """The moments up to the `highest` n, elementwise for any `speed` that is not negative."""
        speed = jnp.minimum(speed, self.v_esc)
        depth = jnp.sqrt(jax.lax.stop_gradient(jnp.maximum(1 - speed / self.v_esc, 0.0)))
        shell = jnp.clip(((1 - depth) * self.number).astype(jnp.int32), 0, self.number - 1)
        to_edge = self._edges()[shell + 1] - speed
        beyond = _about_lower([values[shell] for values in self._beyond_shells(highest)], to_edge)
        return [*map(jnp.add, self._within(speed, to_edge, highest), beyond)]

    def whole(self, power: int) -> Array:
        """The moment with n = `power` at s = 0."""
        edges = self._edges()
        own = self._within(edges[:-1], jnp.diff(edges), power)
        return _about_lower(own, edges[:-1])[power].sum()

    def _edges(self) -> Array:
        return self.v_esc * jnp.asarray(1 - np.linspace(1, 0, self.number + 1) ** 2)

    def _within(self, start: Array, width: Array, highest: int) -> Moments:
        """The moments about `start` of the speeds up to `start + width`."""
        offsets = jnp.stack([width * node for node in _NODES])
        u = jnp.minimum(start[None] + offsets, _JUST_BELOW * self.v_esc)
        values = u * elementwise(self.density, u)

        def moment(power: int) -> Array:
            terms = (values[i] * weight for i, weight in enumerate(_WEIGHTS * _NODES**power))
            return width ** (power + 1) * sum(terms)

        return [moment(power) for power in range(highest + 1)]

    def _beyond_shells(self, highest: int) -> Moments:
        """The moments above each shell's upper edge."""
        edges = self._edges()
        widths = jnp.diff(edges)
        beyond: Moments = []
        for own in self._within(edges[:-1], widths, highest):
            # Across a shell, a moment gains the shell's own, and a part of each lower moment.
            gain = own + _about_lower([*beyond, jnp.zeros_like(own)], widths)[-1]
            beyond.append(jnp.append(jax.lax.cumsum(gain, reverse=True)[1:], 0.0))
        return beyond
