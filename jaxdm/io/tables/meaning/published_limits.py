"""Read a published limit."""

import re

import numpy as np

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats.path_options import with_suffix
from jaxdm.io.tables.meaning.column_names import Column, chosen, is_mass, is_uncertainty, only
from jaxdm.io.tables.meaning.conversion import size_in
from jaxdm.io.tables.table import Readable, Table, open_table, without_gaps
from jaxdm.quantities.headings import heading
from jaxdm.quantities.unit_grammar import CM2, GEV, Unit

_CONFIDENCE = r"\d\d(\.\d+)? ?(\\?%|pct|percent) ?(C\.? ?L\b\.?)?|\d\d ?C\.?L(?![a-z])\.?"
_LIMIT = r"limits?|ul|exclu\w+|obs|observed"
_CROSS_SECTION = r"cross ?sections?|xs|xsec|sigma\w*|\u03c3\w*"
_NOT_THE_LIMIT = (
    r"exp|expected|sensitivity|median|mean|\w*quantile|percentile|band|project\w+|disco\w*|lower"
    r"|[pm]?\d ?(th )?(sig\w*|\u03c3|std|sd)|(plus|minus)\d\w*|\d?dl|\d ?ul|events|n (obs|observed)"
    r"|floor|ceiling|p value"
)
_UNCONSTRAINED = r"raw|unconstr\w*|(no|non|without) (power|pc)\w*"
_FACTOR = re.compile(r"(?i)(multipl|scal|divid|factor|times).{0,20}(\de[-+]?\d|10\s*(\^|\*\*))")
_NO_LIMIT = ("", "-", "nan", "inf", "+inf", "infinity", "no limit")
# A table with no unit is in cm^2 if no value is above this. Limits in pb are all far above it.
_MOST_CM2 = 1e-14
_LEAST_CM2 = 1e-60  # below this, values in cm^2 were taken for a smaller unit


def read_limit_curve(path: Readable) -> np.ndarray:
    """A row of masses in GeV and one of cross sections in cm^2."""
    keys = ("table", "column", "value_column", "unit", "value_unit")
    path, given = with_suffix(path, **dict.fromkeys(keys))
    table = open_table(path, is_curve=True, table=given["table"])
    x, y = _columns(table, given["column"], given["value_column"])
    rows = without_gaps(table, y, _NO_LIMIT).read([x, y])
    mass_name = _with_unit(table, x, given["unit"], GEV, "unit=GeV")
    limit_name = _with_unit(table, y, given["value_unit"], CM2, "value_unit=pb")
    gev = size_in(table.source, mass_name, GEV, "GeV")
    cm2 = size_in(table.source, limit_name, CM2, "cm^2")
    mass = heading(mass_name).linear(rows.values[:, 0]) * gev
    limit = heading(limit_name).linear(rows.values[:, 1]) * cm2
    has_unit = bool(heading(limit_name).size(CM2))
    if not len(limit):
        raise InputError(f"{table.source} has no row with a limit")
    if not has_unit and ((np.log10(_LEAST_CM2) < limit) & (limit < np.log10(_MOST_CM2))).all():
        warn(f"{table.source}: took the negative values for log10 of cm^2, and the masses for GeV")
        limit = 10.0**limit
    rows.refuse(mass <= 0, mass, "the mass {} is not positive")
    rows.refuse(limit <= 0, limit, "the limit {} is not positive")
    rows.refuse(limit < _LEAST_CM2, limit, "a limit of {} cm^2 is too small; check the unit")
    if not has_unit:
        problem = "the limit {} is too large for cm^2; give its unit, as in FILE?value_unit=pb"
        rows.refuse(limit > _MOST_CM2, limit, problem)
    _question_scale(table, limit)
    return np.stack([mass, limit])


def _question_scale(table: Table, limit: np.ndarray) -> None:
    """Warn if the values may carry a factor that their unit lacks."""
    if notes := [note for note in table.notes.values() if _FACTOR.search(note)]:
        warn(f"{table.source}: {notes[0][:60]!r} is not applied; write a factor as in [1e-45 cm^2]")
    elif limit.min() > _MOST_CM2:
        warn(f"{table.source}: the limits are {limit.min():g} cm^2 and more; check their unit")


def _plain(name: str) -> str:
    """A confidence level means a limit, and is no percentage. Nor is pb lead, or m a metre."""
    name = re.sub(rf"[(\[]\s*(?:{_CONFIDENCE})\s*[)\]]|{_CONFIDENCE}", " limit ", name, flags=re.I)
    name = re.sub(r"\b[mM]\s*/\s*(?=[kMGT]eV)", "mass/", name)
    return re.sub(r"(?:[ _]in)?[ _/]+((?:1e-?\d+ )?[pnumaμ]b)\s*$", r" [\1]", name)


