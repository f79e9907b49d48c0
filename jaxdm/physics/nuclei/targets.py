"""Target materials, as nuclei and their fractions of the mass.

A rate is the sum over a target's nuclei, each weighted by its mass fraction. `materials.py` reads
the names of isotopes, elements, compounds and mixtures.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxdm.physics.nuclei.materials import ELEMENTS, mixed, read_material, unknown_material
from jaxdm.quantities.checks import one_of, positive


class Nucleus(NamedTuple):
    """One kind of nucleus.

    Attributes:
        element: its element's symbol, such as "Ge".
        mass_number: its number of nucleons, A.
        mass: its mass, in GeV.
    """

    element: str
    mass_number: float
    mass: float

    @property
    def charge(self) -> int:
        """Its number of protons, Z."""
        return ELEMENTS[one_of(self.element, ELEMENTS, "element")].number


Material: TypeAlias = (
    str | Nucleus | Mapping[str, float] | Mapping[Nucleus, float] | Mapping[str | Nucleus, float]
)
"""What a `Target` can be made from."""


@dataclasses.dataclass(frozen=True, init=False)
class Target:
    """A target material, as nuclei and their fractions of its mass.

    Args:
        material: an isotope (`Ge76`, `76Ge`, `ge-76`, `Ge[76]`), a natural element (`Xe`), a
            compound (`CaWO4`, `Li[6]F`), a `Nucleus`, or a mixture of these with their shares by
            number of atoms or molecules: a mapping, or text such as `Ge76:0.86+Ge74:0.14`. A trade
            name (`NaI(Tl)`, `HPGe`, `LXe`) gives its host material with a warning, or is refused.

    Attributes:
        name: the material as text.
        nuclei: each `Nucleus` in it.
        mass_fractions: each one's share of the mass. They have no unit, and add up to 1.

    >>> round(Target("Ge76").nuclei[0].mass, 4)
    70.7203
    """

    name: str
    nuclei: tuple[Nucleus, ...]
    mass_fractions: tuple[float, ...]

    def __init__(self, material: Material):
        masses = {nucleus: count * nucleus.mass for nucleus, count in _atoms_in(material).items()}
        total = sum(masses.values())
        object.__setattr__(self, "name", _name_of(material))
        object.__setattr__(self, "nuclei", tuple(masses))
        object.__setattr__(self, "mass_fractions", tuple(mass / total for mass in masses.values()))

    @property
    def elements(self) -> tuple[str, ...]:
        """The symbols of its elements."""
        return tuple(dict.fromkeys(nucleus.element for nucleus in self.nuclei))

    @property
    def _has_isotopes(self) -> bool:
        """Whether some element has more than one isotope in it."""
        return len(self.nuclei) > len(self.elements)


def as_target(material: Target | Material) -> Target:
    """Make a `Target`, unless the material is one already."""
    return material if isinstance(material, Target) else Target(material)


def isotopes(target: Target, element: str | None = None) -> Float[np.ndarray, "3 nuclei"]:
    """The nuclei of one `element`, or of all, as three rows: A, mass in GeV and mass fraction."""
    columns = [
        (nucleus.mass_number, nucleus.mass, mass_fraction)
        for nucleus, mass_fraction in zip(target.nuclei, target.mass_fractions, strict=True)
        if element is None or nucleus.element == element
    ]
    return np.array(columns).T


def coherence(target: Target) -> Float[np.ndarray, "nuclei"]:
    """Each nucleus's mass fraction times A^2, which is its weight in the rate at zero energy."""
    mass_numbers, _, mass_fractions = isotopes(target)
    return mass_fractions * mass_numbers**2


def mean_mass(target: Target) -> float:
    """The nuclei's mean mass in GeV, weighted by their `coherence`.

    The windowed method, Shan's reconstruction of the speed distribution (arXiv:1403.5610), treats
    the target as one nucleus of this mass.
    """
    _, masses, _ = isotopes(target)
    return float(np.average(masses, weights=coherence(target)))


def describe_share(target: Target, nuclei: Sequence[Nucleus]) -> str:
    """Name some of a target's nuclei for a message, with their share of its mass."""
    share = sum(target.mass_fractions[target.nuclei.index(nucleus)] for nucleus in nuclei)
    return f"{', '.join(map(_name_of, nuclei))} ({100 * share:.3g}% of {target.name} by mass)"


def _name_of(material: Material) -> str:
    """The material as text, such as Ge76 or Ge76:0.86+Ge74:0.14."""
    if isinstance(material, Nucleus):
        return f"{material.element}{material.mass_number:g}"
    if isinstance(material, Mapping):
        return "+".join(f"{_name_of(part)}:{share:g}" for part, share in material.items())
    return material.strip()


def _atoms_in(material: object) -> dict[Nucleus, float]:
    """The number of atoms with each nucleus, in one formula unit of a user's material.

    For "Li[6]F" that is one Li6 and one F19. The parts of a mapping are multiplied by their shares,
    which need not add up to 1. Anything that is no `Material` is refused.
    """
    if isinstance(material, Nucleus):
        positive((material.mass_number, material.mass), "a nucleus's mass number and mass")
        return {material: 1.0}
    if isinstance(material, Mapping) and material:
        parts = [
            (_atoms_in(part), positive(share, f"the share of {part}"))
            for part, share in material.items()
        ]
        return mixed(parts)
    if isinstance(material, str):
        return {Nucleus(*isotope): count for isotope, count in read_material(material).items()}
    raise unknown_material(material)
