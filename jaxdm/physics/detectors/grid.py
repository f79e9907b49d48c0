"""Cells of energy that widen geometrically, and interpolation between their centres."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import dot
from jaxdm.backend.types import OldNumbers, Scalar

SPLIT = 8
"""The fine cells in one cell."""

_LEAST_REACH = 0.01  # of a focus, in ln E. Float32 could not cut a narrower one into fine cells.
_STENCIL = 5  # centres that one quartic passes through
_PARTS, _ROUNDS = 8, 6  # for a cell's mean: trapezoids, of which the steepest two are cut again


def _lagrange(x: np.ndarray) -> np.ndarray:
    """For each x, the weights of the values at -2, -1, 0, 1 and 2."""
    nodes = np.arange(_STENCIL) - _STENCIL // 2
    return np.linalg.solve(np.vander(nodes).T, np.vander(x, _STENCIL).T).T


_INSIDE = _lagrange((np.arange(SPLIT) + 0.5) / SPLIT - 0.5)
_BEFORE, _AFTER = _lagrange(np.array([-4.0, -3.0])), _lagrange(np.array([3.0, 4.0]))


class Grid(eqx.Module):
    """`cells` that are `step` wide in ln(E + offset), from `low` keV on.

    Another WIMP mass mostly stretches a spectrum, so such cells resolve all masses alike.
    """

    low: Scalar
    offset: Scalar
    step: Array
    cells: int = eqx.field(static=True)

    @staticmethod
    def between(low: Scalar, high: Scalar, offset: Scalar, cells: int) -> "Grid":
        return Grid(low, offset, jnp.log1p((high - low) / (low + offset)) / cells, cells)

    def energy(self, position: OldNumbers) -> Array:
        """The energy so many cells above `low`."""
        return self.low + (self.low + self.offset) * jnp.expm1(self.step * position)

    def position(self, energy: Array) -> Array:
        return jnp.log1p((energy - self.low) / (self.low + self.offset)) / self.step

    @property
    def edges(self) -> Array:
        return self.energy(jnp.arange(self.cells + 1.0))

    @property
    def centres(self) -> Array:
        return self.energy(jnp.arange(self.cells) + 0.5)

    @property
    def widths(self) -> Array:
        return (self.centres + self.offset) * self.step

    @property
    def fine(self) -> "Grid":
        return dataclasses.replace(self, step=self.step / SPLIT, cells=self.cells * SPLIT)

    def means(self, function: Callable[[Array], Array]) -> Array:
        """What stands for `function` in each cell, in a sum with something smooth.

        That is its mean, with its first moment shared out to the neighbours. A step inside a
        cell is placed to a 16,000th of the cell's width.
        """
        parts, centre = jnp.arange(_PARTS + 1.0)[:, None], jnp.arange(self.cells) + 0.5

        def cut(carry: tuple[Array, Array], is_last: Array) -> tuple[tuple[Array, Array], Array]:
            start, width = carry
            x = start[None] + width * parts
            y = function(self.energy(centre[None] + x))
            rises = jnp.abs(jnp.diff(y, axis=0))
            steepest = jnp.argmax(rises[:-1] + rises[1:], axis=0)  # a ramp may straddle two parts
            is_cut_again = (parts[:-1] == steepest[None]) | (parts[:-1] == steepest[None] + 1)
            areas = jnp.where(is_cut_again & ~is_last, 0.0, y[1:] + y[:-1])
            moments = jnp.stack([areas, areas * (x[:-1] + width / 2)]).sum(axis=1) * width / 2
            return (start + steepest * width, 2 * width / _PARTS), moments

        first = jnp.full(self.cells, -0.5), jnp.asarray(1 / _PARTS, float)
        mean, moment = jax.lax.scan(cut, first, np.arange(_ROUNDS) == _ROUNDS - 1)[1].sum(axis=0)
        # A moment multiplies the smooth factor's slope, which is a difference of its values.
        (shared,) = jax.linear_transpose(jnp.gradient, moment)(moment)
        return mean + shared

    def refined(self, values: Array) -> Array:
        """From values at the centres to values at the fine cells' centres."""
        before, after = dot(_BEFORE, values[:_STENCIL]), dot(_AFTER, values[-_STENCIL:])
        padded = jnp.concatenate([before, values, after])
        windows = jnp.stack([padded[i : i + self.cells] for i in range(_STENCIL)], axis=1)
        return dot(windows, _INSIDE.T).ravel()

    def coarsened(self, weights: Array) -> Array:
        """The weights of the centres that give the same sum as `weights` of refined values."""
        return jax.linear_transpose(self.refined, weights[::SPLIT])(weights)[0]


class FocusedGrid(Grid):
    """Cells that are `step` wide in t, from `first` on, and crowd around a `centre` in keV.

    ln(E + offset) = ln(centre + offset) + reach sinh(t), so the cells are even within the `reach`,
    and beyond it widen with their distance from the centre.
    """

    centre: Array
    reach: Array
    first: Array

    @staticmethod
    def of(plain: Grid, low: Array, high: Array) -> "FocusedGrid":
        """The span and the cells of a `plain` grid, crowded between two energies inside it."""
        offset = plain.offset
        centre = jnp.sqrt((low + offset) * (high + offset)) - offset
        reach = jnp.maximum(jnp.log((high + offset) / (centre + offset)), _LEAST_REACH)
        to_centre = plain.step * plain.position(centre)
        first = -jnp.arcsinh(to_centre / reach)
        last = jnp.arcsinh((plain.step * plain.cells - to_centre) / reach)
        step = (last - first) / plain.cells
        return FocusedGrid(plain.low, offset, step, plain.cells, centre, reach, first)

    def energy(self, position: OldNumbers) -> Array:
        """From the centre, or far below it from `low`, so that float32 keeps the cells apart."""
        half = self.step * position / 2
        above_centre = self.reach * jnp.sinh(self.first + 2 * half)
        above_low = 2 * self.reach * jnp.cosh(self.first + half) * jnp.sinh(half)
        is_low = above_low < -above_centre
        origin = jnp.where(is_low, self.low, self.centre)
        return origin + (origin + self.offset) * jnp.expm1(
            jnp.where(is_low, above_low, above_centre)
        )

    def position(self, energy: Array) -> Array:
        logarithm = jnp.log((energy + self.offset) / (self.centre + self.offset))
        return (jnp.arcsinh(logarithm / self.reach) - self.first) / self.step

    @property
    def widths(self) -> Array:
        t = self.first + self.step * (jnp.arange(self.cells) + 0.5)
        return (self.centres + self.offset) * self.reach * jnp.cosh(t) * self.step
