"""The conventions and scenarios of Shan, arXiv:1403.5610, as ordinary option values."""

import math
from collections.abc import Callable
from typing import Any

from jaxdm.estimators.binning import Binning
from jaxdm.inference.parameters.models import Model, model_parameters
from jaxdm.inference.parameters.priors import Priors
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.maxwellians import (
    EARTH_TO_CIRCULAR,
    ModifiedMaxwellian,
    ShiftedMaxwellian,
    SimpleMaxwellian,
    shifted_dv,
    shifted_v0,
)
from jaxdm.quantities.checks import positive

FORM_FACTOR = "woods-saxon"
MASS_CUTS = "paper"
OPTIONS: dict[str, Any] = {"normalization": "none", "mass_error": "diagonal"}
EVENTS = 500.0
TARGET, MASS_TARGETS = "Ge76", ("Si28", "Ge76")

_TRUTH = {"v0": 220.0, "ve": 231.0, "dv": 11.0, "k": 2.0}
MODELS: dict[str, Callable[..., Halo]] = {
    "simple": SimpleMaxwellian,
    "shifted_v0": shifted_v0,
    "shifted": ShiftedMaxwellian,
    "shifted_dv": shifted_dv,
    "modified": ModifiedMaxwellian,
}


def halo(name: str, **given: Any) -> Halo:
    """One of the `MODELS` at the values that the paper simulates, but for those `given`."""
    model = MODELS[name]
    if model is ShiftedMaxwellian and "v0" in given:
        given.setdefault("ve", EARTH_TO_CIRCULAR * positive(given["v0"], "v0"))
    return model(**{k: v for k, v in _TRUTH.items() if k in model_parameters(model)} | given)


def uncut(model: Model, priors: Priors) -> Priors:
    """The priors with which the paper fits: no v_max, but in the modified Maxwellian."""
    is_gaussian = model is not ModifiedMaxwellian and any(model is m for m in MODELS.values())
    return {"v_max": math.inf, **priors} if is_gaussian else priors


def energy_range(wimp_mass: float) -> tuple[float, Binning]:
    """q_max in keV and the bins, for the paper's WIMPs of 25, 100 and 250 GeV."""
    return (50.0, Binning(4, 5.0, 2)) if wimp_mass <= 25 else (100.0, Binning(5, 10.0, 3))
