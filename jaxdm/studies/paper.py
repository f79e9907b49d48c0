"""The conventions and scenarios of Shan, arXiv:1403.5610, as ordinary option values."""

import math

from jaxdm.estimators.binning import Binning
from jaxdm.inference.space import Model, Priors
from jaxdm.physics.halo import Halo
from jaxdm.physics.maxwellians import (
    ModifiedMaxwellian,
    ShiftedMaxwellian,
    SimpleMaxwellian,
    shifted_dv,
    shifted_v0,
)

FORM_FACTOR = "woods-saxon"
MASS_CUTS = "paper"
NORMALIZATION = "none"
MASS_ERROR = "diagonal"
TARGET, MASS_TARGETS = "Ge76", ("Si28", "Ge76")

HALOS: dict[str, Halo] = {
    "simple": SimpleMaxwellian(220.0),
    "shifted": ShiftedMaxwellian(220.0, 231.0),
    "modified": ModifiedMaxwellian(220.0, 2.0),
}
MODELS: dict[str, Model] = {
    "simple": SimpleMaxwellian,
    "shifted_v0": shifted_v0,
    "shifted": ShiftedMaxwellian,
    "shifted_dv": shifted_dv,
    "modified": ModifiedMaxwellian,
}


def uncut(model: Model, priors: Priors) -> Priors:
    """The priors with which the paper fits: no v_max, but in the modified Maxwellian."""
    is_gaussian = model is not ModifiedMaxwellian and any(model is m for m in MODELS.values())
    return {"v_max": math.inf, **priors} if is_gaussian else priors


def energy_range(wimp_mass: float) -> tuple[float, Binning]:
    """q_max in keV and the bins, for the paper's WIMPs of 25, 100 and 250 GeV."""
    return (50.0, Binning(4, 5.0, 2)) if wimp_mass <= 25 else (100.0, Binning(5, 10.0, 3))
