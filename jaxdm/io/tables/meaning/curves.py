"""Read curves: a detector's against recoil energy in keV, and a halo's against speed in km/s.

A halo is given by its speed distribution f1(v), or by its mean inverse speed eta(vmin). Both kinds
of table are read alike: find the two columns, convert their units, and mend the small faults that
a curve has if it was digitised from a figure.

A `quenching` is a factor or a function that turns electron-equivalent energies (keVee) into recoil
keV. `heading(name).linear` undoes the logarithm of a column whose name says that it holds one.
"""

import re
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError, unknown
from jaxdm.io.tables.formats.path_options import TableChoice, merge_path_options
from jaxdm.io.tables.layout.rows import Rows
from jaxdm.io.tables.meaning import curve_units
from jaxdm.io.tables.meaning.column_names import ColumnChoice, curve_columns, edge_role, holds
from jaxdm.io.tables.meaning.conversion import EnergyUnit, RecoilTag, stated_energy_unit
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
# For a kind of curve, the other kind whose file may be passed by mistake.
_MISTAKEN_KIND = {
    "efficiency": "resolution",
    "background": "efficiency",
    "resolution": "efficiency",
}
_OPEN_END = 1e6  # keV; a last bin with no upper edge ends here, or at twice its start if higher
# "vmin", "v_min" or "v_{\rm min}", which is the argument of eta.
_VMIN = re.compile(r"(?i)(?<![a-z])v[\W_]*(?:(?:rm|mathrm|text)\W*)?min(?![a-z])")
_MENTIONS_ETA = re.compile(r"(?i)\beta\b|η|inverse speed")

# A conversion that overflows is reported with its line, so NumPy need not warn of it.
_without_numpy_warnings = np.errstate(over="ignore", invalid="ignore", divide="ignore")


class _CurveColumns(NamedTuple):
    """The indices of a curve's columns. If it has bins, `energy` is that of their low edges."""

    energy: int
    values: int
    high_edge: int | None


