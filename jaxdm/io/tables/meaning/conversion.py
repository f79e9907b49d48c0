"""Convert a column to jaxdm's units as its name says, or refuse it by name."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from jaxdm.errors import InputError, unknown
from jaxdm.quantities import unit_grammar
from jaxdm.quantities.headings import Heading, heading, understood
from jaxdm.quantities.named_arrays import is_electronic, is_signal, kev_size
from jaxdm.quantities.spelling import flat, items, plain
from jaxdm.quantities.unit_grammar import DRU, KEV, SPEED, Unit

Notes = Mapping[int, str]
_FWHM = math.sqrt(8 * math.log(2))


@dataclass(frozen=True)
class EnergyUnit:
    """A unit's size in keV, and whether it is electron-equivalent (ee) or nuclear recoil (nr)."""

    kev: float
    recoil: str | None = None


def size_in(source: str, name: str, target: Unit, wanted: str) -> float:
    """The factor from a column's unit to `target`, which it is in if it states none."""
    said = understood(source, name)
    if size := said.size(target) or (not said.is_ratio and said.scale):
        return size
    raise InputError(f"{source}: {name[:60]!r} is not in {wanted}; convert the column")


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else."""
    words = [item for item in items(plain(text)) if item not in ("ee", "nr")]
    return unit_grammar.parse(words) is not None and any(map(unit_grammar.symbol, flat(words)))


def energy_units(text: str) -> set[EnergyUnit]:
    """The energy units in a name or comment, leaving out those of figures such as "500 eV"."""
    if "ev" not in text.lower():
        return set()
    words = ["", *flat(items(plain(text))), ""]
    found = set()
    for before, word, after in zip(words, words[1:], words[2:], strict=False):
        size = (unit_grammar.symbol(word) or unit_grammar.ONE).to(KEV)
        if size and (not unit_grammar.is_number(before) or heading(text).size(KEV)):
            found.add(EnergyUnit(size, after if after in ("ee", "nr") else None))
    return found


def stated_energy_unit(source: str, name: str, notes: Notes, unit: str | None) -> EnergyUnit:
    """The unit of the energy column, from its name and the argument; keV if neither says."""
    given = None if unit is None else _argument_unit(unit)
    said = understood(source, name, needs_unit=not given)
    named = kev_size(source, name, said, has_unit=bool(given))
    tagged = _tag(name)
    if not given and not (named and said.units):
        _refuse_doubtful_unit(source, said, notes)
    recoils = {given and given.recoil, tagged, "ee" if is_electronic(said) else None}
    recoils.add("nr" if not tagged and said.says("e?nr") else None)
    stated = [recoil for recoil in recoils if isinstance(recoil, str)]
    sizes = {each.kev for each in energy_units(name)} | {named}
    if len(stated) > 1 or (given and named and given.kev not in sizes):
        other = f"unit {unit!r}" if given else "itself"
        raise InputError(f"{source}: the header {name[:60]!r} disagrees with {other}")
    kev = named or (given.kev if given else 1.0) * (said.scale or 1.0)
    return EnergyUnit(kev, stated[0] if stated else None)


def _tag(name: str) -> str | None:
    return next((each.recoil for each in energy_units(name) if each.recoil), None)


def _argument_unit(unit: str) -> EnergyUnit:
    if isinstance(unit, str) and is_unit(unit) and (kev := heading(f"[{unit}]").size(KEV)):
        return EnergyUnit(kev, _tag(f"[{unit}]"))
    raise unknown("unit", unit, ["eV", "keV", "MeV", "GeV", "eVee", "keVee", "keVnr"])


def _refuse_note(source: str, notes: Notes, doubt: Callable[[str], object], problem: str) -> None:
    for number, note in notes.items():
        if doubt(note):
            place = f", line {number}" if number > 0 else ""
            raise InputError(f"{source}{place}: {note[:60]!r} {problem}")


def _refuse_doubtful_unit(source: str, column: Heading, notes: Notes) -> None:
    def doubt(note: str) -> bool:
        said = heading(note)
        if any(unit.kev != 1 or unit.recoil == "ee" for unit in energy_units(note)):
            return True
        is_name = not column.label and len(said.label.split()) <= 3 and not energy_units(note)
        is_raw = said.says("log10|ln") or (is_name and is_signal(said))
        is_raw |= any(unit.power("signal") for unit in said.units)
        return is_raw or re.search(r"(?i)ev_?ee\b|electron[\s-]equiv", note) is not None

    fix = "give unit, and quenching if they are electron-equivalent"
    _refuse_note(source, notes, doubt, f"suggests that the energies are not recoil keV; {fix}")


def share_size(source: str, name: str, notes: Notes) -> float:
    """The factor that makes a fraction of an efficiency or a quenching factor."""
    said = understood(source, name, needs_unit=False)
    if not said.units:
        _refuse_note(
            source,
            notes,
            lambda note: heading(note).says(r"in +%|log10|ln") and not said.log,
            "may give the values' unit; write it in the header, as in 'E [keV], efficiency [%]'",
        )
    tags = re.findall(r"\b(?:ee|nr)\b", said.text)
    is_ratio = tags[:1] == ["ee"] and said.size(unit_grammar.ONE)  # keVee / keVnr
    if size := said.size(unit_grammar.SHARE) or is_ratio or said.scale:
        return size
    raise InputError(f"{source}: {name[:60]!r} is not a fraction or a percentage; convert it")


def background_size(source: str, name: str, notes: Notes, axis: EnergyUnit) -> EnergyUnit:
    """The factor to events / (kg day keV), and the kind of keV that it is per."""
    said = understood(source, name)
    if size := said.size(DRU):
        return EnergyUnit(size, _tag(name))
    is_count = said.says("counts?|events|entries|dn") and not said.says("rate")
    words = (unit_grammar.symbol(word.removesuffix("ly")) for word in said.label.split())
    if not said.units and any(w and (w.power("kg") or w.power("s")) for w in words):
        raise InputError(
            f"{source}: cannot tell the unit of {name[:60]!r}; write it as in 'rate [1/(t yr keV)]'"
        )
    if said.scale and not is_count:
        _refuse_note(
            source,
            notes,
            lambda note: _is_other_rate(heading(note), axis),
            "may give the background's unit; write it in the header, as in "
            "'E [keV], rate [1/(t yr keV)]'",
        )
        return EnergyUnit(said.scale / axis.kev, axis.recoil)
    unit = said.units[0] if said.units else unit_grammar.ONE
    lacking = {"kg": "mass", "s": "time", "keV": "energy"}
    missing = " or ".join(word for base, word in lacking.items() if unit.power(base) != -1)
    raise InputError(
        f"{source}: the background {name[:60]!r} is not per {missing or 'kg day keV alone'}; "
        "divide it by the exposure and the bin's width, or write those in its unit, as in "
        "[events/(140 kg day 0.5 keV)]"
    )


def _is_other_rate(said: Heading, axis: EnergyUnit) -> bool:
    if size := said.size(DRU):
        return size != 1 / axis.kev
    per = any(unit.power(base) < 0 for unit in said.units for base in ("kg", "s", "keV", "bin"))
    return per or said.says(r"[mkuμ]dru|log10|\w*/\W*(t|tonne|ton|g|y|yr|year|bin)")


def resolution_size(
    source: str, name: str, notes: Notes, axis: EnergyUnit, kev: np.ndarray
) -> tuple[np.ndarray | float, str | None]:
    """The factor to a standard deviation in keV at each energy, and the kind of keV."""
    said = understood(source, name)
    if said.says(r"var|variance|[2-9] *(sigma|\u03c3)|fwtm") or "^" in said.label:
        raise InputError(f"{source}: {name[:60]!r} must be one standard deviation or the FWHM")
    is_relative = said.says(r"rel|relative|fractional|\w*/ *(e|q|energy|mean|mu)|over +e")
    doubts = [] if said.says(r"fwhm|hwhm|sigma|\u03c3|std|rms") else ["fwhm|hwhm"]
    doubts += [] if said.units or is_relative else [r"relative|in +%|sigma */ *e"]
    _refuse_note(
        source,
        notes,
        lambda note: any(map(heading(note).says, doubts)),
        "may describe the resolution; say so in the header, as in 'E [keV], FWHM [keV]'",
    )
    width = _FWHM if said.says("fwhm") else _FWHM / 2 if said.says("hwhm") else 1.0
    if share := said.size(unit_grammar.SHARE) or (is_relative and said.scale):
        return share * kev / width, axis.recoil
    if not is_relative and (size := said.size(KEV)):
        return size / width, _tag(name)
    if said.scale:
        return said.scale * axis.kev / width, axis.recoil
    raise InputError(f"{source}: {name[:60]!r} must be in eV, keV or MeV, or relative as in [%]")


def speed_sizes(source: str, speed: str, value: str, notes: Notes) -> tuple[float, float]:
    """The factors to km/s and to s/km. Values with no unit are per the speed's."""
    km = size_in(source, speed, SPEED, "km/s or another unit of speed")
    said = understood(source, value, needs_unit=False)
    if size := said.size(SPEED**-1):
        return km, size

    def doubt(note: str) -> bool:
        told = heading(note)
        inverse = told.size(SPEED**-1)
        length = told.size(SPEED) or (inverse and 1 / inverse)
        is_about_units = told.units or "unit" in note.lower()
        is_other = told.says(r"c?m */ *s|s */ *c?m") and km == 1
        return is_other or length not in (None, km) or bool(is_about_units and _has_factor(told))

    fix = "write a header such as 'speed [m/s], f [1e-3 s/km]'"
    _refuse_note(source, notes, doubt, f"does not say which column its units belong to; {fix}")
    # The table is normalized, so any constant multiple of f1 or eta will do.
    if scale := said.scale or any(
        map(said.size, (unit_grammar.ONE, unit_grammar.ARBITRARY, SPEED))
    ):
        return km, scale / km
    raise InputError(f"{source}: {value[:60]!r} is not in s/km or another inverse speed")


def _has_factor(said: Heading) -> bool:
    return "factor" in said.fault or said.scale not in (None, 1)
