"""The product of halo, interaction and detector: rates at events, and expected counts."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot, vectorized
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.response import Response, Rows, channels
from jaxdm.physics.halos.earth import FASTEST_DAY
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.rates.accuracy import Accuracy
from jaxdm.physics.rates.recoils import Recoils, Signal, recoil_spectra
from jaxdm.physics.time.seasons import FEWEST_DAYS, SampleDays

_DAYS_AT_ONCE, _VELOCITIES_AT_ONCE = 32, 2**20
_FLOOR = 1e-3  # of the nearest days' rates. Interpolation overshoots zero where a rate vanishes.


class Readings(eqx.Module):
    """`Rows`, with the recoils at their own true energies if they have no matrix.

    If the rows have `dates`, `day_weights` has a row for each sample day and a column for each.
    With `season_weights`, which has a row for each season, the rows are read once in every season.
    """

    rows: Rows
    direct: Recoils | None = None
    dates: Array | None = None
    day_weights: Array | None = None
    season_weights: Array | None = None


class RateTable(eqx.Module):
    """A detector made ready for any signal, which then costs one eta per cell, nucleus and day.

    `day_weights` says what each of the `sample_days` counts for in a reading that has no date. That
    gives the mean over the live periods or, if the table is `modulated`, the amplitude. A halo that
    no fit changes may be the `kept_halo`, with a first axis for any such days.
    """

    response: Response
    recoils: Recoils
    sample_days: SampleDays | None
    day_weights: Array | None
    accuracy: Accuracy
    modulated: bool = eqx.field(static=True)
    kept_halo: Halo | None = None

    @property
    def detector(self) -> Detector:
        return self.response.detector

    @property
    def cells(self) -> int:
        return self.accuracy.cells

    def with_response(self, response: Response) -> "RateTable":
        """The same cells and nuclei, measured in another way."""
        return dataclasses.replace(self, response=response)

    def keeping(self, halo: Halo) -> "RateTable":
        """For this halo alone. Its integrals over directions are then done only once."""
        if not halo._has_boost:
            return self
        halo = halo._refined(self.accuracy.halo)
        if self.sample_days is None:
            return dataclasses.replace(self, kept_halo=halo._boosted())
        days = self.sample_days.days
        halos = vectorized(lambda day: halo._on(day)._boosted(), days, _days_at_once(halo))
        return dataclasses.replace(self, kept_halo=halos)

    def boost_size(self, halo: Halo) -> int:
        """How many velocities one reading holds at a time, for the halo's integrals."""
        if self.kept_halo is not None or not halo._has_boost:
            return 0
        halo = halo._refined(self.accuracy.halo)
        if self.sample_days is None:
            return halo._boost_size
        return halo._boost_size * min(self.sample_days.count, _days_at_once(halo))

    def timeless(self) -> "RateTable":
        """The same for a halo as it is given, whatever the live periods."""
        return dataclasses.replace(self, sample_days=None, day_weights=None, modulated=False)

    def at(self, energy: Array, dates: Array | None = None) -> Readings:
        """Events per keV at measured energies inside the range, on any `dates`."""
        rows = self.response.at(energy)
        direct = None if rows.true is None else _recoils(self.detector, rows.true)
        if dates is None:
            return Readings(rows, direct)
        assert self.sample_days is not None
        return Readings(rows, direct, dates, self.sample_days.weights(dates))

    def between(self, edges: Array) -> Readings:
        """Events in bins, each with a pair of edges."""
        return Readings(self.response.between(edges))

    def in_seasons(self, edges: Array, season_weights: Array) -> Readings:
        """Events in the same bins in each season, which have equal shares of the live time."""
        rows, seasons = self.response.between(edges), len(season_weights)
        backgrounds = jnp.tile(rows.backgrounds, (1, seasons)) / seasons
        rows = dataclasses.replace(rows, backgrounds=backgrounds)
        return Readings(rows, season_weights=season_weights)

    def total(self) -> Readings:
        """Events in the whole range, as one bin."""
        return self.between(jnp.array([self.detector._measured_range]))


