"""Read the members of an ensemble of halos, and a density or a weight for each.

A "wide" table has one column of speeds, and a column for each member with its speed distribution
f1 or its mean inverse speed eta. Each member is normalized, so the unit of those values is not
needed, and a column's name is taken as the member's name.
"""

import dataclasses
import glob
import os
import pathlib
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError, gathered_warnings, warn, warn_once_for_all
from jaxdm.io.tables.formats.path_options import TableChoice, merge_path_options
from jaxdm.io.tables.meaning import curve_units
from jaxdm.io.tables.meaning.column_names import (
    BRACKETS,
    ColumnChoice,
    chosen_column,
    holds,
    is_uncertainty,
    only_column,
)
from jaxdm.io.tables.meaning.curves import (
    SpeedCurve,
    SpeedKind,
    check_speed_kind,
    speed_curve,
    stated_speed_kind,
)
from jaxdm.io.tables.table import Readable, Table, open_table
from jaxdm.quantities.headings import heading
from jaxdm.quantities.spelling import plain_spelling
from jaxdm.quantities.unit_grammar import SPEED

_FASTEST = 5000.0  # km/s, beyond which the unit of the speeds must be wrong
_MOST_UNEQUAL = 0.02  # by which the members' integrals may differ without a warning
_SUMMARY = re.compile(r"(?i)(mean|median|average|min|max|total|sum|std|index|unnamed: \d+)")
_VALUE_WORDS = {"density": r"densit|\brho|\u03c1", "weight": r"weight|probab|^[wp]$"}
# A density's units, written with letters and digits alone, and each one's size in GeV/cm^3.
_DENSITY_UNITS = {
    r"gev(c2)?(cm3|cc)": 1.0,
    r"m(sun|sol|odot)pc3": 37.97,
    r"m(sun|sol|odot)kpc3": 37.97e-9,
}
_PLAUSIBLE_DENSITIES = (0.02, 20.0)  # GeV/cm^3, beyond which the unit must be wrong


def member_files(given: object) -> list[Readable] | None:
    """List the files of a list, a folder or a pattern with *, or give None for a single table."""
    if isinstance(given, list | tuple):
        return list(given)
    if not isinstance(given, str | os.PathLike):
        return None
    path = os.path.expanduser(os.fsdecode(given))
    if os.path.isdir(path):
        pattern = os.path.join(glob.escape(path), "*")
    elif "*" in path and not os.path.exists(path):
        pattern = path
    else:
        return None
    matches = sorted(glob.glob(pattern), key=_counting_order)
    files: list[Readable] = [file for file in matches if os.path.isfile(file)]
    if not files:
        raise InputError(f"{path} has no files to read as halos")
    return files


def _counting_order(path: str) -> tuple[str, str]:
    """Give a key that sorts numbers by their values, so that halo2 comes before halo10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(30), path), path


def names_of_files(files: Sequence[Readable]) -> list[str]:
    """Name each member after its file, or by its whole path if two would have the same name."""
    if not all(isinstance(file, str | os.PathLike) for file in files):
        return [f"halo {number}" for number in range(1, len(files) + 1)]
    paths = [os.fsdecode(file) for file in files]  # type: ignore[arg-type]
    if len(set(paths)) < len(paths):
        raise InputError("a file is listed twice: give it a greater weight instead")
    stems = [pathlib.Path(path.partition("?")[0]).stem for path in paths]
    return stems if len(set(stems)) == len(stems) else paths


def read_wide_table(
    path: Readable,
    kind: SpeedKind | None,
    table: TableChoice,
    column: ColumnChoice,
    speed_unit: str | None,
) -> dict[str, SpeedCurve]:
    """Read each member's curve by its name. The arguments are those of `jaxdm.read_ensemble`."""
    check_speed_kind(kind)
    opened = open_table(path, needs_two_columns=True, table=table)
    source, names = opened.source, opened.names
    speed_index = _speed_column(opened, column)
    members = _member_columns(opened, speed_index)
    speed_name = names[speed_index]
    speed_factor = _speed_factor(opened, speed_name, speed_unit)
    rows = opened.read([speed_index, *members.values()])
    speeds = rows.values[:, 0]
    is_repeat = ~np.isin(np.arange(len(speeds)), np.unique(speeds, return_index=True)[1])
    rows.refuse(is_repeat, speeds, "the speed {} occurs again: give each member a column")

    curves, warnings_by_member = {}, []
    for position, (member, index) in enumerate(members.items(), 1):
        of_member = dataclasses.replace(rows, values=rows.values[:, [0, position]])
        stated_kind = stated_speed_kind(opened, speed_name, names[index], kind)
        headers, factors = (speed_name, names[index]), (speed_factor, 1.0)
        with gathered_warnings() as messages:
            curves[member] = speed_curve(source, of_member, headers, factors, stated_kind)
        warnings_by_member.append(messages)
        if not curves[member].values.any():
            raise InputError(f"{source}: {member[:60]!r} is zero at every speed")
        if curves[member].speeds[-1] > _FASTEST:
            raise InputError(f"{source}: speeds reach over {_FASTEST:g} km/s: state their unit")
    warn_once_for_all(warnings_by_member, "columns")
    _warn_of_unequal_integrals(source, curves)
    return curves


def _speed_column(table: Table, column: ColumnChoice) -> int:
    """Give the index of the speeds: as chosen, or by their name, or else the first column."""
    if len(table.names) < 2:
        raise InputError(f"{table.source} has one column; it needs the speeds and one per member")
    if column is not None:
        return chosen_column(table.source, table.names, column, "column")
    named = [index for index, name in enumerate(table.names) if holds(name, "speed")]
    return only_column(table.source, table.names, named or [0], "speed", "column")