@_without_numpy_warnings
def read_energy_curve(
    path: Readable,
    *,
    kind: CurveKind,
    table: TableChoice = None,
    column: ColumnChoice = None,
    value_column: ColumnChoice = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """Read strictly increasing recoil energies in keV, and a curve's values there.

    An efficiency or a quenching factor is a fraction, a background is in events / (kg day keV) and
    a resolution is in keV. The arguments are those of `jaxdm.read_curve`.

    A table of bins gives two points for each bin, one at its start and one at or just short of its
    end, so that linear interpolation draws steps.
    """
    if kind not in _CURVE_KINDS:
        raise unknown("kind of curve", kind, _CURVE_KINDS)
    path, options = merge_path_options(
        path,
        kind=kind,
        table=table,
        column=column,
        value_column=value_column,
        unit=unit,
        quenching=quenching,
    )
    quenching = options["quenching"]
    opened = open_table(path, needs_two_columns=True, table=options["table"])
    source = opened.source
    columns = _energy_curve_columns(opened, kind, options["column"], options["value_column"])
    energy_name, value_name = opened.names[columns.energy], opened.names[columns.values]
    energy_unit = stated_energy_unit(source, energy_name, opened.notes, options["unit"])
    check_quenching(source, energy_unit, quenching)

    opened = without_gaps(opened, columns.values)
    rows = opened.read([columns.energy, columns.values])
    measured = _axis_values(source, energy_name, rows, "energy") * energy_unit.kev
    # A quenching function need not take the slightly negative energies of a digitised curve.
    not_negative = np.maximum(measured, 0)
    if options["value_column"] is None:
        _refuse_other_curve(source, value_name, kind)
    values = _converted_values(opened, value_name, rows, kind, energy_unit, not_negative, quenching)
    energies = np.where(measured < 0, measured, recoil_energy(not_negative, quenching))
    if columns.high_edge is None:
        return mend(source, rows, energies, values, "energy", kind)

    # The table has bins, and each value holds across its bin.
    # `closed_bins` is the table without a last bin that has no upper edge, or None if all have one.
    closed_bins = without_open_bin(opened, columns.high_edge)
    written_edges = (closed_bins or opened).read([columns.high_edge]).values[:, 0]
    measured_edges = heading(energy_name).linear(written_edges) * energy_unit.kev
    high_edges = recoil_energy(measured_edges, quenching)
    if closed_bins is not None:
        high_edges = np.append(high_edges, max(_OPEN_END, 2 * energies[-1]))
    return mend_steps(source, rows, energies, high_edges, values, kind)


def _energy_curve_columns(
    table: Table, kind: CurveKind, column: ColumnChoice, value_column: ColumnChoice
) -> _CurveColumns:
    """Find a curve's columns. It has bins if its only energies are low and high edges."""
    names = table.names
    by_role = {edge_role(name): index for index, name in enumerate(names) if holds(name, "energy")}
    high_edge = None
    if column is None and by_role.keys() == {"low", "high"}:
        low_edge, high_edge = by_role["low"], by_role["high"]
        if heading(names[high_edge]).units != heading(names[low_edge]).units:
            raise InputError(f"{table.source}: give the bins' low and high edges the same unit")
        column = low_edge + 1  # as a user would choose it
    energy, values = curve_columns(table.source, names, "energy", [kind], column, value_column)
    return _CurveColumns(energy, values, high_edge)


def _axis_values(source: str, name: str, rows: Rows, axis: str) -> Float[np.ndarray, "rows"]:
    """Give the first column of `rows`, which is a curve's "energy" or "speed", in its own unit.

    A digitised point may be slightly negative, but no more than that.
    """
    points = heading(name).linear(rows.values[:, 0])
    is_negative = points < -TOLERANCE * points.max(initial=0)
    rows.refuse(is_negative, points, f"the {axis} {{}} is negative")
    if len(np.unique(np.maximum(points, 0))) < 2:
        raise InputError(f"{source} has only one {axis}; a curve needs at least two")
    return points


def _refuse_other_curve(source: str, name: str, kind: CurveKind) -> None:
    """Refuse values whose name is that of another kind of curve, as from the wrong file."""
    other_kind = _MISTAKEN_KIND.get(kind)
    if other_kind and holds(name, other_kind) and not holds(name, kind):
        raise InputError(
            f"{source}: {name[:60]!r} names the {other_kind}, not the {kind}; "
            "rename it, or choose it as in FILE?value_column=2"
        )


def _converted_values(
    table: Table,
    name: str,
    rows: Rows,
    kind: CurveKind,
    energy_unit: EnergyUnit,
    measured: Float[np.ndarray, "rows"],
    quenching: Quenching,
) -> Float[np.ndarray, "rows"]:
    """Convert the second column of `rows`, which is called `name`, to jaxdm's unit for its kind.

    Values that involve the `measured` energy E_ee, in keV, are restated in recoil energy E_R:

        rate per recoil keV  = rate per keVee / (dE_R / dE_ee)
        sigma in recoil keV  = sigma in keVee * (dE_R / dE_ee)
    """
    source, notes = table.source, table.notes
    values = heading(name).linear(rows.values[:, 1])
    if kind == "background":
        factor, recoil = curve_units.rate_conversion(source, name, notes, energy_unit)
        return values * factor / _recoil_per_kev(source, name, recoil, measured, quenching)
    if kind == "resolution":
        factor, recoil = curve_units.resolution_conversion(
            source, name, notes, energy_unit, measured
        )
        return values * factor * _recoil_per_kev(source, name, recoil, measured, quenching)
    return values * curve_units.fraction_factor(source, name, notes)


def _recoil_per_kev(
    source: str,
    name: str,
    recoil: RecoilTag | None,
    measured: Float[np.ndarray, "rows"],
    quenching: Quenching,
) -> Float[np.ndarray, "rows"] | float:
    """Give the recoil keV for each keV in the values' unit, at the `measured` energies in keV.

    `recoil` says whether that unit has keVee ("ee") or recoil keV ("nr"), or is None if it does not
    say. The result is 1 for "nr" or without quenching, and otherwise the slope dE_R / dE_ee.
    """
    if recoil == "ee" and quenching is None:
        raise InputError(
            f"{source}: {name[:60]!r} is electron-equivalent but the energies are not; "
            "write both in keVee and give quenching, or both in recoil keV"
        )
    return 1.0 if recoil == "nr" else recoil_slope(measured, quenching)


class SpeedCurve(NamedTuple):
    """A halo's table: strictly increasing `speeds` in km/s, and `values` of f1 or eta there."""

    speeds: Float[np.ndarray, "points"]
    values: Float[np.ndarray, "points"]
    kind: SpeedKind

    @property
    def integral(self) -> float:
        """The integral over all speeds, which is 1 for a normalized f1 or eta in s/km."""
        in_table = np.trapezoid(self.values, self.speeds)
        if self.kind == "eta":  # which is constant below the first speed
            return float(in_table + self.speeds[0] * self.values[0])
        return float(in_table)


def read_speed_table(
    path: Readable,
    *,
    kind: SpeedKind | None = None,
    table: TableChoice = None,
    column: ColumnChoice = None,
    value_column: ColumnChoice = None,
    unit: str | None = None,
) -> SpeedCurve:
    """Read a halo's table, with values in s/km that are not normalized yet.

    The arguments are those of `jaxdm.read_halo`.
    """
    path, options = merge_path_options(
        path, table=table, column=column, value_column=value_column, unit=unit, kind=kind
    )
    kind = options["kind"]
    check_speed_kind(kind)
    opened = open_table(path, needs_two_columns=True, table=options["table"])
    source, names = opened.source, opened.names
    kinds: list[str] = [kind] if kind else list(_SPEED_KINDS)
    speed_index, value_index = curve_columns(
        source, names, "speed", kinds, options["column"], options["value_column"]
    )
    speed_name, value_name = names[speed_index], names[value_index]
    name_with_unit = speed_name if options["unit"] is None else f"{speed_name} [{options['unit']}]"
    factors = curve_units.halo_factors(source, name_with_unit, value_name, opened.notes)
    kind = stated_speed_kind(opened, speed_name, value_name, kind)
    rows = without_gaps(opened, value_index).read([speed_index, value_index])
    return speed_curve(source, rows, (speed_name, value_name), factors, kind)


def check_speed_kind(kind: object) -> None:
    """Refuse a user's `kind` of halo table, unless it is "f1", "eta" or None."""
    if kind is not None and kind not in _SPEED_KINDS:
        raise unknown("kind of halo table", kind, _SPEED_KINDS)


@_without_numpy_warnings
def speed_curve(
    source: str,
    rows: Rows,
    names: tuple[str, str],
    factors: tuple[float, float],
    kind: SpeedKind | None,
) -> SpeedCurve:
    """Convert and mend two columns: a halo's speeds, and its values.

    Args:
        source: what messages call the table.
        rows: the two columns as they are written.
        names, factors: their names, and what converts them to km/s and to s/km.
        kind: what the values are. None takes them as f1, unless they look like eta.
    """
    (speed_name, value_name), (speed_factor, value_factor) = names, factors
    speeds = _axis_values(source, speed_name, rows, "speed") * speed_factor
    values = heading(value_name).linear(rows.values[:, 1]) * value_factor
    if kind is None:
        # f1 rises from zero, and eta never rises. Two points above v = 0 are too few to tell.
        shows_the_shape = len(speeds) > 2 or speeds.min() <= 0
        if shows_the_shape and only_falls(speeds, values):
            raise InputError(
                f"{source}: the values only fall, as eta does and f1 does not, and no header names "
                "them; give kind, as in FILE?kind=eta or FILE?kind=f1"
            )
        kind = "f1"
    return SpeedCurve(*mend(source, rows, speeds, values, "speed", kind), kind)


def stated_speed_kind(
    table: Table, speed_name: str, value_name: str, given: SpeedKind | None
) -> SpeedKind | None:
    """Tell whether the header or the user says f1 or eta, or give None if neither says.

    `given` is the user's word, and must agree with the header. A header that names neither but
    mentions vmin means eta. If neither says, a title or a comment that suggests eta is refused.
    """
    named: SpeedKind | None = None
    if holds(value_name, "eta"):
        named = "eta"
    elif holds(value_name, "f1"):
        named = "f1"
    elif _VMIN.search(f"{speed_name} {value_name}"):
        named = "eta"
    if named and given and named != given:
        raise InputError(f"{table.source}: the header says {named}, but kind is {given!r}")
    if named or given:
        return named or given
    for line_number, note in table.notes.items():
        if _VMIN.search(note) or _MENTIONS_ETA.search(note):
            raise InputError(
                f"{table.source}, line {line_number}: {note[:60]!r} suggests eta, but no column "
                "is named so; give kind, as in FILE?kind=eta or FILE?kind=f1"
            )
    return None
