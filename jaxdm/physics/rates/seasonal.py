"""Reading a rate table whose signal depends on the date.

A rate table turns recoil spectra, computed in cells of true energy, into what a detector records.
`Readings` are some rows of it that have been prepared, and a `Recoils` is the target at the true
energies where spectra are needed: the table's cells, or a reading's `own_recoils`. A cell is a
narrow bin of true energy. A channel is a part of the target that is measured in one way: all of it,
or one element.

The Earth's orbit changes the halo that a detector sees. The recoil spectra are therefore computed
on a few sample days d, and whatever is wanted of them is a weighted sum:

    row = sum over d of w_d row(d)

The weights w come from `SampleDays`. They give the mean over the live time, the part of it in one
season, the amplitude of the yearly modulation, or the rate on one event's date. A row is the events
per keV at one measured energy, or the events in one bin. With `merge_isotopes`, each element counts
as one nucleus of its mean mass, which is rough but quick.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import vectorized
from jaxdm.backend.small_matrices import dot
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.rates.recoils import Recoils, Signal, recoil_spectra
from jaxdm.physics.time.seasons import FEWEST_DAYS

if TYPE_CHECKING:
    from jaxdm.physics.rates.table import RateTable, Readings

# These bound the memory that the sample days take.
_DAYS_AT_ONCE = 32
_VELOCITIES_AT_ONCE = 2**20

# Interpolation overshoots zero where a rate vanishes. So the rate on a date is kept above this
# fraction of the sum of |w_d row(d)|.
_FLOOR = 1e-3


def days_at_once(halo: Halo) -> int:
    """Return how many sample days to compute in one batch, so that the memory stays bounded.

    A halo with `_has_boost` integrates over the directions of the WIMPs' velocities. It holds
    `_boost_size` velocities for each day, and so may get fewer days than other halos.
    """
    if not halo._has_boost:
        return _DAYS_AT_ONCE
    days_that_fit = max(_VELOCITIES_AT_ONCE // halo._boost_size, 1)
    return min(days_that_fit, _DAYS_AT_ONCE)


def read_table(
    table: "RateTable", all_readings: Sequence["Readings"], signal: Signal, merge_isotopes: bool
) -> list[Float[Array, "_rows"]]:
    """Predict the WIMP signal that a detector records, where the date affects the rate.

    The result has an array for each of `all_readings`. Its entries, the rows, are the events per
    keV at some measured energies, or the events in some bins. The `table` must have sample days.
    """

    def can_use_own_dates(readings: "Readings") -> bool:
        """Tell whether each row can be computed on its very date, without interpolation.

        That needs dated rows with one true energy each, as in a detector with no resolution, and a
        halo that is cheap to move to another date.
        """
        has_own_energies_and_dates = readings.own_recoils is not None and readings.dates is not None
        return has_own_energies_and_dates and signal.halo._is_quick_to_date

    own_recoils = [
        readings.own_recoils
        for readings in all_readings
        if readings.own_recoils is not None and not can_use_own_dates(readings)
    ]
    all_recoils = [table.recoils, *own_recoils]
    in_cells, *at_own_energies = daily_spectra(table, all_recoils, signal, merge_isotopes)
    results = []
    for readings in all_readings:
        if can_use_own_dates(readings):
            results.append(_on_own_dates(readings, signal, merge_isotopes))
        else:
            spectra = in_cells if readings.own_recoils is None else at_own_energies.pop(0)
            results.append(_sum_over_days(table, readings, spectra))
    return results


def daily_spectra(
    table: "RateTable", all_recoils: Sequence[Recoils], signal: Signal, merge_isotopes: bool
) -> list[Float[Array, "days _channels _energies"]]:
    """Return the spectra of each of `all_recoils` on every sample day, in events / (kg day keV).

    Where `FEWEST_DAYS` sample days will do, the error of merging an element's isotopes hardly
    changes from day to day. If separate isotopes are wanted, they are then computed on the middle
    day m alone:

        spectrum(d) = merged(d) + (exact(m) - merged(m))
    """
    assert table.sample_days is not None
    dates = table.sample_days.days
    indices = jnp.arange(table.sample_days.count)

    def spectra_on(index: Array, merge: bool) -> list[Array]:
        """Return the spectra on one sample day, with the isotopes merged if `merge`.

        A table's `kept_halo`, which is ready for each day, takes the place of the signal's halo.
        """
        if table.kept_halo is None:
            that_day = signal.on(dates[index])
        else:
            halo = jax.tree.map(lambda by_day: by_day[index], table.kept_halo)
            that_day = dataclasses.replace(signal, halo=halo)
        return [recoil_spectra([recoils], that_day, merge)[0] for recoils in all_recoils]

    needs_isotopes = table.detector.target._has_isotopes and not merge_isotopes
    # `_harmonics` is how many describe the halo's yearly cycle, or 0 if it has no direction.
    changes_smoothly = len(indices) <= FEWEST_DAYS and signal.halo._harmonics > 0
    if needs_isotopes and changes_smoothly:
        middle = len(indices) // 2
        all_merged = jax.vmap(lambda index: spectra_on(index, merge=True))(indices)
        all_exact = spectra_on(indices[middle], merge=False)
        return [
            merged + (exact - merged[middle])[None]
            for merged, exact in zip(all_merged, all_exact, strict=True)
        ]
    at_once = days_at_once(signal.halo) if table.kept_halo is None else _DAYS_AT_ONCE
    return vectorized(lambda index: spectra_on(index, merge_isotopes), indices, at_once)


def _sum_over_days(
    table: "RateTable", readings: "Readings", spectra: Float[Array, "days channels energies"]
) -> Float[Array, "rows"]:
    """Combine the sample days' spectra into the rows, with the weights that the readings need.

    `readings.rows` maps one set of spectra to the rows. With seasons, the result has all the bins
    of the first season, then those of the second, and so on.
    """
    if readings.season_weights is not None:
        # The axes of `by_season` are the channels, the energies and the seasons.
        by_season = dot(jnp.moveaxis(spectra, 0, -1), readings.season_weights.T)
        return jax.vmap(readings.rows, in_axes=-1)(by_season).ravel()
    if readings.day_weights is not None:  # each row has a date
        terms = readings.day_weights * jax.vmap(readings.rows)(spectra)
        return jnp.maximum(terms.sum(axis=0), _FLOOR * jnp.abs(terms).sum(axis=0))
    assert table.day_weights is not None
    if table.modulated:
        # An amplitude may be negative, which `rows` would clip. So it acts on each day first.
        return dot(table.day_weights, jax.vmap(readings.rows)(spectra))
    mean_spectra = dot(jnp.moveaxis(spectra, 0, -1), table.day_weights)
    return readings.rows(mean_spectra)


def _on_own_dates(
    readings: "Readings", signal: Signal, merge_isotopes: bool
) -> Float[Array, "rows"]:
    """Compute each row at its own true energy and on its own date, without any sample days."""

    def spectra_of_row(recoils: Recoils, date: Array) -> Array:
        """Return each channel's dR/dQ at one row's true energy, on that row's date."""
        # `vmap` has taken away the axis of the energies, which `recoil_spectra` needs.
        at_one_energy = jax.tree.map(lambda values: values[:, None], recoils)
        (spectra,) = recoil_spectra([at_one_energy], signal.on(date), merge_isotopes)
        return spectra[:, 0]

    assert readings.own_recoils is not None and readings.dates is not None
    for_all_rows = jax.vmap(spectra_of_row, in_axes=-1, out_axes=-1)
    return readings.rows(for_all_rows(readings.own_recoils, readings.dates))
