"""The unit that a column's description mentions, as HDF5's long_name or a ROOT branch's title."""

import re

from jaxdm.io.tables.meaning.column_names import names_a_quantity
from jaxdm.io.tables.meaning.conversion import energy_units, is_unit
from jaxdm.quantities.headings import heading

# A unit may stand as in "E [eV]", "E (eV)", "energy in eV" or "E/eV".
_PHRASE = re.compile(
    r"\[([^\[\]]+)\]|\(([^()]+)\)(?! [a-z])|\bin (?:units of )?([^,;()\[\]]+)|^\w+ ?/ ?(\w+)$"
)
_OF_THE_VALUES = re.compile(r"(?i)\b(log10|log2|ln|log ?\(|[fh]whm)|electron[\s-]equiv")
_OTHER_UNITS = re.compile(
    r"(?i)(?<![\d ]) ?(%|percent)|\b[ck]?m ?/ ?s\b|\bs ?/ ?[ck]?m\b|\b(second|day)s since\b"
)


def described(name: str, description: str, has_unit: bool = False) -> str:
    """The name with the description's unit, so that it is converted like any other.

    A description that says more about the values, or says it less plainly, is added whole. The
    header's rules then understand it, or refuse it. If the name `has_unit`, a vague mention of
    another is taken to be about something else.
    """
    description = " ".join(description.split())[:200]
    phrases = [next(filter(None, groups)) for groups in _PHRASE.findall(description)]
    units = [phrase.strip(" .") for phrase in phrases if is_unit(phrase.strip(" ."))]
    rest = description
    for unit in units:
        rest = rest.replace(unit, "")
    mentions_unit = bool(energy_units(rest) or _OTHER_UNITS.search(rest))
    if not (_OF_THE_VALUES.search(rest) or (mentions_unit and not has_unit)):
        return name + "".join(f" [{unit}]" for unit in units)
    said = heading(description)
    if not (_OF_THE_VALUES.search(rest) or names_a_quantity([description])):
        return f"{name} [described as {description}]"  # which no rule takes for a unit
    return f"{name} {description}" if said.units or said.log else f"{name} [{description}]"
