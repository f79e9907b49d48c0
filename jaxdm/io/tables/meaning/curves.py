"""Read detector curves and halo tables, in keV and km/s."""

import re
from typing import Any, Literal

import numpy as np

from jaxdm.errors import InputError, unknown
from jaxdm.io.tables.formats.path_options import with_suffix
from jaxdm.io.tables.layout.rows import Rows
from jaxdm.io.tables.meaning import conversion
from jaxdm.io.tables.meaning.column_names import Column, curve_columns, edge_role, holds
from jaxdm.io.tables.meaning.digitised import TOLERANCE, mend, mend_steps, only_falls
from jaxdm.io.tables.meaning.quenching import (
    Quenching,
    check_quenching,
    recoil_energy,
    recoil_slope,
)
from jaxdm.io.tables.table import Readable, Table, open_table, without_gaps, without_open_bin
from jaxdm.quantities.headings import heading

CurveKind = Literal["efficiency", "background", "resolution", "quenching"]
SpeedKind = Literal["f1", "eta"]

_CURVE_KINDS = ("efficiency", "background", "resolution", "quenching")
_SPEED_KINDS = ("f1", "eta")
_OPEN_END = 1e6  # keV, at which a last bin with no upper edge ends
_VMIN = re.compile(r"(?i)(?<![a-z])v[\W_]*(?:(?:rm|mathrm|text)\W*)?min(?![a-z])")

# A conversion that overflows is reported with its line.
_quiet = np.errstate(over="ignore", invalid="ignore", divide="ignore")


@_quiet
def read_energy_curve(
    path: Readable, *, kind: CurveKind, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Strictly increasing recoil energies in keV, and the curve's values there.

    An efficiency is a fraction, a background is per kg day keV and a resolution is in keV.
    """
    if kind not in _CURVE_KINDS:
        raise unknown("kind of curve", kind, _CURVE_KINDS)
    keys = ("table", "column", "value_column", "unit", "quenching")
    path, given = with_suffix(path, kind=kind, **dict.fromkeys(keys) | options)
    table, quenching = open_table(path, is_curve=True, table=given["table"]), given["quenching"]
    source, names, value_column = table.source, table.names, given["value_column"]
    x, y, high = _curve_columns(table, kind, given["column"], value_column)
    stated = conversion.stated_energy_unit(source, names[x], table.notes, given["unit"])
    check_quenching(source, stated, quenching)
    table = without_gaps(table, y)
    rows = table.read([x, y])
    measured = _axis(table, rows, x, "energy") * stated.kev
    floored = np.maximum(measured, 0)
    values, name = heading(names[y]).linear(rows.values[:, 1]), names[y]
    if value_column is None:
        _refuse_other_curve(source, name, kind)
    if kind == "background":
        per = conversion.background_size(source, name, table.notes, stated)
        values = values * per.kev / _slope(source, name, per.recoil, floored, quenching)
    elif kind == "resolution":
        size, recoil = conversion.resolution_size(source, name, table.notes, stated, floored)
        values = values * size * _slope(source, name, recoil, floored, quenching)
    else:
        values = values * conversion.share_size(source, name, table.notes)
    energy = np.where(measured < 0, measured, recoil_energy(floored, quenching))
    if high is not None:  # Each value holds across its bin.
        closed = without_open_bin(table, high)
        written = (closed or table).read([high]).values[:, 0]
        ends = recoil_energy(heading(names[x]).linear(written) * stated.kev, quenching)
        ends = ends if closed is None else np.append(ends, max(_OPEN_END, 2 * energy[-1]))
        return mend_steps(source, rows, energy, ends, values, kind)
    return mend(source, rows, energy, values, "energy", kind)


@_quiet
def read_speed_table(path: Readable, **options: Any) -> tuple[np.ndarray, np.ndarray, SpeedKind]:
    """Strictly increasing speeds in km/s, values in s/km, and whether those are f1 or eta."""
    keys = ("table", "column", "value_column", "unit", "kind")
    path, given = with_suffix(path, **dict.fromkeys(keys) | options)
    kind = given["kind"]
    if kind is not None and kind not in _SPEED_KINDS:
        raise unknown("kind of halo table", kind, _SPEED_KINDS)
    table = open_table(path, is_curve=True, table=given["table"])
    source, names = table.source, table.names
    kinds: list[str] = [kind] if kind else list(_SPEED_KINDS)
    x, y = curve_columns(source, names, "speed", kinds, given["column"], given["value_column"])
    name = names[x] if given["unit"] is None else f"{names[x]} [{given['unit']}]"
    km, per_km = conversion.speed_sizes(source, name, names[y], table.notes)
    kind = _speed_kind(table, x, y, kind)
    rows = without_gaps(table, y).read([x, y])
    speed = _axis(table, rows, x, "speed") * km
    values = heading(names[y]).linear(rows.values[:, 1]) * per_km
    # f1 rises from zero, and eta never rises.
    if not kind and (len(speed) > 2 or speed.min() <= 0) and only_falls(speed, values):
        raise InputError(
            f"{source}: the values only fall, as eta does and f1 does not, and no header names "
            "them; give kind, as in FILE?kind=eta or FILE?kind=f1"
        )
    kind = kind or "f1"
    return *mend(source, rows, speed, values, "speed", kind), kind


def _curve_columns(
    table: Table, kind: str, column: Column, value_column: Column
) -> tuple[int, int, int | None]:
    """The energy and the values; or, if there are only bins, their low edge, values and high."""
    names = table.names
    axes = {edge_role(name): i for i, name in enumerate(names) if holds(name, "energy")}
    high = None
    if column is None and axes.keys() == {"low", "high"}:
        column, high = axes["low"] + 1, axes["high"]
        if heading(names[high]).units != heading(names[axes["low"]]).units:
            raise InputError(f"{table.source}: give the bins' low and high edges the same unit")
    return *curve_columns(table.source, names, "energy", [kind], column, value_column), high


def _axis(table: Table, rows: Rows, index: int, axis: str) -> np.ndarray:
    """A curve's energies or speeds, of which a digitised one may be slightly negative."""
    x = heading(table.names[index]).linear(rows.values[:, 0])
    rows.refuse(x < -TOLERANCE * x.max(initial=0), x, f"the {axis} {{}} is negative")
    if len(np.unique(np.maximum(x, 0))) < 2:
        raise InputError(f"{table.source} has only one {axis}; a curve needs at least two")
    return x


def _refuse_other_curve(source: str, name: str, kind: str) -> None:
    others = {"efficiency": "resolution", "background": "efficiency", "resolution": "efficiency"}
    if kind in others and holds(name, others[kind]) and not holds(name, kind):
        raise InputError(
            f"{source}: {name[:60]!r} names the {others[kind]}, not the {kind}; "
            "rename it, or choose it as in FILE?value_column=2"
        )


def _slope(
    source: str, name: str, recoil: str | None, kev: np.ndarray, quenching: Quenching
) -> np.ndarray | float:
    """The recoil keV for each keV in the unit of a curve's values."""
    if recoil == "ee" and quenching is None:
        raise InputError(
            f"{source}: {name[:60]!r} is electron-equivalent but the energies are not; "
            "write both in keVee and give quenching, or both in recoil keV"
        )
    return 1.0 if recoil == "nr" else recoil_slope(kev, quenching)


def _speed_kind(table: Table, x: int, y: int, given: SpeedKind | None) -> SpeedKind | None:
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
                    "is named so; give kind, as in FILE?kind=eta or FILE?kind=f1"
                )
    return stated or given
