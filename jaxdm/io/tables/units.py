"""The units and scale factors that column names and the `unit` argument state."""

import re
import unicodedata
from dataclasses import dataclass

from jaxdm.errors import InputError, unknown

_KEV_PER = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_KM_PER = {"km": 1.0, "m": 1e-3, "cm": 1e-5}
_RECOILS = {"": None, "ee": "ee", "nr": "nr", "r": "nr"}

_ENERGY = re.compile(
    r"(?:(?<![A-Za-z])|(?=[kKMG]eV))(?i:([kmg]?)ev(?:[\s_{(\\$-]*(ee|nr|r))?)(?![A-Za-z])"
)
_ELECTRON = re.compile(r"(?i)(?<![a-z])(e?ee|e\.e\.?|electron[\s_-]*equiv\w*)(?![a-z])")
_NUCLEAR = re.compile(r"(?i)(?<![a-z])(e?nr|nuclear[\s_-]*recoils?)(?![a-z])")
_NOT_ENERGY = re.compile(r"(?i)[\[(_]\s*(adc|adu|pe|phd|phe|j|erg|tev|channels?)\s*([\])]|$)")
_PER = r"[\s/_.*·]*(?:per[\s_]*|p)?"
_LENGTH = re.compile(
    rf"(?i)(?<![a-z])(?:(km|cm|m){_PER}s(?:ec)?|s{_PER}(km|cm|m)|(km|cm|m)\^?\W?-1)(?![a-z])"
)
_NOT_SPEED = re.compile(r"(?i)km\s*/\s*h|mph|[\[(]\s*(1/)?c\s*[\])]|/\s*c\b")
_POWER = r"10\s*(?:\^|\*\*|(?=-\d\b))\s*[{(]?([-+]?\d{1,2})[})]?"
_SCALE = re.compile(
    rf"(?:(?<![\w.^-])|(?<=[x_]))(?:{_POWER}|(\d+(?:\.\d+)?[eE][-+]?\d{{1,2}}|0\.0*1|10+))(?![\d.-])"
)
_FACTOR = re.compile(
    rf"(?<![\d-]){_POWER}|\b1[eE][-+ ]?\d|(\bx|[*\u00d7])\s*10+\b|\b10+\s*[x*\u00d7]"
    r"|(/|\bper)[\s(]*[\d.]+\s*[kM]?eV|\[\s*[\d.]+\s+[a-zA-Z]"
)


@dataclass(frozen=True)
class EnergyUnit:
    """A unit's size in keV, and whether it is electron-equivalent (ee) or nuclear recoil (nr)."""

    kev: float
    recoil: str | None = None


KEV = EnergyUnit(1.0)


def energy_units(text: str) -> set[EnergyUnit]:
    """The energy units in a name or comment, leaving out those of figures such as "500 eV"."""
    units = set()
    for match in _ENERGY.finditer(text):
        before = text[max(match.start() - 40, 0) : match.start()]
        is_figure = re.search(r"(?<![\w.])[\d.]+\s*$", before) and not _in_brackets(before)
        is_event = match[0].lower() == "ev" and match[0] != "eV" and not before
        if not (is_figure or is_event):
            kev = 1e-6 if match[0].startswith("meV") else _KEV_PER[match[1].lower()]
            units.add(EnergyUnit(kev, _RECOILS[(match[2] or "").lower()]))
    return units


def _in_brackets(before: str) -> bool:
    """Whether what follows `before` has nothing ahead of it in its brackets but a factor."""
    return re.search(r"(?:[\[(]|\bunits of)[\sx*$\u00d7]*[\d.eE^*{}+-]*\s*$", before) is not None


def column_energy_unit(source: str, name: str) -> EnergyUnit | None:
    """The energy unit in a column's name, if any."""
    units = energy_units(name)
    if len(units) > 1:
        raise InputError(f"{source}: {name[:60]!r} states several units; keep one")
    return units.pop() if units else None


def stated_energy_unit(
    source: str, name: str, notes: dict[int, str], unit: str | None
) -> EnergyUnit:
    """The unit of the energy column, from its name and the argument; keV if neither says."""
    given = None if unit is None else _argument_unit(unit)
    named = column_energy_unit(source, name)
    if not named and not given:
        _refuse_doubtful_unit(source, name, notes)
    recoils = {stated.recoil for stated in (given, named) if stated}
    recoils.add("ee" if _ELECTRON.search(name) else None)
    if not (named and named.recoil):
        recoils.add("nr" if _NUCLEAR.search(name) else None)
    recoils.discard(None)
    if len(recoils) > 1 or (given and named and given.kev != named.kev):
        other = f"unit {unit!r}" if given else "itself"
        raise InputError(f"{source}: the header {name[:60]!r} disagrees with {other}")
    kev = (named or given or KEV).kev * scale(source, name)
    return EnergyUnit(kev, recoils.pop() if recoils else None)


def _argument_unit(unit: str) -> EnergyUnit:
    if not isinstance(unit, str) or not _ENERGY.fullmatch(unit.strip()):
        raise unknown("unit", unit, ["eV", "keV", "MeV", "eVee", "keVee", "keVnr"])
    return energy_units(f"[{unit.strip()}]").pop()


def _refuse_doubtful_unit(source: str, name: str, notes: dict[int, str]) -> None:
    if _NOT_ENERGY.search(name):
        raise InputError(f"{source}: {name[:60]!r} is not in eV, keV or MeV; convert the column")
    for number, note in notes.items():
        other = any(unit.kev != 1 or unit.recoil == "ee" for unit in energy_units(note))
        if other or re.search(r"(?i)ev_?ee\b|electron[\s-]equiv", note):
            raise InputError(
                f"{source}, line {number}: {note[:60]!r} suggests that the energies are not "
                "recoil keV; give unit, and quenching if they are electron-equivalent"
            )


def length_unit(source: str, name: str) -> float | None:
    """The length, in km, in the unit of a speed or inverse speed: 0.001 for m/s and for s/m."""
    if _NOT_SPEED.search(name):
        raise InputError(f"{source}: the unit of {name[:60]!r} is not based on km/s, m/s or cm/s")
    match = _LENGTH.search(_plain(name))
    return _KM_PER["".join(match.groups("")).lower()] if match else None


def scale(source: str, name: str) -> float:
    """The factor in front of a column's unit: 0.001 for "f [1e-3 s/km]"."""
    text = _plain(name)
    match = _SCALE.search(text)
    if match:
        before, after = text[: match.start()], text[match.end() :].lstrip(" _$*")
        # In "counts/(100 eV)" the number divides the unit.
        if (_in_brackets(before) or _LENGTH.match(after)) and "/" not in before.rpartition("[")[2]:
            return 10.0 ** int(match[1]) if match[1] else float(match[2])
    if has_scale(text):
        raise InputError(
            f"{source}: cannot tell how the factor in {name[:60]!r} applies; "
            "write it first in the unit's brackets, as in [1e-3 s/km]"
        )
    return 1.0


def has_scale(text: str) -> bool:
    """Whether the text holds a number written as a factor."""
    return _FACTOR.search(_plain(text)) is not None


def _plain(text: str) -> str:
    marked = re.sub(r"(?<=10)(?=[⁰¹²³⁴-⁹])", "^", text)
    return unicodedata.normalize("NFKC", marked).replace("\u2212", "-")
