"""Read what an experiment measured: a list of events, a histogram, or modulation amplitudes."""

from typing import Any, Literal

import numpy as np

from jaxdm.errors import InputError, unknown, warn
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.events import Events
from jaxdm.events.histogram import Histogram
from jaxdm.io.tables.formats.path_options import with_suffix
from jaxdm.io.tables.layout.fields import is_date
from jaxdm.io.tables.layout.rows import Rows
from jaxdm.io.tables.meaning import conversion, histograms
from jaxdm.io.tables.meaning.amplitudes import amplitudes_in, has_amplitudes
from jaxdm.io.tables.meaning.column_names import Column, axis_column, chosen, holds
from jaxdm.io.tables.meaning.dates import event_dates
from jaxdm.io.tables.meaning.quenching import Quenching, check_quenching, recoil_energy
from jaxdm.io.tables.table import Readable, Table, TextTable, open_table
from jaxdm.physics.time.dates import as_moments
from jaxdm.quantities.headings import heading
from jaxdm.quantities.named_arrays import is_signal

DataKind = Literal["events", "histogram", "amplitudes"]
DATA_KINDS = ("events", "histogram", "amplitudes")


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # Reported with the line instead.
def read_measured(
    path: Readable, reader: DataKind | None = None, is_live: bool = False, /, **options: Any
) -> Any:
    """`Events`, a `Histogram` or `Amplitudes`. If `is_live`, events get any dates that they have.

    `reader` is what the caller needs. If None, the option `kind` or else the header decides.
    """
    keys = ("table", "column", "value_column", "unit", "quenching", "kind", "dates", "date_format")
    path, given = with_suffix(path, **dict.fromkeys(keys) | options)
    kind, value_column = given["kind"], given["value_column"]
    if kind is not None and kind not in (kinds := [reader] if reader else DATA_KINDS):
        raise unknown("kind of data", kind, kinds)
    is_binned = "histogram" in (kind, reader) or (value_column is not None and not (kind or reader))
    table = open_table(path, is_curve=is_binned, table=given["table"])
    dates = given["dates"]
    dates = {"true": True, "none": False}.get(dates, dates) if isinstance(dates, str) else dates
    wants_dates = bool(dates or given["date_format"])
    if "amplitudes" in (kind, reader) or (not (kind or reader) and has_amplitudes(table)):
        if wants_dates or (given["column"], value_column) != (None, None):
            raise InputError("amplitudes are found by their columns' names, and have no dates")
        return Amplitudes(*amplitudes_in(table, given["unit"], given["quenching"]))
    sign = None if kind or is_binned else histograms.binned_by(table)
    if sign is not None and reader:
        raise InputError(
            f"{table.source} is a histogram and not a list of events, as {sign[:40]!r} shows; "
            "use read_histogram, or FILE?kind=events if each row is one event"
        )
    if is_binned or sign is not None:
        if wants_dates:
            raise InputError("a histogram has no dates")
        how = given["column"], value_column, given["unit"], given["quenching"]
        return Histogram(*histograms.histogram_in(table, *how))
    if value_column is not None:
        raise InputError("value_column is for a histogram's counts, not for a list of events")
    if not kind:
        histograms.refuse_weights(table)
    energies = _energies(table, given["column"], given["unit"], given["quenching"], bool(kind))
    if dates is False or not (wants_dates or is_live):
        return Events(energies)
    days = event_dates(table, dates or True, given["date_format"], wants_dates)
    return Events(energies, date=None if days is None else as_moments(days))


def _energies(
    table: Table, column: Column, unit: str | None, quenching: Quenching, is_sure: bool
) -> np.ndarray:
    columns = _event_columns(table, column)
    stated = conversion.stated_energy_unit(table.source, table.names[columns[0]], table.notes, unit)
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
    if len(written) > 3 and len(table.names) > 1 and histograms.is_even(written):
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
    if not any(holds(name, "energy") for name in names):
        every = [i for i in every if not is_date(table.first_cell(i))] or every
    return [axis_column(source, names, "energy", every)]
