"""Rates for toys, interpolated between exact ones along the path that the profile takes.

The uncertain shapes act mostly through one combination, such as the distance of a spectrum's end
from the threshold. Along it the rates are cubics between exact values and slopes, at nodes that
span the priors. Across it they are linear, as they exactly are in backgrounds and efficiencies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.types import OldNumbers
from jaxdm.limits.profile.fitting import Fitter, Linearized, Uncertainties
from jaxdm.limits.profile.newton import column_sums
from jaxdm.limits.rows import Rates, Rows


class Curve(NamedTuple):
    """The signal's or the backgrounds' exact `values` and `slopes`, with a last axis for the nodes.

    It has only the first node if it is linear in all the uncertain numbers.
    """

    values: OldNumbers
    slopes: OldNumbers


class _Segment(NamedTuple):
    """Where each toy is: a `share` of the `chord` beyond one `node`, and then a step `aside`."""

    node: Array
    share: Array
    share_slopes: Array
    chord: Array
    aside: Array


class Templates(NamedTuple):
    """One mass's rates in the toys' bins.

    Attributes:
        nodes: a column of the uncertain numbers for each node.
        along: the combination of the numbers that rises along the path.
    """

    nodes: OldNumbers
    along: OldNumbers
    signal: Curve
    background: Curve
    rows: Rows
    uncertainties: Uncertainties

    @property
    def fitter(self) -> Fitter:
        return Fitter(self.at, self.rows, self.uncertainties)

    def at(self, u: Array) -> Linearized:
        """For a column of uncertain numbers for each toy."""
        segment = self._segment(u) if self.nodes.shape[-1] > 1 else None
        parts = []
        for curve in (self.signal, self.background):
            if segment is None or curve.values.shape[-1] == 1:
                values, slopes = _linear(curve, u - self.nodes[:, :1])
            else:
                values, slopes = _cubic(curve, segment)
            is_negative = self.rows.has_counts[:, None] & (values < 0)
            parts.append((jnp.where(is_negative, 0.0, values), jnp.where(is_negative, 0.0, slopes)))
        return Linearized(*(Rates(*pair) for pair in zip(*parts, strict=True)))

    def _segment(self, u: Array) -> _Segment:
        marks, mark = (column_sums(self.along[:, None] * x) for x in (self.nodes, u))
        node = jnp.sum(marks[1:-1, None] < mark[None], axis=0)
        first, length = _at(self.nodes, node), _at(jnp.diff(marks), node)
        chord, beyond = _at(self.nodes, node + 1) - first, (mark - _at(marks, node)) / length
        share = jnp.clip(beyond, 0.0, 1.0)
        share_slopes = jnp.where(share == beyond, self.along[:, None] / length, 0.0)
        return _Segment(node, share, share_slopes, chord, u - first - share * chord)


def _at(table: Array, node: Array) -> Array:
    """Each toy's entry along the last axis."""
    return table.at[..., node].get(mode="promise_in_bounds")


def _times(slopes: Array, step: Array) -> Array:
    """The change of each row and toy."""
    return column_sums(jnp.swapaxes(slopes * step[:, None], 0, 1))


def _linear(curve: Curve, step: Array) -> tuple[Array, Array]:
    change = jnp.dot(curve.slopes[..., 0].T, step, precision="highest")
    return curve.values + change, curve.slopes


def _cubic(curve: Curve, segment: _Segment) -> tuple[Array, Array]:
    """Hermite's cubic along the chord, plus the interpolated slopes times the step aside."""
    before, after = (jax.tree.map(lambda x, i=i: _at(x, segment.node + i), curve) for i in (0, 1))
    first, last = _times(before.slopes, segment.chord), _times(after.slopes, segment.chord)
    # Steeper ends would carry a rate that falls by decades below zero.
    is_positive = (before.values >= 0) & (after.values >= 0)
    first = jnp.where(is_positive, jnp.maximum(first, -3 * before.values), first)
    last = jnp.where(is_positive, jnp.minimum(last, 3 * after.values), last)

    share, rest = segment.share, 1 - segment.share
    of_before = before.values + share * (2 * before.values + first)
    of_after = after.values + rest * (2 * after.values - last)
    on_chord = rest**2 * of_before + share**2 * of_after
    rise = 6 * share * rest * (after.values - before.values)
    rise += rest * (1 - 3 * share) * first + share * (3 * share - 2) * last

    slopes = rest * before.slopes + share * after.slopes
    rise += _times(after.slopes - before.slopes, segment.aside) - _times(slopes, segment.chord)
    return on_chord + _times(slopes, segment.aside), slopes + segment.share_slopes[:, None] * rise
