"""A detector as a table: what it records is a matrix times the recoil spectra at fixed energies.

The spectra are known at the centres of a `Grid`, and are smooth between them. All else, which may
have steps or be narrower than a cell, is integrated once against that interpolation, in fine
cells. Nothing here depends on the halo, the WIMP or how it scatters.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot, interpolate_rows, vectorized
from jaxdm.backend.types import Scalar
from jaxdm.physics.detectors import backgrounds, readout
from jaxdm.physics.detectors.curves import evaluate, is_constant, is_per_element
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid

AT_ONCE = 2**20
"""Values of a kernel that fit a cache. Further rows and parts take turns."""

Kernel = Callable[[str | None, Grid], Callable[[Array], Array]]
"""For one channel and its fine cells: from a row to its result for one recoil in each cell."""


def channels(detector: Detector) -> tuple[str | None, ...]:
    """The elements that each need a matrix. None stands for all, if they are measured alike."""
    curves = (detector.efficiency, detector.true_efficiency, detector.quenching)
    return detector.target.elements if any(map(is_per_element, curves)) else (None,)


def true_grid(
    span: readout.Span, cells: int, softest: Scalar | None = None, even_within: Scalar = math.inf
) -> Grid:
    """Cells over a span. They stop narrowing below the threshold, and the `softest` endpoint.

    They go on narrowing towards the span's start until they are `even_within` so many keV of it.
    """
    if softest is None:
        softest = span.high * 8 * (2.56 / cells) ** 2
    offset = jnp.maximum(span.threshold, jnp.clip(softest, 1e-6 * span.high, span.high / 8)) / 8
    offset = jnp.minimum(offset, even_within - span.low)
    grid = Grid.between(span.low, span.high, jax.lax.stop_gradient(offset), cells)
    # A step of few bits has exact multiples, which keeps the fine cells even in float32.
    step = jax.lax.reduce_precision(grid.step * (1 + 2**-9), exponent_bits=8, mantissa_bits=9)
    return Grid(grid.low, grid.offset, step, cells)


def in_cells(curve: Any, grid: Grid, element: str | None, ends: Any = None) -> Array:
    """A curve's `means`. Beyond any `ends`, it keeps its values there."""
    if is_constant(curve):
        return evaluate(curve, grid.centres, element)
    return grid.means(lambda e: evaluate(curve, e if ends is None else jnp.clip(e, *ends), element))


class Rows(eqx.Module):
    """Events per keV at some measured energies, or events in some bins.

    Attributes:
        matrix: over channels, cells and rows. A detector with no resolution needs none for
            rates: each is the recoil spectrum at one `true` energy for each channel.
        position: where the energies lie between the matrix's rows, if it was made for others.
        factor: what multiplies each channel's result.
        backgrounds: the result for each background.
    """

    matrix: Array | None
    true: Array | None
    position: Array | None
    factor: Array
    backgrounds: Array

    def __call__(self, spectra: Array) -> Array:
        """The result for each channel's recoil spectrum, at the cells or at `true`."""
        if self.matrix is not None:
            spectra = _read(jnp.stack([*map(dot, spectra, self.matrix)]), self.position)
        # Interpolation can overshoot zero next to an endpoint.
        return jnp.maximum(jnp.sum(self.factor * spectra, axis=0), 0.0)


def _read(values: Array, position: Array | None) -> Array:
    """Along the last axis."""
    if position is None:
        return values
    return jnp.vectorize(lambda row: interpolate_rows(row, position), signature="(k)->(e)")(values)


class Response(eqx.Module):
    """What turns a detector's true recoil energies into rows. Each kind of detector has its own.

    It has a grid of true energies for each of the detector's `channels`. Backgrounds of recoils
    take the `wide_grids`, if the others hold only a part of the span.
    """

    detector: Detector
    grids: tuple[Grid, ...]
    wide_grids: tuple[Grid, ...] | None = None

    @abc.abstractmethod
    def at(self, energy: Array) -> Rows:
        """Rates at measured energies inside the range."""

    @abc.abstractmethod
    def between(self, bins: Array) -> Rows:
        """Events between pairs of edges, which lie inside the detector's `_measured_range`."""

    def sampled(self, count: int) -> "Response":
        """The same, but quicker for more events or experiments than `count`, if that can be."""
        return self

    def _integrated(self, kernel: Kernel, rows: Array, cost: int) -> Array:
        """For each channel: each cell's weight in each row, then each recoil background's.

        A row takes `cost` values of the `kernel` for each fine cell.
        """
        table = self._on_grids(self.grids, kernel, rows, cost)
        if self.wide_grids is None or not self._has_recoils:
            return table
        cells, wide = self.grids[0].cells, self._on_grids(self.wide_grids, kernel, rows, cost)
        return jnp.concatenate([table[:, :cells], wide[:, cells:]], axis=1)

    def _on_grids(self, grids: tuple[Grid, ...], kernel: Kernel, rows: Array, cost: int) -> Array:
        detector = self.detector

        def of_channel(element: str | None, grid: Grid) -> Array:
            fine = grid.fine
            per_recoil, weights = kernel(element, fine), self._passed(fine, element)
            recoils = [
                fine.means(
                    functools.partial(backgrounds.recoil_rate, each, detector.target, element)
                )
                for each in detector._backgrounds.values()
                if self._has_recoils
            ]

            def of_row(row: Array) -> Array:
                share = per_recoil(row) * weights
                return jnp.hstack([grid.coarsened(share), *(dot(each, share) for each in recoils)])

            return vectorized(of_row, rows, max(AT_ONCE // (cost * fine.cells), 1)).T

        return jnp.stack([*map(of_channel, channels(detector), grids)])

    def _passed(self, fine: Grid, element: str | None) -> Array:
        """The fine cells' widths, times the efficiency in true energy."""
        detector = self.detector
        is_plain = detector.resolution is None and detector.quenching is None
        ends = (detector.q_min, detector.q_max) if is_plain else None  # where a table may end
        return fine.widths * in_cells(detector.true_efficiency, fine, element, ends)

    def _rows(self, table: Array, position: Array | None, factor: Array, recorded: Array) -> Rows:
        cells, exposure = self.grids[0].cells, self.detector.exposure
        if self._has_recoils:
            recoils = _read(table[:, cells:], position)
            recorded += jnp.sum(factor[:, None] * recoils, axis=0)
        return Rows(table[:, :cells], None, position, exposure * factor, exposure * recorded)

    @property
    def _has_recoils(self) -> bool:
        return any(map(backgrounds.recoil_terms, self.detector._backgrounds.values()))

    def _each_background(self, function: Callable[..., Array], *more: Any, size: int) -> Array:
        each = [function(background, *more) for background in self.detector._backgrounds.values()]
        return jnp.stack(each) if each else jnp.zeros((0, size))
