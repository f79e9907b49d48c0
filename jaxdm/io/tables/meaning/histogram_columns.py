"""Tell a histogram from a list of events by its header, and find the histogram's columns.

A histogram that was read as events would give one event for each bin, with no sign of the mistake.
A column of a histogram's bins has a role: "low", "high", "centre", "width", "edge" for a list of
all edges, or "energy" if its name does not say which of these it is.

Names are tested in two ways. `holds(name, "energy")` tells whether a column is that quantity
itself, and not its error or a function of it. `heading(name).says(words)` only looks for whole
words, and `heading(name).label` is the name in lower case without its unit.
"""

import re

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.column_names import (
    ColumnChoice,
    axis_column,
    chosen_column,
    edge_role,
    holds,
    is_uncertainty,
    only_column,
)
from jaxdm.io.tables.table import Table
from jaxdm.quantities.headings import heading
from jaxdm.quantities.unit_grammar import KEV

# Patterns for whole words of a name, in lower case.
RATE_WORDS = r"rates?|dr|dn|spectrum|density|pdf|flux|probability|normali[sz]ed"
_COUNT_WORDS = (
    r"counts?|cts|entries|events|evts|n_?(events?|evts?|obs|counts?)|obs|observed|freq|frequency"
    r"|contents?|hist|histogram|anzahl|candidates|n|num|number|data"
)
# Those that may stand beside a word for counts, as in "total events per bin".
_FILLER_WORDS = r"of|no|in|bin|per|total|measured|raw|event|selected|nr|er|signal|[\W\d]+|unit"

# Patterns for a whole label, which is a name without its unit.
_EVENT_NUMBER = re.compile(r"(n|num|number|events?|evts?|entries|no|\W| )+")  # "n", "event no."
_WEIGHT = re.compile(r"(\w+ )?(weights?|wgt|wt)|w")  # "weight", "mc wgt"

_HEPDATA_EDGE = re.compile(r"^.* (LOW|HIGH)$")  # "S2 area [PE] LOW", of which the last word counts
_ADJOINING_TOLERANCE = 1e-3  # relative, within which a bin starts where the last one ended


def is_count(name: str) -> bool:
    """Tell whether a column holds numbers of events, as "N", "observed" and "yield [events]" do."""
    parsed = heading(name)
    # "signal" is the dimension of a detector's raw output, such as photoelectrons. A unit such as
    # "events / PE" has a power of it, and so is no plain number of events.
    if any(unit.mentions_events and not unit.power("signal") for unit in parsed.units):
        # "ADC counts" are a signal's size, and not events.
        return not (is_uncertainty(name) or parsed.says("adc|s[12]") or holds(name, "energy"))
    words = [word for word in parsed.label.split() if not re.fullmatch(_FILLER_WORDS, word)]
    return bool(words) and all(re.fullmatch(_COUNT_WORDS, word) for word in words)


def _is_rate(name: str) -> bool:
    """Tell whether a column holds a rate or a density, by its words or by a unit per keV."""
    parsed = heading(name)
    # `units` holds the possible readings of the unit. "E/keV" has two, per keV and then keV, and
    # taking the last keeps it from counting as a rate.
    is_per_energy = bool(parsed.units) and parsed.units[-1].power("keV") < 0
    return not is_uncertainty(name) and (parsed.says(RATE_WORDS) or is_per_energy)


def name_showing_bins(table: Table) -> str | None:
    """Give the name of a column that shows the table to be a histogram or a spectrum, or None.

    The signs are tried in this order:

    1. If all columns have one name, only "count", "counts" or a name for centres or edges shows it.
    2. A column holds counts, and not the events' serial numbers, or it holds a rate. The rate must
       have a unit, start with "rate", "dR" or "dN", or be one of just two columns beside errors.
    3. There are low and high edges, and no other column of energies.
    4. There are bins' centres, or a list of edges.
    """
    names = table.names
    name_by_role = {edge_role(name): name for name in names}
    if len(set(names)) == 1:  # One column, or one row of values that share a name.
        is_counts = heading(names[0]).label in ("count", "counts")
        return names[0] if is_counts or edge_role(names[0]) in ("centre", "edge") else None

    has_two_quantities = sum(not is_uncertainty(name) for name in names) == 2
    for index, name in enumerate(names):
        parsed = heading(name)
        # Among many columns, a "trigger rate" or a "bulk probability" may belong to an event.
        starts_as_rate = re.match("rate|d[rn]", parsed.label)
        is_spectrum = _is_rate(name) and (has_two_quantities or parsed.units or starts_as_rate)
        is_counts = is_count(name) and not _is_event_id(table, index)
        # A column in a unit of energy, such as "observed [keV]", is neither.
        if (is_counts or is_spectrum) and not parsed.factor_to(KEV):
            return name

    has_own_energy = any(holds(name, "energy") and not edge_role(name) for name in names)
    if "low" in name_by_role and "high" in name_by_role and not has_own_energy:
        return name_by_role["low"]
    return name_by_role.get("centre") or name_by_role.get("edge")


