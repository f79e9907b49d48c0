"""What the settings of an analysis mean to each of the three methods.

    windows           the method of Shan (arXiv:1403.5610), "the paper". It turns one spectrum into
                      points of the speed distribution f1, and fits a halo model to those. It needs
                      the WIMP mass, which is given or is measured from two targets
    events            the likelihood of all the data sets at once, for a halo model
    halo-independent  that likelihood for any halo, with no model

Each has a class here, which turns `Settings` into an `Analysis` of measured data, or into the
options of a `Study` of simulated data.
"""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jaxdm.errors import InputError, warn
from jaxdm.estimators.subtraction import checked_subtraction
from jaxdm.inference.analysis import Analysis, ModelFreeAnalysis, WindowedSteps
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import SCALES, WIMP_PRIORS
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.summaries.comparison import Models
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.interactions import (
    InteractionKind,
    find_interaction,
    find_kind,
    parameters_of,
)
from jaxdm.physics.halos.maxwellians import PAPER_V_MAX
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.nuclei.targets import mean_mass
from jaxdm.studies import paper

if TYPE_CHECKING:
    from jaxdm.io.analyses.settings import Settings

Uses = Sequence[Sequence[str] | None]
"""For each data set, what the windowed method measures with it: "f1", the WIMP's "mass", both, or
None if the user has not said."""


class MethodSettings(abc.ABC):
    """The `settings` of an analysis, as one method reads them.

    Attributes:
        special_settings: the names of the settings that this method takes and some other does not.
        title: what an error calls this method, when another is given one of those settings.
        needs_model: whether it fits a halo model, and so has a default one.
        uses_exposure: whether the number of events matters to it, and not only their spectrum.
    """

    special_settings: ClassVar[tuple[str, ...]]
    title: ClassVar[str]
    needs_model: ClassVar[bool] = True
    uses_exposure: ClassVar[bool] = True

    def __init__(self, settings: "Settings"):
        self.settings = settings

    def check_priors(self) -> None:
        """Refuse the priors that would have no effect in this method. By default all pass."""
        return

    def models(self, priors: Priors) -> Models:
        """Give a pair (model, priors) by name for each halo model that the settings name.

        A model keeps its default priors, except where one of these `priors` applies to it.
        """
        settings = self.settings
        return catalog.find_models(
            settings.model_names, priors, settings.folder, settings.paper, settings.v_max
        )

    def interaction(self) -> InteractionKind | None:
        """Give the interaction that the fit assumes, or None for the spin-independent one."""
        return self._fixed_interaction()

    def wimp_priors(self, is_mass_measured: bool) -> Priors:
        """Give the default priors of the WIMP's mass and cross section, if this method uses any.

        They serve only the note on priors that `jaxdm study` prints, and by default there are none.
        `is_mass_measured` says that the WIMP mass is found from the data, and is not given.
        """
        return {}

    @abc.abstractmethod
    def study_options(self) -> dict[str, Any]:
        """Give the keyword arguments of `Study` that belong to this method."""

    @abc.abstractmethod
    def analysis(self, data: Sequence[DataSet], uses: Uses, mass: float | None) -> Analysis:
        """Make the analysis of measured data. The WIMP `mass` is in GeV, or None if unknown."""

    def _fixed_interaction(self) -> Interaction | None:
        """Make the interaction that the settings name, with its parameters fixed at their values.

        The result is None for spin-independent scattering with no parameters given, which is the
        default. Several names, or a prior in place of a value, raise an error.
        """
        settings = self.settings
        name, *others = settings.interaction or ["si"]
        if others:
            raise InputError("several interactions are compared only with --method events")
        return find_interaction(
            name,
            settings.interaction_parameters,
            settings.interaction_folder,
            needs_size=self.uses_exposure,
        )

    def _given(self, *names: str) -> dict[str, Any]:
        """Pick those of the named settings that the user has given, with their values."""
        values = {name: getattr(self.settings, name) for name in names}
        return {name: value for name, value in values.items() if value is not None}


