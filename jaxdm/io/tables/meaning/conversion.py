"""Find the factor that converts a column to jaxdm's unit, above all a column of energies.

A column with no unit is taken to be in jaxdm's. That is safe only if nothing else in the file says
otherwise, so the table's notes, which are its titles and comments, are searched too. A note is
never applied: one that raises a doubt is an error. `source` is what messages call the table.

A name or a note is parsed into a `Heading`. Its `label` is the text without the unit, and its
`scale` is 1 if there is no unit, the number in "E [1e-3]", and None for any real unit.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

from jaxdm.errors import InputError, unknown
from jaxdm.quantities import unit_grammar
from jaxdm.quantities.energy_names import factor_to_kev, is_electron_equivalent, is_signal
from jaxdm.quantities.headings import Heading, checked_heading, heading
from jaxdm.quantities.spelling import (
    items_of,
    plain_spelling,
    without_brackets,
    without_recoil_tags,
)
from jaxdm.quantities.unit_grammar import KEV, Unit

Notes = Mapping[int, str]
"""A table's titles and comments by line number. Those with no line have keys from 0 down."""

RecoilTag = Literal["ee", "nr"]
"""The kind of an energy: electron-equivalent, as in keVee, or nuclear recoil, as in keVnr."""

_RECOIL_TAGS: dict[str, RecoilTag] = {"ee": "ee", "nr": "nr"}
_ELECTRON_EQUIVALENT = re.compile(r"(?i)ev_?ee\b|electron[\s-]equiv")  # keVee, electron-equivalent
_MOST_WORDS_IN_NAME = 3  # a note with more is prose


@dataclass(frozen=True)
class EnergyUnit:
    """A unit of energy: its size in `kev`, and its `recoil` tag "ee" or "nr" if it has one."""

    kev: float
    recoil: RecoilTag | None = None


def conversion_factor(source: str, name: str, target: Unit, wanted: str) -> float:
    """Give the factor from a column's unit to `target`, which it is in if it states none.

    A bare number such as "[1e-3]" is the factor itself. Any other unit is refused, and so is a
    ratio such as "v/v0", with a message that asks for the `wanted` unit.

    >>> conversion_factor("halo.csv", "v [m/s]", unit_grammar.SPEED, wanted="km/s")
    0.001
    """
    parsed = checked_heading(source, name)
    if factor := parsed.factor_to(target):
        return factor
    if parsed.scale and not parsed.is_ratio:
        return parsed.scale
    raise InputError(f"{source}: {name[:60]!r} is not in {wanted}; convert the column")


def is_unit(text: str) -> bool:
    """Tell whether the text is a unit and nothing else. A bare number is none."""
    items = without_recoil_tags(items_of(plain_spelling(text)))
    has_symbol = any(map(unit_grammar.symbol, without_brackets(items)))
    return has_symbol and unit_grammar.parse(items) is not None


def energy_units(text: str) -> set[EnergyUnit]:
    """Find the units of energy in a name or a comment, but not those of figures such as "500 eV".

    >>> energy_units("energies in keVee"), energy_units("events above 500 eV")
    ({EnergyUnit(kev=1.0, recoil='ee')}, set())
    """
    if "ev" not in text.lower():
        return set()
    words = ["", *without_brackets(items_of(plain_spelling(text))), ""]
    units = set()
    for before, word, after in zip(words, words[1:], words[2:], strict=False):
        unit = unit_grammar.symbol(word)
        kev = unit.to(KEV) if unit else None
        if not kev:
            continue
        # In a text that states a unit of energy, the number may be part of it, as in "E [10 eV]".
        is_figure = unit_grammar.is_number(before) and not heading(text).factor_to(KEV)
        if not is_figure:
            units.add(EnergyUnit(kev, _RECOIL_TAGS.get(after)))
    return units


def recoil_tag(name: str) -> RecoilTag | None:
    """Give the "ee" or "nr" that follows a unit of energy in the name, or None."""
    return next((unit.recoil for unit in energy_units(name) if unit.recoil), None)


