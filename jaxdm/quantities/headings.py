"""Sort every part of a column's name into its label, its unit, and what is not understood."""

import functools
import math
import re
from dataclasses import dataclass, field

import numpy as np

from jaxdm.errors import InputError
from jaxdm.quantities import unit_grammar
from jaxdm.quantities.spelling import flat, items, plain
from jaxdm.quantities.unit_grammar import Group, Item, Unit, is_number, is_power, parse, symbol

# Words in brackets that describe a column and say nothing about its unit.
_REMARKS = re.compile(
    r"(?i)in|units?|of|ee|nr|er|recoil|energy|true|reco|reconstructed|measured|observed|calibrated"
    r"|corrected|total|all|data|mc|simulated|best|fit|mean|median|nominal|low|high|min|max"
    r"|cent(er|re)|edge|sigma|\u03c3|fwhm|hwhm|rms|std|relative|absolute|normali[sz]ed|lab|earth"
    r"|(ge|si|xe|ar|he|nai|csi|cawo|sr|run)\d*|signal|neutrons?|gammas?|live|equiv"
    r"|frame|unitless|dimensionless|none|[-\u2013\u2014]"
)
# Outside brackets the other symbols may be plain words, as in "E_c", "bin low" and "day 1".
_SURE = re.compile(
    r"(?i)[uμkmgtp]?ev|\w*electronvolts?|(?-i:J)|joules?|ergs?|kg\w*|tyr|tonnes?|\w?dru|cpd|m?hz|km\w*"
    r"|mp[sh]|ms|cm|[fz]b|%|percent\w*|pct|ppm|arb"
)
_LOGS = {"log10": 10.0, "lg": 10.0, "ln": math.e, "log2": 2.0, "log": math.nan}
_LOOSE_FACTOR = re.compile(r"\de[-+]?\d|\b1 e \d|[*/] [\d.]|\d [*x]( |$)|\b(thousand|million)s?\b")


@dataclass(frozen=True)
class Heading:
    """What a column's name says."""

    label: str = ""  # In lower case, without the unit.
    units: tuple[Unit, ...] = ()  # The readings of one unit: E/keV is in keV, rate/keV per keV.
    bare: tuple[Unit, ...] = ()  # Its factors, if no sign says which of them divide.
    figure: Unit | None = None  # The unit of a figure, as in "(10-50 keV)".
    log: float | None = None  # The base, if the column holds logarithms.
    unknown: str = ""  # Brackets that should hold a unit, and hold something else.
    remark: str = ""  # Brackets that may hold an unknown unit.
    fault: str = ""
    text: str = field(default="", compare=False)

    def size(self, target: Unit) -> float | None:
        """The unit in terms of `target`, or None if there is none that measures the same."""
        signed = unit_grammar.ONE
        for part in self.bare:
            agrees = sum(a * b for a, b in zip(part.powers, target.powers, strict=True))
            signed *= part ** (-1 if agrees < 0 else 1)
        readings = (*self.units, signed) if len(self.bare) > 1 else self.units
        return next(filter(None, (reading.to(target) for reading in readings)), None)

    @property
    def scale(self) -> float | None:
        """1 if there is no unit, the factor if that is all there is, and otherwise None."""
        if not self.units:
            return 1.0
        return None if self.units[0].counts else self.units[0].to(unit_grammar.ONE)

    @property
    def is_ratio(self) -> bool:
        """Whether it is divided by something other than a unit, as in v/v0."""
        return not self.units and re.search(r"/ (?!event|recoil)", self.label) is not None

    def says(self, words: str) -> bool:
        """Whether the name has one of the words in this pattern, in brackets or not."""
        return re.search(rf"(?<!\w)(?:{words})(?!\w)", self.text) is not None

    def linear(self, values: np.ndarray) -> np.ndarray:
        """The values with any logarithm undone."""
        return values if self.log is None else self.log**values


@functools.lru_cache(maxsize=1024)
def heading(name: str) -> Heading:
    """What the name says, with any fault recorded and not raised."""
    text = plain(name)
    rest, log = _without_log(items(text))
    label: list[str] = []
    found: list[list[Item]] = []
    other: dict = {}
    while rest:
        if run := _leading_unit(rest, label):
            found.append([item for item in run if item not in ("ee", "nr")])
        elif isinstance(rest[0], Group):
            _sort_group(rest[0], found, other)
        elif is_number(rest[0]) and rest[1:] and _SURE.fullmatch(str(rest[1])):
            other["figure"], run = symbol(rest[1]), rest[:2]
            label += [str(rest[0]), "unit"]
        else:
            label.append(rest[0].lower())
        rest = rest[len(run) or 1 :]
    said = " ".join(label)
    if len({parse(run) for run in found}) > 1:
        other["fault"] = "states several units; keep one"
    elif _LOOSE_FACTOR.search(said):
        other["fault"] = (
            "has a factor that could multiply or divide; "
            "write it first in the unit's brackets, as in [1e-3 s/km]"
        )
    elif log is not None and math.isnan(log):
        other["fault"] = "does not give the logarithm's base; write log10 or ln"
    elif re.search(r"\bsqrt\b|√|^1 /", said):
        other["fault"] = "is a function of the quantity; write the quantity itself"
    run = found[0] if found else []
    readings = filter(None, [parse(run), parse(run[1:]) if run[:1] == ["/"] else None])
    is_bare = not any(word == "/" or is_power(word) for word in flat(run))
    bare = filter(None, (parse([word]) for word in flat(run) if is_bare))
    return Heading(said, tuple(readings), tuple(bare), log=log, text=text.lower(), **other)


