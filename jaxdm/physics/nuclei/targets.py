"""Target materials: isotopes, natural elements, compounds and given mixtures."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import periodictable

from jaxdm.errors import InputError
from jaxdm.physics.units import ATOMIC_MASS
from jaxdm.tracing import positive

_ELEMENTS = {element.symbol: element for element in periodictable.elements if element.number}
_ISOTOPE = re.compile(r"([a-z]{1,2})-?(\d{1,3})|(\d{1,3})-?([a-z]{1,2})", re.IGNORECASE)


class Nucleus(NamedTuple):
    """One kind of nucleus: its element's symbol, its mass number A and its mass in GeV."""

    element: str
    mass_number: float
    mass: float


@dataclasses.dataclass(frozen=True, init=False)
class Target:
    """A target material, as nuclei and their fractions of its mass (no unit).

    `material` is an isotope (`Ge76`, `76Ge`, `ge-76`), a natural element (`Xe`), a compound
    (`CaWO4`), a `Nucleus`, or a mixture of these with their shares by number of atoms or
    molecules: a mapping, or text such as `Ge76:0.86+Ge74:0.14`.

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
    if ":" in text:
        parts = [part.partition(":") for part in re.split(r"[+,]", text)]
        return _mixed([(_atoms(k), positive(v, f"the share of {k}")) for k, _, v in parts])
    if text.capitalize() in _ELEMENTS:
        if len(text) == 2 and all(letter in _ELEMENTS for letter in text):
            raise InputError(
                f"target {text!r} is ambiguous: write {text.capitalize()} for the element, "
                f"or {text[0]}:1+{text[1]}:1 for the compound"
            )
        return _nuclei(_ELEMENTS[text.capitalize()])
    if match := _ISOTOPE.fullmatch(text):
        element = _ELEMENTS.get((match[1] or match[4]).capitalize())
        number = int(match[2] or match[3])
        if element is not None and number in element.isotopes:
            return _nuclei(element[number])
    return _compound(text)


def _compound(text: str) -> dict[Nucleus, float]:
    try:
        atoms = periodictable.formula(text).atoms
    except Exception as error:  # the formula parser raises several unrelated types
        raise _unknown(text) from error
    if len(atoms) < 2 or "+" in text:  # Ge99 is a mistyped isotope, not 99 atoms of germanium
        raise _unknown(text)
    for symbol, count in re.findall(r"([A-Z][a-z]?)(\d+)", text):
        natural = [each.isotope for each in _ELEMENTS.get(symbol, ()) if each.abundance]
        if int(count) in natural and symbol not in ("H", "C", "O"):
            raise InputError(
                f"target {text!r} is ambiguous: write {symbol}[{count}] for the isotope, "
                f"or shares such as {symbol}:{count}+... for so many atoms"
            )
    return _mixed([(_nuclei(atom), count) for atom, count in atoms.items()])


def _nuclei(atom: Any) -> dict[Nucleus, float]:
    if hasattr(atom, "isotope"):
        symbol = periodictable.elements[atom.number].symbol
        return {Nucleus(symbol, atom.isotope, atom.mass * ATOMIC_MASS): 1.0}
    natural = [(_nuclei(each), each.abundance / 100) for each in atom if each.abundance]
    if not natural:
        raise InputError(f"target {atom.symbol} has no natural isotopes: name one")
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
