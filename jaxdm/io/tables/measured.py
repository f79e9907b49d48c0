"""Read what an experiment measured: a list of events, or a histogram."""

from typing import Any, Literal

import numpy as np

from jaxdm.arrays import is_signal
from jaxdm.errors import InputError, unknown, warn
from jaxdm.headings import heading
from jaxdm.io.tables import bins, units
from jaxdm.io.tables.choices import with_suffix
from jaxdm.io.tables.names import Column, axis_column, chosen, holds
from jaxdm.io.tables.quenching import Quenching, check_quenching, recoil_energy
from jaxdm.io.tables.rows import Rows
from jaxdm.io.tables.table import Readable, Table, TextTable, open_table

DataKind = Literal["events", "histogram"]
_DATA_KINDS = ("events", "histogram")


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # Reported with the line instead.
def read_measured(
    path: Readable, reader: DataKind | None, **options: Any
) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
    """Recoil energies in keV, or a histogram's pairs of edges and its counts.

    `reader` is what the caller needs. If None, the option `kind` or else the header decides.
    """
    keys = ("table", "column", "value_column", "unit", "quenching", "kind")
    path, given = with_suffix(path, **dict.fromkeys(keys) | options)
    kind, value_column = given["kind"], given["value_column"]
    if kind is not None and kind not in (kinds := [reader] if reader else _DATA_KINDS):
        raise unknown("kind of data", kind, kinds)
    is_binned = "histogram" in (kind, reader) or (value_column is not None and not (kind or reader))
    table = open_table(path, is_curve=is_binned, table=given["table"])
    sign = None if kind or is_binned else bins.binned_by(table)
    if sign is not None and reader:
        raise InputError(
            f"{table.source} is a histogram and not a list of events, as {sign[:40]!r} shows; "
            "use read_histogram, or FILE?kind=events if each row is one event"
        )
    if is_binned or sign is not None:
        return bins.histogram_in(
            table, given["column"], value_column, given["unit"], given["quenching"]
        )
    if value_column is not None:
        raise InputError("value_column is for a histogram's counts, not for a list of events")
    if not kind:
        bins.refuse_weights(table)
    return _energies(table, given["column"], given["unit"], given["quenching"], bool(kind))


def read_energies(path: Readable, **options: Any) -> np.ndarray:
    """The recoil energies in an event list, in keV and in file order."""
    return np.asarray(read_measured(path, "events", **options))


def _energies(
    table: Table, column: Column, unit: str | None, quenching: Quenching, is_sure: bool
) -> np.ndarray:
    columns = _event_columns(table, column)
    stated = units.stated_energy_unit(table.source, table.names[columns[0]], table.notes, unit)
    check_quenching(table.source, stated, quenching)
    rows = table.read(columns)
    if not len(rows.values):
        warn(f"{table.source} has a header and no events")
    if len(columns) > 1 and len(rows.values) > 1:
        raise InputError(f"{table.source} has several rows and columns; give column")
    linear = heading(table.names[columns[0]]).linear(rows.values)
    rows.refuse(linear < 0, rows.values, "the energy {} is negative")
    energies = recoil_energy(linear.ravel() * stated.kev, quenching)
    overflow = np.isinf(energies).reshape(rows.values.shape)
    rows.refuse(overflow, rows.values, "the energy {} overflows when converted")
    if not is_sure and len(columns) == 1:
        _question_events(table, rows)
    return energies


def _question_events(table: Table, rows: Rows) -> None:
    """Warn of numbers that do not look like events, where no name says what they are."""
    written = rows.values[:, 0]
    if len(written) > 3 and written[-1] and abs(written[:-1].sum() / written[-1] - 1) < 1e-6:
        warn(
            f"{rows.prefix} {rows.numbers[-1]}: {written[-1]:g} is the sum of the energies above "
            "it, but is read as an event; remove it if it is a total"
        )
    if len(written) > 3 and len(table.names) > 1 and bins.is_even(written):
        warn(
            f"{table.source}: the energies rise in even steps, like bins, but are read as events; "
            "say which with FILE?kind=histogram or FILE?kind=events"
        )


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
        said = heading(names[0])
        is_known = holds(names[0], "energy") or said.units or said.log or is_signal(said)
        if header and is_one_word and index is None and not is_known:
            warn(f"{source}, line {header}: took {names[0][:40]!r} for a header, not a value")
    if index is not None:
        return [index]
    every = list(range(len(names)))
    if isinstance(table, TextTable) and table.layout.single_row and len(set(names)) == 1:
        return every
    return [axis_column(source, names, "energy", every)]
