"""A response matrix, and counts in its bins, from tables."""

import numpy as np

from jaxdm.errors import InputError
from jaxdm.events.counts import Counts
from jaxdm.io.tables.formats.path_options import Choice, with_suffix
from jaxdm.io.tables.meaning import conversion
from jaxdm.io.tables.meaning.column_names import Column, chosen, holds, only
from jaxdm.io.tables.table import Readable, Table, open_table
from jaxdm.physics.detectors.binned import ResponseMatrix
from jaxdm.quantities.headings import Heading, heading
from jaxdm.quantities.unit_grammar import unit as parse_unit
from jaxdm.results.inputs import remembering

_OBSERVED = {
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
_NAMES = {"bin", "bins", "name", "bin name", "label"}


@remembering
def read_response(
    path: Readable, *, table: Choice = None, column: Column = None, unit: str | None = None
) -> ResponseMatrix:
    """A table with one column of true recoil energies, and a column of probabilities for each bin.

    The header names the bins. `column` is that of the energies, by default the first. Other
    arguments are as in `read_events`, and the energies come out in keV.
    """
    path, given = with_suffix(path, table=table, column=column, unit=unit)
    opened = open_table(path, is_curve=True, table=given["table"])
    source, names = opened.source, opened.names
    if len(names) < 2:
        raise InputError(f"{source} has one column; it needs the energy, and one for each bin")
    energy_column = _energy_column(opened, given["column"])
    stated = conversion.stated_energy_unit(
        source, names[energy_column], opened.notes, given["unit"]
    )
    if stated.recoil == "ee":
        raise InputError(f"{source}: a response is against true recoil energy, not keVee")
    bins = [index for index in range(len(names)) if index != energy_column]
    rows = opened.read([energy_column, *bins])
    energies = heading(names[energy_column]).linear(rows.values[:, 0]) * stated.kev
    rows.refuse(energies < 0, energies, "the energy {} is negative")
    rows.refuse(rows.values[:, 1:] < 0, rows.values[:, 1:], "the probability {} is negative")
    order = np.argsort(energies, kind="stable")
    is_repeated = np.isin(np.arange(len(order)), order[1:][np.diff(energies[order]) == 0])
    rows.refuse(is_repeated, energies, "the energy {} keV has a row already")
    shares = np.array([_share(names[index]) for index in bins])
    labels = [names[index].removesuffix("[%]").strip() for index in bins]
    try:
        return ResponseMatrix(
            energies[order], rows.values[order, 1:] * shares, labels if all(labels) else None
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _energy_column(table: Table, given: Column) -> int:
    if given is not None:
        return chosen(table.source, table.names, given, "column")
    if not any(table.names) or holds(table.names[0], "energy"):
        return 0
    found = [index for index, name in enumerate(table.names) if holds(name, "energy")]
    return only(table.source, table.names, found, "true recoil energy", "column")


def _share(name: str) -> float:
    """A bin's name may be anything, so only a percent sign in it is read as a unit."""
    return 0.01 if name.endswith("[%]") else 1.0


@remembering
def read_counts(path: Readable, *, table: Choice = None, column: Column = None) -> Counts:
    """The events in each bin of a response matrix, from a table with one row for each bin.

    `column` is by default the only one, or that with a name like "observed". For a background, name
    its column. A column called "bin" or "name" names the bins. They are events, with no unit.
    """
    path, given = with_suffix(path, table=table, column=column)
    opened = open_table(path, is_curve=False, table=given["table"])
    source, names = opened.source, opened.names
    labels = [heading(name).label for name in names]
    of_names = [index for index, label in enumerate(labels) if label in _NAMES]
    if given["column"] is None:
        others = [index for index in range(len(names)) if index not in of_names]
        found = [index for index in others if labels[index] in _OBSERVED]
        index = only(source, names, found or others, "observed counts", "column")
    else:
        index = chosen(source, names, given["column"], "column")
    said = heading(names[index])
    if said.is_ratio or said.log or said.says("rate|dru|per") or not _is_in_events(said):
        raise InputError(f"{source}: {names[index]!r} is not a plain number of events in each bin")
    rows = opened.read([index])
    rows.refuse(rows.values < 0, rows.values, "the count {} is negative")
    try:
        return Counts(rows.values[:, 0], _bin_names(opened, of_names))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _is_in_events(said: Heading) -> bool:
    """Whether it has no unit but events, or events per bin."""
    return not said.units or any(said.size(parse_unit(text)) == 1 for text in ("1", "1 / bin"))


def _bin_names(table: Table, columns: list[int]) -> list[str] | None:
    """Those in the only column that has any."""
    if len(columns) != 1:
        return None
    cells = table.cells(columns[0])
    return cells if any(cells) else None
