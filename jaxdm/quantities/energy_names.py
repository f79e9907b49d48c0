"""Decide from a column's name whether it holds energies, of which kind and in which unit.

These rules serve both the readers of tables and a pandas column that is passed as events. They
keep a raw signal such as S1, or another quantity such as a time, from being read as keV.

`parsed` is a column's name as a `Heading`, whose method `says` looks for whole words. Its `label`
is the name in lower case without its unit, and its `text` is the same with the unit. Its `units`
are the possible readings of that unit, and are empty if the name states none.
"""

import re

from jaxdm.errors import InputError
from jaxdm.quantities import unit_grammar
from jaxdm.quantities.headings import Heading

# Patterns for whole words of a name, in lower case.
_SIGNALS = r"c?s[12]\w?|charge|area|amplitude|pulse|height|light|n ?e|n ?ph"  # cS1, S2b, n_e
_ENERGIES = r"energ\w*|e|er|q"
_OTHER_QUANTITIES = r"time|timestamp|date|mass|speed|velocity|radius|id|index|weights?"
_BIN_NUMBER = re.compile(r"i?bin( (number|num|no|#))?")  # "ibin", "bin no"


def is_electron_equivalent(parsed: Heading) -> bool:
    """Tell whether the name is that of an electron-equivalent energy, in keVee.

    "ER" means an electronic recoil in "E_ER", "ER energy" and "energy (ER)". Alone, or as in
    "recoil energy ER", it is the recoil energy E_R.
    """
    if parsed.says(r"e?ee|e +er|er +energy") or "(er)" in parsed.text or "[er]" in parsed.text:
        return True
    return parsed.says("energy +er") and not parsed.says("recoil")


def is_signal(parsed: Heading) -> bool:
    """Tell whether the name is that of a detector's raw signal, such as "S1" or "size [PE]"."""
    if parsed.says(_SIGNALS):
        return True
    units_in_label = [unit_grammar.symbol(word) for word in parsed.label.split()]
    return any(unit and unit.power("signal") for unit in (*units_in_label, *parsed.units))


def factor_to_kev(
    source: str, name: str, parsed: Heading, *, unit_is_given: bool = False
) -> float | None:
    """Give the factor from an energy column's unit to keV, or None if its name states no unit.

    A column with another kind of unit is refused. So is one that seems to hold another quantity, a
    raw signal or a ratio such as "v/v0", unless the user has vouched for it by giving its unit as
    an argument. If the name has a unit of energy, only a mass is doubted in this way.

    Args:
        source: what messages call the table.
        name, parsed: the column's name, and its heading.
        unit_is_given: whether the user gave the unit.
    """
    factor = parsed.factor_to(unit_grammar.KEV)
    if factor is None and not parsed.units and parsed.figure_unit:
        factor = parsed.figure_unit.to(unit_grammar.KEV)  # as in "energy (100-500 eV)"
    if factor is None:
        is_doubtful = _is_other_quantity(parsed) or is_signal(parsed) or parsed.is_ratio
    else:  # A mass is in GeV too.
        is_doubtful = _is_other_quantity(parsed) and parsed.says("mass")
    # `scale` is None if the name has a real unit, and not just a number as in "E [1e-3]".
    has_other_unit = factor is None and parsed.scale is None
    if has_other_unit or (is_doubtful and not unit_is_given):
        raise InputError(
            f"{source}: {name[:60]!r} is not in eV, keV or MeV; choose the energy's column, "
            "or calibrate this one and name it as in 'energy [keV]'"
        )
    return factor


def _is_other_quantity(parsed: Heading) -> bool:
    """Tell whether the name is that of a bin's number, a time, a mass or the like."""
    if _BIN_NUMBER.fullmatch(parsed.label):
        return True
    return parsed.says(_OTHER_QUANTITIES) and not parsed.says(_ENERGIES)
