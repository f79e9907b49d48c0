"""Cells of energy that widen geometrically, and interpolation between their centres.

A recoil spectrum is costly, but smooth, so it is computed only at the centres of a `Grid`'s cells.
A detector's efficiencies and resolution are computed once, but can be sharp, so they are taken in
fine cells, of which each cell has `SPLIT`. A quartic through the five nearest centres carries the
spectrum from the cells to the fine cells.

A position on a grid counts cells from its low end: cell i lies between the positions i and i + 1.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import AnyArray, Scalar

SPLIT = 8
"""The number of fine cells in one cell."""

_STENCIL = 5  # the centres that one quartic passes through
_LEAST_REACH = 0.01  # of a focus, in ln E. Float32 could not cut a narrower one into fine cells.

# A function's mean over a cell takes so many trapezoids in each of so many rounds.
_TRAPEZOIDS = 8
_ROUNDS = 6


def _quartic_weights(x: Float[np.ndarray, "points"]) -> Float[np.ndarray, "points 5"]:
    """Return the weights w that evaluate, at each x, the quartic through five values f.

    The values lie at -2, -1, 0, 1 and 2, and the weights are Lagrange's:

        quartic(x) = sum over k of w_k(x) f(k)
    """
    nodes = np.arange(_STENCIL) - _STENCIL // 2
    return np.linalg.solve(np.vander(nodes).T, np.vander(x, _STENCIL).T).T


# From five centres to the fine cells of the middle one, and to two more centres on either side.
_TO_FINE_CENTRES = _quartic_weights((np.arange(SPLIT) + 0.5) / SPLIT - 0.5)
_TO_CENTRES_BEFORE = _quartic_weights(np.array([-4.0, -3.0]))
_TO_CENTRES_AFTER = _quartic_weights(np.array([3.0, 4.0]))


class Grid(eqx.Module):
    """Cells of equal width in ln(E + offset).

    Another WIMP mass mostly stretches a spectrum, so such cells resolve all masses alike. The
    energy at the position x is given by:

        E + offset = (low + offset) exp(step x)

    Attributes:
        low: the lower edge of the first cell, in keV.
        offset: the energy in keV below which the cells stop narrowing. A negative one, above
            -`low`, crowds them towards `low` instead.
        step: the width of a cell in ln(E + offset).
        cells: the number of cells.
    """

    low: Scalar
    offset: Scalar
    step: Float[Array, ""]
    cells: int = eqx.field(static=True)

    @staticmethod
    def between(low: Scalar, high: Scalar, offset: Scalar, cells: int) -> "Grid":
        """Make the grid of so many cells from `low` to `high` keV."""
        step = jnp.log1p((high - low) / (low + offset)) / cells
        return Grid(low, offset, step, cells)

    def energy(self, position: Float[AnyArray, "*shape"]) -> Float[Array, "*shape"]:
        """Return the energy in keV that lies `position` cells above `low`."""
        return self.low + (self.low + self.offset) * jnp.expm1(self.step * position)

    def position(self, energy: Array) -> Array:
        """Invert `energy`: return how many cells above `low` an energy in keV lies."""
        return jnp.log1p((energy - self.low) / (self.low + self.offset)) / self.step

    @property
    def edges(self) -> Float[Array, "edges"]:
        """The edges of the cells in keV, which are one more than the cells."""
        return self.energy(jnp.arange(self.cells + 1.0))

    @property
    def centres(self) -> Float[Array, "cells"]:
        """The energy in keV at the middle position of each cell."""
        return self.energy(jnp.arange(self.cells) + 0.5)

    @property
    def widths(self) -> Float[Array, "cells"]:
        """dE/dx at each centre, in keV. That is the cell's weight in an integral over energy."""
        return (self.centres + self.offset) * self.step

    @property
    def fine(self) -> "Grid":
        """The grid of the fine cells."""
        return dataclasses.replace(self, step=self.step / SPLIT, cells=self.cells * SPLIT)

    def means(self, function: Callable[[Array], Array]) -> Float[Array, "cells"]:
        """Return a function's mean in each cell, corrected for use in a sum with a smooth factor.

        The function f may have steps. With g the smooth factor, and x the position from a cell's
        centre, the integral over that cell is:

            integral of f g dx = g(0) (integral of f dx) + g'(0) (integral of x f dx)

        The slope g' is a difference of the neighbouring values of g. So the result is each cell's
        mean of f, with its first moment shared out to the neighbours.
        """
        mean, first_moment = self._mean_and_first_moment(function)
        # For any g, the sum of gradient(g) * first_moment is that of g * shared_moments.
        (shared_moments,) = jax.linear_transpose(jnp.gradient, first_moment)(first_moment)
        return mean + shared_moments

    def _mean_and_first_moment(self, function: Callable[[Array], Array]) -> Float[Array, "2 cells"]:
        """Integrate f and x f over each cell, where x runs from -1/2 to 1/2.

        Each round cuts an interval into trapezoids, and leaves the steepest two of them to the next
        round. A step inside a cell is thus placed to a 16,000th of the cell's width.
        """
        nodes = jnp.arange(_TRAPEZOIDS + 1.0)[:, None]
        centres = jnp.arange(self.cells) + 0.5

        def one_round(
            interval: tuple[Array, Array], is_last: Array
        ) -> tuple[tuple[Array, Array], Array]:
            """Integrate over the trapezoids that are not cut again, which in the last round is all.

            The `interval` is the x at which it starts in each cell, and the width of one trapezoid.
            The results are the next round's interval, and this round's part of the two integrals.
            """
            start, width = interval
            # The arrays below have the nodes or the trapezoids on axis 0, and the cells on axis 1.
            x = start[None] + width * nodes
            values = function(self.energy(centres[None] + x))
            rises = jnp.abs(jnp.diff(values, axis=0))
            steepest = jnp.argmax(rises[:-1] + rises[1:], axis=0)  # a ramp may straddle two
            is_cut_again = (nodes[:-1] == steepest[None]) | (nodes[:-1] == steepest[None] + 1)
            side_sums = jnp.where(is_cut_again & ~is_last, 0.0, values[1:] + values[:-1])
            middles = x[:-1] + width / 2
            integrals = jnp.stack([side_sums, side_sums * middles]).sum(axis=1) * width / 2
            return (start + steepest * width, 2 * width / _TRAPEZOIDS), integrals

        whole_cell = jnp.full(self.cells, -0.5), jnp.asarray(1 / _TRAPEZOIDS, float)
        is_last_round = np.arange(_ROUNDS) == _ROUNDS - 1
        _, by_round = jax.lax.scan(one_round, whole_cell, is_last_round)
        return by_round.sum(axis=0)

    def refined(self, values: Float[Array, "cells"]) -> Float[Array, "fine_cells"]:
        """Interpolate values at the cells' centres to the centres of the fine cells."""
        before = dot(_TO_CENTRES_BEFORE, values[:_STENCIL])
        after = dot(_TO_CENTRES_AFTER, values[-_STENCIL:])
        padded = jnp.concatenate([before, values, after])
        nearest_five = jnp.stack([padded[i : i + self.cells] for i in range(_STENCIL)], axis=1)
        return dot(nearest_five, _TO_FINE_CENTRES.T).ravel()

    def coarsened(self, weights: Float[Array, "fine_cells"]) -> Float[Array, "cells"]:
        """Turn weights of the fine cells into weights of the cells that give the same sum.

        This is the transpose of `refined`. For any values v at the centres:

            coarsened(weights) . v = weights . refined(v)
        """
        example_values = weights[::SPLIT]  # only their shape matters
        (coarse_weights,) = jax.linear_transpose(self.refined, example_values)(weights)
        return coarse_weights


