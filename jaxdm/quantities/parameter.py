"""The description of a model's parameter: its name, unit, allowed values and role in a fit.

A halo, a detector or an interaction declares each of its parameters as a `Parameter`. Some names,
such as "mass" or "v0", mean the same throughout jaxdm, and this file holds their units and domains.
"""

import dataclasses
import enum
import math

from jaxdm.quantities.checks import Checked, non_negative, positive, positive_or_infinite
from jaxdm.quantities.labels import labels_of


class Domain(enum.Enum):
    """The values that a parameter can take, from the widest set to the narrowest."""

    ANY = enum.auto()
    NOT_NEGATIVE = enum.auto()
    POSITIVE_OR_INFINITE = enum.auto()
    POSITIVE = enum.auto()


class Role(enum.Enum):
    """What a parameter does to the rate, which tells the search for the best fit how to start it.

    A `SHAPE` changes the spectrum's shape, and the search tries values across its range. An
    `AMPLITUDE`, such as the cross section, only multiplies a rate that is already computed, so the
    search solves for it. An `ADJUSTMENT`, such as a calibration, is fitted with neither of these
    first steps.
    """

    SHAPE = enum.auto()
    AMPLITUDE = enum.auto()
    ADJUSTMENT = enum.auto()


_CHECKS = {
    Domain.NOT_NEGATIVE: non_negative,
    Domain.POSITIVE: positive,
    Domain.POSITIVE_OR_INFINITE: positive_or_infinite,
}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A named number or array, as the halo, detector or interaction that owns it declares it.

    Attributes:
        name: what priors and results call it.
        unit: the text that tables print for its unit, or "" if none is stated.
        domain: the values that it can take.
        role: what it does to the rate.
        shape: that of its array, or () for one number.
    """

    name: str
    unit: str = ""
    domain: Domain = Domain.ANY
    role: Role = Role.SHAPE
    shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """What tables call each of its numbers, such as "heights[0]" and "heights[1]"."""
        return labels_of(self.name, self.shape)

    def checked(self, value: object) -> Checked:
        """Give the value back if it is in the domain or is traced, and otherwise raise an error."""
        if self.domain is Domain.ANY:
            return value
        name_in_message = "the WIMP mass" if self.name == "mass" else self.name
        return _CHECKS[self.domain](value, name_in_message)


MASS = Parameter("mass", "GeV", Domain.POSITIVE)
CROSS_SECTION = Parameter("cross_section", "cm^2", Domain.NOT_NEGATIVE, Role.AMPLITUDE)
# The density is in GeV/cm^3. Stating that would rename its column in the CSV files of users.
DENSITY = Parameter("density", domain=Domain.POSITIVE)

# The parameters in km/s whose sign is not checked here.
_SIGNED_SPEEDS = ["ve", "dv", "speed", "peak", "circular_speed", "v_lab"]
_SIGNED_SPEEDS += [f"{kind}_{axis}" for kind in ("mean", "sigma") for axis in "uvw"]
_BUILT_IN = {
    parameter.name: parameter
    for parameter in (
        MASS,
        CROSS_SECTION,
        DENSITY,
        Parameter("mediator_mass", "GeV", Domain.POSITIVE),
        Parameter("splitting", "keV"),
        Parameter("v_max", "km/s", Domain.POSITIVE_OR_INFINITE),
        *(Parameter(name, "km/s", Domain.POSITIVE) for name in ("v0", "v_esc", "dispersion")),
        *(Parameter(name, "km/s") for name in _SIGNED_SPEEDS),
        # The couplings cp1 to cn15 of the effective operators, to protons and to neutrons.
        *(Parameter(f"c{nucleon}{n}", "GeV^-2") for nucleon in "pn" for n in range(1, 16)),
    )
}


def model_parameter(name: str) -> Parameter:
    """Describe the argument of this name in a model's function or class.

    It has a unit or a domain only if its name is a built-in one. Its role is always `SHAPE`.
    """
    return dataclasses.replace(_BUILT_IN.get(name, Parameter(name)), role=Role.SHAPE)


def usual_unit(name: str) -> str:
    """Give a parameter's unit from its name, for results that state none, as in older files.

    A name such as "background" or "background_neutrons" is in events. An unknown one gives "".
    """
    if name.split("_")[0] == "background":
        return "events"
    return model_parameter(name).unit
