"""A halo whose speed distribution f1 is the square of a sum of tabulated curves.

`ensembles/components.py` learns those curves from an ensemble of halos. This file only evaluates
the halo. Its `shape` s(u) is f1 before it is normalized, and rates need these integrals of it:

    weight(v) = integral of s(u) du        over u > v
    eta(v)    = integral of s(u) / u du    over u > v

The curves are given at evenly spaced speeds, the "nodes". Between two nodes s(u) / u is a straight
line, so that both integrals have closed forms.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.integrals import Tails

_ROUNDING = 1e-5  # the relative difference up to which two models' curves are the same


class _Segment(NamedTuple):
    """The stretch from a speed up to the next node, on which g = s(u) / u is a straight line.

    Attributes:
        top, length: that node's speed and the stretch's length, in km/s.
        g_low, g_top: g at its two ends.
    """

    top: AnyArray
    length: Scalar
    g_low: Array
    g_top: Array

    @property
    def eta(self) -> Array:
        """The integral of g over the stretch."""
        return self.length * (self.g_low + self.g_top) / 2

    @property
    def weight(self) -> Array:
        """The integral of u g over the stretch:

        weight = top x eta - length^2 (2 g_low + g_top) / 6
        """
        return self.top * self.eta - self.length**2 * (2 * self.g_low + self.g_top) / 6


class LearnedHalo(Halo):
    """The halo that an `EnsembleModel` gives for some values of its parameters.

    At each node, f1 is never negative and is smooth in z:

        f1(v) ~ (mean(v) + sum over k of z_k components_k(v))^2

    Attributes:
        z: the coefficients, with no unit.
        mean, components: curves of sqrt(f1) at the nodes. They are zero at the last one.
        v_max: the speed of the last node in km/s. The first is at rest.
        is_broad: whether all likely values of z give much the same hump.
    """

    z: Float[AnyArray, "components"]
    mean: Float[AnyArray, "nodes"]
    components: Float[AnyArray, "components nodes"]
    v_max: Scalar
    is_broad: bool = eqx.field(static=True, default=False)

    cells: ClassVar[int] = 64  # its closed forms need none, but the size of rate tables follows it
    _is_closed: ClassVar[bool] = True
    _is_cut: ClassVar[bool] = False
    _unchecked_detail: ClassVar[int] = 1

    @property
    def _is_broad(self) -> bool:  # type: ignore[override]
        """Whether a fit may expect a single peak."""
        return self.is_broad

    @property
    def _spacing(self) -> Scalar:
        """The distance between two nodes, in km/s."""
        return self.v_max / (len(self.mean) - 1)

    def _between_nodes(self) -> _Segment:
        """All the stretches from one node to the next. On the first, g is constant."""
        tops = self._spacing * np.arange(1, len(self.mean))
        root = self.mean + dot(self.z, self.components)
        g = root[1:] ** 2 / tops
        return _Segment(tops, self._spacing, g_low=jnp.append(g[0], g[:-1]), g_top=g)

    def _up_to_node(self, v: Array, beyond: Float[Array, "segments"]) -> tuple[_Segment, Array]:
        """Give the stretch from each speed `v` up to the next node, and its entry of `beyond`."""
        whole = self._between_nodes()
        position = v / self._spacing
        index = jnp.clip(position.astype(jnp.int32), 0, len(beyond) - 1)
        # One row for each speed makes one gather, and so one scatter in a gradient.
        table = jnp.column_stack([whole.g_low, whole.g_top, beyond])
        rows = table.at[index].get(mode="promise_in_bounds")
        g_below, g_top, beyond_node = jnp.moveaxis(rows, -1, 0)
        share = index + 1 - position  # of the whole stretch, which lies above v
        g_at_v = g_top + share * (g_below - g_top)
        top = self._spacing * (index + 1)
        return _Segment(top, share * self._spacing, g_at_v, g_top), beyond_node

    def shape(self, v: Array) -> Array:
        """The unnormalized f1 at the speed `v`."""
        segment, _ = self._up_to_node(v, beyond=jnp.zeros(len(self.mean) - 1))
        return v * segment.g_low

    def _total(self) -> Array:
        """The integral of `shape` over all speeds."""
        return self._between_nodes().weight.sum()

    def _shares_components(self, other: "LearnedHalo") -> bool:
        """Tell whether two halos, which are not traced, have the same leading components."""
        count = min(len(self.components), len(other.components))
        ours, theirs = np.asarray(self.components)[:count], np.asarray(other.components)[:count]
        if ours.shape != theirs.shape or not np.isclose(self.v_max, other.v_max):
            return False
        return bool(np.abs(ours - theirs).max() <= _ROUNDING * np.abs(ours).max())

    def _tails(self, v: Float[Array, "*speeds"]) -> Tails:
        """The exact tails: from v to the next node, plus all the stretches above that."""
        whole = self._between_nodes()
        segment, weight_beyond = self._up_to_node(v, _sums_of_later(whole.weight))
        weight = segment.weight + weight_beyond
        segment, eta_beyond = self._up_to_node(v, _sums_of_later(whole.eta))
        return Tails(weight, eta=segment.eta + eta_beyond)


def _sums_of_later(values: Float[Array, "segments"]) -> Float[Array, "segments"]:
    """Give, for each entry, the sum of all the entries after it."""
    return jnp.append(jnp.cumsum(values[:0:-1])[::-1], 0.0)