def understood(source: str, name: str, *, needs_unit: bool = True) -> Heading:
    """What the name says. If it `needs_unit` and has none, a strange remark may be one."""
    said = heading(name)
    if said.fault:
        raise InputError(f"{source}: {name[:60]!r} {said.fault}")
    if strange := said.unknown or (needs_unit and not said.units and said.remark):
        raise InputError(
            f"{source}: {strange[:40]!r} in {name[:60]!r} is not a known unit; "
            "convert the column and write its unit in square brackets"
        )
    return said


def _without_log(given: list[Item]) -> tuple[list[Item], float | None]:
    for i, item in enumerate(given):
        if isinstance(item, Group):
            inner, log = _without_log(list(item.items))
            if log is not None:
                return [*given[:i], Group(item.opening, tuple(inner)), *given[i + 1 :]], log
        elif item.lower() in _LOGS:
            after = given[i + 1 :]
            if after and isinstance(after[0], Group) and not parse(after[0].items):
                after = [*after[0].items, *after[1:]]
            return given[:i] + after, _LOGS[item.lower()]
    return given, None


def _leading_unit(rest: list[Item], label: list[str]) -> list[Item]:
    """The longest start of `rest` that is a unit written without brackets of its own."""
    end = 0
    for i, item in enumerate(rest[:30]):
        if isinstance(item, Group):
            is_raised = any(map(is_power, rest[i + 1 : i + 2]))
            if not (is_raised or (i and rest[i - 1] in ("/", "*"))):
                break
        end = i + 1
    if rest[0] == "*" or (is_number(rest[0]) and ("e" not in str(rest[0]) or label[-1:] == ["*"])):
        return []
    for stop in range(end, 0, -1):
        run = [item for item in rest[:stop] if item not in ("ee", "nr")]
        if rest[0] not in ("ee", "nr") and parse(run) and _is_meant(run, label):
            return rest[:stop]
    return []


def _is_meant(run: list[Item], label: list[str]) -> bool:
    """Whether these items, which spell a unit, are meant as one."""
    words = flat(run)
    symbols = [word for word in words if symbol(word) and word.lower() not in unit_grammar.COUNTS]
    if not symbols or is_number(words[-1]):
        return False
    if all(map(_SURE.fullmatch, symbols)) or label[-1:] in (["in"], ["time"]):
        return True
    signs = [word == "/" or is_power(word) for word in words]
    if any(signs):
        is_unsure = run[0] == symbols[0] and not _SURE.fullmatch(symbols[0])
        return not is_unsure or signs[1]
    is_speed = re.fullmatch(r"[kc]?m s(ec)?|s [kc]?m", " ".join(symbols).lower())
    return bool(is_speed) or (len(symbols) > 2 and len(symbols[0]) > 1)


def _sort_group(group: Group, found: list[list[Item]], other: dict) -> None:
    """Add what the brackets hold to the units `found`, or to the `other` parts of a heading."""
    parts: list[list[Item]] = [[]]
    for item in group.items:
        if item in (",", ";"):
            parts.append([])
        else:
            parts[-1].append(item)
    for whole in parts:
        if re.fullmatch(r"(?i)(sigma|\u03c3|fwhm) / [eq]|1 (sigma|\u03c3)", " ".join(flat(whole))):
            continue
        part = [item for item in whole if not all(map(_REMARKS.fullmatch, flat([item])))]
        words = flat(part)
        if not words or words == ["1"]:
            continue
        numbers = [word for word in words if is_number(word)]
        is_figure = is_number(words[0]) and "/" not in words and not _is_factor(words[0])
        is_range = len(numbers) > 1 and bool({"-", "\u2013", "to"} & set(flat(whole)))
        if parse(part) and not (is_figure or is_range):
            found.append(part)
        elif is_range or (numbers and group.opening == "(" and "/" not in words):
            other["figure"] = symbol(words[-1])
        else:
            is_prose = len(words) > 1 and all(w[0].isalpha() and not symbol(w) for w in words)
            is_unit = (group.opening == "[" and not is_prose) or any(map(_SURE.fullmatch, words))
            other["unknown" if is_unit else "remark"] = " ".join(flat(whole))


def _is_factor(number: str) -> bool:
    return "e" in number.lower() or number.strip("0.") == "1"
