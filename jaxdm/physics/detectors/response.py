"""A detector as a table: what it records is a matrix times the recoil spectra at fixed energies.

The spectra are known at the centres of a `Grid`, and are smooth between them. All else, which may
have steps or be narrower than a cell, is integrated once against that interpolation, in fine
cells. Nothing here depends on the halo, the WIMP or how it scatters.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.numerics import dot, erfc, interpolate_rows, safe_ratio, vectorized
from jaxdm.physics.detectors import backgrounds, readout
from jaxdm.physics.detectors.curves import evaluate, is_constant, is_per_element
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.tracing import Scalar

_NARROWEST = 0.9  # the narrowest Gaussian that a sum over fine cells resolves, in their widths
_USUAL_CELLS = 128  # beyond which a bin's own integrals are refined too
_AT_ONCE = 2**20  # values of the kernel, which fit a cache. Further rows and parts take turns.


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


def _in_cells(curve: Any, grid: Grid, element: str | None, ends: Any = None) -> Array:
    """A curve's `means`. Beyond any `ends`, it keeps its values there."""
    if is_constant(curve):
        return evaluate(curve, grid.centres, element)
    return grid.means(lambda e: evaluate(curve, e if ends is None else jnp.clip(e, *ends), element))


def _parts(bins: int, cells: int) -> int:
    """Into how many parts of one efficiency each bin is cut.

    They double with four times the cells, so that a check of the cells is one of the parts too.
    """
    for_usual_cells = max(512 // bins, 4)
    return math.ceil(for_usual_cells * math.sqrt(cells / _USUAL_CELLS))


class _Blur(NamedTuple):
    """Where the recoils of each fine cell are measured: a Gaussian of at least a cell's width.

    If that is too wide, a Hermite term takes away the `excess` share of its variance.
    """

    mean: Array
    inverse_sigma: Array
    excess: Array

    @property
    def reach(self) -> tuple[Array, Array]:
        """The lowest and the highest energy at which any of these recoils is measured."""
        mean, width = jax.lax.stop_gradient((self.mean, readout.SIGMAS / self.inverse_sigma))
        return jnp.min(mean - width), jnp.max(mean + width)

    def density(self, energy: Array) -> Array:
        z = (energy - self.mean) * self.inverse_sigma
        return _normal(z) * self.inverse_sigma * (1 + self.excess * (1 - z**2) / 2)

    def above(self, energy: Array) -> Array:
        z = (energy - self.mean) * self.inverse_sigma
        return (erfc(z / math.sqrt(2)) - self.excess * z * _normal(z)) / 2


def _normal(z: Array) -> Array:
    return jnp.exp(-(z**2) / 2) / math.sqrt(math.tau)


def _blur(detector: Detector, element: str | None, fine: Grid) -> _Blur:
    mean = readout.detected(fine.centres, detector, element)
    narrowest = _NARROWEST * fine.widths * jnp.maximum(mean / fine.centres, 1e-3)
    sigma = readout.width(mean, detector)
    inverse = 1 / jnp.maximum(sigma, narrowest)
    return _Blur(mean, inverse, 1 - (sigma * inverse) ** 2)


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
    """A detector with a grid of true energies for each of its `channels`.

    Backgrounds of recoils take the `wide_grids`, if the others hold only a part of the span.
    `samples` holds rates on a grid of measured energies, from which others are interpolated.
    """

    detector: Detector
    grids: tuple[Grid, ...]
    wide_grids: tuple[Grid, ...] | None = None
    samples: Array | None = None

    def sampled(self, count: int) -> "Response":
        """The response with so many `samples`, for more events or experiments than that."""
        if self.detector.resolution is None:
            return self
        energy = self._measured(self.detector.q_min, self.detector.q_max, count - 1).edges
        return dataclasses.replace(self, samples=self._smeared(energy))

    def at(self, energy: Array) -> Rows:
        """Rates at measured energies inside the range."""
        detector, elements = self.detector, channels(self.detector)
        factor = jnp.stack([evaluate(detector.efficiency, energy, e) for e in elements])
        recorded = self._each_background(backgrounds.recorded_rate, energy, size=len(energy))
        if detector.resolution is not None:
            if self.samples is None:
                return self._rows(self._smeared(energy), None, factor, recorded)
            grid = self._measured(detector.q_min, detector.q_max, self.samples.shape[2] - 1)
            return self._rows(self.samples, grid.position(energy), factor, recorded)
        trues, factors = [], []
        for element, passed in zip(elements, factor, strict=True):
            true, stretch = readout.undetected(energy, detector, element)
            passed *= stretch * evaluate(detector.true_efficiency, true, element)
            recorded += passed[None] * self._recoil_backgrounds(true, element)
            trues.append(true)
            factors.append(passed)
        factor, recorded = detector.exposure * jnp.stack(factors), detector.exposure * recorded
        return Rows(None, jnp.stack(trues), None, factor, recorded)

    def between(self, bins: Array) -> Rows:
        """Events between pairs of measured energies inside the range."""
        detector, cells = self.detector, self.grids[0].cells
        parts = 1 if is_constant(detector.efficiency) else _parts(len(bins), cells)

        def accepted(ends: Array, element: str | None, blur: _Blur) -> Array:
            if parts > 1:
                ends = jnp.clip(ends, *blur.reach)
            grid = self._measured(ends[0], ends[1], parts)
            edges = grid.edges if parts > 1 else ends
            return self._share_passed(edges, _in_cells(detector.efficiency, grid, element), blur)

        detail = max(cells // _USUAL_CELLS, 1)  # so that a check of the cells covers backgrounds
        recorded = self._each_background(backgrounds.recorded_counts, bins, detail, size=len(bins))
        factor = jnp.ones((len(self.grids), 1))
        return self._rows(self._integrated(accepted, bins, parts + 1), None, factor, recorded)

    def _share_passed(self, edges: Array, efficiencies: Array, blur: _Blur) -> Array:
        """For each fine cell, the chance that a recoil is measured in these parts and kept."""

        def of_parts(edges: Array, efficiencies: Array) -> Array:
            above = self._share_above(edges, blur)
            return dot(efficiencies, above[:-1] - above[1:])

        parts = len(efficiencies)
        at_once = max(_AT_ONCE // len(blur.mean), 1)
        if parts <= at_once:
            return of_parts(edges, efficiencies)
        # The last turn is filled with parts of no width.
        turns = jnp.minimum(jnp.arange(0, parts, at_once)[:, None] + jnp.arange(at_once + 1), parts)
        return jax.lax.map(lambda i: of_parts(edges[i], efficiencies[i[:-1]]), turns).sum(axis=0)

    def _share_above(self, edges: Array, blur: _Blur) -> Array:
        """For each edge and fine cell, the chance that a recoil is measured above the edge."""
        share = jax.vmap(blur.above)(edges)
        if self.detector.resolution is not None:
            return share
        # Nothing is measured below zero, and a threshold that leaves zero cuts the first cell.
        per_kev = jnp.zeros_like(blur.mean).at[0].set(safe_ratio(0.5, blur.mean[0]))
        return jnp.where(edges[:, None] > 0, share, 1 - edges[:, None] * per_kev[None])

    def _smeared(self, energy: Array) -> Array:
        return self._integrated(lambda energy, _, blur: blur.density(energy), energy, 1)

    def _integrated(self, kernel: Callable[..., Array], rows: Array, cost: int) -> Array:
        """For each channel: each cell's weight in each row, then each recoil background's.

        `kernel(row, element, blur)` is the row's result for one recoil in each fine cell.
        """
        table = self._on_grids(self.grids, kernel, rows, cost)
        if self.wide_grids is None or not self._has_recoils:
            return table
        cells, wide = self.grids[0].cells, self._on_grids(self.wide_grids, kernel, rows, cost)
        return jnp.concatenate([table[:, :cells], wide[:, cells:]], axis=1)

    def _on_grids(
        self, grids: tuple[Grid, ...], kernel: Callable[..., Array], rows: Array, cost: int
    ) -> Array:
        detector = self.detector

        def of_channel(element: str | None, grid: Grid) -> Array:
            fine = grid.fine
            blur, weights = _blur(detector, element, fine), self._passed(fine, element)
            recoils = [
                fine.means(
                    functools.partial(backgrounds.recoil_rate, each, detector.target, element)
                )
                for each in detector._backgrounds.values()
                if self._has_recoils
            ]

            def of_row(row: Array) -> Array:
                share = kernel(row, element, blur) * weights
                return jnp.hstack([grid.coarsened(share), *(dot(each, share) for each in recoils)])

            return vectorized(of_row, rows, max(_AT_ONCE // (cost * fine.cells), 1)).T

        return jnp.stack([*map(of_channel, channels(detector), grids)])

    def _passed(self, fine: Grid, element: str | None) -> Array:
        """The fine cells' widths, times the efficiency in true energy."""
        detector = self.detector
        is_plain = detector.resolution is None and detector.quenching is None
        ends = (detector.q_min, detector.q_max) if is_plain else None  # where a table may end
        return fine.widths * _in_cells(detector.true_efficiency, fine, element, ends)

    def _rows(self, table: Array, position: Array | None, factor: Array, recorded: Array) -> Rows:
        cells, exposure = self.grids[0].cells, self.detector.exposure
        if self._has_recoils:
            recoils = _read(table[:, cells:], position)
            recorded += jnp.sum(factor[:, None] * recoils, axis=0)
        return Rows(table[:, :cells], None, position, exposure * factor, exposure * recorded)

    def _measured(self, low: Scalar, high: Scalar, cells: int) -> Grid:
        return Grid.between(low, high, jax.lax.stop_gradient(1e-4 * self.detector.q_max), cells)

    @property
    def _has_recoils(self) -> bool:
        return any(map(backgrounds.recoil_terms, self.detector._backgrounds.values()))

    def _recoil_backgrounds(self, true: Array, element: str | None) -> Array:
        arguments = self.detector.target, element, true
        return self._each_background(backgrounds.recoil_rate, *arguments, size=len(true))

    def _each_background(self, function: Callable[..., Array], *more: Any, size: int) -> Array:
        each = [function(background, *more) for background in self.detector._backgrounds.values()]
        return jnp.stack(each) if each else jnp.zeros((0, size))
