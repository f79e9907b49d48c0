"""Read another experiment's exclusion limit: a cross section for each WIMP mass.

Published tables often hold the expected limit and its bands beside the observed one, and often
state their units only in a comment. Most of this file picks the observed limit and finds its unit.

`heading(name)` parses a column's name into its `label`, which is the words in lower case, and its
`units`. Its method `says` looks for whole words, and `factor_to` gives the factor to a unit, or
None if the name has no unit of that kind. Its `linear` undoes any logarithm that the name states,
whose base is `log_base`. A table's notes are its titles and comments.
"""

import re

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError, warn
from jaxdm.io.tables.formats.path_options import merge_path_options
from jaxdm.io.tables.meaning.column_names import (
    ColumnChoice,
    chosen_column,
    is_mass,
    is_uncertainty,
    only_column,
)
from jaxdm.io.tables.meaning.conversion import conversion_factor
from jaxdm.io.tables.table import Readable, Table, open_table, without_gaps
from jaxdm.quantities.headings import heading
from jaxdm.quantities.unit_grammar import CM2, GEV, Unit

# Patterns for whole words of a name, in lower case. \u03c3 is the letter sigma.
_LIMIT = r"limits?|ul|exclu\w+|obs|observed"
_CROSS_SECTION = r"cross ?sections?|xs|xsec|sigma\w*|\u03c3\w*"
_NOT_THE_LIMIT = (
    r"exp|expected|sensitivity|median|mean|\w*quantile|percentile|band|project\w+|disco\w*|lower"
    r"|[pm]?\d ?(th )?(sig\w*|\u03c3|std|sd)|(plus|minus)\d\w*|\d?dl|\d ?ul"  # p1sigma, minus2, 2ul
    r"|events|n (obs|observed)|floor|ceiling|p value"
)
_POWER_CONSTRAINED = r"pcl?|(power )?constrained"
_UNCONSTRAINED = r"raw|unconstr\w*|(no|non|without) (power|pc)\w*"

# "90%", "90 percent C.L.", "95CL"
_LEVEL = r"\d\d(\.\d+)? ?(\\?%|pct|percent) ?(C\.? ?L\b\.?)?|\d\d ?C\.?L(?![a-z])\.?"
_CONFIDENCE_LEVEL = re.compile(rf"(?i)[(\[]\s*(?:{_LEVEL})\s*[)\]]|{_LEVEL}")  # in brackets or not
_MASS_PER_UNIT = re.compile(r"\b[mM]\s*/\s*(?=[kMGT]eV)")  # the start of "m/GeV"
_BARNS_AT_END = re.compile(r"(?:[ _]in)?[ _/]+((?:1e-?\d+ )?[pnumaμ]b)\s*$")  # of "sigma_in_pb"
_BETWEEN_PHRASES = re.compile(r"[,;|\t]|  +|\band\b")  # in "mass in GeV and sigma in pb"
# "multiply by 1e-45", "scaled by 10^45"
_STATES_FACTOR = re.compile(
    r"(?i)(multipl|scal|divid|factor|times).{0,20}(\de[-+]?\d|10\s*(\^|\*\*))"
)

_NO_LIMIT = ("", "-", "nan", "inf", "+inf", "infinity", "no limit")  # marks of a row to leave out
# A table with no unit is in cm^2 if no value is above this. Limits in pb are all far above it.
_MOST_CM2 = 1e-14
_LEAST_CM2 = 1e-60  # below this, values in cm^2 were taken for a smaller unit


def read_limit_curve(path: Readable) -> Float[np.ndarray, "2 masses"]:
    """Read a limit as a row of masses in GeV and a row of cross sections in cm^2.

    After the path, the options `column` and `unit` choose the mass and give its unit. The options
    `value_column` and `value_unit` do so for the limit, and `table` chooses among several tables.

    Values with no unit are in cm^2. If all lie between -60 and -14 they are taken for log10 of
    that, with a warning. Rows with no limit are left out.
    """
    path, options = merge_path_options(
        path, table=None, column=None, value_column=None, unit=None, value_unit=None
    )
    table = open_table(path, needs_two_columns=True, table=options["table"])
    source = table.source
    mass_index, limit_index = _limit_columns(table, options["column"], options["value_column"])
    rows = without_gaps(table, limit_index, _NO_LIMIT).read([mass_index, limit_index])

    mass_name = _name_with_unit(table, mass_index, options["unit"], GEV, "unit=GeV")
    limit_name = _name_with_unit(table, limit_index, options["value_unit"], CM2, "value_unit=pb")
    to_gev = conversion_factor(source, mass_name, GEV, "GeV")
    to_cm2 = conversion_factor(source, limit_name, CM2, "cm^2")
    masses = heading(mass_name).linear(rows.values[:, 0]) * to_gev
    limits = heading(limit_name).linear(rows.values[:, 1]) * to_cm2
    if not len(limits):
        raise InputError(f"{source} has no row with a limit")

    has_unit = bool(heading(limit_name).factor_to(CM2))
    could_be_log = (np.log10(_LEAST_CM2) < limits) & (limits < np.log10(_MOST_CM2))
    if not has_unit and could_be_log.all():
        warn(f"{source}: took the negative values for log10 of cm^2, and the masses for GeV")
        limits = 10.0**limits
    rows.refuse(masses <= 0, masses, "the mass {} is not positive")
    rows.refuse(limits <= 0, limits, "the limit {} is not positive")
    rows.refuse(limits < _LEAST_CM2, limits, "a limit of {} cm^2 is too small; check the unit")
    if not has_unit:
        problem = "the limit {} is too large for cm^2; give its unit, as in FILE?value_unit=pb"
        rows.refuse(limits > _MOST_CM2, limits, problem)
    _warn_of_missing_factor(table, limits)
    return np.stack([masses, limits])


