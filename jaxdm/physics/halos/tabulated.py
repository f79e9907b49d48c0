"""Halos from a table of the speed distribution f1, or of the mean inverse speed eta.

A halo's `shape` s(u) is its speed distribution f1 before it is normalized. Rates need three of its
integrals, which are later divided by `_total`, the integral of s over all speeds:

    weight(v) = integral of s(u) du                   over u > v
    eta(v)    = integral of s(u) / u du               over u > v
    h(v)      = integral of s(u) (u^2 - v^2) / u du   over u > v

`_tails` gives the first two, and `_h` the third.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.numerics import by_precision, near_zero, polynomial
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors.curves import table_columns
from jaxdm.physics.halos.halo import (
    Halo,
)
from jaxdm.physics.halos.integrals import Tails
from jaxdm.physics.halos.panels import Panels

# In km/s. It is added to v, and is a floor on a table's speeds, since eta diverges like ln v at
# v = 0 unless f1(0) is zero.
_SLOWEST = 1e-6


class _SpeedTable(Halo):
    """A halo that is given by `values` at rising `speeds`.

    Its "cells", the intervals over which the base class integrates, lie between those speeds.
    """

    speeds: AnyArray
    values: AnyArray

    def __init__(self, speeds: Numbers, values: Numbers):
        self.speeds, self.values = table_columns(speeds, values, "speeds")
        if not is_traced(self.values) and not np.any(self.values):
            raise InputError("the halo's table is zero at every speed")

    @property
    def v_max(self) -> Scalar:
        """The table's last speed, in km/s."""
        return self.speeds[-1]

    def _panels(self) -> Panels:
        """The 128 equal intervals across the table, over which u eta(u) is integrated to find h.

        `Panels` takes two runs of intervals, which here simply meet in the middle.
        """
        low, high = jnp.asarray(self.speeds)[np.array([0, -1])]
        return Panels(low, (low + high) / 2, high, count_below=64, count_above=64)

    def _cell_edges(self) -> Float[Array, "edges"]:
        """The speeds that bound the intervals of the numerical integrals: the table's own."""
        return jnp.asarray(self.speeds)

    def _cell_index(self, v: Float[Array, "*speeds"]) -> Int[Array, "*speeds"]:
        """The cell that holds each speed, which is -1 below the table."""
        return jnp.searchsorted(self.speeds, v, side="right") - 1


class TabulatedHalo(_SpeedTable):
    """A halo whose f1 is interpolated linearly in a table.

    It is zero outside the table, and is normalized to 1.

    Args:
        speeds: rising speeds in the Earth's frame, in km/s.
        values: f1 at each of them, in any unit.
    """

    @staticmethod
    def from_eta(speeds: Numbers, values: Numbers) -> Halo:
        """Make the halo whose eta is interpolated linearly in a table.

        No WIMP is slower than the first speed. Beyond the last, eta falls linearly to zero over
        one more interval, as wide as the table's last one.

        Args:
            speeds: rising speeds in the Earth's frame, in km/s.
            values: eta at each of them, in any unit. They must not rise.

        Returns:
            The halo, normalized so that its f1 integrates to 1.
        """
        v, eta = table_columns(speeds, values, "speeds")
        if not is_traced(eta):
            rises = np.diff(eta) > 0
            if rises.any():
                raise InputError(f"eta cannot rise with speed, as after {v[rises.argmax()]:g} km/s")
        append: Callable[..., AnyArray] = jnp.append if is_traced((v, eta)) else np.append
        one_step_further = 2 * v[-1] - v[-2]
        return _EtaTable(append(v, one_step_further), append(eta, 0.0))

    def shape(self, v: Array) -> Array:
        """The unnormalized f1 at the speed `v`, which is linear between the table's speeds."""
        return jnp.interp(v, self.speeds, self.values, left=0.0, right=0.0)

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The exact tails: from v to the table's next speed, plus all the segments above that."""
        v = jnp.maximum(v + _SLOWEST, self.speeds[0])
        edges = jnp.maximum(self.speeds, _SLOWEST)
        f1 = jnp.asarray(self.values)
        next_edge = jnp.minimum(self._cell_index(v) + 1, len(edges) - 1)
        low, high = edges[next_edge - 1], edges[next_edge]
        f1_at_v = f1[next_edge] + (f1[next_edge - 1] - f1[next_edge]) * (high - v) / (high - low)
        to_next_edge = _segment_integrals(v, high, f1_at_v, f1[next_edge])
        segments = _segment_integrals(edges[:-1], edges[1:], f1[:-1], f1[1:])

        def above_next_edge(of_segments: Array) -> Array:
            """Sum a value for each segment over all the segments above the one that holds v."""
            return jnp.append(jnp.cumsum(of_segments[::-1])[::-1], 0.0)[next_edge]

        return Tails(
            weight=to_next_edge.weight + above_next_edge(segments.weight),
            eta=to_next_edge.eta + above_next_edge(segments.eta),
        )


def _segment_integrals(low: Array, high: Array, f1_low: Array, f1_high: Array) -> Tails:
    """The integrals of f1 and of f1 / u between two speeds, if f1 is a straight line there.

    With r = (high - low) / low:

        weight = (high - low) (f1_low + f1_high) / 2
        eta    = f1_low ln(1 + r) + (f1_high - f1_low) [1 - ln(1 + r) / r]

    For r < 0.1 the last bracket would lose digits in the subtraction, so its series
    r / 2 - r^2 / 3 + ... is used, with 7 terms in float32 and 15 in float64.
    """
    ratio = (high - low) / low
    series = [0.0] + [(-1) ** n / (n + 2) for n in range(by_precision(ratio, 7, 15))]
    bracket = near_zero(ratio, 0.1, lambda r: polynomial(series, r), lambda r: 1 - jnp.log1p(r) / r)
    eta = f1_low * jnp.log1p(ratio) + (f1_high - f1_low) * bracket
    return Tails((high - low) * (f1_low + f1_high) / 2, eta)


class _EtaTable(_SpeedTable):
    """A halo whose `values` are those of eta, from which f1(v) = -v d eta / dv."""

    def shape(self, v: Array) -> Array:
        """The unnormalized f1: -v times the table's slope at `v`, and zero below the table."""
        slopes = jnp.diff(self.values) / jnp.diff(self.speeds)
        cell = self._cell_index(v)
        return jnp.where(cell < 0, 0.0, -v * slopes[jnp.clip(cell, 0, len(slopes) - 1)])

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The weight by the base class's integral of the shape, and eta from the table."""
        weight = super()._tails(jnp.maximum(v, self.speeds[0])).weight
        return Tails(weight, eta=jnp.interp(v, self.speeds, self.values))
