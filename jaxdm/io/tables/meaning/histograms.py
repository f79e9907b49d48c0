"""Read a histogram: the edges of bins of energy, and the number of events in each.

The bins may be written as low and high edges, as a list of edges that is one longer than the
counts, or as one position for each bin with a width or in even steps. `histogram_columns.py` finds
the columns and their roles: "low", "high", "edge", "centre", "width", or "energy" if the name does
not say. Here all of these forms become a pair of edges for each bin.
"""

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.layout.rows import Rows
from jaxdm.io.tables.meaning.column_names import ColumnChoice, holds
from jaxdm.io.tables.meaning.conversion import stated_energy_unit
from jaxdm.io.tables.meaning.histogram_columns import RATE_WORDS, histogram_columns, is_count
from jaxdm.io.tables.meaning.quenching import Quenching, check_quenching, recoil_energy
from jaxdm.io.tables.table import Table, without_gaps, without_open_bin
from jaxdm.quantities.headings import checked_heading, heading
from jaxdm.quantities.unit_grammar import KEV, ONE, PER_BIN

_ROUNDING = 0.02  # the fraction of a bin's width by which an edge may be off, as it is written
_NEGLIGIBLE_GAP = 1e-6  # the fraction of that rounding up to which a gap between bins is closed
_WIDTH_TOLERANCE = 1e-3  # relative, within which bins are as wide as "Events / 2 keV" says
_WHOLE_TOLERANCE = 1e-6  # relative, within which a count is a whole number
# How far through its bin a position with this role lies. Any other role means the centre.
_PLACE_IN_BIN = {"low": 0.0, "high": 1.0}


def histogram_in(
    table: Table,
    column: ColumnChoice,
    value_column: ColumnChoice,
    unit: str | None,
    quenching: Quenching,
) -> tuple[Float[np.ndarray, "bins 2"], Float[np.ndarray, "bins"]]:
    """Read each bin's two edges in recoil keV, and its count, in order of rising energy.

    A last bin with no upper edge is dropped, with a warning.

    Args:
        table: the table as it was read from a file, with its header.
        column: the energy column's name or its number from 1, or None to find it from the header.
        value_column: likewise the column of counts.
        unit: the unit of energy where the header gives none, or None for keV.
        quenching: for electron-equivalent energies, a constant in keVee per keV, or a function
            from keVee to recoil keV.
    """
    source = table.source
    count_column, bin_columns = histogram_columns(table, column, value_column)
    if "high" in bin_columns:
        closed_bins = without_open_bin(table, bin_columns["high"])
        if closed_bins is not None:
            events = table.cells(count_column)[-1]
            warn(f"{source}: the last bin has no upper edge, so its {events} events are not used")
            table = closed_bins
    if "low" in bin_columns and "high" in bin_columns:  # In no other form can a bin be left out.
        table = without_gaps(table, count_column)

    count_rows = table.read_bin_column(count_column)
    bin_count = len(count_rows.values)
    if not bin_count:
        raise InputError(f"{source} has a header and no bins")
    count_rows.refuse(count_rows.values < 0, count_rows.values, "the count {} is negative")

    edges = _measured_edges(table, bin_columns, bin_count, unit, quenching)
    edges = _without_rounding(count_rows, edges)
    counts = _event_counts(source, table.names[count_column], count_rows, edges)
    order = np.argsort(edges[:, 0], kind="stable")
    recoil_edges = recoil_energy(edges[order].ravel(), quenching).reshape(-1, 2)
    return recoil_edges, counts[order]


def rises_evenly(values: Float[np.ndarray, "rows"]) -> bool:
    """Tell whether two or more values rise in equal steps, but for rounding."""
    if len(values) < 2 or values[-1] <= values[0]:
        return False
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    return bool(np.abs(values - even).max() <= _ROUNDING * step)


def _measured_edges(
    table: Table,
    bin_columns: dict[str, int],
    bin_count: int,
    unit: str | None,
    quenching: Quenching,
) -> Float[np.ndarray, "bins 2"]:
    """Read the bins' columns, and give each bin's edges in keV before any quenching is undone.

    `bin_columns` has the columns' indices by role, and `unit` is the user's, where the header gives
    none. The `quenching`, which turns electron-equivalent keV into recoil keV, is only checked
    here.
    """
    names = {role: table.names[index] for role, index in bin_columns.items()}
    is_half_width = "width" in names and heading(names["width"]).says("half|halfwidth")
    # A unit on one of the bins' columns holds for those that have none.
    with_unit = [name for name in names.values() if heading(name).units]
    if with_unit:
        names = {role: name if name in with_unit else with_unit[0] for role, name in names.items()}
    units = {
        role: stated_energy_unit(table.source, name, table.notes, unit)
        for role, name in names.items()
    }
    for column_unit in units.values():
        check_quenching(table.source, column_unit, quenching)

    # The edges are worked out in the first column's unit, and in logarithms if it has those.
    first_role = next(iter(bin_columns))
    first_kev = units[first_role].kev
    written = {
        role: table.read_bin_column(index).values[:, 0] * (units[role].kev / first_kev)
        for role, index in bin_columns.items()
    }
    if is_half_width:
        written["width"] = 2 * written["width"]
    edges = _pairs_of_edges(table.source, written, bin_count)
    return heading(names[first_role]).linear(edges) * first_kev


