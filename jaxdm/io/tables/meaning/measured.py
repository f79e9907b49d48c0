"""Read what an experiment measured: a list of events, a histogram, or modulation amplitudes.

`read_measured` decides which of the three a table is. Lists of events are read here, and the other
two in `histograms.py` and `amplitudes.py`.
"""

from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError, unknown, warn
from jaxdm.events.amplitudes import Amplitudes
from jaxdm.events.events import Events
from jaxdm.events.histogram import Histogram
from jaxdm.io.tables.formats.path_options import Options, merge_path_options
from jaxdm.io.tables.layout.fields import is_date
from jaxdm.io.tables.layout.rows import Rows
from jaxdm.io.tables.meaning.amplitudes import amplitudes_in, has_amplitudes
from jaxdm.io.tables.meaning.column_names import ColumnChoice, axis_column, chosen_column, holds
from jaxdm.io.tables.meaning.conversion import stated_energy_unit
from jaxdm.io.tables.meaning.dates import event_dates
from jaxdm.io.tables.meaning.histogram_columns import name_showing_bins, refuse_weights
from jaxdm.io.tables.meaning.histograms import histogram_in, rises_evenly
from jaxdm.io.tables.meaning.quenching import check_quenching, recoil_energy
from jaxdm.io.tables.table import Readable, Table, TextTable, open_table
from jaxdm.physics.time.dates import as_moments
from jaxdm.quantities.energy_names import is_signal
from jaxdm.quantities.headings import heading

DataKind = Literal["events", "histogram", "amplitudes"]
DATA_KINDS = ("events", "histogram", "amplitudes")

_OPTIONS = ("table", "column", "value_column", "unit", "quenching", "kind", "dates", "date_format")
_FEWEST_TO_QUESTION = 4  # fewer energies could look like a total or like bins by chance
_TOTAL_TOLERANCE = 1e-6  # relative, within which a last row equals the sum of the others


# A conversion that overflows is reported with its line, so NumPy need not warn of it.
@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def read_measured(
    path: Readable,
    needed: DataKind | None = None,
    has_live_periods: bool = False,
    /,
    **arguments: object,
) -> Events | Histogram | Amplitudes:
    """Read a table of measured data, with its energies in recoil keV.

    Args:
        path: a file with any options after its path, a pandas object or an array.
        needed: the kind of data that the caller needs. If None, the user's option `kind` decides,
            or else the header does. A `value_column` implies a histogram.
        has_live_periods: whether the detector has the dates between which it took data. If so,
            events get any dates that the table has.
        arguments: `kind`, and those of `jaxdm.read_events` and `jaxdm.read_histogram`.
    """
    path, options = merge_path_options(path, **dict.fromkeys(_OPTIONS) | arguments)
    if isinstance(options["dates"], str):  # After a path, True is "true" and False is "none".
        options["dates"] = {"true": True, "none": False}.get(options["dates"], options["dates"])
    allowed_kinds = [needed] if needed else DATA_KINDS
    if options["kind"] is not None and options["kind"] not in allowed_kinds:
        raise unknown("kind of data", options["kind"], allowed_kinds)

    kind = needed or options["kind"]
    has_value_column = options["value_column"] is not None
    is_histogram = kind == "histogram" or (kind is None and has_value_column)
    table = open_table(path, needs_two_columns=is_histogram, table=options["table"])
    if kind == "amplitudes" or (kind is None and has_amplitudes(table)):
        return _amplitudes(table, options)
    if is_histogram:
        return _histogram(table, options)

    # Only the user's own kind=events overrules a header that shows bins.
    telling_name = None if options["kind"] else name_showing_bins(table)
    if telling_name is None:
        return _events(table, options, has_live_periods=has_live_periods)
    if needed:
        raise InputError(
            f"{table.source} is a histogram and not a list of events, as {telling_name[:40]!r} "
            "shows; use read_histogram, or FILE?kind=events if each row is one event"
        )
    return _histogram(table, options)


def _asks_for_dates(options: Options) -> bool:
    """Tell whether the user asked for dates, by the option `dates` or by `date_format`."""
    return bool(options["dates"] or options["date_format"])


def _amplitudes(table: Table, options: Options) -> Amplitudes:
    """Read the table as modulation amplitudes, and refuse options that do not apply to them."""
    chooses_columns = options["column"] is not None or options["value_column"] is not None
    if _asks_for_dates(options) or chooses_columns:
        raise InputError("amplitudes are found by their columns' names, and have no dates")
    edges, amplitudes, errors = amplitudes_in(table, options["unit"], options["quenching"])
    return Amplitudes(edges, amplitudes, errors)


