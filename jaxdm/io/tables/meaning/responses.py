"""Read a response matrix, and the counts in its bins.

A response matrix gives the probability that a recoil of each true energy is counted in each of a
detector's bins. The bins may be regions of any kind, so they have names and no edges:

    energy [keV],low,high        bin,observed,background
    3,0,0                        low,3,1.5
    10,0.7,0.1                   high,0,0.4
    30,0.2,0.6

A path may carry a reader's keyword arguments as options, as in "counts.csv?column=background".
"""

import numpy as np

from jaxdm.errors import InputError
from jaxdm.events.counts import Counts
from jaxdm.io.tables.formats.path_options import TableChoice, merge_path_options
from jaxdm.io.tables.meaning.column_names import ColumnChoice, chosen_column, holds, only_column
from jaxdm.io.tables.meaning.conversion import stated_energy_unit
from jaxdm.io.tables.table import Readable, Table, open_table
from jaxdm.physics.detectors.binned import ResponseMatrix
from jaxdm.quantities.headings import heading
from jaxdm.quantities.unit_grammar import ONE, PER_BIN
from jaxdm.results.inputs import records_input_files

# What the column of observed counts may be called, and the column of the bins' names.
_OBSERVED_LABELS = {
    "observed",
    "obs",
    "counts",
    "count",
    "events",
    "data",
    "n",
    "n obs",
    "observed events",
}
_BIN_NAME_LABELS = {"bin", "bins", "name", "bin name", "label"}


@records_input_files
def read_response(
    path: Readable,
    *,
    table: TableChoice = None,
    column: ColumnChoice = None,
    unit: str | None = None,
) -> ResponseMatrix:
    """Read a response matrix: the probability that a recoil is counted in each of several bins.

    The table has one column of true recoil energies, and a column of probabilities for each bin.
    The header names the bins, and a name that ends in `[%]` gives percentages. If any bin's name
    is blank, none of the names is kept. If the header says that the energies are logarithms, they
    are converted back.

    Args:
        path: a file, a pandas object or an array, as in `read_events`.
        table: the table's name or its number from 1, if the file has several.
        column: the energy column's name or its number from 1. By default it is the one named as
            an energy, or the first if there is no header.
        unit: that of the energies, such as "eV", where the header gives none; by default keV.

    Returns:
        The `ResponseMatrix`, with its energies in keV and in rising order.
    """
    path, options = merge_path_options(path, table=table, column=column, unit=unit)
    opened = open_table(path, needs_two_columns=True, table=options["table"])
    source, names = opened.source, opened.names
    if len(names) < 2:
        raise InputError(f"{source} has one column; it needs the energy, and one for each bin")
    energy_column = _energy_column(opened, options["column"])
    energy_name = names[energy_column]
    # The notes are the file's titles and comments, which may cast doubt on the default of keV.
    energy_unit = stated_energy_unit(source, energy_name, opened.notes, options["unit"])
    if energy_unit.recoil == "ee":
        raise InputError(f"{source}: a response is against true recoil energy, not keVee")

    bin_columns = [index for index in range(len(names)) if index != energy_column]
    rows = opened.read([energy_column, *bin_columns])
    energies = heading(energy_name).linear(rows.values[:, 0]) * energy_unit.kev
    written = rows.values[:, 1:]
    rows.refuse(energies < 0, energies, "the energy {} is negative")
    rows.refuse(written < 0, written, "the probability {} is negative")
    order = np.argsort(energies, kind="stable")
    is_repeated = np.zeros(len(energies), bool)
    is_repeated[order[1:]] = np.diff(energies[order]) == 0
    rows.refuse(is_repeated, energies, "the energy {} keV has a row already")

    # A bin's name may be anything, so only a percent sign at its end is read as a unit.
    to_fraction = np.array([0.01 if names[index].endswith("[%]") else 1.0 for index in bin_columns])
    bin_names = [names[index].removesuffix("[%]").strip() for index in bin_columns]
    probabilities = written[order] * to_fraction
    try:
        return ResponseMatrix(energies[order], probabilities, bin_names if all(bin_names) else None)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _energy_column(table: Table, column: ColumnChoice) -> int:
    """Give the index of a response's true energies: the user's `column`, or else by name.

    Bins too may be named for their energies, so the first column wins if it is named as an energy.
    It is also taken if there is no header. Otherwise exactly one column must be named as an energy,
    or an error asks for the argument "column".
    """
    if column is not None:
        return chosen_column(table.source, table.names, column, "column")
    if not any(table.names) or holds(table.names[0], "energy"):
        return 0
    candidates = [index for index, name in enumerate(table.names) if holds(name, "energy")]
    return only_column(table.source, table.names, candidates, "true recoil energy", "column")


@records_input_files
def read_counts(
    path: Readable, *, table: TableChoice = None, column: ColumnChoice = None
) -> Counts:
    """Read the number of events in each bin of a response matrix, from a table with a row for each.

    A column called "bin", "bins", "name", "bin name" or "label" names the bins, if there is just
    one such column.

    Args:
        path: a file, a pandas object or an array, as in `read_events`.
        table: the table's name or its number from 1, if the file has several.
        column: the name of the column of counts, or its number from 1. By default it is the only
            one, or that with a name like "observed". For a background, name its column.

    Returns:
        The `Counts`, which are events and have no unit, in the order of the rows.
    """
    path, options = merge_path_options(path, table=table, column=column)
    opened = open_table(path, needs_two_columns=False, table=options["table"])
    source, names = opened.source, opened.names
    labels = [heading(name).label for name in names]
    name_columns = [index for index, label in enumerate(labels) if label in _BIN_NAME_LABELS]
    if options["column"] is None:
        others = [index for index in range(len(names)) if index not in name_columns]
        observed = [index for index in others if labels[index] in _OBSERVED_LABELS]
        count_column = only_column(source, names, observed or others, "observed counts", "column")
    else:
        count_column = chosen_column(source, names, options["column"], "column")
    if not _is_plain_count(names[count_column]):
        raise InputError(
            f"{source}: {names[count_column]!r} is not a plain number of events in each bin"
        )
    rows = opened.read([count_column])
    rows.refuse(rows.values < 0, rows.values, "the count {} is negative")
    try:
        return Counts(rows.values[:, 0], _bin_names(opened, name_columns))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _is_plain_count(name: str) -> bool:
    """Tell whether a column's name allows its values to be numbers of events.

    It must not name a ratio or a logarithm, or have the word "rate", "dru" or "per". Any unit must
    be events, or events/bin.
    """
    parsed = heading(name)
    if parsed.is_ratio or parsed.log_base or parsed.says("rate|dru|per"):
        return False
    return not parsed.units or parsed.factor_to(ONE) == 1 or parsed.factor_to(PER_BIN) == 1


def _bin_names(table: Table, name_columns: list[int]) -> list[str] | None:
    """Give the bins' names if there is just one column for them and it is not empty, or None."""
    if len(name_columns) != 1:
        return None
    cells = table.cells(name_columns[0])
    return cells if any(cells) else None
