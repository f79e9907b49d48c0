"""Files as the library's objects."""

import os
import pathlib
from typing import Any

import numpy as np

from jaxdm.errors import unknown, warn
from jaxdm.events.events import Events
from jaxdm.io.tables import columns
from jaxdm.io.tables.names import Column
from jaxdm.io.tables.quenching import Quenching
from jaxdm.physics.detectors.curves import Curve
from jaxdm.physics.halos.flexible import TabulatedHalo
from jaxdm.physics.halos.halo import Halo
from jaxdm.shipped import DATA, example_names


def read_events(
    path: str | os.PathLike[str],
    *,
    column: Column = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> Events:
    """The recoil energies in a text or .npy file, in keV.

    Args:
        column: the energy column's name, or its number from 1; by default found from the header.
        unit: "eV", "keV", "MeV" or "keVee", where the header gives none; by default keV.
        quenching: for electron-equivalent energies, a constant in keVee per keV, or a function
            from keVee to recoil keV.

    >>> int(read_events(example_path("ge76.csv")).count)
    508
    """
    return Events(columns.read_energies(path, column=column, unit=unit, quenching=quenching))


def read_curve(
    path: str | os.PathLike[str],
    kind: columns.CurveKind = "efficiency",
    *,
    column: Column = None,
    value_column: Column = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> Curve:
    """A table against energy in keV, for a `Detector`. Other arguments are as in `read_events`.

    `kind` is "efficiency" (a fraction), "background" (events / (kg day keV)), "resolution" (keV)
    or "quenching" (a factor). For a detector with quenching, `quenching=1` keeps keVee.
    """
    table = columns.read_energy_curve(
        path, kind=kind, column=column, value_column=value_column, unit=unit, quenching=quenching
    )
    return Curve(*table)


def read_halo(
    path: str | os.PathLike[str],
    kind: columns.SpeedKind | None = None,
    *,
    column: Column = None,
    value_column: Column = None,
) -> Halo:
    """The halo in a table of "f1" or of "eta", in s/km against km/s, normalized to 1.

    Without `kind` the header decides, and the default is f1.
    """
    table: Any = columns.read_speed_table(path, kind=kind, column=column, value_column=value_column)
    speeds, values, kind = table
    halo = TabulatedHalo(speeds, values) if kind == "f1" else TabulatedHalo.from_eta(speeds, values)
    # Over all speeds, f1 and eta both integrate to 1.
    total = np.trapezoid(values, speeds) + (speeds[0] * values[0] if kind == "eta" else 0.0)
    if abs(total - 1) > 0.02:
        warn(f"{os.fspath(path)}: its {kind} integrates to {total:.3g} and is normalized to 1")
    return halo


def example_path(name: str) -> pathlib.Path:
    """The path of a shipped example file, such as "ge76.csv". Its energies are in keV."""
    if name not in example_names():
        raise unknown("example", name, example_names())
    return DATA / name