def _is_row_number(table: Table, column: int) -> bool:
    cells = table.cells(column)
    counts = ([str(row) for row in range(first, first + len(cells))] for first in (0, 1))
    return cells in counts and not is_mass(table.names[column])


def _columns(table: Table, column: Column, value_column: Column) -> tuple[int, int]:
    """The indices of the mass and of the limit."""
    source, names = table.source, [_plain(name) for name in table.names]
    if len(names) < 2:
        raise InputError(f"{source} has one column; a limit needs the mass and the cross section")
    x = None if column is None else chosen(source, table.names, column, "column")
    y = None if value_column is None else chosen(source, table.names, value_column, "value column")
    free = [i for i in range(len(names)) if i not in (x, y)]
    if not any(names):
        if len(names) > 2 and y is None:
            warn(
                f"{source} has no header, so the first two of its {len(names)} columns are taken "
                "for the mass and the limit; choose others as in FILE?value_column=3"
            )
        x = free.pop(0) if x is None else x
        return x, free[0] if y is None else y
    if len(names) > 2:
        free = [i for i in free if not _is_row_number(table, i)]
    if x is None:
        x = only(source, table.names, _masses_among(free, names), "mass", "column")
    if y is None:
        others = [i for i in free if i != x]
        y = only(source, table.names, _limits_among(others, names), "limit", "value column")
    if x == y:
        raise InputError(f"{source}: column and value column are both column {x + 1}")
    return x, y


def _masses_among(columns: list[int], names: list[str]) -> list[int]:
    if any(heading(names[i]).says("mediator") for i in columns[:1]):
        return []
    found = [i for i in columns if is_mass(names[i]) and not heading(names[i]).size(CM2)]
    found = found or [i for i in columns if heading(names[i]).size(GEV)]
    # HEPData gives a bin's edges beside its centre.
    found = [i for i in found if not names[i].endswith((" LOW", " HIGH"))] or found
    if found or len(columns) > 2:
        return found
    return [i for i in columns if not _is_cross_section(names[i])][:1]


def _limits_among(columns: list[int], names: list[str]) -> list[int]:
    """Those that could be the observed limit. A lone column is the curve, whatever it is called."""
    if len(columns) == 1:
        return columns
    said = {i: heading(names[i]) for i in columns}
    # XENONnT calls the edges of its band "ul" and "dl".
    has_edges = any(each.label == "dl" for each in said.values())
    excluded = f"{_NOT_THE_LIMIT}|ul" if has_edges else _NOT_THE_LIMIT
    left = [i for i in columns if not (said[i].says(excluded) or is_uncertainty(names[i]))]
    left = [i for i in left if not said[i].says(_UNCONSTRAINED)] or left
    if any(each.says("lower") for each in said.values()):  # then "upper" may be a band's edge
        left = [i for i in left if said[i].says(_LIMIT) or not said[i].says("upper")] or left
    for words in ("obs|observed", r"pcl?|(power )?constrained"):
        left = [i for i in left if said[i].says(words)] or left
    limits = [i for i in left if said[i].says(_LIMIT)]
    if limits == left[:1]:
        return limits
    named = [i for i in left if _is_cross_section(names[i])]
    return named if len(named) == 1 else left


def _is_cross_section(name: str) -> bool:
    said = heading(name)
    return said.says(f"{_LIMIT}|{_CROSS_SECTION}") or bool(said.size(CM2))


def _with_unit(table: Table, index: int, given: str | None, unit: Unit, example: str) -> str:
    """The column's name with its unit: its own, the `given` one, or the comments' only one."""
    name = _plain(table.names[index])
    if given is not None:
        if not heading(f"[{given}]").size(unit):
            raise InputError(f"{table.source}: {given!r} is no unit for it, as in FILE?{example}")
        return f"{name} [{given}]"
    if heading(name).size(unit):
        return name
    texts = table.notes.values()
    parts = [_plain(part) for text in texts for part in re.split(r"[,;|\t]|  +|\band\b", text)]
    noted = [part for part in parts if heading(part).size(unit)]
    if not noted:
        return name
    is_about_it = unit is CM2 or all(_is_about_mass(part) for part in noted)
    sizes = {(heading(part).size(unit), heading(part).log) for part in noted}
    if sizes == {(1, None)}:
        return f"{name} [{'cm^2' if unit is CM2 else 'GeV'}]"
    if len(sizes) > 1 or not is_about_it or heading(name).log or heading(name).units:
        raise InputError(
            f"{table.source}: {noted[0].strip()[:60]!r} may give the unit; write that in the "
            f"header, or as in FILE?{example}"
        )
    return noted[0]


def _is_about_mass(text: str) -> bool:
    said = heading(text)
    return (said.says("mass(es)?|m|x|units?") and not said.says("mediator")) or not said.label
