"""Read counts in bins, and tell such a table from a list of events."""

import re

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.layout.rows import Rows
from jaxdm.io.tables.meaning import conversion
from jaxdm.io.tables.meaning.column_names import (
    Column,
    axis_column,
    chosen,
    edge_role,
    holds,
    is_uncertainty,
    only,
)
from jaxdm.io.tables.meaning.quenching import Quenching, check_quenching, recoil_energy
from jaxdm.io.tables.table import Table, without_gaps, without_open_bin
from jaxdm.quantities.headings import heading, understood
from jaxdm.quantities.unit_grammar import KEV, ONE, unit

_COUNTS = (
    r"counts?|cts|entries|events|evts|n_?(events?|evts?|obs|counts?)|obs|observed|freq|frequency"
    r"|contents?|hist|histogram|anzahl|candidates|n|num|number|data"
)
_QUALIFIERS = r"of|no|in|bin|per|total|measured|raw|event|selected|nr|er|signal|[\W\d]+|unit"
_RATES = r"rates?|dr|dn|spectrum|density|pdf|flux|probability|normali[sz]ed"
_ROUNDING = 0.02  # Of a bin's width.


def _is_count(name: str) -> bool:
    said = heading(name)
    words = [word for word in said.label.split() if not re.fullmatch(_QUALIFIERS, word)]
    if any(each.counts and not each.power("signal") for each in said.units):
        return not (is_uncertainty(name) or said.says("adc|s[12]") or holds(name, "energy"))
    return bool(words) and all(re.fullmatch(_COUNTS, word) for word in words)


def _is_rate(name: str) -> bool:
    said = heading(name)
    is_per_energy = any(each.power("keV") < 0 for each in said.units[-1:])
    return not is_uncertainty(name) and (said.says(_RATES) or is_per_energy)


def _numbers_rows(table: Table, index: int) -> bool:
    """Whether a column such as "N" identifies events: it comes first and only rises."""
    if not re.fullmatch(
        r"(n|num|number|events?|evts?|entries|no|\W| )+", heading(table.names[index]).label
    ):
        return False
    if any(holds(name, "energy") or edge_role(name) for name in table.names[:index]):
        return False
    try:
        return bool((np.diff(table.read([index]).values[:, 0]) > 0).all())
    except InputError:
        return True


def binned_by(table: Table) -> str | None:
    """The name of a column that shows the table to be a histogram or a spectrum."""
    names = table.names
    roles = {edge_role(name): name for name in names}
    has_energy = any(holds(name, "energy") and not edge_role(name) for name in names)
    if len(set(names)) == 1:
        is_bins = heading(names[0]).label in ("count", "counts") or roles.keys() & {
            "centre",
            "edge",
        }
        return names[0] if is_bins else None
    is_pair = sum(not is_uncertainty(name) for name in names) == 2
    for i, name in enumerate(names):
        said = heading(name)
        # Among many columns, a "trigger rate" or a "bulk probability" may belong to an event.
        is_rate = _is_rate(name) and (is_pair or said.units or re.match("rate|d[rn]", said.label))
        is_count = _is_count(name) and not _numbers_rows(table, i)
        if (is_count or is_rate) and not said.size(KEV):
            return name
    if {"low", "high"} <= roles.keys() and not has_energy:
        return roles["low"]
    return roles.get("centre") or roles.get("edge")


def refuse_weights(table: Table) -> None:
    """Refuse events that do not each count once."""
    for i, name in enumerate(table.names):
        if re.fullmatch(r"(\w+ )?(weights?|wgt|wt)|w", heading(name).label):
            rows = table.read([i])
            rows.refuse(
                rows.values != 1,
                rows.values,
                "the event has a weight of {}, and a fit counts each event once; sum the weights "
                "in a histogram, or ignore them with FILE?kind=events",
            )


