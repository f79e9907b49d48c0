"""The product of halo, interaction and detector: rates at events, and expected counts."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.physics import seasons
from jaxdm.physics.dates import YEAR
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.readout import true_span
from jaxdm.physics.detectors.response import Response, Rows, channels, true_grid
from jaxdm.physics.halos.earth import FASTEST_DAY
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.recoils import Recoils, Signal, recoil_spectra

_FINEST = 1024
_AMPLITUDE = np.array(seasons.basis(np.array([FASTEST_DAY]), np))
_AMPLITUDE[0] = _AMPLITUDE[3:] = 0
_FLOOR = 1e-3  # of the yearly mean. Harmonics ring where a rate vanishes for part of the year.


class Readings(eqx.Module):
    """`Rows`, with the recoils at their own true energies if they have no matrix.

    `times` holds the harmonics of each row's date, if the rows have dates.
    """

    rows: Rows
    direct: Recoils | None = None
    times: Array | None = None


class Table(eqx.Module):
    """A detector made ready for any signal, which then costs one eta per cell and nucleus.

    `times` holds the harmonics of a reading that has no date: their mean over the live periods
    or, if the table is `modulated`, those that pick out the amplitude.
    """

    response: Response
    recoils: Recoils
    times: Array | None
    modulated: bool = eqx.field(static=True)

    def __init__(self, detector: Detector, grids: tuple[Grid, ...], modulated: bool = False):
        self.response, self.modulated = Response(detector, grids), modulated
        cells = jnp.stack([g.centres for g in grids]), jnp.stack([g.widths for g in grids])
        self.recoils = self._recoils(*cells)
        self.times = None if detector.live is None else seasons.live_basis(detector.live)
        if modulated:
            self.times = jnp.asarray(_AMPLITUDE.copy())

    @property
    def detector(self) -> Detector:
        return self.response.detector

    @property
    def cells(self) -> int:
        return self.response.grids[0].cells

    def with_response(self, response: Response) -> "Table":
        """The same cells and nuclei, measured in another way."""
        return eqx.tree_at(lambda table: table.response, self, response)

    def at(self, energy: Array, times: Array | None = None) -> Readings:
        """Events per keV at measured energies inside the range."""
        rows = self.response.at(energy)
        return Readings(rows, None if rows.true is None else self._recoils(rows.true), times)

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


Read = Sequence[tuple[Table, Sequence[Readings]]]


def read_out(tables: Read, signal: Signal, rough: bool = False) -> list[list[Array]]:
    """The signal in each of the readings of each table."""
    timed = [each for each in tables if each[0].times is not None]
    plain = iter(_on_one_day([each for each in tables if each[0].times is None], signal, rough))
    in_time = iter(_through_year(timed, signal, rough) if timed else ())
    return [next(plain if table.times is None else in_time) for table, _ in tables]


def _on_one_day(tables: Read, signal: Signal, rough: bool) -> list[list[Array]]:
    in_cells = recoil_spectra([table.recoils for table, _ in tables], signal, rough)
    direct = [each.direct for _, readings in tables for each in readings if each.direct is not None]
    at_points = iter(recoil_spectra(direct, signal, rough))
    return [
        [each.rows(spectra if each.direct is None else next(at_points)) for each in readings]
        for spectra, (_, readings) in zip(in_cells, tables, strict=True)
    ]


def _through_year(tables: Read, signal: Signal, rough: bool) -> list[list[Array]]:
    days = seasons.sample_days(signal.halo._harmonics)
    # In a smooth halo, what sets an element's isotopes apart hardly changes through the year.
    has_isotopes = any(len(each) > 1 for table, _ in tables for each in table.recoils.weights)
    once = has_isotopes and not rough and 0 < signal.halo._harmonics <= seasons.SMOOTH

    def on(day: Any, rough: bool) -> list[list[Array]]:
        return _on_one_day(tables, signal.on(day), rough)

    samples = jax.vmap(lambda day: on(day, rough or once))(jnp.asarray(days))
    if once:
        summer = np.abs(days - FASTEST_DAY % YEAR).argmin()
        exact = on(jnp.asarray(days[summer]), False)
        samples = jax.tree.map(lambda x, y: x + (y - x[summer])[None], samples, exact)

    def combined(table: Table, readings: Readings, rates: Array) -> Array:
        times: Any = table.times if readings.times is None else readings.times
        weights = seasons.sample_weights(times, len(days))
        rate: Any = sum(weight * each for weight, each in zip(weights, rates, strict=True))
        return rate if table.modulated else jnp.maximum(rate, _FLOOR / len(days) * abs(sum(rates)))

    return [
        [combined(table, *pair) for pair in zip(readings, rates, strict=True)]
        for (table, readings), rates in zip(tables, samples, strict=True)
    ]


def fine_table(detector: Detector, halo: Halo) -> Table:
    """The table for single predictions, with several times the cells that a fit takes."""
    cells = _FINEST * max(halo.cells // Halo.cells, 1)
    spans = (true_span(detector, element) for element in channels(detector))
    return Table(detector, tuple(true_grid(span, cells) for span in spans))
