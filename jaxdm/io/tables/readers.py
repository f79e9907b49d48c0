"""The public functions that read a table into data or a curve, such as `Events`.

Each is a thin layer over a module of `meaning/`, which finds the columns and converts their units.
`@records_input_files` keeps the checksums of an object's files, for results to cite. The readers of
halos are in `halo_readers.py`.
"""

import pathlib
from typing import cast

from jaxdm.backend.shipped import DATA, example_names
from jaxdm.errors import unknown
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.events import Events
from jaxdm.events.histogram import Histogram
from jaxdm.io.tables.formats.path_options import TableChoice
from jaxdm.io.tables.meaning.column_names import ColumnChoice
from jaxdm.io.tables.meaning.curves import CurveKind, read_energy_curve
from jaxdm.io.tables.meaning.measured import read_measured
from jaxdm.io.tables.meaning.quenching import Quenching
from jaxdm.io.tables.table import Readable
from jaxdm.physics.detectors.curves import Curve
from jaxdm.results.inputs import records_input_files


@records_input_files
def read_events(
    path: Readable,
    *,
    table: TableChoice = None,
    column: ColumnChoice = None,
    unit: str | None = None,
    quenching: Quenching = None,
    dates: ColumnChoice | bool = None,
    date_format: str | None = None,
) -> Events:
    """Read a list of events, with one recoil energy for each.

    The file may be text such as CSV, or HEPData, .npy, .npz, HDF5, ROOT or .xlsx. A unit in its
    header is converted, and a file that is ambiguous raises an `InputError`.

    Args:
        path: the file's path, "-" for standard input, a pandas object or a NumPy array. Options may
            follow a path, as in "run.h5?table=2&column=E".
        table: the block, sheet, array or tree, by name or by number from 1, if there are several.
        column: the energy column's name, or its number from 1; by default found from the header.
        unit: "eV", "keV", "MeV" or "keVee", where the header gives none; by default keV.
        quenching: for electron-equivalent energies, a constant in keVee per keV, or a function
            from keVee to recoil keV. For a detector with its own quenching, 1 keeps keVee.
        dates: the column of dates, or True to find it from the header; by default none is read.
        date_format: "unix" or "mjd", where the header does not say, or a pattern such as
            "%d.%m.%Y". By default, or with "iso", dates are text that can be read in only one way.

    Returns:
        The `Events`, with their recoil energies in keV, in the order of the file.

    >>> int(read_events(example_path("ge76.csv")).count)
    508
    """
    events = read_measured(
        path,
        "events",
        table=table,
        column=column,
        unit=unit,
        quenching=quenching,
        dates=dates,
        date_format=date_format,
    )
    return cast(Events, events)


@records_input_files
def read_histogram(
    path: Readable,
    *,
    table: TableChoice = None,
    column: ColumnChoice = None,
    value_column: ColumnChoice = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> Histogram:
    """Read the numbers of events in bins of energy.

    The bins are given by low and high edges, by one more edge than there are counts, or by centres
    that are evenly spaced or have a column of widths.

    Args:
        path: a file, a pandas object or an array, as in `read_events`.
        table: the table's name or its number from 1, if the file has several.
        column: the energy column's name, or its number from 1; by default found from the header.
        value_column: likewise the column of counts, which are events and not rates.
        unit: "eV", "keV", "MeV" or "keVee", where the header gives none; by default keV.
        quenching: for electron-equivalent energies, a constant in keVee per keV, or a function
            from keVee to recoil keV. For a detector with its own quenching, 1 keeps keVee.

    Returns:
        The `Histogram`, with its edges in keV and its bins in order of rising energy.
    """
    histogram = read_measured(
        path,
        "histogram",
        table=table,
        column=column,
        value_column=value_column,
        unit=unit,
        quenching=quenching,
    )
    return cast(Histogram, histogram)


@records_input_files
def read_amplitudes(
    path: Readable,
    *,
    table: TableChoice = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> Amplitudes:
    """Read the amplitudes of an annual modulation in bins of energy.

    The columns are each bin's low and high edge, its amplitude and the error. They are found by
    their names, or come in that order if there is no header.

    Args:
        path: a file, a pandas object or an array, as in `read_events`.
        table: the table's name or its number from 1, if the file has several.
        unit: that of the edges, such as "keVee", where the header gives none; by default keV.
        quenching: for electron-equivalent energies, a constant in keVee per keV, or a function
            from keVee to recoil keV. For a detector with its own quenching, 1 keeps keVee.

    Returns:
        The `Amplitudes`, with edges in keV, and amplitudes and errors in events / (kg day keV).
    """
    amplitudes = read_measured(path, "amplitudes", table=table, unit=unit, quenching=quenching)
    return cast(Amplitudes, amplitudes)


@records_input_files
def read_curve(
    path: Readable,
    kind: CurveKind = "efficiency",
    *,
    table: TableChoice = None,
    column: ColumnChoice = None,
    value_column: ColumnChoice = None,
    unit: str | None = None,
    quenching: Quenching = None,
) -> Curve:
    """Read a property of a `Detector` that is tabulated against energy.

    Small faults of a digitised curve, such as rows out of order, are mended with a warning. A table
    with only low and high edges gives a curve that is constant across each bin.

    Args:
        path: a file, a pandas object or an array, as in `read_events`.
        kind: "efficiency", "background", "resolution" or "quenching".
        table: the table's name or its number from 1, if the file has several.
        column: the energy column's name, or its number from 1; by default found from the header.
        value_column: likewise the column of values.
        unit: that of the energies, such as "eV", where the header gives none; by default keV.
        quenching: for electron-equivalent energies, a constant in keVee per keV, or a function
            from keVee to recoil keV. For a detector with its own quenching, 1 keeps keVee.

    Returns:
        The `Curve` against energy in keV. An efficiency is a fraction, a background is in events /
        (kg day keV), a resolution is a standard deviation in keV, and a quenching is a factor.
    """
    energies, values = read_energy_curve(
        path,
        kind=kind,
        table=table,
        column=column,
        value_column=value_column,
        unit=unit,
        quenching=quenching,
    )
    return Curve(energies, values)


def example_path(name: str) -> pathlib.Path:
    """Give the path of an example file that comes with jaxdm.

    Args:
        name: the file's name, such as "ge76.csv". An unknown one raises an error that lists them.

    Returns:
        The path, to pass to a reader such as `read_events`. The file's energies are in keV.
    """
    if name not in example_names():
        raise unknown("example", name, example_names())
    return DATA / name
