"""The response of a `BinnedDetector`: a given matrix, integrated over a table's cells."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot, safe_ratio
from jaxdm.errors import InputError
from jaxdm.physics.detectors import backgrounds, readout
from jaxdm.physics.detectors.binned import BinnedDetector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.response import Response, Rows


class MatrixResponse(Response):
    detector: BinnedDetector

    def at(self, energy: Array) -> Rows:
        raise InputError("a BinnedDetector has counts in its bins, and no rate at an energy")

    def between(self, bins: Array) -> Rows:
        detector, matrix = self.detector, self.detector.response
        centres = jnp.arange(matrix.bins) + 0.5
        is_inside = (bins[:, :1] < centres[None]) & (centres[None] < bins[:, 1:])
        columns = dot(is_inside, matrix.probabilities.T)

        def kernel(element: str | None, fine: Grid) -> Callable[[Array], Array]:
            edges = readout.detected(fine.edges, detector, element)
            return lambda column: _means(jnp.asarray(matrix.energies), column, edges)

        in_bins = self._each_background(backgrounds.events_in_bins, matrix.bins, size=matrix.bins)
        recorded = dot(in_bins, is_inside.T) / detector.exposure
        factor = jnp.ones((len(self.grids), 1))
        return self._rows(self._integrated(kernel, columns, 1), None, factor, recorded)


def _means(energies: Array, values: Array, edges: Array) -> Array:
    """Between neighbouring `edges`, the exact mean of what is linear between these `values`."""
    steps = jnp.diff(energies)
    areas = jnp.append(0.0, jnp.cumsum(steps * (values[1:] + values[:-1]) / 2))
    inside = jnp.clip(edges, energies[0], energies[-1])
    row = jnp.searchsorted(energies[1:-1], inside, side="right", method="scan_unrolled")
    beyond = inside - energies[row]
    at_edge = values[row] + jnp.diff(values)[row] * beyond / steps[row]
    # The whole rows are subtracted apart from the rest, so that float32 keeps a narrow cell's area.
    rest = beyond * (values[row] + at_edge) / 2
    return safe_ratio(jnp.diff(areas[row]) + jnp.diff(rest), jnp.diff(edges))
