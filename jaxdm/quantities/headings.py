"""Read a column's name, and sort its parts into a label, a unit and what is not understood.

A `Heading` is the result. Nothing in a name is passed over: a factor, a logarithm or a word in
brackets that could change the meaning of the numbers is recorded, so that a reader of tables can
either convert the column or refuse it.

A name is first split into items: words, numbers, signs, and a `Group` for each pair of brackets. A
figure is a value that the name only quotes, such as the 5 keV in "events above 5 keV". A
unit's factors are the units that it is a product of, and its signs are the "/" and the powers that
say which of them divide. Any other factor is a number that multiplies the column's values.

>>> parsed = heading("log10(Recoil energy [eV])")
>>> parsed.label, parsed.factor_to(unit_grammar.KEV), parsed.log_base
('recoil energy', 0.001, 10.0)
"""

import functools
import math
import re
from dataclasses import dataclass, field

import numpy as np

from jaxdm.errors import InputError
from jaxdm.quantities import unit_grammar
from jaxdm.quantities.spelling import (
    items_of,
    plain_spelling,
    without_brackets,
    without_recoil_tags,
)
from jaxdm.quantities.unit_grammar import Group, Item, Unit, is_number, is_power, parse, symbol

# Words in brackets that describe a column and say nothing about its unit, as in "E (measured)".
_HARMLESS_WORD = re.compile(
    r"(?i)in|units?|of|ee|nr|er|recoil|energy|true|reco|reconstructed|measured|observed|calibrated"
    r"|corrected|total|all|data|mc|simulated|best|fit|mean|median|nominal|low|high|min|max"
    r"|cent(er|re)|edge|sigma|\u03c3|fwhm|hwhm|rms|std|relative|absolute|normali[sz]ed|lab|earth"
    r"|(ge|si|xe|ar|he|nai|csi|cawo|sr|run)\d*|signal|neutrons?|gammas?|live|equiv"
    r"|frame|unitless|dimensionless|none|[-\u2013\u2014]"
)
# Phrases that are as harmless: "resolution (sigma / E)", "error (1 sigma)".
_HARMLESS_PHRASE = re.compile(r"(?i)(sigma|\u03c3|fwhm) / [eq]|1 (sigma|\u03c3)")
# Symbols that are units wherever they stand, as in "E_keV". Outside brackets the others may be
# plain words, as in "E_c", "bin low" and "day 1".
_SURE_SYMBOL = re.compile(
    r"(?i)[uμkmgtp]?ev|\w*electronvolts?|(?-i:J)|joules?|ergs?|kg\w*|tyr|tonnes?|\w?dru|cpd|m?hz|km\w*"
    r"|mp[sh]|ms|cm|[fz]b|%|percent\w*|pct|ppm|arb"
)
# A speed or its inverse that has lost its "/", as in "v_m_s" or "f_s_km".
_SPEED_SYMBOLS = re.compile(r"[kc]?m s(ec)?|s [kc]?m")
# A factor outside the unit's brackets: "f 1e3", "f * 1000", "1000 * f", "events in thousands".
_LOOSE_FACTOR = re.compile(r"\de[-+]?\d|\b1 e \d|[*/] [\d.]|\d [*x]( |$)|\b(thousand|million)s?\b")
_ROOT_OR_INVERSE = re.compile(r"\bsqrt\b|√|^1 /")  # "sqrt E", "1 / v"
_LOG_BASES = {"log10": 10.0, "lg": 10.0, "ln": math.e, "log2": 2.0, "log": math.nan}
_RANGE_SIGNS = frozenset({"-", "\N{EN DASH}", "to"})
_LONGEST_UNIT = 30  # items, for a unit without brackets


