"""The response of a detector that measures each recoil's energy, with any Gaussian resolution."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot, erfc, safe_ratio
from jaxdm.backend.types import Scalar
from jaxdm.physics.detectors import backgrounds, readout
from jaxdm.physics.detectors.curves import evaluate, is_constant
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.response import AT_ONCE, Response, Rows, channels, in_cells

_NARROWEST = 0.9  # the narrowest Gaussian that a sum over fine cells resolves, in their widths
_USUAL_CELLS = 128  # beyond which a bin's own integrals are refined too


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


class GaussianResponse(Response):
    """`samples` holds rates on a grid of measured energies, from which others are interpolated."""

    samples: Array | None = None

    def sampled(self, count: int) -> Response:
        """The response with so many `samples`."""
        if self.detector.resolution is None:
            return self
        energy = self._measured(self.detector.q_min, self.detector.q_max, count - 1).edges
        return dataclasses.replace(self, samples=self._smeared(energy))

    def at(self, energy: Array) -> Rows:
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
        detector, cells = self.detector, self.grids[0].cells
        parts = 1 if is_constant(detector.efficiency) else _parts(len(bins), cells)

        def accepted(element: str | None, blur: _Blur, ends: Array) -> Array:
            if parts > 1:
                ends = jnp.clip(ends, *blur.reach)
            grid = self._measured(ends[0], ends[1], parts)
            edges = grid.edges if parts > 1 else ends
            return self._share_passed(edges, in_cells(detector.efficiency, grid, element), blur)

        def kernel(element: str | None, fine: Grid) -> Callable[[Array], Array]:
            return functools.partial(accepted, element, _blur(detector, element, fine))

        detail = max(cells // _USUAL_CELLS, 1)  # so that a check of the cells covers backgrounds
        recorded = self._each_background(backgrounds.recorded_counts, bins, detail, size=len(bins))
        factor = jnp.ones((len(self.grids), 1))
        return self._rows(self._integrated(kernel, bins, parts + 1), None, factor, recorded)

    def _share_passed(self, edges: Array, efficiencies: Array, blur: _Blur) -> Array:
        """For each fine cell, the chance that a recoil is measured in these parts and kept."""

        def of_parts(edges: Array, efficiencies: Array) -> Array:
            above = self._share_above(edges, blur)
            return dot(efficiencies, above[:-1] - above[1:])

        parts = len(efficiencies)
        at_once = max(AT_ONCE // len(blur.mean), 1)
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
        def kernel(element: str | None, fine: Grid) -> Callable[[Array], Array]:
            return _blur(self.detector, element, fine).density

        return self._integrated(kernel, energy, 1)

    def _measured(self, low: Scalar, high: Scalar, cells: int) -> Grid:
        return Grid.between(low, high, jax.lax.stop_gradient(1e-4 * self.detector.q_max), cells)

    def _recoil_backgrounds(self, true: Array, element: str | None) -> Array:
        arguments = self.detector.target, element, true
        return self._each_background(backgrounds.recoil_rate, *arguments, size=len(true))