def _warn_of_missing_factor(table: Table, limits: Float[np.ndarray, "masses"]) -> None:
    """Warn if the limits, in cm^2, may carry a factor that their unit lacks."""
    notes = [note for note in table.notes.values() if _STATES_FACTOR.search(note)]
    if notes:
        warn(f"{table.source}: {notes[0][:60]!r} is not applied; write a factor as in [1e-45 cm^2]")
    elif limits.min() > _MOST_CM2:
        warn(f"{table.source}: the limits are {limits.min():g} cm^2 and more; check their unit")


def _clarified(name: str) -> str:
    """Rewrite what the general rules for names would misread in a table of limits.

    Here a confidence level means a limit and is no percentage. Nor is pb lead, or m a metre.

    >>> _clarified("m/GeV"), _clarified("sigma_pb"), _clarified("90% CL").strip()
    ('mass/GeV', 'sigma [pb]', 'limit')
    """
    name = _CONFIDENCE_LEVEL.sub(" limit ", name)
    name = _MASS_PER_UNIT.sub("mass/", name)
    return _BARNS_AT_END.sub(r" [\1]", name)


def _limit_columns(
    table: Table, column: ColumnChoice, value_column: ColumnChoice
) -> tuple[int, int]:
    """Give the indices of the mass and of the limit, as the user chose them or else by name."""
    source, names = table.source, table.names
    clear_names = [_clarified(name) for name in names]
    if len(names) < 2:
        raise InputError(f"{source} has one column; a limit needs the mass and the cross section")
    mass_index = limit_index = None
    if column is not None:
        mass_index = chosen_column(source, names, column, "column")
    if value_column is not None:
        limit_index = chosen_column(source, names, value_column, "value column")
    unchosen = [index for index in range(len(names)) if index not in (mass_index, limit_index)]

    if not any(names):
        if len(names) > 2 and limit_index is None:
            warn(
                f"{source} has no header, so the first two of its {len(names)} columns are taken "
                "for the mass and the limit; choose others as in FILE?value_column=3"
            )
        if mass_index is None:
            mass_index = unchosen.pop(0)
        if limit_index is None:
            limit_index = unchosen.pop(0)
        return mass_index, limit_index

    if len(names) > 2:
        unchosen = [index for index in unchosen if not _is_row_number(table, index)]
    if mass_index is None:
        candidates = _mass_candidates(unchosen, clear_names)
        mass_index = only_column(source, names, candidates, "mass", "column")
    if limit_index is None:
        others = [index for index in unchosen if index != mass_index]
        candidates = _limit_candidates(others, clear_names)
        limit_index = only_column(source, names, candidates, "limit", "value column")
    if mass_index == limit_index:
        raise InputError(f"{source}: column and value column are both column {mass_index + 1}")
    return mass_index, limit_index


def _is_row_number(table: Table, column: int) -> bool:
    """Tell whether a column only counts the rows from 0 or from 1, and is not called a mass."""
    cells = table.cells(column)
    from_zero = [str(row) for row in range(len(cells))]
    from_one = [str(row + 1) for row in range(len(cells))]
    return cells in (from_zero, from_one) and not is_mass(table.names[column])


