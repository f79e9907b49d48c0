"""Physical constants, and the unit that keeps cross sections within the range of float32.

Users give cross sections in cm^2, where they are near 1e-45. That is as good as zero in float32, so
they are converted to zeptobarn before JAX sees them.
"""

import equinox as eqx
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Numbers, Scalar
from jaxdm.errors import InputError
from jaxdm.quantities.checks import as_float, non_negative

LIGHT_SPEED = 299_792.458  # km/s
HBAR_C = 0.1973269804  # GeV fm
PROTON_MASS = 0.93827208816  # GeV
ATOMIC_MASS = 0.93149410242  # GeV in one atomic mass unit
KILOGRAM = 5.60958860e26  # GeV in one kg
DAY = 86_400.0  # s
LOCAL_DENSITY = 0.3  # GeV/cm^3 of dark matter at the Earth, by default

ZEPTOBARN = 1e-45
"""One zeptobarn in cm^2. Cross sections are traced in this unit."""

_LARGEST_ZEPTOBARNS = 1e25  # a cross section above this, 1e-20 cm^2, must be in a wrong unit


class Zeptobarn(eqx.Module):
    """A cross section in units of 1e-45 cm^2, to be given wherever one in cm^2 is taken.

    Unlike a number in cm^2, which is zero in float32, it passes through your own `jit`, `vmap` and
    `grad`.

    Attributes:
        value: the cross section divided by 1e-45 cm^2.
    """

    value: Scalar


def lost_in_float32() -> InputError:
    """Make the error for a cross section in cm^2 that would be held in float32."""
    return InputError(
        "a cross section in cm^2 underflows in float32: pass a Python float from outside "
        "jit, or use jaxdm.Zeptobarn and a best fit's scaled_values, or enable float64"
    )


def to_zeptobarn(cross_section: Numbers | Zeptobarn) -> Scalar:
    """Check a user's cross section, in cm^2 or as a `Zeptobarn`, and return it in zeptobarn.

    An array is converted entry by entry. A value in cm^2 is refused if it is in float32, or if it
    is negative or above 1e-20 cm^2. The size of a traced value cannot be checked.
    """
    if isinstance(cross_section, Zeptobarn):
        return non_negative(cross_section.value, "the cross section")
    if getattr(cross_section, "dtype", None) == np.float32:
        raise lost_in_float32()
    if is_traced(cross_section):
        return as_float(cross_section) / ZEPTOBARN
    in_cm2 = non_negative(cross_section, "the cross section")
    in_zeptobarn = in_cm2 / ZEPTOBARN
    if np.any(in_zeptobarn > _LARGEST_ZEPTOBARNS):
        raise InputError(f"cross sections are in cm^2, and {np.max(in_cm2):g} is too large")
    return in_zeptobarn
