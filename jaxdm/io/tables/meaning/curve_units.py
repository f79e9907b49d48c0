"""Find the factor that converts a curve's values to jaxdm's unit, for each kind of curve.

In each function, `name` is that of the column of values, and `source` is what messages call the
table. If the name leaves the unit open, the table's `notes` (its titles and comments) are searched
for a sign that the default would be wrong, and such a note is refused.

A name is parsed into a `Heading`. Its `factor_to(unit)` is None unless the name has a unit of that
kind. Its `scale` is 1 if the name has no unit, the number in a name such as "f [1e-3]", and None
for any real unit. Its `label` is the name without the unit, and `says(pattern)` tells whether whole
words of the name match a regular expression. `SHARE` is the unit of a fraction, of which 1% is
0.01, and `DRU` is events / (kg day keV).
"""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.conversion import (
    EnergyUnit,
    Notes,
    RecoilTag,
    conversion_factor,
    recoil_tag,
    refuse_doubtful_note,
)
from jaxdm.quantities import unit_grammar
from jaxdm.quantities.headings import Heading, checked_heading, heading
from jaxdm.quantities.unit_grammar import ARBITRARY, DRU, KEV, ONE, SHARE, SPEED

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

# Patterns for whole words of a name or a note, in lower case. \u03c3 is the letter sigma.
_UNUSABLE_WIDTH = r"var|variance|[2-9] *(sigma|\u03c3)|fwtm"  # "variance", "2 sigma"
_KIND_OF_WIDTH = r"fwhm|hwhm|sigma|\u03c3|std|rms"
_RELATIVE_WIDTH = r"rel|relative|fractional|\w*/ *(e|q|energy|mean|mu)|over +e"  # "sigma/E"
_OTHER_RATE = r"[mkuμ]dru|log10|\w*/\W*(t|tonne|ton|g|y|yr|year|bin)"  # "mdru", "events/tonne"
_IN_METRES = r"c?m */ *s|s */ *c?m"  # "m/s", "s/cm"


class Conversion(NamedTuple):
    """How to convert values whose unit involves keV.

    Attributes:
        factor: what multiplies them: one number, or one for each row.
        recoil: whether their keV are electron-equivalent or nuclear recoil, if that is stated.
    """

    factor: float | np.ndarray
    recoil: RecoilTag | None


def fraction_factor(source: str, name: str, notes: Notes) -> float:
    """Give the factor that makes a fraction of an efficiency or a quenching factor: 0.01 for %."""
    parsed = checked_heading(source, name, needs_unit=False)
    if not parsed.units and not parsed.log_base:
        refuse_doubtful_note(
            source,
            notes,
            is_doubtful=lambda note: heading(note).says(r"in +%|log10|ln"),
            problem="may give the values' unit; write it in the header, as in "
            "'E [keV], efficiency [%]'",
        )
    if factor := parsed.factor_to(SHARE):
        return factor
    tags = re.findall(r"\b(?:ee|nr)\b", parsed.text)
    if tags[:1] == ["ee"] and (factor := parsed.factor_to(ONE)):  # as in "keVee / keVnr"
        return factor
    if parsed.scale:
        return parsed.scale
    raise InputError(f"{source}: {name[:60]!r} is not a fraction or a percentage; convert it")


def rate_conversion(source: str, name: str, notes: Notes, axis: EnergyUnit) -> Conversion:
    """Find how to convert a background or a modulation amplitude to events / (kg day keV).

    A rate with no unit is taken to be per kg, per day and per unit of the energy `axis`.
    """
    parsed = checked_heading(source, name)
    if factor := parsed.factor_to(DRU):
        return Conversion(factor, recoil_tag(name))
    if not parsed.units and _hints_at_exposure(parsed):
        raise InputError(
            f"{source}: cannot tell the unit of {name[:60]!r}; write it as in 'rate [1/(t yr keV)]'"
        )
    is_count = parsed.says("counts?|events|entries|dn") and not parsed.says("rate")
    if parsed.scale and not is_count:
        refuse_doubtful_note(
            source,
            notes,
            is_doubtful=lambda note: _suggests_other_rate(note, axis),
            problem="may give the background's unit; write it in the header, as in "
            "'E [keV], rate [1/(t yr keV)]'",
        )
        return Conversion(parsed.scale / axis.kev, axis.recoil)
    # No conversion applies. The rest only words the error, by what the unit fails to divide by.
    unit = parsed.units[0] if parsed.units else ONE
    divisors = {"kg": "mass", "s": "time", "keV": "energy"}
    missing = " or ".join(word for base, word in divisors.items() if unit.power(base) != -1)
    raise InputError(
        f"{source}: the background {name[:60]!r} is not per {missing or 'kg day keV alone'}; "
        "divide it by the exposure and the bin's width, or write those in its unit, as in "
        "[events/(140 kg day 0.5 keV)]"
    )


def _hints_at_exposure(parsed: Heading) -> bool:
    """Tell whether a word of the label is a unit of mass or of time, as in "yearly rate"."""
    units = [unit_grammar.symbol(word.removesuffix("ly")) for word in parsed.label.split()]
    return any(unit.power("kg") or unit.power("s") for unit in units if unit)


