"""Reading the name of a material, such as Ge76, Xe, CaWO4 or Ge76:0.86+Ge74:0.14.

Masses, natural abundances and the parser of chemical formulas come from the package
`periodictable`. That parser accepts many texts that were not meant as formulas, so doubtful ones
are refused, here and in `trade_names.py`.
"""

import re
from typing import Any, NamedTuple, TypeAlias

import periodictable

from jaxdm.backend.types import T
from jaxdm.errors import InputError, warn
from jaxdm.physics.constants import ATOMIC_MASS
from jaxdm.physics.nuclei import trade_names
from jaxdm.quantities.checks import positive

Atom: TypeAlias = Any
"""An element, an isotope or an ion of `periodictable`, which has no types."""

ELEMENTS = {element.symbol: element for element in periodictable.elements if element.number}

# Ge76 or ge-76 in the first two groups; 76Ge or 76-ge in the last two.
_ISOTOPE = re.compile(r"([a-z]{1,2})-?(\d{1,3})|(\d{1,3})-?([a-z]{1,2})", re.IGNORECASE)
# The 6 and the Li of 6LiF, but not the 2 of 2H2O or 2D2O.
_NUMBER_BEFORE_SYMBOL = re.compile(r"(?:^|[\s(])(\d+)(?![HD]2O)([A-Z][a-z]?)")
# The Li and the 6 of Li6F, and any symbol that follows.
_NUMBER_AFTER_SYMBOL = re.compile(r"([A-Z][a-z]?)(\d+)(?=([A-Z][a-z]?)?)")
_MOST_ATOMS = 30  # of one element in a formula. A larger number is more likely a mass number.
# In percent, from CIAAW 2021. periodictable lists these values but does not load them.
_URANIUM_ABUNDANCES = {234: 0.0054, 235: 0.7204, 238: 99.2742}


class Isotope(NamedTuple):
    """An element's symbol, a mass number and the atom's mass in GeV."""

    symbol: str
    mass_number: int
    mass: float


def read_material(text: str) -> dict[Isotope, float]:
    """The number of atoms of each isotope in one unit of the material that a `text` names.

    The first reading that fits is taken: a trade name, which gives a warning, then a mixture with
    shares, an element, an isotope, and last a chemical formula.
    """
    text = text.strip()
    host = trade_names.host_material(text)
    if host is not None:
        atoms = read_material(host.formula)
        warn(f"target {text!r} is taken as {host.formula}, {host.remark}")
        return atoms
    if ":" in text:
        return _read_shares(text)
    if text.capitalize() in ELEMENTS:
        return _read_element(text)
    isotope = _find_isotope(text)
    if isotope is not None:
        return _isotopes_of(isotope)
    return _read_compound(text)


def mixed(parts: list[tuple[dict[T, float], float]]) -> dict[T, float]:
    """Add up the atoms of several materials, each given as (counts by isotope, share).

    Each count is multiplied by its material's share. The shares are not normalized.
    """
    total: dict[T, float] = {}
    for atoms, share in parts:
        for isotope, count in atoms.items():
            total[isotope] = total.get(isotope, 0.0) + share * count
    return total


def unknown_material(material: object) -> InputError:
    """Make the error for a material that cannot be read, for the caller to raise."""
    return InputError(
        f"unknown target {material!r}: give an isotope (Ge76), an element (Xe), "
        "a compound (CaWO4) or shares (Ge76:0.86+Ge74:0.14)"
    )


def _read_shares(text: str) -> dict[Isotope, float]:
    """Read a mixture such as Ge76:0.86+Ge74:0.14."""
    has_a_share = re.search(r":\s*[-+.\d]", text)
    if not has_a_share:
        raise unknown_material(text)
    parts = []
    for entry in re.split(r"[+,]", text):
        name, _, share = entry.partition(":")
        parts.append((read_material(name), positive(share, f"the share of {name}")))
    return mixed(parts)


