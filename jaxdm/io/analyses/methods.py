"""What the settings of an analysis mean to each method."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from jaxdm.errors import InputError, warn
from jaxdm.estimators.subtraction import subtracting
from jaxdm.inference.analysis import Analysis, Chain, ModelFreeAnalysis
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import SCALES, WIMP_PRIORS
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.summaries.comparison import Models
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.interactions import find_interaction, find_kind, parameters_of
from jaxdm.physics.halos.maxwellians import PAPER_V_MAX
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.studies import paper as conventions

if TYPE_CHECKING:
    from jaxdm.io.analyses.settings import Settings

Uses = Sequence[Sequence[str] | None]
"""What each data set gives the windowed method: "f1", "mass" or both."""


class MethodSettings(abc.ABC):
    """One method's view of the `settings`.

    Attributes:
        own: the settings that only some methods take, this one among them.
        title: what a refusal of those calls it.
        needs_model: whether it fits a halo model, and so has a default one.
        uses_exposure: whether the number of events matters to it, and not only their spectrum.
    """

    own: ClassVar[tuple[str, ...]]
    title: ClassVar[str]
    needs_model: ClassVar[bool] = True
    uses_exposure: ClassVar[bool] = True

    def __init__(self, settings: "Settings"):
        self.settings = settings

    def check_priors(self) -> None:
        """Refuse those that would have no effect."""
        return

    def models(self, priors: Priors) -> Models:
        """The halo models, with these priors."""
        settings = self.settings
        return catalog.find_models(
            settings.model_names, priors, settings.folder, settings.paper, settings.v_max
        )

    def interaction(self) -> Any:
        """The one that is assumed, with fixed values."""
        settings = self.settings
        name, *others = settings.interaction or ["si"]
        if others:
            raise InputError("several interactions are compared only with --method events")
        values, folder = settings.interaction_parameters, settings.interaction_folder
        return find_interaction(name, values, folder, needs_size=self.uses_exposure)

    def wimp_priors(self, is_mass_measured: bool) -> Priors:
        """The default priors that a study of it adds."""
        return {}

    @abc.abstractmethod
    def study_options(self) -> dict[str, Any]:
        """Its arguments of `Study`."""

    @abc.abstractmethod
    def analysis(self, data: Sequence[DataSet], uses: Uses, mass: float | None) -> Analysis:
        """That of measured data, at a WIMP mass in GeV if that is known."""

    def _given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self.settings, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}


class WindowSettings(MethodSettings):
    own = (
        "first_bin",
        "window",
        "normalization",
        "full_covariance",
        "mass_cuts",
        "mass_error",
        "subtract_background",
    )
    title = "the windowed method"
    uses_exposure = False

    def check_priors(self) -> None:
        scales = [
            name for name in self.settings.priors if name.rpartition(".")[2].startswith(SCALES)
        ]
        if scales and all(name in catalog.NAMES for name in self.settings.model_names):
            raise InputError(f"{scales[0]} applies only to the event-level likelihood")

    def _fit_options(self) -> dict[str, Any]:
        defaults = conventions.OPTIONS if self.settings.paper else {}
        return defaults | self._given("normalization", "full_covariance", "mass_error")

    def study_options(self) -> dict[str, Any]:
        return self._fit_options() | {
            "binning": self.settings.binning(),
            "mass_cuts": self.settings.cuts(),
            "subtract_background": self.settings.subtraction(),
        }

    def analysis(self, data: Sequence[DataSet], uses: Uses, mass: float | None) -> Analysis:
        settings = self.settings
        for_f1, for_mass = _roles(data, uses, mass is None)
        detectors = [each.detector for each in (for_f1, *for_mass)]
        chain = Chain(
            mass,
            for_mass,
            settings.binning(),
            v_max=PAPER_V_MAX if settings.v_max is None else settings.v_max,
            mass_cuts=settings.cuts(),
            subtract_background=subtracting(settings.subtraction(), detectors),
            interaction=self.interaction(),
        )
        return Analysis([for_f1], self.models(settings.priors), chain, self._fit_options())


class _LikelihoodSettings(MethodSettings):
    """What the methods share that fit all the data sets at once."""

    def study_options(self) -> dict[str, Any]:
        return self._given("bins", *self.own)

    def _models_and_options(self, uses: Uses, mass: float | None) -> tuple[Models, dict[str, Any]]:
        priors = dict(self.settings.priors)
        if mass is not None:
            if "mass" in priors:
                raise InputError("give the mass or a prior for it, not both")
            priors["mass"] = mass
        models, options = self.models(priors), self._given("bins", *self.own)
        self.settings.check_cut(models)
        if any(uses):
            warn("`use` has no effect: the event-level likelihood fits all data sets at once")
        if interaction := self.interaction():
            options["interaction"] = interaction
        return models, options


class EventSettings(_LikelihoodSettings):
    own = ("cells",)
    title = "the event-level likelihood"

    def models(self, priors: Priors) -> Models:
        """With several interactions, each halo model comes with each of them."""
        settings = self.settings
        priors = {**settings.interaction_parameters, **priors}
        halos, names = super().models(priors), settings.interaction or ()
        if len(names) < 2:
            return halos
        kinds = {name: find_kind(name, settings.interaction_folder) for name in names}
        own = {name: set(parameters_of(kind, priors)) for name, kind in kinds.items()}
        own = {k: v if "strength" in v else {*v, "cross_section"} for k, v in own.items()}
        of_any = set().union(*own.values())
        models = {}
        for halo, (model, given) in halos.items():
            for name, kind in kinds.items():
                taken = {k: v for k, v in given.items() if k in own[name] or k not in of_any}
                models[name if len(halos) == 1 else f"{halo}/{name}"] = model, taken, kind
        return models

    def interaction(self) -> Any:
        """Its kind, whose values are among the priors. None if the models have their own."""
        name, *others = self.settings.interaction or ["si"]
        return None if others or name == "si" else find_kind(name, self.settings.interaction_folder)

    def wimp_priors(self, is_mass_measured: bool) -> Priors:
        names = ["mass", "cross_section"] if is_mass_measured else ["cross_section"]
        return {name: WIMP_PRIORS[name] for name in names}

    def analysis(self, data: Sequence[DataSet], uses: Uses, mass: float | None) -> Analysis:
        models, options = self._models_and_options(uses, mass)
        return Analysis(data, models, None, options)


class ModelFreeSettings(_LikelihoodSettings):
    own = ("cells", "speeds", "ranges", "toys", "steps")
    title = "--method halo-independent"
    needs_model = False

    def study_options(self) -> dict[str, Any]:
        if idle := list(self._given("model", "ranges", "toys", "steps")):
            raise InputError(f"--{idle[0]} does not apply to a halo-independent study")
        return super().study_options() | {"priors": self.settings.priors}

    def analysis(self, data: Sequence[DataSet], uses: Uses, mass: float | None) -> Analysis:
        models, options = self._models_and_options(uses, mass)
        # The priors of a model's own parameters are for the test of that model.
        priors = apart_from_halo(self.settings.priors) if models else self.settings.priors
        return ModelFreeAnalysis(
            data, models, None, options | {"wimp_mass": mass, "priors": priors}
        )


METHOD_SETTINGS: dict[str, type[MethodSettings]] = {
    "windows": WindowSettings,
    "events": EventSettings,
    "halo-independent": ModelFreeSettings,
}


def apart_from_halo(priors: Priors) -> dict[str, Any]:
    """Those of the mass, the backgrounds and the scales."""
    shared = ("mass", "background", *SCALES)
    return {k: v for k, v in priors.items() if k.startswith(shared) and "." not in k}


def _roles(
    data: Sequence[DataSet], uses: Uses, mass_measured: bool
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
