"""The settings of an analysis, which come from flags or from a file, and what they select."""

import dataclasses
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

from jaxdm.errors import InputError, warn
from jaxdm.estimators.binning import Binning
from jaxdm.estimators.subtraction import subtracting
from jaxdm.inference.analysis import Analysis, Chain, ModelFreeAnalysis
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.instruments import SCALES
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.summaries.comparison import Models
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.interactions import find_interaction, find_kind, parameters_of
from jaxdm.physics.halos.maxwellians import PAPER_V_MAX
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.studies import paper as conventions
from jaxdm.studies.study import METHODS
from jaxdm.tracing import one_of, positive

_WINDOWS_ONLY = (
    "first_bin",
    "window",
    "normalization",
    "full_covariance",
    "mass_cuts",
    "mass_error",
    "subtract_background",
)
_MODEL_FREE_ONLY = ("speeds", "ranges", "toys", "steps")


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
    def is_model_free(self) -> bool:
        return self.method == "halo-independent"

    @property
    def model_names(self) -> Sequence[str]:
        return self.model or [catalog.DEFAULT_MODEL] * (not self.is_model_free)

    def check(self, mass_measured: bool) -> None:
        """Refuse a setting that would have no effect."""
        by_events = one_of(self.method, METHODS, "method") != "windows"
        idle = dict.fromkeys(
            () if mass_measured else ("mass_cuts", "mass_error"), "a measured mass"
        )
        idle |= dict.fromkeys(_WINDOWS_ONLY * by_events, "the windowed method")
        idle |= {} if by_events else {"cells": "the event-level likelihood"}
        idle |= dict.fromkeys(
            _MODEL_FREE_ONLY * (not self.is_model_free), "--method halo-independent"
        )
        scales = [name for name in self.priors if name.rpartition(".")[2].startswith(SCALES)]
        if scales and not by_events and all(name in catalog.NAMES for name in self.model_names):
            raise InputError(f"{scales[0]} applies only to the event-level likelihood")
        for name, needs in idle.items():
            if getattr(self, name) is not None:
                raise InputError(f"{name} (--{name.replace('_', '-')}) applies only to {needs}")

    def check_cut(self, models: Models) -> None:
        if self.v_max is not None and not any("v_max" in each[1] for each in models.values()):
            raise InputError("v_max (--vmax) has no effect: the model has no such parameter")

    def models(self, **more: Any) -> Models:
        """With several interactions, each halo model comes with each of them."""
        priors = {**self.priors, **more}
        if self.method != "events":
            return catalog.find_models(
                self.model_names, priors, self.folder, self.paper, self.v_max
            )
        priors = {**self.interaction_parameters, **priors}
        halos = catalog.find_models(self.model_names, priors, self.folder, self.paper, self.v_max)
        if len(self.interaction or ()) < 2:
            return halos
        kinds = {name: find_kind(name, self.interaction_folder) for name in self.interaction or ()}
        own = {name: set(parameters_of(kind, priors)) for name, kind in kinds.items()}
        own = {k: v if "strength" in v else {*v, "cross_section"} for k, v in own.items()}
        return {
            name if len(halos) == 1 else f"{halo}/{name}": (
                model,
                {
                    k: v
                    for k, v in given.items()
                    if k in own[name] or not any(k in o for o in own.values())
                },
                kind,
            )
            for halo, (model, given) in halos.items()
            for name, kind in kinds.items()
        }

    def assumed(self) -> Any:
        """The interaction, unless there are several. Only the event-level method can fit one."""
        name, *others = self.interaction or ["si"]
        if self.method == "events":
            return None if others or name == "si" else find_kind(name, self.interaction_folder)
        if others:
            raise InputError("several interactions are compared only with --method events")
        needs_size = self.is_model_free
        return find_interaction(
            name, self.interaction_parameters, self.interaction_folder, needs_size
        )

    def binning(self) -> Binning:
        return Binning(self.bins, self.first_bin, self.window)

    def cuts(self) -> str:
        return self.mass_cuts or (conventions.MASS_CUTS if self.paper else "follow")

    def subtraction(self) -> bool | None:
        """The paper ignores a background on purpose."""
        given = self.subtract_background
        return False if self.paper and given is None else given

    def options(self) -> dict[str, Any]:
        """The options of `Posterior` and of `Study`."""
        if self.method != "windows":
            own = {name: getattr(self, name) for name in _MODEL_FREE_ONLY}
            own = {name: value for name, value in own.items() if value is not None}
            return {"bins": self.bins, "cells": self.cells, **own}
        given = {k: getattr(self, k) for k in ("normalization", "full_covariance", "mass_error")}
        defaults = conventions.OPTIONS if self.paper else {}
        return defaults | {name: value for name, value in given.items() if value is not None}

    def analysis(self, data: Sequence[DataSet], uses: Sequence[Sequence[str] | None]) -> Analysis:
        """`uses` says what each data set gives the windowed method: "f1", "mass" or both."""
        mass = None if self.mass is None else positive(self.mass, "the WIMP mass")
        self.check(mass_measured=mass is None)
        if self.method != "windows":
            if mass is not None and "mass" in self.priors:
                raise InputError("give the mass or a prior for it, not both")
            models = self.models(**({} if mass is None else {"mass": mass}))
            self.check_cut(models)
            if any(uses):
                warn("`use` has no effect: the event-level likelihood fits all data sets at once")
            options = self.options() | ({"interaction": kind} if (kind := self.assumed()) else {})
            if not self.is_model_free:
                return Analysis(data, models, None, options)
            # The priors of a model's own parameters are for the test of that model.
            priors = _apart_from_halo(self.priors) if models else self.priors
            return ModelFreeAnalysis(
                data, models, None, options | {"wimp_mass": mass, "priors": priors}
            )
        for_f1, for_mass = _roles(data, uses, mass is None)
        subtract = subtracting(self.subtraction(), [each.detector for each in (for_f1, *for_mass)])
        v_max = PAPER_V_MAX if self.v_max is None else self.v_max
        chain = Chain(mass, for_mass, self.binning(), v_max, self.cuts(), subtract, self.assumed())
        return Analysis([for_f1], self.models(), chain, self.options())