@dataclass(frozen=True)
class Heading:
    """What a column's name says.

    Attributes:
        label: the name's words in lower case, without its unit and brackets. A figure's unit
            is replaced by the word "unit": "events above 5 keV" gives "events above 5 unit".
        units: the possible readings of its one unit, or nothing if it states none. A unit after a
            "/" has two readings, since "E/keV" is in keV while "rate/keV" is per keV.
        unsigned_factors: the unit's factors if no sign says which divide, as in "rate_kg_day_keV".
        figure_unit: the unit of a figure that the name quotes, as in "energy (10-50 keV)".
        log_base: the base, if the column holds logarithms. It is NaN for a bare "log".
        unknown_unit: the text of brackets that should hold a unit, and hold something else.
        remark: the text of brackets that may hold either a remark or an unknown unit.
        fault: why the name cannot be used, worded to follow the name in a message; or "".
        text: the whole name, plainly spelled and in lower case.
    """

    label: str = ""
    units: tuple[Unit, ...] = ()
    unsigned_factors: tuple[Unit, ...] = ()
    figure_unit: Unit | None = None
    log_base: float | None = None
    unknown_unit: str = ""
    remark: str = ""
    fault: str = ""
    text: str = field(default="", compare=False)

    def factor_to(self, target: Unit) -> float | None:
        """Give the factor that converts the column to `target`, or None if it has no such unit.

        Each reading of the unit is tried in turn. Last, `unsigned_factors` are made to multiply or
        divide as `target` needs.
        """
        readings = list(self.units)
        if len(self.unsigned_factors) > 1:
            readings.append(_signed_like(self.unsigned_factors, target))
        for reading in readings:
            if factor := reading.to(target):
                return factor
        return None

    @property
    def scale(self) -> float | None:
        """The number that multiplies the values of a column whose name states no real unit.

        It is 1 for "E" and 0.001 for "E [1e-3]", and the caller supplies the default unit. It is
        None if the name does state a unit. "[%]" and "[events]" count as units here.
        """
        if not self.units:
            return 1.0
        if self.units[0].mentions_events:
            return None
        return self.units[0].to(unit_grammar.ONE)

    @property
    def is_ratio(self) -> bool:
        """Whether the name is a ratio of quantities, such as "v/v0", and so not in a default unit.

        That is a name with no unit and a "/" in its label. "E/event" and "E/recoil" do not count.
        """
        return not self.units and re.search(r"/ (?!event|recoil)", self.label) is not None

    def says(self, words: str) -> bool:
        """Tell whether the name has one of these whole words, in brackets or not.

        `words` is a regular expression in lower case, such as "fwhm|hwhm".
        """
        return re.search(rf"(?<!\w)(?:{words})(?!\w)", self.text) is not None

    def linear(self, values: np.ndarray) -> np.ndarray:
        """Undo the logarithm of the column's values, if the name says that they are logarithms.

        A bare "log" has a base of NaN and so gives NaNs. `checked_heading` refuses such a name.
        """
        return values if self.log_base is None else self.log_base**values


def _signed_like(factors: tuple[Unit, ...], target: Unit) -> Unit:
    """Multiply the factors, but divide by each whose powers oppose those of `target`.

    For a target in 1 / (kg day keV), the factors kg, day and keV of "rate_kg_day_keV" all divide.
    """
    product = unit_grammar.ONE
    for factor in factors:
        # This is the dot product of the two units' powers of the base units.
        agreement = sum(a * b for a, b in zip(factor.powers, target.powers, strict=True))
        product *= factor ** (-1 if agreement < 0 else 1)
    return product


@dataclass
class _Parts:
    """The parts of a name while they are being collected. Most are fields of `Heading`."""

    label_words: list[str] = field(default_factory=list)
    spelled_units: list[list[Item]] = field(default_factory=list)  # the items of each unit
    figure_unit: Unit | None = None
    unknown_unit: str = ""
    remark: str = ""


@functools.lru_cache(maxsize=1024)
def heading(name: str) -> Heading:
    """Read a column's name. Any fault in it is recorded, and not raised."""
    text = plain_spelling(name)
    items, log_base = _without_log(items_of(text))
    parts = _classified_parts(items)
    label = " ".join(parts.label_words)
    spelled_unit = parts.spelled_units[0] if parts.spelled_units else []
    return Heading(
        label=label,
        units=_readings(spelled_unit),
        unsigned_factors=_unsigned_factors(spelled_unit),
        figure_unit=parts.figure_unit,
        log_base=log_base,
        unknown_unit=parts.unknown_unit,
        remark=parts.remark,
        fault=_fault(label, parts.spelled_units, log_base),
        text=text.lower(),
    )


def checked_heading(source: str, name: str, *, needs_unit: bool = True) -> Heading:
    """Read a column's name, and refuse it if it has a fault or an unknown unit.

    `source` names the table in messages. If the column `needs_unit` and states none, a strange
    remark in brackets may be meant as its unit, and is refused too.
    """
    parsed = heading(name)
    if parsed.fault:
        raise InputError(f"{source}: {name[:60]!r} {parsed.fault}")
    strange = parsed.unknown_unit
    if not strange and needs_unit and not parsed.units:
        strange = parsed.remark
    if strange:
        raise InputError(
            f"{source}: {strange[:40]!r} in {name[:60]!r} is not a known unit; "
            "convert the column and write its unit in square brackets"
        )
    return parsed