def _suggests_other_rate(note: str, axis: EnergyUnit) -> bool:
    """Tell whether a note gives a rate in another unit than per kg, day and unit of the `axis`."""
    parsed = heading(note)
    if factor := parsed.factor_to(DRU):
        return factor != 1 / axis.kev
    is_per_something = any(
        unit.power(base) < 0 for unit in parsed.units for base in ("kg", "s", "keV", "bin")
    )
    return is_per_something or parsed.says(_OTHER_RATE)


def resolution_conversion(
    source: str, name: str, notes: Notes, axis: EnergyUnit, energies: Float[np.ndarray, "rows"]
) -> Conversion:
    """Find how to convert a resolution to a standard deviation sigma in keV.

    The name may say that the values are a Gaussian's full or half width at half maximum:

        FWHM = 2 HWHM = sqrt(8 ln 2) sigma

    Relative values, such as "sigma/E" or "[%]", are multiplied by the rows' `energies` in keV.
    Values with no unit are in that of the energy `axis`.
    """
    parsed = checked_heading(source, name)
    if parsed.says(_UNUSABLE_WIDTH) or "^" in parsed.label:
        raise InputError(f"{source}: {name[:60]!r} must be one standard deviation or the FWHM")
    is_relative = parsed.says(_RELATIVE_WIDTH)

    # A note must not settle what the name leaves open.
    doubtful_words = []
    if not parsed.says(_KIND_OF_WIDTH):
        doubtful_words.append("fwhm|hwhm")
    if not (parsed.units or is_relative):
        doubtful_words.append(r"relative|in +%|sigma */ *e")
    refuse_doubtful_note(
        source,
        notes,
        is_doubtful=lambda note: any(heading(note).says(words) for words in doubtful_words),
        problem="may describe the resolution; say so in the header, as in 'E [keV], FWHM [keV]'",
    )

    width_per_sigma = 1.0
    if parsed.says("fwhm"):
        width_per_sigma = _FWHM_PER_SIGMA
    elif parsed.says("hwhm"):
        width_per_sigma = _FWHM_PER_SIGMA / 2

    to_fraction = parsed.factor_to(SHARE)
    if is_relative and not to_fraction:
        to_fraction = parsed.scale
    if to_fraction:
        return Conversion(to_fraction * energies / width_per_sigma, axis.recoil)
    to_kev = parsed.factor_to(KEV)
    if to_kev and not is_relative:
        return Conversion(to_kev / width_per_sigma, recoil_tag(name))
    if parsed.scale:
        return Conversion(parsed.scale * axis.kev / width_per_sigma, axis.recoil)
    raise InputError(f"{source}: {name[:60]!r} must be in eV, keV or MeV, or relative as in [%]")


def halo_factors(source: str, speed_name: str, name: str, notes: Notes) -> tuple[float, float]:
    """Give the factors that convert a halo's speeds to km/s, and its f1 or eta to s/km.

    f1 is the speed distribution and eta the mean inverse speed. `speed_name` is the name of the
    column of speeds. Values with no unit are in the inverse of the speeds' unit.

    >>> halo_factors("halo.csv", "v [m/s]", "f1", notes={})
    (0.001, 1000.0)
    """
    speed_factor = conversion_factor(source, speed_name, SPEED, "km/s or another unit of speed")
    parsed = checked_heading(source, name, needs_unit=False)
    if value_factor := parsed.factor_to(SPEED**-1):
        return speed_factor, value_factor
    refuse_doubtful_note(
        source,
        notes,
        is_doubtful=lambda note: _suggests_other_speeds(note, speed_factor),
        problem="does not say which column its units belong to; "
        "write a header such as 'speed [m/s], f [1e-3 s/km]'",
    )
    # The table is normalized, so any constant multiple of f1 or eta will do.
    if parsed.scale:
        return speed_factor, parsed.scale / speed_factor
    if any(parsed.factor_to(unit) for unit in (ONE, ARBITRARY, SPEED)):
        return speed_factor, 1.0 / speed_factor
    raise InputError(f"{source}: {name[:60]!r} is not in s/km or another inverse speed")


def _suggests_other_speeds(note: str, speed_factor: float) -> bool:
    """Tell whether a note scales a unit, or has a unit of speed other than `speed_factor` km/s."""
    parsed = heading(note)
    if speed_factor == 1 and parsed.says(_IN_METRES):
        return True
    noted_factor = parsed.factor_to(SPEED)
    if noted_factor is None and (inverse_factor := parsed.factor_to(SPEED**-1)):
        noted_factor = 1 / inverse_factor
    if noted_factor not in (None, speed_factor):
        return True
    is_about_units = bool(parsed.units) or "unit" in note.lower()
    # `fault` is the parser's complaint, which has the word "factor" for a text such as "f * 1000".
    has_factor = "factor" in parsed.fault or parsed.scale not in (None, 1)
    return is_about_units and has_factor