def form_factor(given: str | None, as_paper: bool) -> str:
    return given or (conventions.FORM_FACTOR if as_paper else "helm")


def updated(settings: Settings, given: Mapping[str, Any]) -> Settings:
    """The settings with what was `given` in their place. Priors are replaced one by one."""
    changes = {name: value for name, value in given.items() if value is not None}
    earlier = {k: v for k, v in settings.priors.items() if k != "mass" or "mass" not in changes}
    drops_model = changes.get("method") == "halo-independent" and "model" not in changes
    if drops_model and settings.model and not settings.is_model_free:
        warn(f"the file's model is set aside; --model {settings.model[0]} would test it")
        earlier, changes["model"] = _apart_from_halo(earlier), None
    changes["priors"] = earlier | dict(changes.get("priors", {}))
    kept = {} if "interaction" in changes else settings.interaction_parameters
    changes["interaction_parameters"] = {**kept, **changes.get("interaction_parameters", {})}
    return dataclasses.replace(settings, **changes)


def _apart_from_halo(priors: Priors) -> dict[str, Any]:
    shared = ("mass", "background", *SCALES)
    return {k: v for k, v in priors.items() if k.startswith(shared) and "." not in k}


def _roles(
    data: Sequence[DataSet], uses: Sequence[Sequence[str] | None], mass_measured: bool
) -> tuple[DataSet, list[DataSet]]:
    if not any(uses):
        uses = [["f1"], *[["mass"]] * (len(data) - 1)]
        if len(data) == 2 and mass_measured:
            heavy = max(data, key=lambda each: mean_mass(each.detector.target))
            uses = [["mass", "f1"] if each is heavy else ["mass"] for each in data]
    if not all(uses):
        raise InputError("give every data set a `use`, or none")
    pairs = list(zip(data, uses, strict=True))
    for_f1, for_mass = ([d for d, use in pairs if role in (use or ())] for role in ("f1", "mass"))
    if len(for_f1) != 1:
        raise InputError(
            f"the windowed method takes f1 from one data set, not {len(for_f1)}: use method events"
        )
    if not mass_measured:
        if len(data) > 1:
            warn("the mass is given, so only the data set for f1 is used")
        return for_f1[0], []
    if len(for_mass) != 2:
        raise InputError(
            "the windowed method needs the WIMP mass: give --mass, describe two targets for it in "
            "an analysis file, or fit it with --method events"
        )
    if any(each is for_f1[0] for each in for_mass):
        warn("one data set gives both the mass and f1, whose errors are treated as independent")
    return for_f1[0], for_mass