def _pairs_of_edges(
    source: str, written: dict[str, np.ndarray], bin_count: int
) -> Float[np.ndarray, "bins 2"]:
    """Work out each bin's low and high edge from the `written` columns, which are given by role.

    The first column places the bins. With neither a second edge nor a width, it must have one value
    more than `bin_count`, or else evenly spaced values.
    """
    role = next(iter(written))
    positions = written[role]
    has_one_more = len(written) == 1 and len(positions) == bin_count + 1
    if has_one_more and role in ("edge", "low", "energy"):
        if role == "energy":
            warn(f"{source}: took the energies for the bins' edges, as there is one count fewer")
        return np.sort(np.column_stack([positions[:-1], positions[1:]]))
    if any(len(values) != bin_count for values in written.values()):
        raise InputError(f"{source}: the bins' columns and the {bin_count} counts differ in length")
    if "low" in written and "high" in written:
        return np.column_stack([written["low"], written["high"]])

    fix = "give each bin's edges, as in 'low [keV], high [keV], counts'"
    if role in ("edge", "width"):
        raise InputError(
            f"{source}: {bin_count} counts need {bin_count + 1} edges; add the last, or {fix}"
        )
    if "width" in written:
        width = written["width"]
    elif rises_evenly(np.sort(positions)):
        width = np.ptp(positions) / (bin_count - 1)
        ranks = np.argsort(np.argsort(positions))
        positions = positions.min() + width * ranks  # exactly even, without the file's rounding
    else:
        raise InputError(
            f"{source}: the bins' edges cannot be inferred, as the energies are not two or "
            f"more in even steps; {fix}, or FILE?kind=events if each row is one event"
        )
    low = positions - width * _PLACE_IN_BIN.get(role, 0.5)
    return np.column_stack([low, low + width])


def _without_rounding(
    rows: Rows, edges: Float[np.ndarray, "bins 2"]
) -> Float[np.ndarray, "bins 2"]:
    """Start a bin where the one below it ends, or at 0, if they differ only by rounding.

    An overlap of up to 2% of the bin's width is removed, but a gap only if it is negligible. A bin
    is refused, with its line in `rows`, if it overlaps or starts below 0 by more than that, or if
    its width is not positive and finite.
    """
    low, high = edges.T
    rows.refuse(~(high > low) | np.isinf(high), low, "the bin from {} keV has no finite width")
    slack = _ROUNDING * (high - low)
    rows.refuse(low < -slack, low, "the bin would start at {} keV; give its low and high edges")
    order = np.argsort(low, kind="stable")
    previous_high = np.empty_like(low)
    previous_high[order] = np.append(0.0, high[order][:-1])
    rows.refuse(low < previous_high - slack, low, "the bin from {} keV overlaps another")
    touches_previous = low < previous_high + _NEGLIGIBLE_GAP * slack
    return np.column_stack([np.where(touches_previous, previous_high, low), high])


def _event_counts(
    source: str, name: str, rows: Rows, edges: Float[np.ndarray, "bins 2"]
) -> Float[np.ndarray, "bins"]:
    """Convert the column `name`, whose values are in `rows`, to the number of events in each bin.

    A rate is refused, since Poisson errors need counts. Counts that are not whole give a warning if
    the name says that they are counts, and are refused otherwise.

    The bins' `edges` in keV serve to check a name such as "Events / 2 keV".
    """
    parsed = checked_heading(source, name, needs_unit=False)
    # The unit may be "events", "events / bin" or a bare number, or absent. Any other gives None.
    factor = parsed.factor_to(ONE) or parsed.factor_to(PER_BIN) or parsed.scale
    per_kev = parsed.factor_to(KEV**-1)
    # "Events / 2 keV" are counts if the bins are that wide.
    if per_kev and np.allclose(np.diff(edges) * per_kev, 1, rtol=_WIDTH_TOLERANCE):
        factor = 1.0
    elif factor is None or parsed.says(RATE_WORDS) or holds(name, "efficiency"):
        raise InputError(
            f"{source}: {name[:60]!r} is not a count of events in each bin; multiply a rate by "
            "the bin's width and the exposure, and name the column 'counts'"
        )
    counts = parsed.linear(rows.values[:, 0]) * factor
    is_fractional = np.abs(counts - np.round(counts)) > _WHOLE_TOLERANCE * np.maximum(counts, 1)
    if not is_count(name):
        problem = "{} is not a whole number; if these are events, name the column 'counts'"
        rows.refuse(is_fractional, counts, problem)
    elif is_fractional.any():
        warn(f"{source}: the counts are not whole numbers, but are taken to have Poisson errors")
    return counts
