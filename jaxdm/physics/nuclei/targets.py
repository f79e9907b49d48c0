"""Target materials: isotopes, natural elements, compounds and given mixtures."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import periodictable

from jaxdm.errors import InputError, warn
from jaxdm.physics.constants import ATOMIC_MASS
from jaxdm.physics.nuclei import trade_names
from jaxdm.quantities.checks import one_of, positive

_ELEMENTS = {element.symbol: element for element in periodictable.elements if element.number}
_ISOTOPE = re.compile(r"([a-z]{1,2})-?(\d{1,3})|(\d{1,3})-?([a-z]{1,2})", re.IGNORECASE)
# In percent, from CIAAW 2021. periodictable lists these values but does not load them.
_URANIUM = {234: 0.0054, 235: 0.7204, 238: 99.2742}


class Nucleus(NamedTuple):
    """One kind of nucleus: its element's symbol, its mass number A and its mass in GeV."""

    element: str
    mass_number: float
    mass: float

    @property
    def charge(self) -> int:
        """Its number of protons, Z."""
        return _ELEMENTS[one_of(self.element, _ELEMENTS, "element")].number


@dataclasses.dataclass(frozen=True, init=False)
class Target:
    """A target material, as nuclei and their fractions of its mass (no unit).

    `material` is an isotope (`Ge76`, `76Ge`, `ge-76`, `Ge[76]`), a natural element (`Xe`), a
    compound (`CaWO4`, `Li[6]F`), a `Nucleus`, or a mixture of these with their shares by number of
    atoms or molecules: a mapping, or text such as `Ge76:0.86+Ge74:0.14`. A trade name (`NaI(Tl)`,
    `HPGe`, `LXe`) gives its host material with a warning, or is refused.

    >>> round(Target("Ge76").nuclei[0].mass, 4)
    70.7203
    """

    name: str
    nuclei: tuple[Nucleus, ...]
    mass_fractions: tuple[float, ...]

    def __init__(self, material: "str | Nucleus | Mapping[Any, float]"):
        masses = {nucleus: count * nucleus.mass for nucleus, count in _atoms(material).items()}
        total = sum(masses.values())
        object.__setattr__(self, "name", _name(material))
        object.__setattr__(self, "nuclei", tuple(masses))
        object.__setattr__(self, "mass_fractions", tuple(m / total for m in masses.values()))

    @property
    def _has_isotopes(self) -> bool:
        """Whether some element has more than one."""
        return len(self.nuclei) > len(self.elements)

    @property
    def elements(self) -> tuple[str, ...]:
        """The symbols of its elements."""
        return tuple(dict.fromkeys(nucleus.element for nucleus in self.nuclei))


def as_target(material: Any) -> Target:
    return material if isinstance(material, Target) else Target(material)


def isotopes(target: Target, element: str | None = None) -> np.ndarray:
    """Rows of mass numbers, masses and mass fractions, for one element or for all."""
    pairs = zip(target.nuclei, target.mass_fractions, strict=True)
    return np.array([(*n[1:], share) for n, share in pairs if element in (None, n.element)]).T


def coherence(target: Target) -> np.ndarray:
    """Each nucleus's mass fraction times A^2: its weight in the rate at zero energy."""
    mass_number, _, share = isotopes(target)
    return share * mass_number**2


def mean_mass(target: Target) -> float:
    """The mass in GeV of the one nucleus that stands for the target in the windowed method."""
    return float(np.average(isotopes(target)[1], weights=coherence(target)))


def named_share(target: Target, nuclei: Sequence[Nucleus]) -> str:
    """Some of a target's nuclei in words, with their share of its mass."""
    share = sum(target.mass_fractions[target.nuclei.index(each)] for each in nuclei)
    return f"{', '.join(map(_name, nuclei))} ({100 * share:.3g}% of {target.name} by mass)"


def _name(material: Any) -> str:
    if isinstance(material, Nucleus):
        return f"{material.element}{material.mass_number:g}"
    if isinstance(material, Mapping):
        return "+".join(f"{_name(part)}:{share:g}" for part, share in material.items())
    return material.strip()