def _is_event_id(table: Table, column: int) -> bool:
    """Tell whether a column such as "N" holds the events' serial numbers, and not counts.

    It does if no energy or bin comes before it, and its values rise strictly or are not numbers.
    """
    if not _EVENT_NUMBER.fullmatch(heading(table.names[column]).label):
        return False
    if any(holds(name, "energy") or edge_role(name) for name in table.names[:column]):
        return False
    try:
        values = table.read([column]).values[:, 0]
    except InputError:  # Identifiers need not be numbers, but counts must be.
        return True
    return bool((np.diff(values) > 0).all())


def refuse_weights(table: Table) -> None:
    """Refuse a list of events that has a column of weights other than 1."""
    for index, name in enumerate(table.names):
        if _WEIGHT.fullmatch(heading(name).label):
            rows = table.read([index])
            rows.refuse(
                rows.values != 1,
                rows.values,
                "the event has a weight of {}, and a fit counts each event once; sum the weights "
                "in a histogram, or ignore them with FILE?kind=events",
            )


def histogram_columns(
    table: Table, column: ColumnChoice, value_column: ColumnChoice
) -> tuple[int, dict[str, int]]:
    """Find a histogram's columns.

    `column` and `value_column` are the user's choices of the energies and of the counts: a name, a
    number from 1, or None to go by the header.

    Returns:
        The index of the counts, and the indices of the bins' columns by role. These are "low" and
        "high", or else one that places the bins, followed by "width" if there is one.
    """
    source, names = table.source, table.names
    if len(names) < 2:
        raise InputError(f"{source} has one column; a histogram needs energies and counts")
    energy_index = None if column is None else chosen_column(source, names, column, "column")
    roles = [edge_role(_HEPDATA_EDGE.sub(r"\1", name)) for name in names]
    if value_column is None:
        count_index = _count_column(table, roles, energy_index)
    else:
        count_index = chosen_column(source, names, value_column, "value column")
    if energy_index == count_index:
        raise InputError(f"{source}: column and value column are both column {count_index + 1}")
    others = [index for index in range(len(names)) if index != count_index]
    return count_index, _bin_columns(table, roles, others, energy_index)


def _count_column(table: Table, roles: list[str | None], energy_index: int | None) -> int:
    """Give the index of the counts, or raise an error if several columns could be them.

    A column named as counts is preferred, then one named as a rate, then any that is no energy,
    error or part of a bin. With no header and at most three columns it is the last, or the first if
    the user chose the last for the energies. `roles` has each column's role or None, and
    `energy_index` is the user's choice or None.
    """
    names = table.names
    if not any(names) and len(names) <= 3:
        last = len(names) - 1
        return 0 if energy_index == last else last
    candidates = [
        index
        for index, name in enumerate(names)
        if index != energy_index
        and not (roles[index] or is_uncertainty(name) or holds(name, "energy"))
    ]
    counts = [index for index in candidates if is_count(names[index])]
    rates = [index for index in candidates if _is_rate(names[index])]
    return only_column(table.source, names, counts or rates or candidates, "count", "value column")


def _bin_columns(
    table: Table, roles: list[str | None], candidates: list[int], energy_index: int | None
) -> dict[str, int]:
    """Choose the columns that give the bins among the `candidates`, as indices by role.

    Named low and high edges come first, even before the user's `energy_index`. Without that choice,
    two unnamed columns must be such edges. Otherwise one column places the bins, beside any widths.
    """
    source, names = table.source, table.names
    by_role: dict[str, int] = {}
    for index in candidates:
        role = roles[index]
        if role is None:
            continue
        if role in by_role:
            first_name = names[by_role[role]]
            raise InputError(f"{source}: {first_name!r} and {names[index]!r} both give the bins")
        by_role[role] = index
    if "low" in by_role and "high" in by_role:
        return {"low": by_role["low"], "high": by_role["high"]}
    if energy_index is None and not any(names) and len(candidates) == 2:
        return _unnamed_edge_columns(table, *candidates)

    if energy_index is None:
        positions = [index for role, index in by_role.items() if role != "width"]
        energy_index = axis_column(source, names, "energy", positions or candidates)
    columns = {roles[energy_index] or "energy": energy_index}
    if "width" in by_role:
        columns["width"] = by_role["width"]
    return columns


def _unnamed_edge_columns(table: Table, first: int, second: int) -> dict[str, int]:
    """Take two unnamed columns for low and high edges, but only if the bins then adjoin."""
    low = table.read_bin_column(first).values[:, 0]
    high = table.read_bin_column(second).values[:, 0]
    has_several_bins = len(low) == len(high) > 1
    if has_several_bins and np.allclose(low[1:], high[:-1], rtol=_ADJOINING_TOLERANCE, atol=0):
        return {"low": first, "high": second}
    raise InputError(f"{table.source}: name the columns, as in 'low [keV], high [keV], counts'")