def _without_log(items: list[Item]) -> tuple[list[Item], float | None]:
    """Remove the first word for a logarithm, at any depth, and give its base or None.

    The logarithm's own brackets go too, as in "log10(E/keV)", unless they hold only a unit.
    """
    for index, item in enumerate(items):
        if isinstance(item, Group):
            inner, base = _without_log(list(item.items))
            if base is not None:
                group = Group(item.opening, tuple(inner))
                return [*items[:index], group, *items[index + 1 :]], base
        elif item.lower() in _LOG_BASES:
            after = items[index + 1 :]
            if after and isinstance(after[0], Group) and not parse(after[0].items):
                after = [*after[0].items, *after[1:]]
            return items[:index] + after, _LOG_BASES[item.lower()]
    return items, None


def _classified_parts(items: list[Item]) -> _Parts:
    """Go through a name's items from the left, and put each in the label, a unit or a remark."""
    parts = _Parts()
    while items:
        first, used = items[0], 1
        if spelled_unit := _leading_unit(items, parts.label_words):
            parts.spelled_units.append(without_recoil_tags(spelled_unit))
            used = len(spelled_unit)
        elif isinstance(first, Group):
            for phrase in _split_at_commas(first):
                _classify_bracketed_phrase(phrase, first.opening, parts)
        elif is_number(first) and len(items) > 1 and _SURE_SYMBOL.fullmatch(str(items[1])):
            parts.figure_unit = symbol(items[1])  # as in "events above 5 keV"
            parts.label_words += [first, "unit"]
            used = 2
        else:
            parts.label_words.append(first.lower())
        items = items[used:]
    return parts


def _leading_unit(items: list[Item], label_words: list[str]) -> list[Item]:
    """Give the longest start of `items` that is a unit without brackets of its own, or [].

    `label_words` are those that came before, as "energy in" does in "energy in keV".
    """
    first = items[0]
    if first in ("*", "ee", "nr"):  # "ee" and "nr" are the tags of keVee and keVnr
        return []
    # A number starts a unit only if it is written with an "e" and follows no "*": "f 1e-3 s/km".
    if is_number(first) and ("e" not in str(first) or label_words[-1:] == ["*"]):
        return []
    for stop in range(_reach_of_unit(items), 0, -1):
        candidate = without_recoil_tags(items[:stop])
        if parse(candidate) and _is_meant_as_unit(candidate, label_words):
            return items[:stop]
    return []


def _reach_of_unit(items: list[Item]) -> int:
    """Count the items at the start that could belong to one unit.

    Brackets end it, unless a sign joins them to it, as in "events/(kg day)" or "(kg day)^-1".
    """
    for index, item in enumerate(items[:_LONGEST_UNIT]):
        if isinstance(item, Group):
            is_raised = index + 1 < len(items) and is_power(items[index + 1])
            follows_sign = index > 0 and items[index - 1] in ("/", "*")
            if not (is_raised or follows_sign):
                return index
    return min(len(items), _LONGEST_UNIT)


def _is_meant_as_unit(items: list[Item], label_words: list[str]) -> bool:
    """Tell whether items outside brackets, which do spell a unit, are meant as one.

    Many symbols are plain words too, such as "c", "t" and "day". The items need a symbol other than
    a word for events, and must not end in a number. The first of these rules that applies decides:

    - They are a unit if the `label_words` before them end in "in" or "time": "exposure in days".
    - They are one if all their symbols are unmistakable: "E_keV".
    - With a "/" or a power they are one, unless they start with a possible word that has no such
      sign right after it: "m/s", but not "c m/s".
    - They are one if they spell a speed or its inverse: "v_m_s".
    - They are one if they have three or more symbols, and the first is not a single letter.
    """
    words = without_brackets(items)
    symbols = [
        word for word in words if symbol(word) and word.lower() not in unit_grammar.EVENT_WORDS
    ]
    if not symbols or is_number(words[-1]):
        return False
    is_announced = label_words[-1:] in (["in"], ["time"])  # "exposure in days", "time_s"
    if is_announced or all(map(_SURE_SYMBOL.fullmatch, symbols)):
        return True
    if any(map(_is_sign, words)):
        # A first symbol that could be a word needs its sign at once: "m/s", but not "c m/s".
        could_start_with_word = items[0] == symbols[0] and not _SURE_SYMBOL.fullmatch(symbols[0])
        return not could_start_with_word or _is_sign(words[1])
    if _SPEED_SYMBOLS.fullmatch(" ".join(symbols).lower()):
        return True
    return len(symbols) > 2 and len(symbols[0]) > 1  # as in "rate_kg_day_keV"


