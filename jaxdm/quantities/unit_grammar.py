"""The table of units, and the grammar that combines them.

A unit is parsed from a list of items. Those are words, numbers, powers such as "^-1", the operators
"*" and "/", and groups in brackets:

    unit    = [product] {"/" product}    so a/b c is a/(b c), and a/b/c is the same
    product = factor {["*"] factor}
    factor  = (number | symbol | "(" unit ")") ["^" integer]

A unit's size, as a multiple of the base units, is an exact fraction, so that a unit converted to
itself changes no digit.

>>> unit("events / t year keV").to(DRU) == 1 / 365_250
True
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction

BASES = ("keV", "kg", "s", "km", "share", "bin", "signal", "arbitrary")
"""The base units, none of which converts to another.

A "share" is a fraction of a whole, so 1% is 0.01 share. "bin" is for counts per bin, and
"arbitrary" is for arbitrary units. "signal" is any raw output of a detector, such as photoelectrons
or ADC counts. All of those have the size 1, so they convert to each other unchanged.
"""


@dataclass(frozen=True)
class Unit:
    """A unit, as a multiple of a product of the base units.

    Attributes:
        size: the multiple, such as 1/1000 for eV.
        powers: the power of each of the `BASES`.
        mentions_events: whether it has a word such as "events" or "counts". Those are pure numbers,
            so two units that differ only in this are equal.
    """

    size: Fraction = Fraction(1)
    powers: tuple[int, ...] = (0,) * len(BASES)
    mentions_events: bool = field(default=False, compare=False)

    def __mul__(self, other: "Unit") -> "Unit":
        powers = tuple(a + b for a, b in zip(self.powers, other.powers, strict=True))
        return Unit(self.size * other.size, powers, self.mentions_events or other.mentions_events)

    def __pow__(self, exponent: int) -> "Unit":
        powers = tuple(exponent * power for power in self.powers)
        return Unit(self.size**exponent, powers, self.mentions_events)

    def power(self, base: str) -> int:
        """Give the power of one of the `BASES`, such as -1 for "keV" in a rate per keV."""
        return self.powers[BASES.index(base)]

    def to(self, other: "Unit") -> float | None:
        """Give how many of `other` make this unit, or None if they measure different things.

        It is None too if the ratio is outside 1e-200 to 1e200.
        """
        ratio = self.size / other.size
        fits_a_float = 1e-200 < ratio < 1e200
        if self.powers == other.powers and fits_a_float:
            return float(ratio)
        return None


@dataclass(frozen=True)
class Group:
    """The `items` inside a pair of brackets, of which the `opening` one is "(" or "["."""

    opening: str
    items: tuple["str | Group", ...]


Item = str | Group
"""A word, a number, a power such as "^-1", an operator such as "/", or a group in brackets."""

# A key lists the symbols of one unit, and its value defines that by earlier symbols.
# A symbol in lower case matches a word in any case. One with a capital must match exactly.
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
    "ms mps": "m / s",  # "ms" is metres per second, not milliseconds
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
EVENT_WORDS = frozenset({"count", "counts", "cts", "event", "events", "evt", "evts", "entries"})

# The digits are limited, so that no text can ask for an enormous exact fraction.
_NUMBER = re.compile(r"(?:\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:[eE][-+]?\d{1,2})?")  # 140, .5, 1e-45
_POWER = re.compile(r"\^[-+]?\d{1,2}")  # ^2, ^-1

# The unit of each word. The `_DEFINITIONS` are added at the end of this file.
_SYMBOLS = {base: Unit(powers=tuple(int(base == other) for other in BASES)) for base in BASES}
_SYMBOLS |= dict.fromkeys(EVENT_WORDS, Unit(mentions_events=True))


def symbol(word: Item) -> Unit | None:
    """Give the unit that one word names, or None.

    The word is looked up as it is written, and then in lower case. So "meV" is 1e-3 eV, while
    "MeV", "MEV" and "mev" are all 1e6 eV.
    """
    if not isinstance(word, str):
        return None
    return _SYMBOLS.get(word) or _SYMBOLS.get(word.lower())


def is_number(item: Item) -> bool:
    """Tell whether the item is a number without a sign, such as "0.5" or "1e-45"."""
    return isinstance(item, str) and _NUMBER.fullmatch(item) is not None


def is_power(item: Item) -> bool:
    """Tell whether the item is an exponent, such as "^-1"."""
    return isinstance(item, str) and _POWER.fullmatch(item) is not None


def parse(items: Sequence[Item]) -> Unit | None:
    """Give the unit that all of the items spell together, or None if they spell none.

    Beyond the module's grammar, it accepts a leading "*" and operators in a row, as in "a / / b".

    >>> parse(["m", "s", "^-1"]).to(SPEED), parse(["per", "cent"])
    (0.001, None)
    """
    product = Unit()
    sign = 1  # the exponent of each factor, which is -1 from the first "/" on
    factor = None  # the one just before this item, which a power may raise
    for item in items:
        if item == "/":
            sign, factor = -1, None
        elif item == "*":
            factor = None
        elif is_power(item) and factor:
            exponent = int(str(item).removeprefix("^"))
            # The product already holds factor^sign, and must end up with factor^(sign exponent).
            product *= factor ** (sign * (exponent - 1))
            factor = None
        else:
            factor = _parse_factor(item)
            if factor is None:
                return None
            product *= factor**sign
    if not items or items[-1] in ("/", "*"):
        return None
    return product


def _parse_factor(item: Item) -> Unit | None:
    """Give the unit of a group in brackets, of a number other than zero, or of a symbol."""
    if isinstance(item, Group):
        return parse(item.items)
    if is_number(item):
        return Unit(Fraction(item)) if float(item) else None
    return symbol(item)


def unit(text: str) -> Unit:
    """Parse a unit that jaxdm's own code writes, with a space between items, as in "cm ^2"."""
    parsed = parse(text.split())
    assert parsed is not None, text
    return parsed


for _names, _definition in _DEFINITIONS.items():
    _SYMBOLS |= dict.fromkeys(_names.split(), unit(_definition))
# The definitions needed the word "signal", but a user's text must not match it: in a column's name
# it means the opposite of background. The base unit stays, under symbols such as "pe".
del _SYMBOLS["signal"]

ONE = Unit()
KEV = unit("keV")
GEV = unit("GeV")
DRU = unit("dru")  # events / (kg day keV)
SHARE = unit("share")
PER_BIN = unit("1 / bin")
SPEED = unit("km / s")
DAY = unit("day")
CM2 = unit("cm ^2")
ARBITRARY = unit("arbitrary")
