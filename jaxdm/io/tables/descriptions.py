"""The unit that a column's description mentions, as HDF5's long_name or a ROOT branch's title."""

import re

from jaxdm.headings import heading
from jaxdm.io.tables.units import energy_units, is_unit

# A unit may stand as in "E [eV]", "E (eV)", "energy in eV" or "E/eV".
_PHRASE = re.compile(
    r"\[([^\[\]]+)\]|\(([^()]+)\)|\bin (?:units of )?([^,;()\[\]]+)|^\w+ ?/ ?(\w+)$"
)
_OTHER_MEANINGS = re.compile(
    r"(?i)%|percent|\blog|\bln\b|[fh]whm|electron[\s-]equiv"
    r"|\b[ck]?m ?/ ?s\b|\bs ?/ ?[ck]?m\b|\bsince\b"
)


def described(name: str, description: str) -> str:
    """The name with the description's unit, so that it is converted like any other.

    A description that says more about the values, or says it less plainly, is added whole. The
    header's rules then understand it, or refuse it.
    """
    description = " ".join(description.split())[:200]
    phrases = [next(filter(None, groups)) for groups in _PHRASE.findall(description)]
    units = [phrase.strip(" .") for phrase in phrases if is_unit(phrase.strip(" ."))]
    rest = description
    for unit in units:
        rest = rest.replace(unit, "")
    if not (energy_units(rest) or _OTHER_MEANINGS.search(rest)):
        return name + "".join(f" [{unit}]" for unit in units)
    said = heading(description)
    return f"{name} {description}" if said.units or said.log else f"{name} [{description}]"