def _days_at_once(halo: Halo) -> int:
    if not halo._has_boost:
        return _DAYS_AT_ONCE
    return min(max(_VELOCITIES_AT_ONCE // halo._boost_size, 1), _DAYS_AT_ONCE)


def sample_days(detector: Detector, count: int, modulated: bool) -> SampleDays | None:
    """None if the detector's rates do not depend on the date."""
    if modulated:
        return SampleDays.of_year(count)
    return None if detector.live is None else SampleDays.over(detector.live, count)


def make_table(response: Response, accuracy: Accuracy, modulated: bool = False) -> RateTable:
    """The `response` has the `accuracy`'s cells."""
    detector, grids = response.detector, response.grids
    centres = jnp.stack([grid.centres for grid in grids])
    widths = jnp.stack([grid.widths for grid in grids])
    days = sample_days(detector, accuracy.days, modulated)
    if days is None:
        weights = None
    elif modulated:
        weights = days.harmonic_weights(FASTEST_DAY)
    else:
        weights = days.mean_weights(detector.live)
    return RateTable(
        response, _recoils(detector, centres, widths), days, weights, accuracy, modulated
    )


def _recoils(detector: Detector, energies: Array, widths: Array | None = None) -> Recoils:
    return Recoils(detector.target, detector.form_factor, channels(detector), energies, widths)


Read = Sequence[tuple[RateTable, Sequence[Readings]]]


def read_out(tables: Read, signal: Signal, rough: bool = False) -> list[list[Array]]:
    """The signal in each of the readings of each table."""
    signal = signal.refined(max((table.accuracy for table, _ in tables), key=lambda a: a.halo))
    timeless = [(table, readings) for table, readings in tables if table.sample_days is None]
    on_one_day = iter(_on_one_day(timeless, signal, rough))
    results = []
    for table, readings in tables:
        if table.sample_days is None:
            results.append(next(on_one_day))
        else:
            results.append(_through_year(table, readings, signal, rough))
    return results


def on_sample_days(table: RateTable, readings: Readings, signal: Signal) -> Array:
    """The signal in each row, with a first axis for the table's sample days."""
    recoils = table.recoils if readings.direct is None else readings.direct
    (spectra,) = _daily_spectra(table, [recoils], signal.refined(table.accuracy), False)
    return jax.vmap(readings.rows)(spectra)


def _on_one_day(tables: Read, signal: Signal, rough: bool) -> list[list[Array]]:
    if tables and tables[0][0].kept_halo is not None:  # all the tables then keep the same one
        signal = dataclasses.replace(signal, halo=tables[0][0].kept_halo)
    in_cells = recoil_spectra([table.recoils for table, _ in tables], signal, rough)
    direct = [each.direct for _, readings in tables for each in readings if each.direct is not None]
    at_points = iter(recoil_spectra(direct, signal, rough))
    return [
        [each.rows(spectra if each.direct is None else next(at_points)) for each in readings]
        for spectra, (_, readings) in zip(in_cells, tables, strict=True)
    ]


def _through_year(
    table: RateTable, all_readings: Sequence[Readings], signal: Signal, rough: bool
) -> list[Array]:
    def is_exact(readings: Readings) -> bool:
        """Whether each row can have the halo of its own date, for no more than one eta."""
        has_own_energies = readings.direct is not None and readings.dates is not None
        return has_own_energies and signal.halo._is_quick_to_date

    direct = [r.direct for r in all_readings if r.direct is not None and not is_exact(r)]
    in_cells, *at_points = _daily_spectra(table, [table.recoils, *direct], signal, rough)
    results = []
    for readings in all_readings:
        if is_exact(readings):
            results.append(_on_own_dates(readings, signal, rough))
        else:
            spectra = in_cells if readings.direct is None else at_points.pop(0)
            results.append(_interpolated(table, readings, spectra))
    return results


def _daily_spectra(
    table: RateTable, all_recoils: Sequence[Recoils], signal: Signal, rough: bool
) -> list[Array]:
    """For each of the recoils, its spectra with a first axis for the sample days."""
    assert table.sample_days is not None
    dates, days = table.sample_days.days, jnp.arange(table.sample_days.count)

    def on(day: Array, rough: bool) -> list[Array]:
        if table.kept_halo is None:
            then = signal.on(dates[day])
        else:
            halo = jax.tree.map(lambda field: field[day], table.kept_halo)
            then = dataclasses.replace(signal, halo=halo)
        return [recoil_spectra([recoils], then, rough)[0] for recoils in all_recoils]

    has_isotopes = table.detector.target._has_isotopes
    if rough or len(days) > FEWEST_DAYS or not (has_isotopes and signal.halo._harmonics):
        at_once = _days_at_once(signal.halo) if table.kept_halo is None else _DAYS_AT_ONCE
        return vectorized(lambda day: on(day, rough), days, at_once)
    # Where so few days will do, what sets an element's isotopes apart hardly changes between them.
    middle = len(days) // 2
    pairs = zip(jax.vmap(lambda day: on(day, True))(days), on(days[middle], False), strict=True)
    return [merged + (exact - merged[middle])[None] for merged, exact in pairs]


def _interpolated(table: RateTable, readings: Readings, spectra: Array) -> Array:
    """The rows' mean over the live time, their amplitude, or their rates on their own dates."""
    if readings.season_weights is not None:
        in_seasons = dot(jnp.moveaxis(spectra, 0, -1), readings.season_weights.T)
        return jax.vmap(readings.rows, -1)(in_seasons).ravel()
    if readings.day_weights is None and not table.modulated:
        return readings.rows(dot(jnp.moveaxis(spectra, 0, -1), table.day_weights))
    daily = jax.vmap(readings.rows)(spectra)
    if readings.day_weights is None:
        return dot(table.day_weights, daily)
    terms = readings.day_weights * daily
    return jnp.maximum(terms.sum(axis=0), _FLOOR * jnp.abs(terms).sum(axis=0))


def _on_own_dates(readings: Readings, signal: Signal, rough: bool) -> Array:
    def spectra(recoils: Recoils, date: Array) -> Array:
        as_column = jax.tree.map(lambda values: values[:, None], recoils)
        return recoil_spectra([as_column], signal.on(date), rough)[0][:, 0]

    assert readings.direct is not None and readings.dates is not None
    return readings.rows(jax.vmap(spectra, -1, -1)(readings.direct, readings.dates))