def _member_columns(table: Table, speed_index: int) -> dict[str, int]:
    """Give the index of each member's column by its name, and refuse a column that is no member."""
    members: dict[str, int] = {}
    for index, name in enumerate(table.names):
        if index == speed_index:
            continue
        member = _without_unit(name)
        is_index = not name and any(table.names) and index < speed_index  # as pandas writes it
        if is_index or is_uncertainty(name) or _SUMMARY.fullmatch(member):
            raise InputError(
                f"{table.source}: column {index + 1}, {name[:60]!r}, seems to be no halo: an "
                "ensemble takes every column beside the speeds, so remove or rename it"
            )
        member = member or f"halo {len(members) + 1}"
        if member in members:
            raise InputError(f"{table.source}: two columns are named {member[:60]!r}")
        members[member] = index
    return members


def _without_unit(name: str) -> str:
    """Give a column's name without the brackets that hold its unit, if it states one."""
    return re.sub(rf"\s*({BRACKETS})$", "", name) if heading(name).units else name


def _speed_factor(table: Table, name: str, given_unit: str | None) -> float:
    """Give the factor that converts the column of speeds, which has this `name`, to km/s."""
    name = name if given_unit is None else f"{name} [{given_unit}]"
    # Once the speeds state their unit, a note can only be about that of the values.
    notes = {} if heading(name).factor_to(SPEED) else table.notes
    speed_factor, _ = curve_units.halo_factors(table.source, name, "f1", notes)
    return speed_factor


def _warn_of_unequal_integrals(source: str, curves: dict[str, SpeedCurve]) -> None:
    """Warn if the columns differ in their normalization, which the ensemble then forgets."""
    integrals = np.array([curve.integral for curve in curves.values()])
    ratios = integrals / np.median(integrals)
    furthest = int(np.abs(np.log(ratios)).argmax())
    if abs(ratios[furthest] - 1) > _MOST_UNEQUAL:
        warn(
            f"{source}: each member is normalized to 1, though {list(curves)[furthest][:60]!r} "
            f"integrates to {ratios[furthest]:.3g} times the median; any densities or weights must "
            "be given by themselves"
        )


def read_member_values(
    path: Readable, quantity: str, members: Sequence[str]
) -> Float[np.ndarray, "members"]:
    """Read each member's "density" in GeV/cm^3, or its "weight", from a table with a row for each.

    If another column holds names, the rows are found by those, and the table may list other halos
    too. Otherwise its rows are in the order of the `members`.
    """
    path, options = merge_path_options(path, table=None, column=None)
    opened = open_table(path, needs_two_columns=False, table=options["table"])
    source, index = opened.source, _value_column(opened, quantity, options["column"])
    name, rows = opened.names[index], opened.read([index])
    if heading(name).log_base is not None:
        raise InputError(f"{source}: give the {quantity} itself, and not {name[:60]!r}")
    values = rows.values[:, 0]
    if quantity == "density":
        values = values * _density_factor(source, name)
        is_odd = (values < _PLAUSIBLE_DENSITIES[0]) | (values > _PLAUSIBLE_DENSITIES[1])
        rows.refuse(is_odd, values, "{} GeV/cm^3 is no local density: check the header's unit")
    rows.refuse(values < 0, values, "the weight {} is negative")

    listed = _listed_names(opened, index, members)
    if listed is None:
        if len(values) != len(members):
            raise InputError(f"{source} has {len(values)} rows, for {len(members)} members")
        return values
    for member in members:
        if listed.count(member) != 1:
            problem = "several rows" if member in listed else "no row"
            raise InputError(f"{source} has {problem} for the member {member[:60]!r}")
    return values[[listed.index(member) for member in members]]


def _listed_names(table: Table, value_column: int, members: Sequence[str]) -> list[str] | None:
    """Give the halos' names in a table of densities or weights, or None if it has only those.

    Of the other columns, they are the one that names the most `members`, or else the first.
    """
    others = [
        list(table.cells(index))
        for index, name in enumerate(table.names)
        if index != value_column and not (_quantity_named(name) or is_uncertainty(name))
    ]
    return max(others, key=lambda cells: len(set(cells) & set(members)), default=None)


def _density_factor(source: str, name: str) -> float:
    """Give the factor from the unit in a column's `name` to GeV/cm^3, or 1 if it states none."""
    in_brackets = re.findall(BRACKETS, name)
    stated = (
        in_brackets[-1] if in_brackets else "".join(re.findall(r"(?i)(?:[gmt]ev|m_?s).*", name))
    )
    compact = re.sub(r"[\W_]", "", plain_spelling(stated).lower())
    if not compact:
        return 1.0
    for pattern, factor in _DENSITY_UNITS.items():
        if re.fullmatch(pattern, compact):
            return factor
    raise InputError(f"{source}: {name[:60]!r} is not in GeV/cm^3 or Msun/pc^3; convert the column")


def _quantity_named(name: str) -> str | None:
    """Tell whether a column's name says "density" or "weight", or give None if it says neither."""
    if is_uncertainty(name):
        return None
    label = heading(name).label
    return next((key for key, words in _VALUE_WORDS.items() if re.search(words, label)), None)


def _value_column(table: Table, quantity: str, column: ColumnChoice) -> int:
    """Give the index of the densities or weights: as chosen, by name, or the last of up to two."""
    names = table.names
    if column is not None:
        return chosen_column(table.source, names, column, "column")
    candidates = [index for index, name in enumerate(names) if _quantity_named(name) == quantity]
    if not candidates and len(names) <= 2 and not _quantity_named(names[-1]):
        candidates = [len(names) - 1]
    return only_column(table.source, names, candidates, quantity, "column")
