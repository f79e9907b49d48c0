"""The table of units, and the grammar that combines them.

    unit    = [product] {"/" product}    so a/b c is a/(b c), and a/b/c is the same
    product = factor {["*"] factor}
    factor  = (number | symbol | "(" unit ")") ["^" integer]

Sizes are exact fractions, so that a unit converted to itself changes no digit.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

BASES = ("keV", "kg", "s", "km", "share", "bin", "signal", "arbitrary")


@dataclass(frozen=True)
class Unit:
    """`size` times the `BASES` to these `powers`."""

    size: Fraction = Fraction(1)
    powers: tuple[int, ...] = (0,) * len(BASES)
    counts: bool = field(default=False, compare=False)  # It mentions events, which have no size.

    def __mul__(self, other: "Unit") -> "Unit":
        powers = tuple(a + b for a, b in zip(self.powers, other.powers, strict=True))
        return Unit(self.size * other.size, powers, self.counts or other.counts)

    def __pow__(self, n: int) -> "Unit":
        return Unit(self.size**n, tuple(n * power for power in self.powers), self.counts)

    def power(self, base: str) -> int:
        return self.powers[BASES.index(base)]

    def to(self, other: "Unit") -> float | None:
        """How many of `other` this is, or None if they measure different things."""
        ratio = self.size / other.size
        return float(ratio) if self.powers == other.powers and 1e-200 < ratio < 1e200 else None


@dataclass(frozen=True)
class Group:
    """What a pair of brackets holds."""

    opening: str
    items: tuple["str | Group", ...]


Item = str | Group

# Each row defines its symbols by earlier ones. Case matters only where a symbol has a capital.
_DEFINITIONS = {
    "kev kiloelectronvolt kiloelectronvolts": "keV",
    "ev electronvolt electronvolts": "1e-3 keV",
    "uev μev": "1e-9 keV",
    "meV": "1e-6 keV",
    "mev": "1e3 keV",
    "gev": "1e6 keV",
    "tev": "1e9 keV",
    "pev": "1e12 keV",
    "J joule joules": "keV / 1.602176634e-16",
    "erg ergs": "1e-7 J",
    "kilogram kilograms": "kg",
    "g gram grams": "1e-3 kg",
    "mg": "1e-6 kg",
    "t ton tons tonne tonnes": "1e3 kg",
    "kt kton kilotonne": "1e6 kg",
    "sec second seconds": "s",
    "ns": "1e-9 s",
    "minute minutes": "60 s",
    "h hr hour hours": "3600 s",
    "d day days": "24 h",
    "week weeks": "7 day",
    "y yr yrs year years": "365.25 day",
    "month months": "year / 12",
    "hz bq": "1 / s",
    "mHz mBq": "1e-3 / s",
    "cpd": "1 / day",
    "kgd kgday kgdays": "kg day",
    "ty tyr": "t y",
    "dru": "1 / keV kg day",
    "mdru": "1e-3 dru",
    "udru μdru": "1e-6 dru",
    "kdru": "1e3 dru",
    "m meter meters metre metres": "1e-3 km",
    "cm": "1e-2 m",
    "fm": "1e-15 m",
    "kpc": "3.0856775814913673e16 km",
    "kms kmps": "km / s",
    "ms mps": "m / s",
    "kmh kph": "km / h",
    "mph": "1.609344 km / h",
    "c": "299792.458 km / s",
    "barn barns": "1e-24 cm ^2",
    "mb": "1e-3 barn",
    "ub μb": "1e-6 barn",
    "nb": "1e-9 barn",
    "pb": "1e-12 barn",
    "fb": "1e-15 barn",
    "ab": "1e-18 barn",
    "zb": "1e-21 barn",
    "yb": "1e-24 barn",
    "fraction": "share",
    "% percent percentage pct": "1e-2 share",
    "permille ‰": "1e-3 share",
    "ppm": "1e-6 share",
    "bins": "bin",
    "pe phe phd npe photoelectron photoelectrons photons electrons pairs eh neh quanta": "signal",
    "adc adu channel channels ch mv volt volts hits nhits": "signal",
    "au arb": "arbitrary",
}
COUNTS = frozenset({"count", "counts", "cts", "event", "events", "evt", "evts", "entries"})
_NUMBER = re.compile(r"(?:\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:[eE][-+]?\d{1,2})?")
_POWER = re.compile(r"\^[-+]?\d{1,2}")
_SYMBOLS = {base: Unit(powers=tuple(int(base == b) for b in BASES)) for base in BASES}
_SYMBOLS |= dict.fromkeys(COUNTS, Unit(counts=True))


def symbol(word: Item) -> Unit | None:
    """The unit that one word names."""
    return _SYMBOLS.get(word) or _SYMBOLS.get(word.lower()) if isinstance(word, str) else None


def is_number(item: Item) -> bool:
    return isinstance(item, str) and _NUMBER.fullmatch(item) is not None


def is_power(item: Item) -> bool:
    return isinstance(item, str) and _POWER.fullmatch(item) is not None


def parse(items: Sequence[Item]) -> Unit | None:
    """The unit that all of the items spell, or None."""
    result, sign, last = Unit(), 1, None
    for item in items:
        if item in ("/", "*"):
            sign, last = -1 if item == "/" else sign, None
        elif is_power(item) and last:
            result, last = result * last ** (sign * (int(str(item)[1:]) - 1)), None
        elif last := _factor(item):
            result *= last**sign
        else:
            return None
    return result if items and items[-1] not in ("/", "*") else None


def _factor(item: Item) -> Unit | None:
    if isinstance(item, Group):
        return parse(item.items)
    if is_number(item):
        return Unit(Fraction(item)) if float(item) else None
    return symbol(item)


def unit(text: str) -> Unit:
    """A unit of the program's own, written with spaces between its items."""
    parsed = parse(text.split())
    assert parsed is not None, text
    return parsed


for _names, _definition in _DEFINITIONS.items():
    _SYMBOLS |= dict.fromkeys(_names.split(), unit(_definition))
del _SYMBOLS["signal"]  # In a name it is the opposite of background.

ONE, KEV, GEV, DRU, SHARE = Unit(), unit("keV"), unit("GeV"), unit("dru"), unit("share")
SPEED, DAY, CM2, ARBITRARY = unit("km / s"), unit("day"), unit("cm ^2"), unit("arbitrary")