def _read_element(text: str) -> dict[Isotope, float]:
    """Read a natural element in upper or lower case, unless it could be a compound, like CO."""
    if len(text) == 2 and all(letter in ELEMENTS for letter in text):
        raise InputError(
            f"target {text!r} is ambiguous: write {text.capitalize()} for the element, "
            f"or {text[0]}:1+{text[1]}:1 for the compound"
        )
    return _isotopes_of(ELEMENTS[text.capitalize()])


def _find_isotope(text: str) -> Atom | None:
    """The isotope that a text such as Ge76, 76Ge, ge-76 or Ge[76] names, if it exists."""
    without_brackets = re.sub(r"\[(\d+)\]", r"\1", text)
    match = _ISOTOPE.fullmatch(without_brackets)
    if match is None:
        return None
    element = ELEMENTS.get((match[1] or match[4]).capitalize())
    mass_number = int(match[2] or match[3])
    if element is None or mass_number not in element.isotopes:
        return None
    return element[mass_number]


def _read_compound(text: str) -> dict[Isotope, float]:
    """Read a chemical formula with two or more kinds of atom."""
    trade_names.refuse_trade_name(text)
    try:
        atoms = periodictable.formula(text).atoms
    except Exception as error:  # the formula parser raises several unrelated types
        raise unknown_material(text) from error
    if len(atoms) < 2 or "+" in text:  # Ge99 is a mistyped isotope, not 99 atoms of germanium
        raise unknown_material(text)
    _refuse_bare_mass_numbers(text)
    trade_names.refuse_lookalike(text)
    return mixed([(_isotopes_of(atom), count) for atom, count in atoms.items()])


def _refuse_bare_mass_numbers(text: str) -> None:
    """Refuse a formula such as 6LiF or Li6F, whose 6 the parser would take for a count."""
    doubtful: list[tuple[str, int]] = []  # symbols, each with what may be its mass number
    for digits, symbol in _NUMBER_BEFORE_SYMBOL.findall(text):
        if symbol in ELEMENTS and int(digits) in ELEMENTS[symbol].isotopes:
            doubtful.append((symbol, int(digits)))
    for symbol, digits, next_symbol in _NUMBER_AFTER_SYMBOL.findall(text):
        if symbol in ELEMENTS and symbol not in ("H", "C", "O"):  # those do come in such numbers
            element, number = ELEMENTS[symbol], int(digits)
            is_natural = number in _abundances(element)
            if is_natural or (number > _MOST_ATOMS and number in element.isotopes):
                doubtful.append((symbol, number))
        if next_symbol in ELEMENTS and len(digits) > 2:  # Li2100MoO4 has Mo[100]
            for number in _abundances(ELEMENTS[next_symbol]):
                if number > _MOST_ATOMS and digits.endswith(str(number)):
                    doubtful.append((next_symbol, number))
    if doubtful:
        symbol, number = doubtful[0]
        raise InputError(
            f"target {text!r} is ambiguous: write {symbol}[{number}] for the isotope, "
            f"or shares such as {symbol}:{number}+... for so many atoms"
        )


def _abundances(element: Atom) -> dict[int, float]:
    """The percentage of the natural element's atoms that has each mass number."""
    listed = {isotope.isotope: isotope.abundance for isotope in element if isotope.abundance}
    if not listed and element.symbol == "U":
        return _URANIUM_ABUNDANCES
    return listed


def _isotopes_of(atom: Atom) -> dict[Isotope, float]:
    """Each isotope's share of an atom: all for an isotope, and the natural one for an element."""
    element = periodictable.elements[atom.number]  # an ion has no isotopes of its own
    if hasattr(atom, "isotope"):
        return {Isotope(element.symbol, atom.isotope, atom.mass * ATOMIC_MASS): 1.0}
    natural = [
        (_isotopes_of(element[mass_number]), percent / 100)
        for mass_number, percent in _abundances(element).items()
    ]
    if not natural:
        raise InputError(
            f"target {atom.symbol} has no natural isotopes: "
            f"name one, as in {atom.symbol}[{round(element.mass)}]"
        )
    return mixed(natural)
