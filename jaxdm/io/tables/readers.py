"""Files as the library's objects."""

import os
import pathlib
from typing import Any

import numpy as np

from jaxdm.backend.shipped import DATA, example_names
from jaxdm.errors import unknown, warn
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.events import Events
from jaxdm.events.histogram import Histogram
from jaxdm.io.tables.formats.path_options import Choice
from jaxdm.io.tables.meaning import curves, measured
from jaxdm.io.tables.meaning.column_names import Column
from jaxdm.io.tables.meaning.particles import read_velocities
from jaxdm.io.tables.meaning.quenching import Quenching
from jaxdm.io.tables.table import Readable
from jaxdm.physics.detectors.curves import Curve
from jaxdm.physics.halos.flexible import TabulatedHalo
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.particles import ParticleHalo
from jaxdm.results.inputs import remembering


@remembering
def read_events(
    path: Readable,
    *,
    table: Choice = None,
    column: Column = None,
    unit: str | None = None,
    quenching: Quenching = None,
    dates: Column | bool = None,
    date_format: str | None = None,
) -> Events:
    """The recoil energies in a file, a pandas object or an array, in keV.

    Args:
        path: "-" is standard input. Options may follow a path, as in "run.h5?table=2&column=E".
        table: the block, sheet, array or tree, by name or by number from 1, if there are several.
        column: the energy column's name, or its number from 1; by default found from the header.
        unit: "eV", "keV", "MeV" or "keVee", where the header gives none; by default keV.
        quenching: for electron-equivalent energies, a constant in keVee per keV, or a function
            from keVee to recoil keV.
        dates: the column of dates, or True to find it from the header; by default none is read.
        date_format: "unix" or "mjd", where the header does not say, or a pattern such as
            "%d.%m.%Y". By default, or with "iso", dates are text that can be read in only one way.

    >>> int(read_events(example_path("ge76.csv")).count)
    508
    """
    options = {"table": table, "column": column, "unit": unit, "quenching": quenching}
    return measured.read_measured(path, "events", dates=dates, date_format=date_format, **options)


@remembering
def read_histogram(
    path: Readable,
    *,
    table: Choice = None,
    column: Column = None,
    value_column: Column = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> Histogram:
    """Counts in bins of energy in keV. Other arguments are as in `read_events`.

    The bins are given by low and high edges, by one more edge than there are counts, or by evenly
    spaced centres. `value_column` holds the counts, which are events and not rates.
    """
    options = {"table": table, "column": column, "value_column": value_column, "unit": unit}
    return measured.read_measured(path, "histogram", quenching=quenching, **options)


@remembering
def read_amplitudes(
    path: Readable, *, table: Choice = None, unit: str | None = None, quenching: Quenching = None
) -> Amplitudes:
    """Modulation amplitudes in events / (kg day keV). Other arguments are as in `read_events`.

    The columns are each bin's low and high edge, its amplitude and the error. For a detector with
    quenching, `quenching=1` keeps keVee.
    """
    return measured.read_measured(path, "amplitudes", table=table, unit=unit, quenching=quenching)


@remembering
def read_particles(path: Readable, *, table: Choice = None, **options: Any) -> ParticleHalo:
    """The `ParticleHalo` of a table of Galactic velocities in km/s, with its further `options`.

    The columns are named U, V, W; vx, vy, vz; or v_r, v_phi, v_z; and may include weight or mass.
    Without a header they are U, V, W and any weight.
    """
    return ParticleHalo(*read_velocities(path, table), **options)


@remembering
def read_curve(
    path: Readable,
    kind: curves.CurveKind = "efficiency",
    *,
    table: Choice = None,
    column: Column = None,
    value_column: Column = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> Curve:
    """A table against energy in keV, for a `Detector`. Other arguments are as in `read_events`.

    `kind` is "efficiency" (a fraction), "background" (events / (kg day keV)), "resolution" (keV)
    or "quenching" (a factor). For a detector with quenching, `quenching=1` keeps keVee.
    """
    options = {"table": table, "column": column, "value_column": value_column, "unit": unit}
    return Curve(*curves.read_energy_curve(path, kind=kind, quenching=quenching, **options))


@remembering
def read_halo(
    path: Readable,
    kind: curves.SpeedKind | None = None,
    *,
    table: Choice = None,
    column: Column = None,
    value_column: Column = None,
    unit: str | None = None,
) -> Halo:
    """The halo in a table of "f1" or of "eta", in s/km against km/s, normalized to 1.

    Without `kind` the header decides, and the default is f1 unless the values only fall.
    `unit` is the speed's, where the header gives none.
    """
    options = {"table": table, "column": column, "value_column": value_column, "unit": unit}
    speeds: Any
    values: Any
    speeds, values, kind = curves.read_speed_table(path, kind=kind, **options)
    halo = TabulatedHalo(speeds, values) if kind == "f1" else TabulatedHalo.from_eta(speeds, values)
    # Over all speeds, f1 and eta both integrate to 1.
    total = np.trapezoid(values, speeds) + (speeds[0] * values[0] if kind == "eta" else 0.0)
    if abs(total - 1) > 0.02:
        name = os.fspath(path) if isinstance(path, str | os.PathLike) else "the table"
        warn(f"{name}: its {kind} integrates to {total:.3g} and is normalized to 1")
    return halo


def example_path(name: str) -> pathlib.Path:
    """The path of a shipped example file, such as "ge76.csv". Its energies are in keV."""
    if name not in example_names():
        raise unknown("example", name, example_names())
    return DATA / name
