"""Rates for toys, interpolated between exact ones along a path through the nuisances.

Toys are simulated experiments, and are far too many to be fitted with exact rates. The nuisance
parameters u that change a spectrum's shape act mostly through one combination, such as the distance
of the spectrum's end from the threshold. The path follows that combination across the priors'
range.

Along the path, the rates are cubics between exact values and slopes at its nodes. Across it they
are linear, as they exactly are in backgrounds and efficiencies. Arrays have the toys along their
last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.small_matrices import column_sums
from jaxdm.backend.types import AnyArray
from jaxdm.limits.profile.fitting import ConstrainedLikelihood, LinearizedRates, Nuisances
from jaxdm.limits.rows import FlatRows, Rates


class NodeRates(NamedTuple):
    """The exact events of the signal or of the backgrounds at the nodes, and their slopes by u.

    A slope is the derivative of a bin's events with respect to one nuisance parameter. Rates that
    are linear in all of u have only the first node.
    """

    values: Float[AnyArray, "bins nodes"]
    slopes: Float[AnyArray, "nuisances bins nodes"]


class _PathPosition(NamedTuple):
    """Where each toy's u lies relative to the path: u = node + share chord + aside.

    Attributes:
        node: the index of the node before it.
        share: how far it is on the way to the next node, from 0 to 1.
        share_slopes: the derivatives of that share by u.
        chord: the step from the node to the next one.
        aside: what is left, a step off the path.
    """

    node: Int[Array, "toys"]
    share: Float[Array, "toys"]
    share_slopes: Float[Array, "nuisances toys"]
    chord: Float[Array, "nuisances toys"]
    aside: Float[Array, "nuisances toys"]


class Templates(NamedTuple):
    """One mass's rates in the toys' bins. Those of several are stacked along a first axis.

    Attributes:
        nodes: u at each node of the path.
        along: the coefficients of a combination of u that rises along the path.
        signal, background: the rates at the nodes. The signal has one event at the nominal u.
        rows: gives ln L from what the bins recorded and expect.
        nuisances: the bounds and the constraints of u.
    """

    nodes: Float[AnyArray, "nuisances nodes"]
    along: Float[AnyArray, "nuisances"]
    signal: NodeRates
    background: NodeRates
    rows: FlatRows
    nuisances: Nuisances

    @property
    def likelihood(self) -> ConstrainedLikelihood:
        """The likelihood that toys are fitted with, whose rates come from `at`."""
        return ConstrainedLikelihood(self.at, self.rows, self.nuisances)

    def at(self, u: Float[Array, "nuisances toys"]) -> LinearizedRates:
        """Interpolate the rates and their slopes at each toy's `u`."""
        position = self._position_on_path(u) if self.nodes.shape[-1] > 1 else None
        signal, signal_slopes = self._interpolate(self.signal, u, position)
        background, background_slopes = self._interpolate(self.background, u, position)
        return LinearizedRates(Rates(signal, background), Rates(signal_slopes, background_slopes))

    def _interpolate(
        self, rates: NodeRates, u: Float[Array, "nuisances toys"], position: _PathPosition | None
    ) -> tuple[Float[Array, "bins toys"], Float[Array, "nuisances bins toys"]]:
        """Give the signal's or the backgrounds' values and slopes at each toy's `u`.

        The `position` is None if the path is a single node. The rates are then linear in u. In a
        bin that counts events, a negative value and its slopes are set to zero.
        """
        if position is None or rates.values.shape[-1] == 1:
            values, slopes = _linear(rates, u - self.nodes[:, :1])
        else:
            values, slopes = _cubic(rates, position)
        is_negative = self.rows.has_counts[:, None] & (values < 0)
        return jnp.where(is_negative, 0.0, values), jnp.where(is_negative, 0.0, slopes)

    def _position_on_path(self, u: Float[Array, "nuisances toys"]) -> _PathPosition:
        """Place each toy between two nodes, by its value of the combination that rises `along`."""
        node_distances = column_sums(self.along[:, None] * self.nodes)
        distance = column_sums(self.along[:, None] * u)
        # Counting only the inner nodes puts a toy beyond either end on the outermost chord.
        node = jnp.sum(node_distances[1:-1, None] < distance[None], axis=0)
        start = _at_node(self.nodes, node)
        length = _at_node(jnp.diff(node_distances), node)
        chord = _at_node(self.nodes, node + 1) - start

        unclipped_share = (distance - _at_node(node_distances, node)) / length
        share = jnp.clip(unclipped_share, 0.0, 1.0)
        share_slopes = jnp.where(share == unclipped_share, self.along[:, None] / length, 0.0)
        return _PathPosition(node, share, share_slopes, chord, aside=u - start - share * chord)