def _atoms(material: Any) -> dict[Nucleus, float]:
    if isinstance(material, Nucleus):
        positive(material[1:], "a nucleus's mass number and mass")
        return {material: 1.0}
    if isinstance(material, Mapping) and material:
        return _mixed([(_atoms(k), positive(v, f"the share of {k}")) for k, v in material.items()])
    if not isinstance(material, str):
        raise _unknown(material)
    text = material.strip()
    if host := trade_names.host(text):
        atoms = _atoms(host[0])
        warn(f"target {text!r} is taken as {host[0]}, {host[1]}")
        return atoms
    if ":" in text:
        if not re.search(r":\s*[-+.\d]", text):
            raise _unknown(text)
        parts = [part.partition(":") for part in re.split(r"[+,]", text)]
        return _mixed([(_atoms(k), positive(v, f"the share of {k}")) for k, _, v in parts])
    if text.capitalize() in _ELEMENTS:
        if len(text) == 2 and all(letter in _ELEMENTS for letter in text):
            raise InputError(
                f"target {text!r} is ambiguous: write {text.capitalize()} for the element, "
                f"or {text[0]}:1+{text[1]}:1 for the compound"
            )
        return _nuclei(_ELEMENTS[text.capitalize()])
    if match := _ISOTOPE.fullmatch(re.sub(r"\[(\d+)\]", r"\1", text)):
        element = _ELEMENTS.get((match[1] or match[4]).capitalize())
        number = int(match[2] or match[3])
        if element is not None and number in element.isotopes:
            return _nuclei(element[number])
    return _compound(text)


def _compound(text: str) -> dict[Nucleus, float]:
    trade_names.refuse_trade_name(text)
    try:
        atoms = periodictable.formula(text).atoms
    except Exception as error:  # the formula parser raises several unrelated types
        raise _unknown(text) from error
    if len(atoms) < 2 or "+" in text:  # Ge99 is a mistyped isotope, not 99 atoms of germanium
        raise _unknown(text)
    _refuse_bare_mass_numbers(text)
    trade_names.refuse_lookalike(text)
    return _mixed([(_nuclei(atom), count) for atom, count in atoms.items()])


def _refuse_bare_mass_numbers(text: str) -> None:
    """A formula's parser would take the 6 of 6LiF or Li6F for a number of molecules or atoms."""
    before = re.findall(r"(?:^|[\s(])(\d+)(?![HD]2O)([A-Z][a-z]?)", text)
    doubtful = [
        (s, int(n)) for n, s in before if s in _ELEMENTS and int(n) in _ELEMENTS[s].isotopes
    ]
    for symbol, digits, following in re.findall(r"([A-Z][a-z]?)(\d+)(?=([A-Z][a-z]?)?)", text):
        if symbol in _ELEMENTS and symbol not in ("H", "C", "O"):
            element, count = _ELEMENTS[symbol], int(digits)
            if count in _abundances(element) or (count > 30 and count in element.isotopes):
                doubtful.append((symbol, count))
        if following in _ELEMENTS and len(digits) > 2:  # Li2100MoO4
            natural = _abundances(_ELEMENTS[following])
            doubtful += [(following, n) for n in natural if n > 30 and digits.endswith(str(n))]
    if doubtful:
        symbol, count = doubtful[0]
        raise InputError(
            f"target {text!r} is ambiguous: write {symbol}[{count}] for the isotope, "
            f"or shares such as {symbol}:{count}+... for so many atoms"
        )


def _abundances(element: Any) -> dict[int, float]:
    """The percentage of the natural element's atoms that has each mass number."""
    listed = {each.isotope: each.abundance for each in element if each.abundance}
    return listed or (_URANIUM if element.symbol == "U" else {})


def _nuclei(atom: Any) -> dict[Nucleus, float]:
    if hasattr(atom, "isotope"):
        symbol = periodictable.elements[atom.number].symbol
        return {Nucleus(symbol, atom.isotope, atom.mass * ATOMIC_MASS): 1.0}
    element = periodictable.elements[atom.number]  # an ion has no isotopes of its own
    natural = [(_nuclei(element[n]), share / 100) for n, share in _abundances(element).items()]
    if not natural:
        raise InputError(
            f"target {atom.symbol} has no natural isotopes: "
            f"name one, as in {atom.symbol}[{round(element.mass)}]"
        )
    return _mixed(natural)


def _mixed(parts: list[tuple[dict[Nucleus, float], float]]) -> dict[Nucleus, float]:
    atoms: dict[Nucleus, float] = {}
    for part, share in parts:
        for nucleus, count in part.items():
            atoms[nucleus] = atoms.get(nucleus, 0.0) + share * count
    return atoms


def _unknown(material: object) -> InputError:
    return InputError(
        f"unknown target {material!r}: give an isotope (Ge76), an element (Xe), "
        "a compound (CaWO4) or shares (Ge76:0.86+Ge74:0.14)"
    )
