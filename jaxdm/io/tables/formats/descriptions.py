"""Carry the unit in a column's description over to its name.

A description is free text that is stored beside a column, such as HDF5's long_name or the title of
a ROOT branch. Once its unit is part of the name, it is converted or refused like any header's.
"""

import re

from jaxdm.io.tables.meaning.column_names import names_a_quantity
from jaxdm.io.tables.meaning.conversion import energy_units, is_unit
from jaxdm.quantities.headings import heading

_LONGEST_DESCRIPTION = 200  # characters; the rest is not read

# The places where a unit may stand. Each alternative captures it in a group of its own.
_UNIT_PLACES = re.compile(
    r"\[([^\[\]]+)\]"  # E [eV]
    r"|\(([^()]+)\)(?! [a-z])"  # E (eV), but not "event(s) kept"
    r"|\bin (?:units of )?([^,;()\[\]]+)"  # energy in eV
    r"|^\w+ ?/ ?(\w+)$"  # E/eV
)
# What changes the meaning of the values whatever their unit: log10, FWHM, electron-equivalent.
_CHANGES_MEANING = re.compile(r"(?i)\b(log10|log2|ln|log ?\(|[fh]whm)|electron[\s-]equiv")
_NON_ENERGY_UNITS = re.compile(
    r"(?i)(?<![\d ]) ?(%|percent)"  # efficiency %, but not the figure in "90% CL"
    r"|\b[ck]?m ?/ ?s\b|\bs ?/ ?[ck]?m\b"  # km/s, s/km
    r"|\b(second|day)s since\b"  # seconds since 2024-01-01
)


def with_described_unit(name: str, description: str, *, has_unit: bool = False) -> str:
    """Add the unit that a description states to a column's name.

    A description that says more about the values, or says it less plainly, is added whole. The
    rules for headers then understand it, or refuse it. If the name `has_unit`, a vague mention of
    another is taken to be about something else.

    >>> with_described_unit("E", "Recoil energy in eV")
    'E [eV]'
    >>> with_described_unit("E", "log10 of the energy in eV")
    'E log10 of the energy in eV'
    """
    description = " ".join(description.split())[:_LONGEST_DESCRIPTION]
    phrases = ["".join(groups).strip(" .") for groups in _UNIT_PLACES.findall(description)]
    units = [phrase for phrase in phrases if is_unit(phrase)]
    rest = description
    for unit in units:
        rest = rest.replace(unit, "")

    changes_meaning = _CHANGES_MEANING.search(rest)
    mentions_unit_vaguely = not has_unit and (energy_units(rest) or _NON_ENERGY_UNITS.search(rest))
    if not (changes_meaning or mentions_unit_vaguely):
        return name + "".join(f" [{unit}]" for unit in units)
    # From here on the whole description is added. It goes in bare if it has a unit or a logarithm
    # that the rules for headers can read, and otherwise in brackets.
    if not (changes_meaning or names_a_quantity([description])):
        return f"{name} [described as {description}]"  # which no rule takes for a unit
    parsed = heading(description)
    if parsed.units or parsed.log_base:
        return f"{name} {description}"
    return f"{name} [{description}]"