def _mass_candidates(columns: list[int], names: list[str]) -> list[int]:
    """List those of the `columns`, which are indices into `names`, that could be the WIMP's mass.

    A name of a mass is preferred to a mere unit of energy. If neither is found among at most two
    columns, it is the first that is no cross section. The list is empty if the first column is
    about a mediator.
    """
    parsed = {index: heading(names[index]) for index in columns}
    if columns and parsed[columns[0]].says("mediator"):  # The limit is against another mass.
        return []
    named = [
        index for index in columns if is_mass(names[index]) and not parsed[index].factor_to(CM2)
    ]
    in_gev = [index for index in columns if parsed[index].factor_to(GEV)]
    matches = named or in_gev
    if matches or len(columns) > 2:
        # HEPData gives a bin's edges beside its centre.
        centres = [index for index in matches if not names[index].endswith((" LOW", " HIGH"))]
        return centres or matches
    not_limits = [index for index in columns if not _is_cross_section(names[index])]
    return not_limits[:1]


def _limit_candidates(columns: list[int], names: list[str]) -> list[int]:
    """List those of the columns that could be the observed limit.

    A lone column is the limit, whatever it is called. Among several, expected limits, bands and
    errors are ruled out. Each further rule is a preference, and is skipped if it would leave none.
    """
    if len(columns) == 1:
        return columns
    parsed = {index: heading(names[index]) for index in columns}

    def saying(words: str) -> set[int]:
        """Give those of the `columns` whose names have a whole word of this pattern."""
        return {index for index in columns if parsed[index].says(words)}

    ruled_out = saying(_NOT_THE_LIMIT)
    ruled_out |= {index for index in columns if is_uncertainty(names[index])}
    if any(parsed[index].label == "dl" for index in columns):
        ruled_out |= saying("ul")  # XENONnT calls the edges of its band "ul" and "dl".
    candidates = set(columns) - ruled_out

    candidates = (candidates - saying(_UNCONSTRAINED)) or candidates
    if saying("lower"):  # Then "upper" may be a band's edge.
        band_edges = saying("upper") - saying(_LIMIT)
        candidates = (candidates - band_edges) or candidates
    candidates = (candidates & saying("obs|observed")) or candidates
    candidates = (candidates & saying(_POWER_CONSTRAINED)) or candidates

    # Of those left, take the first if it alone is called a limit, or else the only cross section.
    in_order = sorted(candidates)
    only_first_is_a_limit = sorted(candidates & saying(_LIMIT)) == in_order[:1]
    if only_first_is_a_limit:
        return in_order[:1]
    cross_sections = [index for index in in_order if _is_cross_section(names[index])]
    return cross_sections if len(cross_sections) == 1 else in_order


def _is_cross_section(name: str) -> bool:
    """Tell whether a column is called a limit or a cross section, or has the unit of one."""
    parsed = heading(name)
    return parsed.says(f"{_LIMIT}|{_CROSS_SECTION}") or bool(parsed.factor_to(CM2))


def _name_with_unit(
    table: Table, column: int, given: str | None, target: Unit, example: str
) -> str:
    """Give a column's name with its unit: the user's, its own, or the only one in the notes.

    If the unit comes from a note, the note's phrase is returned in place of the name. With no unit
    anywhere, the name comes back without one. Notes that disagree, or whose unit may be that of
    something else, are refused.

    Args:
        table, column: the table, and the column's index.
        given: the unit that the user gave, if any.
        target: GEV for the mass, or CM2 for the limit.
        example: the option that a message suggests.
    """
    name = _clarified(table.names[column])
    if given is not None:
        if not heading(f"[{given}]").factor_to(target):
            raise InputError(f"{table.source}: {given!r} is no unit for it, as in FILE?{example}")
        return f"{name} [{given}]"
    parsed = heading(name)
    if parsed.factor_to(target):
        return name

    phrases = [
        _clarified(phrase)
        for note in table.notes.values()
        for phrase in _BETWEEN_PHRASES.split(note)
    ]
    with_unit = [phrase for phrase in phrases if heading(phrase).factor_to(target)]
    if not with_unit:
        return name
    factors_and_logs = {
        (heading(phrase).factor_to(target), heading(phrase).log_base) for phrase in with_unit
    }
    if factors_and_logs == {(1, None)}:  # The notes only confirm the default.
        return f"{name} [{'cm^2' if target is CM2 else 'GeV'}]"
    # An area can only be the limit's unit, but an energy may be that of a threshold or a mediator.
    is_about_column = target is CM2 or all(_is_about_mass(phrase) for phrase in with_unit)
    if len(factors_and_logs) > 1 or not is_about_column or parsed.log_base or parsed.units:
        raise InputError(
            f"{table.source}: {with_unit[0].strip()[:60]!r} may give the unit; write that in the "
            f"header, or as in FILE?{example}"
        )
    return with_unit[0]


def _is_about_mass(phrase: str) -> bool:
    """Tell whether a phrase with a unit of energy gives that of the WIMP's mass."""
    parsed = heading(phrase)
    is_only_a_unit = not parsed.label
    return is_only_a_unit or (parsed.says("mass(es)?|m|x|units?") and not parsed.says("mediator"))
