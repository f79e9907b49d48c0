"""The conventions and scenarios of the paper, Shan (arXiv:1403.5610), as ordinary option values.

`reproduce` and the command line's `--paper` use them. Nothing else in jaxdm has a mode for them.
"""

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
MASS_CUTS = "paper"  # how the two targets that measure the WIMP mass get their upper energy cuts

OPTIONS: dict[str, Any] = {"normalization": "none", "mass_error": "diagonal"}
"""The keyword arguments of `Posterior` or `Study` that compare the points of the speed
distribution f1 with a model as the paper does. The model is not renormalized to the speeds that the
events cover, and the error of the WIMP mass widens each point's error separately."""

EVENTS = 500.0
"""The mean number of events in each data set."""

TARGET = "Ge76"
"""The target that measures f1."""

MASS_TARGETS = ("Si28", "Ge76")
"""The two further targets that measure the WIMP mass."""

MODELS: dict[str, Callable[..., Halo]] = {
    "simple": SimpleMaxwellian,
    "shifted_v0": shifted_v0,
    "shifted": ShiftedMaxwellian,
    "shifted_dv": shifted_dv,
    "modified": ModifiedMaxwellian,
}
"""The paper's halo models, by the names that the command line and `reproduce` use."""

_TRUTH = {"v0": 220.0, "ve": 231.0, "dv": 11.0, "k": 2.0}  # in km/s, but for k


def halo(name: str, **given: object) -> Halo:
    """Make one of the `MODELS` with the values that the paper simulates, but for those `given`.

    The shifted Maxwellian's ve keeps its ratio to a v0 that is given, unless it is given too.
    """
    model = MODELS[name]
    if model is ShiftedMaxwellian and "v0" in given:
        given.setdefault("ve", EARTH_TO_CIRCULAR * positive(given["v0"], "v0"))
    usual = {key: value for key, value in _TRUTH.items() if key in model_parameters(model)}
    return model(**{**usual, **given})


def without_v_max(model: Model, priors: Priors) -> Priors:
    """Add an infinite highest speed v_max to the `priors`, unless they have a v_max already.

    The paper's fits assume that for all its `MODELS` but the modified Maxwellian. For that one and
    for any other model, the priors stay as they are.
    """
    is_of_paper = any(model is known for known in MODELS.values())
    if is_of_paper and model is not ModifiedMaxwellian:
        return {"v_max": math.inf, **priors}
    return priors


def energy_range(wimp_mass: float) -> tuple[float, Binning]:
    """Give the highest energy q_max in keV and the bins, for a WIMP mass in GeV.

    The paper has one choice for its WIMP of 25 GeV, and another for those of 100 and 250 GeV.
    """
    if wimp_mass <= 25:
        return 50.0, Binning(bins=4, first_bin=5.0, window=2)
    return 100.0, Binning(bins=5, first_bin=10.0, window=3)