def stated_energy_unit(source: str, name: str, notes: Notes, unit: str | None) -> EnergyUnit:
    """Give an energy column's unit, from its `name` and from the user's argument `unit`.

    If both state one they must agree. If neither does it is keV, unless a note suggests otherwise.

    >>> stated_energy_unit("run.csv", "E [eVee]", notes={}, unit=None)
    EnergyUnit(kev=0.001, recoil='ee')
    """
    given = None if unit is None else _parse_unit_argument(unit)
    parsed = checked_heading(source, name, needs_unit=given is None)
    named_kev = factor_to_kev(source, name, parsed, unit_is_given=given is not None)
    name_has_unit = named_kev and parsed.units
    if given is None and not name_has_unit:
        refuse_doubtful_note(
            source,
            notes,
            is_doubtful=lambda note: _suggests_other_energies(note, parsed),
            problem="suggests that the energies are not recoil keV; "
            "give unit, and quenching if they are electron-equivalent",
        )

    recoils = _recoils_in_name(name, parsed)
    if given and given.recoil:
        recoils.add(given.recoil)
    # The user's unit may match the name's whole unit, or just the "eV" in "E [10 eV]".
    sizes_in_name = {named_kev} | {mentioned.kev for mentioned in energy_units(name)}
    sizes_disagree = given and named_kev and given.kev not in sizes_in_name
    if len(recoils) > 1 or sizes_disagree:
        other = f"unit {unit!r}" if given else "itself"
        raise InputError(f"{source}: the header {name[:60]!r} disagrees with {other}")

    recoil = recoils.pop() if recoils else None
    if named_kev:
        return EnergyUnit(named_kev, recoil)
    # `scale` is a bare factor in the name, as in "E [1e-3]".
    given_kev = given.kev if given else 1.0
    return EnergyUnit(given_kev * (parsed.scale or 1.0), recoil)


def _parse_unit_argument(unit: str) -> EnergyUnit:
    """Parse a unit of energy that the user gave as an argument, such as "keVee"."""
    if isinstance(unit, str) and is_unit(unit):
        as_name = f"[{unit}]"
        if kev := heading(as_name).factor_to(KEV):
            return EnergyUnit(kev, recoil_tag(as_name))
    raise unknown("unit", unit, ["eV", "keV", "MeV", "GeV", "eVee", "keVee", "keVnr"])


def _recoils_in_name(name: str, parsed: Heading) -> set[RecoilTag]:
    """Collect the kinds of energy that a name claims, by its unit or by words such as "E_nr"."""
    recoils: set[RecoilTag] = set()
    if tag := recoil_tag(name):
        recoils.add(tag)
    elif parsed.says("e?nr"):
        recoils.add("nr")
    if is_electron_equivalent(parsed):
        recoils.add("ee")
    return recoils


def _suggests_other_energies(note: str, column: Heading) -> bool:
    """Tell whether a note hints that the column holds something other than recoil keV.

    The hints are another unit of energy, keVee, a logarithm, or a unit of raw signal such as
    photoelectrons. If the `column`, whose parsed name this is, has no words of its own, a short
    note such as "S1" counts too.
    """
    units = energy_units(note)
    if any(unit.kev != 1 or unit.recoil == "ee" for unit in units):
        return True
    parsed = heading(note)
    is_short = len(parsed.label.split()) <= _MOST_WORDS_IN_NAME
    could_name_the_column = is_short and not column.label and not units
    return (
        parsed.says("log10|ln")
        or (could_name_the_column and is_signal(parsed))
        or any(unit.power("signal") for unit in parsed.units)
        or _ELECTRON_EQUIVALENT.search(note) is not None
    )


def refuse_doubtful_note(
    source: str, notes: Notes, is_doubtful: Callable[[str], bool], problem: str
) -> None:
    """Raise an error that quotes the first doubtful note, followed by the `problem`."""
    for line_number, note in notes.items():
        if is_doubtful(note):
            line = f", line {line_number}" if line_number > 0 else ""
            raise InputError(f"{source}{line}: {note[:60]!r} {problem}")