class WindowSettings(MethodSettings):
    """The settings as the windowed method reads them."""

    special_settings = (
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
        """Refuse a prior for a detector's efficiency, energy or resolution scale.

        Only a likelihood of events has those. Nothing is checked unless all models are built in.
        """
        if not all(name in catalog.NAMES for name in self.settings.model_names):
            return  # a user's model may have a parameter of such a name
        for name in self.settings.priors:
            _, _, parameter = name.rpartition(".")
            if parameter.startswith(SCALES):
                raise InputError(f"{name} applies only to the event-level likelihood")

    def study_options(self) -> dict[str, Any]:
        """Give a `Study` the options of the fit, and those that turn events into points of f1."""
        return self._fit_options() | {
            "binning": self.settings.binning(),
            "mass_cuts": self.settings.chosen_mass_cuts(),
            "subtract_background": self.settings.chosen_subtraction(),
        }

    def analysis(self, data: Sequence[DataSet], uses: Uses, mass: float | None) -> Analysis:
        """Make the analysis that fits the models to the points of f1 from one data set.

        If the WIMP `mass` in GeV is None, two data sets measure it first. `uses` says which.
        """
        settings = self.settings
        for_f1, for_mass = _assign_roles(data, uses, is_mass_measured=mass is None)
        detectors = [data_set.detector for data_set in (for_f1, *for_mass)]
        chain = WindowedSteps(  # the steps from the events to the points of f1
            wimp_mass=mass,
            mass_data=for_mass,
            binning=settings.binning(),
            v_max=PAPER_V_MAX if settings.v_max is None else settings.v_max,
            mass_cuts=settings.chosen_mass_cuts(),
            subtract_background=checked_subtraction(settings.chosen_subtraction(), detectors),
            interaction=self._fixed_interaction(),
        )
        return Analysis([for_f1], self.models(settings.priors), chain, self._fit_options())

    def _fit_options(self) -> dict[str, Any]:
        """Give the options of the fit to the points. The user's replace those of --paper."""
        defaults = paper.OPTIONS if self.settings.paper else {}
        return defaults | self._given("normalization", "full_covariance", "mass_error")


class _LikelihoodSettings(MethodSettings):
    """What the two methods share that fit a likelihood of all the data sets at once."""

    def study_options(self) -> dict[str, Any]:
        """Give a `Study` the `bins` and this method's own settings, where the user gave them."""
        return self._given("bins", *self.special_settings)

    def _models_and_options(self, uses: Uses, mass: float | None) -> tuple[Models, dict[str, Any]]:
        """Give the models, with a known mass fixed in their priors, and the options of the fit.

        The `mass` is in GeV, or None if unknown. `uses` has no effect here but a warning.
        """
        priors = dict(self.settings.priors)
        if mass is not None:
            if "mass" in priors:
                raise InputError("give the mass or a prior for it, not both")
            priors["mass"] = mass
        models = self.models(priors)
        self.settings.check_v_max(models)
        if any(uses):
            warn("`use` has no effect: the event-level likelihood fits all data sets at once")
        options = self._given("bins", *self.special_settings)
        if interaction := self.interaction():
            options["interaction"] = interaction
        return models, options


class EventSettings(_LikelihoodSettings):
    """The settings as the event-level likelihood reads them. It can fit the interaction too."""

    special_settings = ("cells",)
    title = "the event-level likelihood"

    def models(self, priors: Priors) -> Models:
        """Give the halo models, with the interaction's values among their priors.

        With several interactions, each halo model comes once with each of them, as a triple (model,
        priors, interaction). A prior overrules a fixed value of the same name.
        """
        settings = self.settings
        priors = {**settings.interaction_parameters, **priors}
        halo_models = super().models(priors)
        names = settings.interaction or ()
        if len(names) < 2:
            return halo_models
        kinds = {name: find_kind(name, settings.interaction_folder) for name in names}
        return _with_each_interaction(halo_models, kinds, priors)

    def interaction(self) -> InteractionKind | None:
        """Give the interaction with its parameters left open, for the priors to fix or free.

        It is None for the spin-independent one. It is None too if several are named, since `models`
        then gives each model its own.
        """
        name, *others = self.settings.interaction or ["si"]
        if others or name == "si":
            return None
        return find_kind(name, self.settings.interaction_folder)

    def wimp_priors(self, is_mass_measured: bool) -> Priors:
        """Give the default priors of the cross section, and of the mass if that is fitted."""
        names = ["mass", "cross_section"] if is_mass_measured else ["cross_section"]
        return {name: WIMP_PRIORS[name] for name in names}

    def analysis(self, data: Sequence[DataSet], uses: Uses, mass: float | None) -> Analysis:
        """Make the analysis that fits each model to all of the data sets at once."""
        models, options = self._models_and_options(uses, mass)
        return Analysis(data, models, chain=None, options=options)


class ModelFreeSettings(_LikelihoodSettings):
    """The settings as the halo-independent method reads them.

    Its fit needs no halo model. Any models that are named are tested against that fit.
    """

    special_settings = ("cells", "speeds", "ranges", "toys", "steps")
    title = "--method halo-independent"
    needs_model = False

    def study_options(self) -> dict[str, Any]:
        """Give a `Study` the priors too, and refuse the settings that only a single fit takes."""
        if only_for_fits := list(self._given("model", "ranges", "toys", "steps")):
            raise InputError(f"--{only_for_fits[0]} does not apply to a halo-independent study")
        return super().study_options() | {"priors": self.settings.priors}

    def analysis(self, data: Sequence[DataSet], uses: Uses, mass: float | None) -> Analysis:
        """Make the analysis that fits any halo to all of the data sets, and tests the models."""
        models, options = self._models_and_options(uses, mass)
        priors = self.settings.priors
        if models:  # the priors of a model's own parameters are for the test of that model
            priors = priors_apart_from_halo(priors)
        options |= {"wimp_mass": mass, "priors": priors}
        return ModelFreeAnalysis(data, models, chain=None, options=options)


METHOD_SETTINGS: dict[str, type[MethodSettings]] = {
    "windows": WindowSettings,
    "events": EventSettings,
    "halo-independent": ModelFreeSettings,
}


def priors_apart_from_halo(priors: Priors) -> Priors:
    """Keep only the priors of the WIMP mass, the backgrounds and the detectors' scales.

    The scales multiply an efficiency, an energy or a resolution. A prior for one model, such as
    "simple.mass", is dropped.
    """
    prefixes = ("mass", "background", *SCALES)
    return {
        name: prior
        for name, prior in priors.items()
        if name.startswith(prefixes) and "." not in name
    }


def _with_each_interaction(
    halo_models: Models, kinds: dict[str, InteractionKind], priors: Priors
) -> Models:
    """Pair every halo model with every interaction, and drop the other interactions' priors.

    `kinds` holds the interactions by name, and the user's `priors` serve to find their parameters.
    Each entry of the result is (model, priors, interaction). It is called "halo/interaction", or by
    its interaction alone if there is only one halo.
    """
    parameters = {name: parameters_of(kind, priors) for name, kind in kinds.items()}
    of_any_interaction = set().union(*parameters.values())
    pairs = {}
    for halo_name, (model, halo_priors) in halo_models.items():
        for name, kind in kinds.items():
            only_of_others = of_any_interaction - parameters[name]
            kept = {key: prior for key, prior in halo_priors.items() if key not in only_of_others}
            label = name if len(halo_models) == 1 else f"{halo_name}/{name}"
            pairs[label] = (model, kept, kind)
    return pairs


class _Roles(NamedTuple):
    """The data set that gives f1, and the two that measure the mass, or none if that is known."""

    for_f1: DataSet
    for_mass: list[DataSet]


def _assign_roles(data: Sequence[DataSet], uses: Uses, is_mass_measured: bool) -> _Roles:
    """Decide what the windowed method takes from each data set, and check that it has enough.

    It needs one data set for f1. If `is_mass_measured`, which means that the WIMP mass is not
    given, it needs two for the mass, of which one may give f1 too.
    """
    if not any(uses):
        uses = _default_uses(data, is_mass_measured)
    for_f1, for_mass = [], []
    for data_set, use in zip(data, uses, strict=True):
        if not use:
            raise InputError("give every data set a `use`, or none")
        if "f1" in use:
            for_f1.append(data_set)
        if "mass" in use:
            for_mass.append(data_set)

    if len(for_f1) != 1:
        raise InputError(
            f"the windowed method takes f1 from one data set, not {len(for_f1)}: use method events"
        )
    if not is_mass_measured:
        if len(data) > 1:
            warn("the mass is given, so only the data set for f1 is used")
        return _Roles(for_f1[0], for_mass=[])
    if len(for_mass) != 2:
        raise InputError(
            "the windowed method needs the WIMP mass: give --mass, describe two targets for it in "
            "an analysis file, or fit it with --method events"
        )
    if any(data_set is for_f1[0] for data_set in for_mass):
        warn("one data set gives both the mass and f1, whose errors are treated as independent")
    return _Roles(for_f1[0], for_mass)


def _default_uses(data: Sequence[DataSet], is_mass_measured: bool) -> Uses:
    """Let the first data set give f1, and the others the mass.

    If there are just two and the mass is unknown, both measure it, and the heavier target gives f1.
    """
    if len(data) == 2 and is_mass_measured:
        heavier = max(data, key=lambda data_set: mean_mass(data_set.detector.target))
        return [["mass", "f1"] if data_set is heavier else ["mass"] for data_set in data]
    return [["f1"]] + [["mass"] for _ in data[1:]]
