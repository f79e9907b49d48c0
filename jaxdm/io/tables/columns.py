"""Read event lists, detector curves and halo tables, in keV and km/s."""

import os
import re
from typing import Literal

import numpy as np

from jaxdm.errors import InputError, unknown, warn
from jaxdm.io.tables import units
from jaxdm.io.tables.mending import mend
from jaxdm.io.tables.names import Column, axis_column, chosen, curve_columns, holds
from jaxdm.io.tables.quenching import Quenching, check_quenching, recoil_energy, recoil_slope
from jaxdm.io.tables.table import Rows, Table, TextTable, open_table

CurveKind = Literal["efficiency", "background", "resolution", "quenching"]
SpeedKind = Literal["f1", "eta"]

_CURVE_KINDS = ("efficiency", "background", "resolution", "quenching")
_SPEED_KINDS = ("f1", "eta")
_VMIN = re.compile(r"(?i)(?<![a-z])v[\W_]*(?:(?:rm|mathrm|text)\W*)?min(?![a-z])")

# A conversion that overflows is reported with its line.
_quiet = np.errstate(over="ignore", invalid="ignore", divide="ignore")


@_quiet
def read_energies(
    path: str | os.PathLike[str],
    *,
    column: Column = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> np.ndarray:
    """The recoil energies in an event list, in keV and in file order.

    `column` is a name or a 1-based number. `quenching` is a constant in keVee per keV, or a
    function from keVee to recoil keV.
    """
    table = open_table(path, is_curve=False)
    columns = _event_columns(table, column)
    stated = _energy_unit(table, columns[0], unit, quenching)
    rows = table.read(columns)
    if not len(rows.values):
        warn(f"{table.source} has a header and no events")
    if len(columns) > 1 and len(rows.values) > 1:
        raise InputError(f"{table.source} has several rows and columns; give column")
    rows.refuse(rows.values < 0, rows.values, "the energy {} is negative")
    energies = recoil_energy(rows.values.ravel() * stated.kev, quenching)
    overflow = np.isinf(energies).reshape(rows.values.shape)
    rows.refuse(overflow, rows.values, "the energy {} overflows when converted")
    return energies


@_quiet
def read_energy_curve(
    path: str | os.PathLike[str],
    *,
    kind: CurveKind,
    column: Column = None,
    value_column: Column = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Strictly increasing recoil energies in keV, and the curve's values there.

    An efficiency is a fraction, a background is per keV and a resolution is in keV.
    """
    if kind not in _CURVE_KINDS:
        raise unknown("kind of curve", kind, _CURVE_KINDS)
    table = open_table(path, is_curve=True)
    x, y = curve_columns(table.source, table.names, "energy", [kind], column, value_column)
    stated = _energy_unit(table, x, unit, quenching)
    rows = _curve_rows(table, x, y, "energy")
    measured, name = rows.values[:, 0] * stated.kev, table.names[y]
    _require_two_points(table, measured, "energy")
    values = rows.values[:, 1] * units.scale(table.source, name)
    slope = recoil_slope(measured, quenching)
    if kind in ("background", "resolution"):
        kev, is_quenched = _value_unit(table.source, name, kind, stated, quenching)
        size = kev * slope if is_quenched else kev
        values = values * size if kind == "resolution" else values / size
    elif re.search(r"(?i)(?<![\d ]) *%|^%|per ?cent|pct", name):
        values = values / 100
    energy = recoil_energy(measured, quenching)
    return mend(table.source, rows, energy, values, "energy", is_efficiency=kind == "efficiency")


@_quiet
def read_speed_table(
    path: str | os.PathLike[str],
    *,
    kind: SpeedKind | None = None,
    column: Column = None,
    value_column: Column = None,
) -> tuple[np.ndarray, np.ndarray, SpeedKind]:
    """Strictly increasing speeds in km/s, values in s/km, and whether those are f1 or eta."""
    if kind is not None and kind not in _SPEED_KINDS:
        raise unknown("kind of halo table", kind, _SPEED_KINDS)
    table = open_table(path, is_curve=True)
    source, names = table.source, table.names
    kinds: list[str] = [kind] if kind else list(_SPEED_KINDS)
    x, y = curve_columns(source, names, "speed", kinds, column, value_column)
    speed_km, value_km = units.length_unit(source, names[x]), units.length_unit(source, names[y])
    if not value_km:
        _refuse_stray_units(table, speed_km or 1)
    kind = _speed_kind(table, x, y, kind)
    rows = _curve_rows(table, x, y, "speed")
    speed = rows.values[:, 0] * (speed_km or 1) * units.scale(source, names[x])
    _require_two_points(table, speed, "speed")
    values = rows.values[:, 1] * units.scale(source, names[y]) / (value_km or speed_km or 1)
    return *mend(source, rows, speed, values, "speed"), kind


def _event_columns(table: Table, column: Column) -> list[int]:
    """The index of the energy column, or every index if the events are in one row."""
    source, names = table.source, table.names
    index = None if column is None else chosen(source, names, column, "column")
    if isinstance(table, TextTable):
        if table.layout.doubtful_comma and index != 1:
            raise InputError(
                f"{source}, line {table.layout.doubtful_comma}: the comma could be "
                "a decimal comma or separate two columns; add a header such as 'energy' or "
                "'energy,other'"
            )
        header = table.layout.header_line
        is_one_word = len(names) == 1 and " " not in names[0]
        is_known = holds(names[0], "energy") or units.energy_units(names[0])
        if header and is_one_word and index is None and not is_known:
            warn(f"{source}, line {header}: took {names[0][:40]!r} for a header, not a value")
    if index is not None:
        return [index]
    every = list(range(len(names)))
    if table.single_row and len(set(names)) == 1:
        return every
    return [axis_column(source, names, "energy", every)]


def _energy_unit(
    table: Table, index: int, unit: str | None, quenching: Quenching
) -> units.EnergyUnit:
    stated = units.stated_energy_unit(table.source, table.names[index], table.notes, unit)
    check_quenching(table.source, stated, quenching)
    return stated


def _curve_rows(table: Table, x: int, y: int, axis: str) -> Rows:
    rows = table.read([x, y])
    rows.refuse(rows.values[:, 0] < 0, rows.values[:, 0], f"the {axis} {{}} is negative")
    return rows


def _require_two_points(table: Table, x: np.ndarray, axis: str) -> None:
    if x.min() == x.max():
        raise InputError(f"{table.source} has only one {axis}; a curve needs at least two")


def _value_unit(
    source: str, name: str, kind: str, axis: units.EnergyUnit, quenching: Quenching
) -> tuple[float, bool]:
    """The size in keV of the energy in the values' unit, and whether quenching applies to it."""
    if kind == "resolution" and re.search(r"(?i)%|percent|relative|fwhm|/\s*[eq]\b", name):
        raise InputError(f"{source}: {name[:60]!r} must be a standard deviation in eV, keV or MeV")
    is_dru = re.search(r"(?i)(?<![a-z])dru\b", name)
    unit = units.column_energy_unit(source, name) or (units.KEV if is_dru else axis)
    if unit.recoil == "ee" and quenching is None:
        raise InputError(
            f"{source}: {name[:60]!r} is electron-equivalent but the energies are not; "
            "write both in keVee and give quenching, or both in recoil keV"
        )
    return unit.kev, unit.recoil != "nr"


def _refuse_stray_units(table: Table, speed_km: float) -> None:
    for number, note in table.notes.items():
        length = units.length_unit(table.source, note)
        is_about_units = length or "unit" in note.lower()
        if length not in (None, speed_km) or (is_about_units and units.has_scale(note)):
            raise InputError(
                f"{table.source}, line {number}: cannot tell which column the units in "
                f"{note[:60]!r} belong to; write a header such as 'speed [m/s], f [1e-3 s/km]'"
            )


def _speed_kind(table: Table, x: int, y: int, given: SpeedKind | None) -> SpeedKind:
    names = table.names
    stated: SpeedKind | None = None
    if holds(names[y], "eta"):
        stated = "eta"
    elif holds(names[y], "f1"):
        stated = "f1"
    elif _VMIN.search(f"{names[x]} {names[y]}"):
        stated = "eta"
    if stated and given and stated != given:
        raise InputError(f"{table.source}: the header says {stated}, but kind is {given!r}")
    if not (stated or given):
        for number, note in table.notes.items():
            if _VMIN.search(note) or re.search(r"(?i)\beta\b|η|inverse speed", note):
                raise InputError(
                    f"{table.source}, line {number}: {note[:60]!r} suggests eta, but no column "
                    "is named so; give kind, f1 or eta"
                )
    return stated or given or "f1"
