"""The response of a `BinnedDetector`: its given matrix, integrated over cells of true energy.

The kernel K of `response.py`, which is what one recoil adds to a count, is here the user's own
probability that the recoil is counted in the bin. Such a detector measures no energies. Its
measured axis counts its bins instead, so that bin i lies between i and i + 1.

Cells are the intervals of true energy in which recoil spectra are computed, and each is cut into
fine cells for the integral. A row is one count to predict. `Rows` holds the linear map from the
spectra to such counts, and the backgrounds in them.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import safe_ratio
from jaxdm.backend.small_matrices import dot
from jaxdm.backend.types import AnyArray
from jaxdm.errors import InputError
from jaxdm.physics.detectors import background_rates, readout
from jaxdm.physics.detectors.binned import BinnedDetector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.response import Response, Rows


class MatrixResponse(Response):
    """The response of a detector that counts events in the bins of a `ResponseMatrix`."""

    detector: BinnedDetector

    def at(self, energy: Array) -> Rows:
        """Refuse the rates at measured energies, which other kinds of `Response` give."""
        raise InputError("a BinnedDetector has counts in its bins, and no rate at an energy")

    def between(self, bins: Float[AnyArray, "rows 2"]) -> Rows:
        """Make the map from recoil spectra to the events between each pair of edges in `bins`.

        The edges count the detector's own bins, so the pair (2, 5) sums its bins 2, 3 and 4.
        """
        detector, matrix = self.detector, self.detector.response
        centres = jnp.arange(matrix.bins) + 0.5
        # Whether each row (first axis) holds each of the detector's bins (second axis).
        holds_bin = (bins[:, :1] < centres[None]) & (centres[None] < bins[:, 1:])
        probabilities_by_row = dot(holds_bin, matrix.probabilities.T)

        def kernel(element: str | None, fine: Grid) -> Callable[[Array], Array]:
            """Return a function from one row's probabilities to their mean in each `fine` cell.

            That mean is K for recoils of the `element`, or of the whole target if that is None.
            """
            # A fit's `energy_scale` is held as a quenching, which multiplies the true energies.
            cell_edges = readout.mean_measured(fine.edges, detector, element)

            def mean_in_cells(probabilities: Array) -> Array:
                """Average a row's probabilities, given at `matrix.energies`, in each fine cell."""
                return _means_of_table(jnp.asarray(matrix.energies), probabilities, cell_edges)

            return mean_in_cells

        background_events = self._stack_backgrounds(
            lambda background: background_rates.events_in_bins(background, matrix.bins), matrix.bins
        )
        # `_make_rows` multiplies by the exposure, which these events include already.
        recorded_per_kg_day = dot(background_events, holds_bin.T) / detector.exposure
        no_further_factor = jnp.ones((len(self.grids), 1))  # the efficiency is in the matrix
        integrals = self._integrate_kernel(kernel, probabilities_by_row, cost=1)
        return self._make_rows(integrals, no_further_factor, recorded_per_kg_day)


def _means_of_table(
    energies: Float[Array, "knots"], values: Float[Array, "knots"], edges: Float[Array, "edges"]
) -> Float[Array, "edges-1"]:
    """Return the exact mean, between neighbouring `edges`, of a table of `values` at `energies`.

    The table is linear between its energies, and zero outside them. With A(E) its integral up to E,
    the mean between the edges a and b is:

        (A(b) - A(a)) / (b - a)
    """
    spacings = jnp.diff(energies)
    area_to_knots = jnp.append(0.0, jnp.cumsum(spacings * (values[1:] + values[:-1]) / 2))
    inside = jnp.clip(edges, energies[0], energies[-1])
    knot_below = jnp.searchsorted(energies[1:-1], inside, side="right", method="scan_unrolled")
    past_knot = inside - energies[knot_below]
    at_edge = values[knot_below] + jnp.diff(values)[knot_below] * past_knot / spacings[knot_below]
    area_past_knot = past_knot * (values[knot_below] + at_edge) / 2
    # The two parts of A are subtracted separately, so that float32 keeps a narrow cell's area.
    areas = jnp.diff(area_to_knots[knot_below]) + jnp.diff(area_past_knot)
    return safe_ratio(areas, jnp.diff(edges))