class FocusedGrid(Grid):
    """Cells that crowd around one energy, for a signal that fills a small part of the range.

    The energy at the position x is given by:

        ln(E + offset) = ln(centre + offset) + reach sinh(t),   t = first + step x

    Attributes:
        centre: the energy in keV around which the cells crowd.
        reach: the distance from the centre, in ln(E + offset), within which the cells are about
            even. Beyond it they widen in proportion to their distance.
        first: the value of t at `low`.
    """

    centre: Float[Array, ""]
    reach: Float[Array, ""]
    first: Float[Array, ""]

    @staticmethod
    def of(plain: Grid, low: Array, high: Array) -> "FocusedGrid":
        """Keep the ends and the cell count of a `plain` grid, and focus on `low` to `high` keV."""
        offset = plain.offset
        centre = jnp.sqrt((low + offset) * (high + offset)) - offset
        reach = jnp.maximum(jnp.log((high + offset) / (centre + offset)), _LEAST_REACH)
        # The distances from the centre to the plain grid's ends, in ln(E + offset), fix t there.
        below_centre = plain.step * plain.position(centre)
        first = -jnp.arcsinh(below_centre / reach)
        above_centre = plain.step * plain.cells - below_centre
        last = jnp.arcsinh(above_centre / reach)
        step = (last - first) / plain.cells
        return FocusedGrid(plain.low, offset, step, plain.cells, centre, reach, first)

    def energy(self, position: Float[AnyArray, "*shape"]) -> Float[Array, "*shape"]:
        """Return the energy in keV that lies `position` cells above `low`.

        It is counted from `low` or from the centre, whichever is nearer, so that float32 keeps the
        cells apart. The distance from `low` is a difference that must not cancel, and is taken as:

            sinh(first + 2 h) - sinh(first) = 2 cosh(first + h) sinh(h),   h = step x / 2
        """
        h = self.step * position / 2
        log_above_centre = self.reach * jnp.sinh(self.first + 2 * h)
        log_above_low = 2 * self.reach * jnp.cosh(self.first + h) * jnp.sinh(h)
        is_nearer_low = log_above_low < -log_above_centre
        origin = jnp.where(is_nearer_low, self.low, self.centre)
        log_above_origin = jnp.where(is_nearer_low, log_above_low, log_above_centre)
        return origin + (origin + self.offset) * jnp.expm1(log_above_origin)

    def position(self, energy: Array) -> Array:
        """Invert `energy`: return how many cells above `low` an energy in keV lies."""
        log_above_centre = jnp.log((energy + self.offset) / (self.centre + self.offset))
        return (jnp.arcsinh(log_above_centre / self.reach) - self.first) / self.step

    @property
    def widths(self) -> Float[Array, "cells"]:
        """dE/dx at each centre, in keV, which is the cell's weight in an integral over energy."""
        t = self.first + self.step * (jnp.arange(self.cells) + 0.5)
        return (self.centres + self.offset) * self.reach * jnp.cosh(t) * self.step
