"""Integrals of an isotropic density g(u) over the Galactic speeds u above some speed s.

They are the "moments", for n = 0, 1, 2 and so on, with all speeds in km/s:

    I_n(s) = integral of u g(u) (u - s)^n du from s to v_esc

If the Earth moves at the speed ve, the speed distribution in the laboratory and its integrals are
differences of these at v - ve and v + ve (see `galactic.py`). So one table serves every speed v on
every day. That table holds the moments at the edges of "shells", which are intervals of u with four
Gauss-Legendre nodes each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import elementwise, gauss_legendre
from jaxdm.backend.types import Scalar

_NODES, _WEIGHTS = gauss_legendre(4)  # on [0, 1]
_JUST_BELOW = 1 - 1e-6  # times the escape speed, at which g may have no derivative

Moments: TypeAlias = list[Array]
"""I_0, I_1 and so on, each with one entry for each s."""


def _about_lower_speed(moments: Moments, distance: Array) -> Moments:
    """The integrals over the same speeds, with (u - s + distance)^n in place of (u - s)^n.

    By the binomial theorem, in which no terms cancel, they are:

        sum over k <= n of C(n, k) distance^(n - k) I_k
    """
    shifted = []
    for n, moment in enumerate(moments):
        for k in range(n):
            moment = moment + math.comb(n, k) * distance ** (n - k) * moments[k]
        shifted.append(moment)
    return shifted


class Shells(NamedTuple):
    """A `density` g of one Galactic speed, integrated in a `number` of shells up to `v_esc`.

    The shells narrow towards `v_esc`, so that the last few km/s are as precise as the bulk.
    """

    density: Callable[[Array], Array]
    v_esc: Scalar
    number: int

    def density_at(self, speed: Float[Array, "*speeds"]) -> Float[Array, "*speeds"]:
        """g itself, which is zero beyond the escape speed."""
        inside = elementwise(self.density, jnp.minimum(speed, _JUST_BELOW * self.v_esc))
        return jnp.where(speed < self.v_esc, inside, 0.0)

    def moments_above(self, speed: Float[Array, "*speeds"], highest: int) -> Moments:
        """I_0 to I_highest at each `speed`, which must not be negative."""
        speed = jnp.minimum(speed, self.v_esc)
        # The inverse of `_edges`: the share of the shells that lie above the speed.
        depth = jnp.sqrt(jax.lax.stop_gradient(jnp.maximum(1 - speed / self.v_esc, 0.0)))
        shell = jnp.clip(((1 - depth) * self.number).astype(jnp.int32), 0, self.number - 1)
        to_edge = self._edges()[shell + 1] - speed
        at_edge = [moment[shell] for moment in self._moments_at_upper_edges(highest)]
        beyond_edge = _about_lower_speed(at_edge, to_edge)
        up_to_edge = self._moments_within(speed, to_edge, highest)
        return [near + far for near, far in zip(up_to_edge, beyond_edge, strict=True)]

    def whole_moment(self, n: int) -> Float[Array, ""]:
        """I_n(0), the integral of u^(n + 1) g(u) over all speeds."""
        edges = self._edges()
        of_shells = self._moments_within(edges[:-1], jnp.diff(edges), n)
        return _about_lower_speed(of_shells, edges[:-1])[n].sum()

    def _edges(self) -> Float[Array, "edges"]:
        """The speeds that bound the shells, from 0 to `v_esc`."""
        return self.v_esc * jnp.asarray(1 - np.linspace(1, 0, self.number + 1) ** 2)

    def _moments_within(
        self, start: Float[Array, "*speeds"], width: Float[Array, "*speeds"], highest: int
    ) -> Moments:
        """The integrals of u g(u) (u - start)^n over `width` above `start`, for n to `highest`."""
        offsets = jnp.stack([width * node for node in _NODES])
        u = jnp.minimum(start[None] + offsets, _JUST_BELOW * self.v_esc)
        at_nodes = u * elementwise(self.density, u)

        def moment(n: int) -> Array:
            """The integral for one n. At a node, u - start is `width` times that node."""
            weights = _WEIGHTS * _NODES**n
            terms = (at_nodes[node] * weight for node, weight in enumerate(weights))
            return width ** (n + 1) * sum(terms)

        return [moment(n) for n in range(highest + 1)]

    def _moments_at_upper_edges(self, highest: int) -> Moments:
        """I_0 to I_highest at each shell's upper edge, summed downwards from the escape speed."""
        edges = self._edges()
        widths = jnp.diff(edges)
        moments: Moments = []
        for of_shell in self._moments_within(edges[:-1], widths, highest):
            # Down across a shell, I_n gains the shell's own part, and a part of each lower moment.
            from_lower = _about_lower_speed([*moments, jnp.zeros_like(of_shell)], widths)[-1]
            gain = of_shell + from_lower
            moments.append(jnp.append(jax.lax.cumsum(gain, reverse=True)[1:], 0.0))
        return moments
