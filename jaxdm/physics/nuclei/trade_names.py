"""Names of detectors and doped crystals, which must not be read as chemical formulas.

HPGe spells hydrogen, phosphorus and germanium, and NaI(Tl) one thallium atom to each of sodium.
Where such a name has a clear host material, `host_material` gives it. Other such names are refused.
"""

import re
from typing import NamedTuple

import periodictable

from jaxdm.errors import InputError

_SYMBOLS = {element.symbol for element in periodictable.elements if element.number}

# In brackets after a formula, these elements are more likely a part of it than a dopant.
_NOT_DOPANTS = {"H", "C", "N", "O", "F", "S", "Cl", "Br", "I"}
# One dopant, with any amount and charge: Tl, Eu2+, 0.1% Tl. TI and T1 are misprints of Tl.
_DOPANT = r"(?:[\d.]+ ?(?:%|ppm) ?)?(T[I1]|[A-Za-z][a-z]?)(?:\d?\+)?(?: ?[\d.]+ ?(?:%|ppm))?"
_DOPANTS = rf"{_DOPANT}(?: ?[,:/] ?{_DOPANT})*"
# A host with its dopants: NaI(Tl), NaI[Tl] or NaI:Tl.
_DOPED = re.compile(
    rf"(?P<host>[^:+]+?) ?(?:[(\[](?P<in_brackets>{_DOPANTS})[)\]]|: ?(?P<after_colon>{_DOPANTS}))"
)
# In the host's place, one of these means that the dopant was written first.
_USUAL_DOPANTS = {"Tl", "Eu", "Ce", "Pr", "Nd", "Tb", "Er", "Yb", "Ti", "Cr", "Ag"}

# A state, a purity or an origin before an element: LXe, HPGe, UAr, natXe, LXe136.
# One of the first four groups is the element, and the last is any mass number.
_PREFIXED = re.compile(
    r"(?:(?i:l|g|s|hp|hpg|sf)[- ]?(He|Ne|Ar|Kr|Xe)|(?i:u|a)[- ]?(Ar)"
    r"|(?i:hp|be|ppc|p|n|ule|le)[- ]?(Ge)|(?i:nat|natural)[- ]?([A-Z][a-z]?))(-?\d+)?"
)
_CRYSTALS = {
    "BGO": "Bi4Ge3O12",
    "BSO": "Bi4Si3O12",
    "CLYC": "Cs2LiYCl6",
    "GSO": "Gd2SiO5",
    "LSO": "Lu2SiO5",
    "PWO": "PbWO4",
    "YAG": "Y3Al5O12",
    "YAP": "YAlO3",
    "YSO": "Y2SiO5",
}
# Names that do not fix the material, under what the user should give instead.
_NOT_ONE_MATERIAL = {
    "Ge, or its isotopes' shares if it is enriched": "PPC ICPC CoGeNT",
    "Si": "CCD SiPM SDD CMOS",
    "D2O or H2O": "SNO SNO+",
    "its proportions, such as Lu1.8Y0.2SiO5": "LYSO",
    "its proportions, such as Cd0.9Zn0.1Te": "CZT CdZnTe",
}