def _is_sign(word: str) -> bool:
    """Tell whether the word shows how a unit's factors combine, as "/" and "^-1" do."""
    return word == "/" or is_power(word)


def _split_at_commas(group: Group) -> list[list[Item]]:
    """Split what a pair of brackets holds at its commas and semicolons."""
    phrases: list[list[Item]] = [[]]
    for item in group.items:
        if item in (",", ";"):
            phrases.append([])
        else:
            phrases[-1].append(item)
    return phrases


def _classify_bracketed_phrase(phrase: list[Item], opening: str, parts: _Parts) -> None:
    """Record a phrase from brackets in `parts`: as a unit, a figure, an unknown unit or a remark.

    `opening` is the bracket, "(" or "[". Harmless words are dropped first, so "(measured)" records
    nothing. What is left changes one field of `parts`:

    - A unit is appended to `spelled_units`: "(true keV)".
    - A range, or a number in round brackets with no "/", sets `figure_unit`: "(10-50 keV)".
    - Square brackets that hold no prose set `unknown_unit`: "[furlongs]". So do any brackets with
      an unmistakable symbol among words that do not parse: "(keV foo)".
    - Anything else sets `remark`: "(preliminary)".
    """
    all_words = without_brackets(phrase)
    if _HARMLESS_PHRASE.fullmatch(" ".join(all_words)):
        return
    items = [item for item in phrase if not _is_harmless(item)]
    words = without_brackets(items)
    if not words or words == ["1"]:
        return
    numbers = [word for word in words if is_number(word)]
    is_figure = is_number(words[0]) and "/" not in words and not _is_scale_factor(words[0])
    is_range = len(numbers) > 1 and not _RANGE_SIGNS.isdisjoint(all_words)
    if parse(items) and not (is_figure or is_range):
        parts.spelled_units.append(items)
        return
    if is_range or (numbers and opening == "(" and "/" not in words):
        parts.figure_unit = symbol(words[-1])
        return
    is_prose = len(words) > 1 and all(word[0].isalpha() and not symbol(word) for word in words)
    if (opening == "[" and not is_prose) or any(map(_SURE_SYMBOL.fullmatch, words)):
        parts.unknown_unit = " ".join(all_words)
    else:
        parts.remark = " ".join(all_words)


def _is_harmless(item: Item) -> bool:
    """Tell whether a word, or every word of a group, says nothing about the unit."""
    return all(_HARMLESS_WORD.fullmatch(word) for word in without_brackets([item]))


def _is_scale_factor(number: str) -> bool:
    """Tell whether a number scales a unit, as "2e-3" or "1000" do, rather than quote a figure."""
    return "e" in number.lower() or number.strip("0.") == "1"


def _readings(spelled_unit: list[Item]) -> tuple[Unit, ...]:
    """Parse a unit as it is written and, if it starts with "/", also without that sign."""
    readings = [parse(spelled_unit)]
    if spelled_unit[:1] == ["/"]:
        readings.append(parse(spelled_unit[1:]))
    return tuple(reading for reading in readings if reading)


def _unsigned_factors(spelled_unit: list[Item]) -> tuple[Unit, ...]:
    """Give the factors of a unit that has no "/" and no power, and none for any other unit."""
    words = without_brackets(spelled_unit)
    if any(map(_is_sign, words)):
        return ()
    factors = [parse([word]) for word in words]
    return tuple(factor for factor in factors if factor)


def _fault(label: str, spelled_units: list[list[Item]], log_base: float | None) -> str:
    """Say why a name with these parts cannot be used, or give "" if it can."""
    if len({parse(spelled) for spelled in spelled_units}) > 1:
        return "states several units; keep one"
    if _LOOSE_FACTOR.search(label):
        return (
            "has a factor that could multiply or divide; "
            "write it first in the unit's brackets, as in [1e-3 s/km]"
        )
    if log_base is not None and math.isnan(log_base):
        return "does not give the logarithm's base; write log10 or ln"
    if _ROOT_OR_INVERSE.search(label):
        return "is a function of the quantity; write the quantity itself"
    return ""
