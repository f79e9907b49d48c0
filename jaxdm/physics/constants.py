"""Constants, and the scale that keeps cross sections within float32."""

import equinox as eqx
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError
from jaxdm.quantities.checks import as_float, non_negative

LIGHT_SPEED = 299_792.458  # km/s
HBAR_C = 0.1973269804  # GeV fm
PROTON_MASS = 0.93827208816  # GeV
ATOMIC_MASS = 0.93149410242  # GeV
KILOGRAM = 5.60958860e26  # GeV
DAY = 86_400.0  # s
LOCAL_DENSITY = 0.3  # GeV/cm^3

ZEPTOBARN = 1e-45
"""In cm^2. Cross sections are traced in this unit, since 1e-45 is zero in float32."""


class Zeptobarn(eqx.Module):
    """A cross section of `value` times 1e-45 cm^2, wherever one in cm^2 is taken.

    Unlike a number in cm^2, it passes through your own `jit`, `vmap` and `grad` in float32.
    """

    value: OldNumbers


def lost_in_float32() -> InputError:
    return InputError(
        "a cross section in cm^2 underflows in float32: pass a Python float from outside "
        "jit, or use jaxdm.Zeptobarn and a best fit's scaled_values, or enable float64"
    )


def to_zeptobarn(cross_section: OldNumbers) -> OldNumbers:
    """A cross section in cm^2, scaled before float32 can lose it."""
    if isinstance(cross_section, Zeptobarn):
        return non_negative(cross_section.value, "the cross section")
    if getattr(cross_section, "dtype", None) == np.float32:
        raise lost_in_float32()
    if is_traced(cross_section):
        return as_float(cross_section) / ZEPTOBARN
    scaled = non_negative(cross_section, "the cross section") / ZEPTOBARN
    if np.any(scaled > 1e25):
        raise InputError(f"cross sections are in cm^2, and {np.max(cross_section):g} is too large")
    return scaled
