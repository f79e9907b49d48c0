"""The public functions that read halos: one from a table or from particles, or an ensemble.

Each is a thin layer over a module of `meaning/`, which finds the columns and converts their units.
`@records_input_files` keeps the checksums of an object's files, for results to cite.
"""

import os
import pathlib
from collections.abc import Sequence
from typing import Any, cast

from jaxdm.backend.types import Numbers
from jaxdm.ensembles.ensemble import HaloEnsemble
from jaxdm.errors import InputError, gathered_warnings, warn, warn_once_for_all
from jaxdm.io.tables.formats.path_options import TableChoice, merge_path_options
from jaxdm.io.tables.meaning.column_names import ColumnChoice
from jaxdm.io.tables.meaning.curves import SpeedCurve, SpeedKind, read_speed_table
from jaxdm.io.tables.meaning.ensembles import (
    member_files,
    names_of_files,
    read_member_values,
    read_wide_table,
)
from jaxdm.io.tables.meaning.particles import read_velocities
from jaxdm.io.tables.table import Readable
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.particles import ParticleHalo
from jaxdm.physics.halos.tabulated import TabulatedHalo
from jaxdm.quantities.named_arrays import is_pandas
from jaxdm.results.inputs import records_input_files

_NORMALIZATION_TOLERANCE = 0.02  # a halo's table whose integral is further from 1 gives a warning


@records_input_files
def read_halo(
    path: Readable,
    kind: SpeedKind | None = None,
    *,
    table: TableChoice = None,
    column: ColumnChoice = None,
    value_column: ColumnChoice = None,
    unit: str | None = None,
) -> Halo:
    """Read a halo from a table of its speed distribution f1, or of its mean inverse speed eta.

    Both are in s/km against a speed in km/s, unless the header gives other units.

    Args:
        path: a file, a pandas object or an array, as in `read_events`.
        kind: "f1" or "eta". By default the header decides. If it does not say, the values are f1,
            but are refused if they only fall, as those of eta do.
        table: the table's name or its number from 1, if the file has several.
        column: the speed column's name, or its number from 1; by default found from the header.
        value_column: likewise the column of f1 or eta.
        unit: that of the speeds, such as "m/s", where the header gives none; by default km/s.

    Returns:
        The `Halo`, normalized to 1. A table that is more than 2% from that gives a warning.
    """
    curve = read_speed_table(
        path, kind=kind, table=table, column=column, value_column=value_column, unit=unit
    )
    halo = _halo_of(curve)
    if abs(curve.integral - 1) > _NORMALIZATION_TOLERANCE:
        name = os.fspath(path) if isinstance(path, str | os.PathLike) else "the table"
        warn(f"{name}: its {curve.kind} integrates to {curve.integral:.3g} and is normalized to 1")
    return halo


def _halo_of(curve: SpeedCurve) -> Halo:
    """Make the halo that has this table of f1 or of eta."""
    if curve.kind == "eta":
        return TabulatedHalo.from_eta(curve.speeds, curve.values)
    # mypy goes by the fields of the class, and misses that its constructor takes NumPy arrays.
    return TabulatedHalo(curve.speeds, curve.values)  # type: ignore[arg-type, unused-ignore]


@records_input_files
def read_ensemble(
    path: Readable | Sequence[Readable],
    kind: SpeedKind | None = None,
    *,
    weights: Numbers | Readable | None = None,
    densities: Numbers | Readable | None = None,
    table: TableChoice = None,
    column: ColumnChoice = None,
    unit: str | None = None,
) -> HaloEnsemble:
    """Read an ensemble of halos, from one table with a column for each or from a file for each.

    The members are named after their columns or their files, and each is normalized to 1.

    Args:
        path: a table with the speeds and a column for each member, as in `read_events`. It may
            also be a list of files, a folder, or a pattern such as `halos/*.csv`, each file of
            which `read_halo` reads. Options may follow, as in "halos.csv?densities=rho.csv".
        kind: "f1" or "eta", as in `read_halo`.
        weights, densities: a number for each member, or a table with a row for each. Another
            of its columns may hold the members' names. Densities are in GeV/cm^3.
        table: the table's name or its number from 1, if a file has several.
        column: the speed column's name, or its number from 1; by default found from the header.
        unit: that of the speeds, such as "m/s", where the header gives none; by default km/s.

    Returns:
        The `HaloEnsemble`.
    """
    given = {"kind": kind, "table": table, "column": column, "unit": unit}
    path, options = merge_path_options(path, **given, weights=None, densities=None)
    weights = _one_source(weights, options.pop("weights"), "weights", path)
    densities = _one_source(densities, options.pop("densities"), "densities", path)

    files = member_files(path)
    if files is None:
        curves = read_wide_table(cast(Readable, path), *(options[name] for name in given))
        halos = {member: _halo_of(curve) for member, curve in curves.items()}
    else:
        halos, warnings_by_file = {}, []
        for member, file in zip(names_of_files(files), files, strict=True):
            with gathered_warnings() as messages:
                halos[member] = read_halo(file, **options)
            warnings_by_file.append(messages)
        warn_once_for_all(warnings_by_file, "files")
    is_named = isinstance(path, str | os.PathLike) and path != "-"
    return HaloEnsemble(
        halos,
        weights=_for_members(weights, "weight", list(halos)),
        densities=_for_members(densities, "density", list(halos)),
        name=pathlib.Path(str(path)).name if is_named else "ensemble",
    )


def _one_source(argument: Any, option: str | None, name: str, path: object) -> Any:
    """Give the weights or the densities: the `argument`, or the file in an `option` after the path.

    That file is looked for beside the ensemble's `path` first.
    """
    if option is None:
        return argument
    if argument is not None:
        raise InputError(f"the {name} are given both as an argument and after the path")
    beside = pathlib.Path(str(path)).expanduser().parent / option
    return beside if beside.is_file() else option


def _for_members(given: Any, quantity: str, members: list[str]) -> Numbers | None:
    """Give each member's "weight" or "density": the `given` numbers, or those in that table."""
    if isinstance(given, str | os.PathLike) or is_pandas(given):
        return read_member_values(given, quantity, members)
    return given


@records_input_files
def read_particles(path: Readable, *, table: TableChoice = None, **options: Any) -> ParticleHalo:
    """Read a halo from the Galactic velocities of a simulation's particles.

    The columns are named U, V, W; vx, vy, vz; or v_r, v_phi, v_z; and may include weight or mass.
    Without a header they are U, V, W and any weight. Velocities are in km/s unless their names give
    another unit.

    Args:
        path: a file, a pandas object or an array, as in `read_events`.
        table: the table's name or its number from 1, if the file has several.
        **options: further arguments of `ParticleHalo`, such as `v_esc` in km/s.

    Returns:
        The `ParticleHalo` of these particles.
    """
    velocities, weights = read_velocities(path, table)
    return ParticleHalo(velocities, weights, **options)
