"""The kinematics of elastic scattering."""

from jaxdm.physics.units import LIGHT_SPEED
from jaxdm.tracing import Numbers


def reduced_mass(wimp_mass: Numbers, mass: Numbers) -> Numbers:
    return wimp_mass * mass / (wimp_mass + mass)


def alpha(wimp_mass: Numbers, mass: Numbers) -> Numbers:
    """v_min / sqrt(Q) in km/s per sqrt(keV), for masses in GeV."""
    return 1e-3 * LIGHT_SPEED * (mass / 2) ** 0.5 / reduced_mass(wimp_mass, mass)


def endpoint(speed: Numbers, wimp_mass: Numbers, mass: Numbers) -> Numbers:
    """The highest recoil energy in keV that a WIMP of this speed can give."""
    return (speed / alpha(wimp_mass, mass)) ** 2