def _histogram(table: Table, options: Options) -> Histogram:
    """Read the table as a histogram, and refuse options that do not apply to one."""
    if _asks_for_dates(options):
        raise InputError("a histogram has no dates")
    edges, counts = histogram_in(
        table, options["column"], options["value_column"], options["unit"], options["quenching"]
    )
    return Histogram(edges, counts)


def _events(table: Table, options: Options, *, has_live_periods: bool) -> Events:
    """Read the table as a list of events, with the reader's `options`.

    Dates are read if the user asks for them. If the detector `has_live_periods`, they are also read
    wherever the table has them, unless the option `dates` is False.
    """
    if options["value_column"] is not None:
        raise InputError("value_column is for a histogram's counts, not for a list of events")
    if not options["kind"]:
        refuse_weights(table)
    energies = _event_energies(table, options)
    needs_dates = _asks_for_dates(options)
    if options["dates"] is False or not (needs_dates or has_live_periods):
        return Events(energies)
    days = event_dates(
        table, options["dates"] or True, options["date_format"], required=needs_dates
    )
    return Events(energies, date=None if days is None else as_moments(days))


def _event_energies(table: Table, options: Options) -> Float[np.ndarray, "events"]:
    """Read the events' recoil energies in keV, in the order of the file."""
    columns = _energy_columns(table, options["column"])
    name = table.names[columns[0]]
    unit = stated_energy_unit(table.source, name, table.notes, options["unit"])
    check_quenching(table.source, unit, options["quenching"])
    rows = table.read(columns)
    if not len(rows.values):
        warn(f"{table.source} has a header and no events")
    if len(columns) > 1 and len(rows.values) > 1:
        raise InputError(f"{table.source} has several rows and columns; give column")
    # `linear` undoes the logarithm, if the name says that the column holds one.
    measured = heading(name).linear(rows.values)
    rows.refuse(measured < 0, rows.values, "the energy {} is negative")
    energies = recoil_energy(measured.ravel() * unit.kev, options["quenching"])
    overflows = np.isinf(energies).reshape(rows.values.shape)
    rows.refuse(overflows, rows.values, "the energy {} overflows when converted")
    if not options["kind"] and len(columns) == 1:
        _warn_if_unlike_events(table, rows)
    return energies


def _energy_columns(table: Table, column: ColumnChoice) -> list[int]:
    """Give the index of the energy column, or every index if the events are all in one row.

    The user's `column` decides if it is given. Otherwise the column is found by its name or its
    unit, or as the only one that holds no dates. A text table first passes `_check_text_layout`.
    """
    source, names = table.source, table.names
    chosen = None if column is None else chosen_column(source, names, column, "column")
    if isinstance(table, TextTable):
        _check_text_layout(table, chosen)
    if chosen is not None:
        return [chosen]
    candidates = list(range(len(names)))
    if isinstance(table, TextTable) and table.layout.single_row and len(set(names)) == 1:
        return candidates
    if not any(holds(name, "energy") for name in names):
        not_dates = [index for index in candidates if not is_date(table.first_cell(index))]
        candidates = not_dates or candidates
    return [axis_column(source, names, "energy", candidates)]


def _check_text_layout(table: TextTable, chosen: int | None) -> None:
    """Refuse events such as "1,5", and warn of a header that could be a damaged first event.

    `chosen` is the index of the user's column, or None. Choosing the second shows that the comma
    separates two columns, and is no decimal comma.
    """
    layout, names = table.layout, table.names
    if layout.doubtful_comma_line and chosen != 1:
        raise InputError(
            f"{table.source}, line {layout.doubtful_comma_line}: the comma could be "
            "a decimal comma or separate two columns; add a header such as 'energy' or "
            "'energy,other'"
        )
    is_one_word = len(names) == 1 and " " not in names[0]
    parsed = heading(names[0])
    is_known = holds(names[0], "energy") or parsed.units or parsed.log_base or is_signal(parsed)
    if layout.header_line and is_one_word and chosen is None and not is_known:
        warn(
            f"{table.source}, line {layout.header_line}: took {names[0][:40]!r} for a header, "
            "not a value"
        )


def _warn_if_unlike_events(table: Table, rows: Rows) -> None:
    """Warn if the last energy is the total of the others, or if the energies look like bins."""
    written = rows.values[:, 0]
    if len(written) < _FEWEST_TO_QUESTION:
        return
    last = written[-1]
    if last and abs(written[:-1].sum() / last - 1) < _TOTAL_TOLERANCE:
        warn(
            f"{rows.place} {rows.line_numbers[-1]}: {last:g} is the sum of the energies above "
            "it, but is read as an event; remove it if it is a total"
        )
    if len(table.names) > 1 and rises_evenly(written):
        warn(
            f"{table.source}: the energies rise in even steps, like bins, but are read as events; "
            "say which with FILE?kind=histogram or FILE?kind=events"
        )
