"""The settings of an analysis, which come from flags or from a file, and what they select."""

import dataclasses
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

from jaxdm.errors import InputError, warn
from jaxdm.estimators.binning import Binning
from jaxdm.inference.analysis import Analysis
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.summaries.comparison import Models
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.methods import METHOD_SETTINGS, MethodSettings, Uses, apart_from_halo
from jaxdm.quantities.checks import one_of, positive
from jaxdm.studies import paper as conventions


@dataclasses.dataclass(frozen=True)
class Settings:
    """None means that the default applies, which `paper` changes. Models are found in `folder`."""

    folder: pathlib.Path = pathlib.Path()
    interaction_folder: pathlib.Path = pathlib.Path()
    method: str = "windows"
    model: Sequence[str] | None = None
    priors: Priors = dataclasses.field(default_factory=dict)
    paper: bool = False
    mass: float | None = None
    v_max: float | None = None
    bins: int | None = None
    cells: int | None = None
    first_bin: float | None = None
    window: int | None = None
    normalization: str | None = None
    full_covariance: bool | None = None
    mass_cuts: str | None = None
    mass_error: str | None = None
    subtract_background: bool | None = None
    speeds: Sequence[float] | None = None
    ranges: Sequence[float] | None = None
    toys: int | None = None
    steps: int | None = None
    limit: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    interaction: Sequence[str] | None = None
    interaction_parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def of_method(self) -> MethodSettings:
        """What they mean to the chosen method."""
        return METHOD_SETTINGS[one_of(self.method, METHOD_SETTINGS, "method")](self)

    @property
    def model_names(self) -> Sequence[str]:
        return self.model or ([catalog.DEFAULT_MODEL] if self.of_method.needs_model else [])

    def check(self, mass_measured: bool) -> None:
        """Refuse a setting that would have no effect."""
        self.of_method.check_priors()
        needs = (
            {} if mass_measured else dict.fromkeys(("mass_cuts", "mass_error"), "a measured mass")
        )
        for other in reversed(METHOD_SETTINGS.values()):
            needs |= {name: other.title for name in other.own if name not in self.of_method.own}
        for name, needed in needs.items():
            if getattr(self, name) is not None:
                raise InputError(f"{name} (--{name.replace('_', '-')}) applies only to {needed}")

    def check_cut(self, models: Models) -> None:
        if self.v_max is not None and not any("v_max" in each[1] for each in models.values()):
            raise InputError("v_max (--vmax) has no effect: the model has no such parameter")

    def binning(self) -> Binning:
        return Binning(self.bins, self.first_bin, self.window)

    def cuts(self) -> str:
        return self.mass_cuts or (conventions.MASS_CUTS if self.paper else "follow")

    def subtraction(self) -> bool | None:
        """The paper ignores a background on purpose."""
        given = self.subtract_background
        return False if self.paper and given is None else given

    def analysis(self, data: Sequence[DataSet], uses: Uses) -> Analysis:
        mass = None if self.mass is None else positive(self.mass, "the WIMP mass")
        self.check(mass_measured=mass is None)
        return self.of_method.analysis(data, uses, mass)


def form_factor(given: str | None, as_paper: bool) -> str:
    return given or (conventions.FORM_FACTOR if as_paper else "helm")


def updated(settings: Settings, given: Mapping[str, Any]) -> Settings:
    """The settings with what was `given` in their place. Priors are replaced one by one."""
    changes = {name: value for name, value in given.items() if value is not None}
    earlier = {k: v for k, v in settings.priors.items() if k != "mass" or "mass" not in changes}
    method = METHOD_SETTINGS.get(changes.get("method", ""), MethodSettings)
    drops_model = not method.needs_model and "model" not in changes
    if drops_model and settings.model and settings.of_method.needs_model:
        warn(f"the file's model is set aside; --model {settings.model[0]} would test it")
        earlier, changes["model"] = apart_from_halo(earlier), None
    changes["priors"] = earlier | dict(changes.get("priors", {}))
    kept = {} if "interaction" in changes else settings.interaction_parameters
    changes["interaction_parameters"] = {**kept, **changes.get("interaction_parameters", {})}
    return dataclasses.replace(settings, **changes)