def histogram_in(
    table: Table, column: Column, value_column: Column, given: str | None, quenching: Quenching
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's two edges in recoil keV, and its count, in rising order."""
    source, names = table.source, table.names
    y, axes = _columns(table, column, value_column)
    if "high" in axes and (closed := without_open_bin(table, axes["high"])) is not None:
        events = table.cells(y)[-1]
        warn(f"{source}: the last bin has no upper edge, so its {events} events are not used")
        table = closed
    if {"low", "high"} <= axes.keys():
        table = without_gaps(table, y)
    counts = table.column(y)
    if not len(counts.values):
        raise InputError(f"{source} has a header and no bins")
    counts.refuse(counts.values < 0, counts.values, "the count {} is negative")
    # A unit on one of the bins' columns holds for those that have none.
    named = next((names[i] for i in axes.values() if heading(names[i]).units), None)
    headers = [names[i] if heading(names[i]).units or not named else named for i in axes.values()]
    stated = [conversion.stated_energy_unit(source, name, table.notes, given) for name in headers]
    for each in stated:
        check_quenching(source, each, quenching)
    written = {
        role: table.column(i).values[:, 0] * (each.kev / stated[0].kev)
        for (role, i), each in zip(axes.items(), stated, strict=True)
    }
    if "width" in axes and heading(names[axes["width"]]).says("half|halfwidth"):
        written["width"] = 2 * written["width"]
    edges = heading(headers[0]).linear(_edges(source, written, len(counts.values))) * stated[0].kev
    edges = _tidied(counts, edges)
    values = _counts(source, names[y], counts, edges)
    order = np.argsort(edges[:, 0], kind="stable")
    return recoil_energy(edges[order].ravel(), quenching).reshape(-1, 2), values[order]


def _columns(table: Table, column: Column, value_column: Column) -> tuple[int, dict[str, int]]:
    """The index of the counts, and those of the bins' columns by their role."""
    source, names = table.source, table.names
    if len(names) < 2:
        raise InputError(f"{source} has one column; a histogram needs energies and counts")
    x = None if column is None else chosen(source, names, column, "column")
    roles = [edge_role(re.sub(r"^.* (LOW|HIGH)$", r"\1", name)) for name in names]
    if value_column is not None:
        y = chosen(source, names, value_column, "value column")
    elif not any(names) and len(names) <= 3:
        y = len(names) - 1 if x != len(names) - 1 else 0
    else:
        free = [i for i, n in enumerate(names) if i != x and not (roles[i] or is_uncertainty(n))]
        free = [i for i in free if not holds(names[i], "energy")]
        found = [i for i in free if _is_count(names[i])] or [i for i in free if _is_rate(names[i])]
        y = only(source, names, found or free, "count", "value column")
    if x == y:
        raise InputError(f"{source}: column and value column are both column {y + 1}")
    others = [i for i in range(len(names)) if i != y]
    axes: dict[str, int] = {}
    for i in others:
        if (role := roles[i]) and axes.setdefault(role, i) != i:
            raise InputError(f"{source}: {names[axes[role]]!r} and {names[i]!r} both give the bins")
    if {"low", "high"} <= axes.keys():
        return y, {role: axes[role] for role in ("low", "high")}
    if x is None and not any(names) and len(others) == 2:
        low, high = (table.column(i).values[:, 0] for i in others)
        if len(low) == len(high) > 1 and np.allclose(low[1:], high[:-1], rtol=1e-3, atol=0):
            return y, dict(zip(("low", "high"), others, strict=True))
        raise InputError(f"{source}: name the columns, as in 'low [keV], high [keV], counts'")
    if x is None:
        placed = [i for role, i in axes.items() if role != "width"]
        x = axis_column(source, names, "energy", placed or others)
    return y, {roles[x] or "energy": x} | ({"width": axes["width"]} if "width" in axes else {})


def _edges(source: str, written: dict[str, np.ndarray], bins: int) -> np.ndarray:
    (role, x), *_ = written.items()
    if len(written) == 1 and len(x) == bins + 1 and role in ("edge", "low", "energy"):
        if role == "energy":
            warn(f"{source}: took the energies for the bins' edges, as there is one count fewer")
        return np.sort(np.column_stack([x[:-1], x[1:]]))
    if any(len(values) != bins for values in written.values()):
        raise InputError(f"{source}: the bins' columns and the {bins} counts differ in length")
    if len(written) == 2 and "width" not in written:
        return np.column_stack([x, written["high"]])
    fix = "give each bin's edges, as in 'low [keV], high [keV], counts'"
    if role in ("edge", "width"):
        raise InputError(f"{source}: {bins} counts need {bins + 1} edges; add the last, or {fix}")
    if (width := written.get("width")) is None:
        if not is_even(np.sort(x)):
            raise InputError(
                f"{source}: the bins' edges cannot be inferred, as the energies are not two or "
                f"more in even steps; {fix}, or FILE?kind=events if each row is one event"
            )
        width = np.ptp(x) / (bins - 1)
        x = x.min() + width * np.argsort(np.argsort(x))
    low = x - width * {"low": 0.0, "high": 1.0}.get(role, 0.5)
    return np.column_stack([low, low + width])


def is_even(x: np.ndarray) -> bool:
    """Whether the values rise in equal steps, but for rounding."""
    if len(x) < 2 or x[-1] <= x[0]:
        return False
    even, step = np.linspace(x[0], x[-1], len(x), retstep=True)
    return bool(np.abs(x - even).max() <= _ROUNDING * step)


def _tidied(rows: Rows, edges: np.ndarray) -> np.ndarray:
    """The edges, with those that differ only by rounding made equal."""
    low, high = edges.T
    rows.refuse(~(high > low) | np.isinf(high), low, "the bin from {} keV has no finite width")
    slack = _ROUNDING * (high - low)
    rows.refuse(low < -slack, low, "the bin would start at {} keV; give its low and high edges")
    order = np.argsort(low, kind="stable")
    before = np.empty_like(low)
    before[order] = np.append(0.0, high[order][:-1])
    rows.refuse(low < before - slack, low, "the bin from {} keV overlaps another")
    return np.column_stack([np.where(low < before + 1e-6 * slack, before, low), high])


def _counts(source: str, name: str, rows: Rows, edges: np.ndarray) -> np.ndarray:
    said = understood(source, name, needs_unit=False)
    size = said.size(ONE) or said.size(unit("1 / bin")) or said.scale
    per_kev = said.size(KEV**-1)
    # "Events / 2 keV" are counts if the bins are that wide.
    if per_kev and np.allclose(np.diff(edges) * per_kev, 1, rtol=1e-3):
        size = 1.0
    elif size is None or said.says(_RATES) or holds(name, "efficiency"):
        raise InputError(
            f"{source}: {name[:60]!r} is not a count of events in each bin; multiply a rate by "
            "the bin's width and the exposure, and name the column 'counts'"
        )
    counts = said.linear(rows.values[:, 0]) * size
    broken = np.abs(counts - np.round(counts)) > 1e-6 * np.maximum(counts, 1)
    if not _is_count(name):
        problem = "{} is not a whole number; if these are events, name the column 'counts'"
        rows.refuse(broken, counts, problem)
    elif broken.any():
        warn(f"{source}: the counts are not whole numbers, but are taken to have Poisson errors")
    return counts