def _at_node(
    by_node: Float[AnyArray, "*batch nodes"], node: Int[Array, "toys"]
) -> Float[Array, "*batch toys"]:
    """Pick each toy's node along the last axis."""
    return jnp.asarray(by_node).at[..., node].get(mode="promise_in_bounds")


def _change(
    slopes: Float[AnyArray, "nuisances bins toys"], step: Float[Array, "nuisances toys"]
) -> Float[Array, "bins toys"]:
    """Give the first-order change of the rates, for each toy's `step` in u."""
    return column_sums(jnp.swapaxes(slopes * step[:, None], 0, 1))


def _linear(
    rates: NodeRates, step: Float[Array, "nuisances toys"]
) -> tuple[Float[AnyArray, "bins toys"], Float[AnyArray, "nuisances bins 1"]]:
    """Give the values and slopes of rates that have one node, a `step` in u away from it.

    The slopes g are the node's for every toy. With the node's values y0, the values are:

        y = y0 + g . step
    """
    change = jnp.dot(rates.slopes[..., 0].T, step, precision="highest")
    return rates.values + change, rates.slopes


def _cubic(
    rates: NodeRates, position: _PathPosition
) -> tuple[Float[AnyArray, "bins toys"], Float[AnyArray, "nuisances bins toys"]]:
    """Give the values and slopes from Hermite's cubic along the chord, and a line across it.

    At the share t of the chord, between nodes with the values y0 and y1 and the slopes g0 and g1:

        y = (1 - t)^2 (y0 + t (2 y0 + m0)) + t^2 (y1 + (1 - t) (2 y1 - m1)) + g . aside
        g = (1 - t) g0 + t g1

    Here m0 = g0 . chord and m1 = g1 . chord are the tangents. Unless y0 or y1 is negative, they are
    clipped to m0 >= -3 y0 and m1 <= 3 y1, so that the cubic is never negative. The slopes of y are
    g, plus a correction for the way in which t moves with u.
    """
    before = jax.tree.map(lambda by_node: _at_node(by_node, position.node), rates)
    after = jax.tree.map(lambda by_node: _at_node(by_node, position.node + 1), rates)
    y0, y1 = before.values, after.values
    m0, m1 = _change(before.slopes, position.chord), _change(after.slopes, position.chord)
    # Steeper tangents would carry a rate that falls by decades below zero.
    is_positive = (y0 >= 0) & (y1 >= 0)
    m0 = jnp.where(is_positive, jnp.maximum(m0, -3 * y0), m0)
    m1 = jnp.where(is_positive, jnp.minimum(m1, 3 * y1), m1)

    t, rest = position.share, 1 - position.share
    from_before = y0 + t * (2 * y0 + m0)
    from_after = y1 + rest * (2 * y1 - m1)
    on_chord = rest**2 * from_before + t**2 * from_after
    dy_dt = 6 * t * rest * (y1 - y0)
    dy_dt += rest * (1 - 3 * t) * m0 + t * (3 * t - 2) * m1

    # As t grows, g changes and the step aside shrinks by the chord.
    g = rest * before.slopes + t * after.slopes
    dy_dt += _change(after.slopes - before.slopes, position.aside) - _change(g, position.chord)
    return on_chord + _change(g, position.aside), g + position.share_slopes[:, None] * dy_dt
