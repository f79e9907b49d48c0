"""What is known of one parameter, and the names that mean the same throughout jaxdm."""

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
    """What a parameter does to a prediction, which tells a search how to start it.

    A search scans each one that sets a `SHAPE`. It solves for an `AMPLITUDE`, which only multiplies
    a rate that is already computed. An `ADJUSTMENT`, such as a calibration, needs neither.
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
    """A named number or array, as the halo, detector or interaction that owns it declares it."""

    name: str
    unit: str = ""
    domain: Domain = Domain.ANY
    role: Role = Role.SHAPE
    shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """What tables call each of its numbers."""
        return labels_of(self.name, self.shape)

    def checked(self, value: object) -> Checked:
        """The `value`, if it is in the domain or is traced."""
        if self.domain is Domain.ANY:
            return value
        return _CHECKS[self.domain](value, "the WIMP mass" if self.name == "mass" else self.name)


MASS = Parameter("mass", "GeV", Domain.POSITIVE)
CROSS_SECTION = Parameter("cross_section", "cm^2", Domain.NOT_NEGATIVE, Role.AMPLITUDE)
DENSITY = Parameter("density", domain=Domain.POSITIVE)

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
        *(Parameter(f"c{nucleon}{n}", "GeV^-2") for nucleon in "pn" for n in range(1, 16)),
    )
}


def argument_named(name: str) -> Parameter:
    """An argument of a model. It has a unit or a domain only if its name is a built-in one."""
    return dataclasses.replace(_BUILT_IN.get(name, Parameter(name)), role=Role.SHAPE)


def usual_unit(name: str) -> str:
    """The unit of a parameter in a result that does not state it, as older files do not."""
    if name.split("_")[0] == "background":
        return "events"
    return argument_named(name).unit
