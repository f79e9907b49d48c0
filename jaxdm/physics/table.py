"""The product of halo, interaction and detector: rates at events, and expected counts."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.readout import true_span
from jaxdm.physics.detectors.response import Response, Rows, channels, true_grid
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.recoils import Recoils, Signal, recoil_spectra

_FINEST = 1024


class Readings(eqx.Module):
    """`Rows`, with the recoils at their own true energies if they have no matrix."""

    rows: Rows
    direct: Recoils | None = None


class Table(eqx.Module):
    """A detector made ready for any signal, which then costs one eta per cell and nucleus."""

    response: Response
    recoils: Recoils

    def __init__(self, detector: Detector, grids: tuple[Grid, ...]):
        self.response = Response(detector, grids)
        cells = jnp.stack([g.centres for g in grids]), jnp.stack([g.widths for g in grids])
        self.recoils = self._recoils(*cells)

    @property
    def detector(self) -> Detector:
        return self.response.detector

    @property
    def cells(self) -> int:
        return self.response.grids[0].cells

    def with_response(self, response: Response) -> "Table":
        """The same cells and nuclei, measured in another way."""
        return eqx.tree_at(lambda table: table.response, self, response)

    def at(self, energy: Array) -> Readings:
        """Events per keV at measured energies inside the range."""
        rows = self.response.at(energy)
        return Readings(rows, None if rows.true is None else self._recoils(rows.true))

    def between(self, edges: Array) -> Readings:
        """Events in bins, each with a pair of edges."""
        return Readings(self.response.between(edges))

    def total(self) -> Readings:
        """Events in the whole range, as one bin."""
        return self.between(jnp.array([[self.detector.q_min, self.detector.q_max]]))

    def _recoils(self, energies: Array, widths: Array | None = None) -> Recoils:
        detector = self.detector
        nuclei = detector.target, detector.form_factor, channels(detector)
        return Recoils(*nuclei, energies, widths)


def read_out(
    tables: Sequence[tuple[Table, Sequence[Readings]]], signal: Signal, rough: bool = False
) -> list[list[Array]]:
    """The signal in each of the readings of each table."""
    in_cells = recoil_spectra([table.recoils for table, _ in tables], signal, rough)
    direct = [each.direct for _, readings in tables for each in readings if each.direct is not None]
    at_points = iter(recoil_spectra(direct, signal, rough))
    return [
        [each.rows(spectra if each.direct is None else next(at_points)) for each in readings]
        for spectra, (_, readings) in zip(in_cells, tables, strict=True)
    ]


def fine_table(detector: Detector, halo: Halo) -> Table:
    """The table for single predictions, with several times the cells that a fit takes."""
    cells = _FINEST * max(halo.cells // Halo.cells, 1)
    spans = (true_span(detector, element) for element in channels(detector))
    return Table(detector, tuple(true_grid(span, cells) for span in spans))
