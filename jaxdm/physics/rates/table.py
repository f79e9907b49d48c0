"""A detector's rate table, which turns any signal into rates at events and expected counts.

A signal is a halo with a WIMP. Its recoil spectrum is computed in cells, which are intervals of
true energy, and the detector's response is the matrix from those cells to what is recorded. The
work has three steps, of which only the last depends on the signal:

    table = make_table(response, accuracy)       the target's weights A^2 F^2 in the cells
    readings = table.at(energies)                the detector's matrix for some rows
    read_out([(table, [readings])], signal)      the recoil spectra, times that matrix

A row is one number to predict: the events per keV at one measured energy, or the events in one bin.
A fit takes the first two steps once. Each of its evaluations then costs one value of the halo's
mean inverse speed eta for each cell, nucleus and sample day, and a matrix product. `recoils.py` has
the formula for the spectra, and `detectors/response.py` that for the matrix.

Sample days are the few days of the year on which a rate that depends on the date is computed.
`seasonal.py` averages or interpolates between them.
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import vectorized
from jaxdm.backend.types import AnyArray
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.response import Response, Rows, channels
from jaxdm.physics.halos.earth import FASTEST_DAY
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.rates import seasonal
from jaxdm.physics.rates.accuracy import Accuracy
from jaxdm.physics.rates.recoils import Recoils, Signal, recoil_spectra
from jaxdm.physics.time.seasons import SampleDays


class Readings(eqx.Module):
    """Some rows of a table, ready to be read for any signal.

    Attributes:
        rows: the map from recoil spectra to these rows, and the backgrounds in them.
        own_recoils: the target at the rows' own true energies, if they need the spectra there and
            not in the table's cells. That holds for the rates of a detector with no resolution.
        dates: each row's date in days since J2000.0, if the rows are dated events.
        day_weights: with `dates`, the weights that interpolate from the sample days to each date.
        season_weights: the weight of each sample day in each season's sum over them, if the rows
            are read once for every season.
    """

    rows: Rows
    own_recoils: Recoils | None = None
    dates: Float[Array, "rows"] | None = None
    day_weights: Float[Array, "days rows"] | None = None
    season_weights: Float[Array, "seasons days"] | None = None


class RateTable(eqx.Module):
    """A detector that has been made ready for any signal.

    Attributes:
        response: the detector, with its cells of true energy.
        recoils: the target's weights at the centres of those cells.
        sample_days: the days on which the spectra are computed, or None if the date plays no part.
        day_weights: the weight of each sample day in a row that has no date. The weighted sum is
            the mean over the live periods or, if the table is `modulated`, the amplitude.
        accuracy: the numbers of cells and of sample days, and the resolution of the halo.
        modulated: whether the rows are amplitudes of the yearly modulation.
        kept_halo: a halo that no fit changes, which `with_fixed_halo` has prepared. It is used in
            the place of the signal's, and has a first axis for any sample days.
    """

    response: Response
    recoils: Recoils
    sample_days: SampleDays | None
    day_weights: Float[Array, "days"] | None
    accuracy: Accuracy
    modulated: bool = eqx.field(static=True)
    kept_halo: Halo | None = None

    @property
    def detector(self) -> Detector:
        return self.response.detector

    @property
    def cells(self) -> int:
        """The number of cells of true energy."""
        return self.accuracy.cells

    def at(
        self, energy: Float[Array, "rows"], dates: Float[Array, "rows"] | None = None
    ) -> Readings:
        """Prepare the events per keV at measured energies in keV, which lie inside the range.

        With `dates`, each row is the rate on its own date, and not the mean over the live time.
        The table must then have sample days.
        """
        rows = self.response.at(energy)
        own_recoils = None
        if rows.true_energies is not None:
            own_recoils = _target_at(self.detector, rows.true_energies)
        if dates is None:
            return Readings(rows, own_recoils)
        assert self.sample_days is not None
        return Readings(rows, own_recoils, dates, day_weights=self.sample_days.weights(dates))

    def between(self, edges: Float[AnyArray, "bins 2"]) -> Readings:
        """Prepare the events in bins, each of which has a pair of edges on the measured axis.

        That axis is in keV or, for a `BinnedDetector`, counts the detector's own bins.
        """
        return Readings(self.response.between(edges))

    def in_seasons(
        self, edges: Float[AnyArray, "bins 2"], season_weights: Float[Array, "seasons days"]
    ) -> Readings:
        """Prepare the events in the same bins, season after season.

        A season is a part of the year, pooled over all years. Its signal is the sum over the sample
        days with its row of `season_weights`. The seasons have equal shares of the live time, and
        so of the backgrounds.
        """
        rows = self.response.between(edges)
        seasons = len(season_weights)
        backgrounds = jnp.tile(rows.backgrounds, (1, seasons)) / seasons
        rows = dataclasses.replace(rows, backgrounds=backgrounds)
        return Readings(rows, season_weights=season_weights)

    def total(self) -> Readings:
        """Prepare the events in the whole range, as one bin."""
        return self.between(jnp.array([self.detector._measured_range]))

    def with_response(self, response: Response) -> "RateTable":
        """Return the table with another response, without computing the target's weights again.

        The response must have the same cells and the same target. A fit uses this when its
        parameters change the detector.
        """
        return dataclasses.replace(self, response=response)

    def timeless(self) -> "RateTable":
        """Return a copy without sample days, for a caller that sets the halo's date itself.

        Its rows are neither averaged over the live periods nor amplitudes of the modulation.
        """
        return dataclasses.replace(self, sample_days=None, day_weights=None, modulated=False)

    def with_fixed_halo(self, halo: Halo) -> "RateTable":
        """Return a table for this halo alone, whose Galilean boost is then done once and for all.

        The boost is the integral over directions that takes a distribution of Galactic velocities
        to one of speeds at the Earth. For a halo that needs none, the table stays as it is.
        """
        if not halo._has_boost:
            return self
        halo = halo._refined(self.accuracy.halo)
        if self.sample_days is None:
            return dataclasses.replace(self, kept_halo=halo._boosted())

        def boosted_on(day: Array) -> Halo:
            return halo._on_day(day)._boosted()

        daily_halos = vectorized(boosted_on, self.sample_days.days, seasonal.days_at_once(halo))
        return dataclasses.replace(self, kept_halo=daily_halos)

    def boost_size(self, halo: Halo) -> int:
        """Return how many velocities the halo's boost holds in memory while the table is read.

        A fit uses this to size its batches. It is 0 if no boost is left to do.
        """
        if self.kept_halo is not None or not halo._has_boost:
            return 0
        halo = halo._refined(self.accuracy.halo)
        if self.sample_days is None:
            return halo._boost_size
        return halo._boost_size * min(self.sample_days.count, seasonal.days_at_once(halo))


def sample_days(detector: Detector, count: int, modulated: bool) -> SampleDays | None:
    """Choose `count` sample days: over the year for a modulation, or else over the live periods.

    The result is None if there is neither, so that the rates do not depend on the date.
    """
    if modulated:
        return SampleDays.of_year(count)
    if detector.live is None:
        return None
    return SampleDays.over(detector.live, count)


def make_table(response: Response, accuracy: Accuracy, modulated: bool = False) -> RateTable:
    """Make the table on the cells of a `response`, which are as many as the `accuracy` says.

    If `modulated`, its rows are the amplitudes of the yearly cosine that peaks on the day of the
    Earth's highest speed.
    """
    detector = response.detector
    centres = jnp.stack([grid.centres for grid in response.grids])
    widths = jnp.stack([grid.widths for grid in response.grids])
    days = sample_days(detector, accuracy.days, modulated)
    if days is None:
        day_weights = None
    elif modulated:
        day_weights = days.harmonic_weights(FASTEST_DAY)
    else:
        day_weights = days.mean_weights(detector.live)
    recoils = _target_at(detector, centres, widths)
    return RateTable(response, recoils, days, day_weights, accuracy, modulated)


def _target_at(detector: Detector, energies: Array, widths: Array | None = None) -> Recoils:
    """Compute the factor of the recoil spectrum that does not depend on the WIMPs.

    That is A^2 F^2 times each isotope's share of the target, at true `energies` in keV. With
    `widths`, those are the centres of cells. Both arrays have a first axis for the channels: one
    for each element, or a single one if the detector measures all elements alike.
    """
    return Recoils(detector.target, detector.form_factor, channels(detector), energies, widths)


TablesToRead: TypeAlias = Sequence[tuple[RateTable, Sequence[Readings]]]
"""Some tables, each with the readings that are wanted from it."""


def read_out(
    tables: TablesToRead, signal: Signal, merge_isotopes: bool = False
) -> list[list[Float[Array, "_rows"]]]:
    """Compute the signal, without any background, in each of the readings of each table.

    Args:
        tables: the tables with their readings. Those without sample days share their calls of the
            halo, and all take its integrals as finely as the most demanding one.
        signal: the WIMPs.
        merge_isotopes: whether each element counts as one nucleus of its mean mass, which is
            quicker.

    Returns:
        For each table and each of its readings, the events per keV or the events in each row.
    """
    finest = max((table.accuracy for table, _ in tables), key=lambda accuracy: accuracy.halo)
    signal = signal.refined(finest)
    timeless = [(table, readings) for table, readings in tables if table.sample_days is None]
    timeless_results = iter(_read_timeless(timeless, signal, merge_isotopes=merge_isotopes))
    results = []
    for table, readings in tables:
        if table.sample_days is None:
            results.append(next(timeless_results))
        else:
            results.append(
                seasonal.read_table(table, readings, signal, merge_isotopes=merge_isotopes)
            )
    return results


def _read_timeless(tables: TablesToRead, signal: Signal, merge_isotopes: bool) -> list[list[Array]]:
    """Do `read_out` for tables without sample days, whose rates do not depend on the date.

    One call of the halo serves the cells of all the tables, and one more all the readings that have
    true energies of their own.
    """
    if not tables:
        return []
    first_table, _ = tables[0]
    if first_table.kept_halo is not None:  # all the tables then keep the same one
        signal = dataclasses.replace(signal, halo=first_table.kept_halo)
    in_cells = recoil_spectra([table.recoils for table, _ in tables], signal, merge_isotopes)
    own_recoils = [
        readings.own_recoils
        for _, all_readings in tables
        for readings in all_readings
        if readings.own_recoils is not None
    ]
    at_own_energies = iter(recoil_spectra(own_recoils, signal, merge_isotopes))

    def read(readings: Readings, spectra_in_cells: Array) -> Array:
        """Compute the rows from the cells' spectra, or from the next of `at_own_energies`."""
        if readings.own_recoils is None:
            return readings.rows(spectra_in_cells)
        return readings.rows(next(at_own_energies))

    return [
        [read(readings, spectra) for readings in all_readings]
        for (_, all_readings), spectra in zip(tables, in_cells, strict=True)
    ]


def on_sample_days(
    table: RateTable, readings: Readings, signal: Signal
) -> Float[Array, "days rows"]:
    """Compute the signal in each row on each of the table's sample days, without averaging."""
    recoils = table.recoils if readings.own_recoils is None else readings.own_recoils
    signal = signal.refined(table.accuracy)
    (spectra,) = seasonal.daily_spectra(table, [recoils], signal, merge_isotopes=False)
    return jax.vmap(readings.rows)(spectra)