# A formula with no numbers looks like an acronym, so only those that match this are accepted.
_WITHOUT_NUMBERS = re.compile(
    r"K[FHI]|[HD]I|B[NP]|[WU]C|[UY]N|C[HDF]|HDO?|HCN|COS|OCS|HCOOH"  # all in capitals
    r"|(?:[A-Z][a-z]|K)(?:O[HD]|CN|SCN|O(?:F|Cl|Br|I)|ClO|F(?:Cl|Br|I)|BrI|ClBr)"  # NaOH, BaFBr
    r"|[A-Z][a-z][A-Z][a-z]?|[A-Z][A-Z][a-z]"  # two elements: NaI, GaAs, KCl
)
_WITH_A_MODEL_NUMBER = re.compile(r"[A-Z]{3,}\d{2,}|[A-Za-z]+\d{3,}")  # PICO60, BC408
_STRAY_DOPANT = re.compile(  # (Tl)NaI, PbWO4(F), CaF2Eu
    r"^\([A-Z][a-z]?\)|\([A-Z][a-z]?\)$|(?:F|Cl|Br|I|O)\d*(?:Tl|Eu|Ce|Pr|Tb)$|INa$"
)
_NOBLE_GAS = re.compile(r"He|Ne|Ar|Kr|Xe")
_NOBLE_COMPOUND = re.compile(r"(?:Xe|Kr)(?:[OF]\d?)+")  # XeF2
_ENRICHED_OR_DEPLETED = re.compile(r"(?i:enr|dep)(?:iched|leted)?[-_ ]?[A-Z\d]")  # enrGe
# What a formula may hold beside its atoms: mass numbers in brackets, spaces, and a density after @.
_ANNOTATIONS = re.compile(r"\[\d+\]|\s|@.*")


class Host(NamedTuple):
    """The `formula` that a trade name stands for, and a `remark` on it for the warning."""

    formula: str
    remark: str


def host_material(text: str) -> Host | None:
    """The material behind a doped crystal, a prefixed element or an acronym, or else None.

    For example, NaI(Tl) gives NaI, LXe136 gives Xe136, and BGO gives Bi4Ge3O12. A name that has its
    dopant first, such as Tl:NaI, is refused.
    """
    if doped := _DOPED.fullmatch(text):
        written = re.findall(_DOPANT, doped["in_brackets"] or doped["after_colon"])
        dopants = {"Tl" if name in ("TI", "T1") else name.capitalize() for name in written}
        if doped["host"] in _USUAL_DOPANTS:
            raise InputError(f"target {text!r} names a dopant first: give the host material alone")
        if dopants <= _SYMBOLS - _NOT_DOPANTS:
            return Host(doped["host"], f"without the dopant {', '.join(sorted(dopants))}")
    if prefixed := _PREFIXED.fullmatch(text):
        *element_groups, mass_number = prefixed.groups(default="")
        element = "".join(element_groups)
        if mass_number:
            return Host(element + mass_number, "one isotope")
        return Host(element, "with natural abundances")
    if text in _CRYSTALS:
        return Host(_CRYSTALS[text], "with natural abundances")
    return None


def refuse_trade_name(text: str) -> None:
    """Refuse a name that leaves the material open: a detector's, a product's, or "enriched"."""
    for advice, names in _NOT_ONE_MATERIAL.items():
        if text in names.split():
            raise InputError(f"target {text!r} is a trade name, not a formula: give {advice}")
    if _ENRICHED_OR_DEPLETED.match(text):
        raise InputError(
            f"target {text!r} does not say how much of each isotope it has: "
            "give shares, such as Ge76:0.86+Ge74:0.14"
        )


def refuse_lookalike(text: str) -> None:
    """Refuse a text that parses as a formula, but is unlikely to be meant as one.

    That is one with a stray dopant (CaF2Eu), with a noble gas beside other atoms (HeCF4, but not
    XeF2), or with the look of an acronym or a model number (PICO60).
    """
    if "//" in text:  # periodictable's mixtures by weight or volume
        return
    bare = _ANNOTATIONS.sub("", text)
    if _STRAY_DOPANT.search(bare):
        raise InputError(f"target {text!r} seems to name a dopant: give the host material alone")
    if _NOBLE_GAS.search(bare) and not _NOBLE_COMPOUND.fullmatch(bare):
        raise InputError(
            f"target {text!r} is not a compound: give the noble gas alone (Xe), "
            "or a mixture's shares (He:0.6+CF4:0.4)"
        )
    is_acronym = bare.isalpha() and not _WITHOUT_NUMBERS.fullmatch(bare)
    if is_acronym or _WITH_A_MODEL_NUMBER.fullmatch(bare):
        raise InputError(
            f"target {text!r} looks like a trade name: give its material (Ge, CaWO4), "
            "or, if it is a formula, give shares such as Li:1+Zn:1+As:1"
        )
