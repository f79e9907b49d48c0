"""The settings of an analysis, which say what is fitted and how.

They start from the defaults, which an analysis file replaces, and then the flags. What they mean to
each method is in `methods.py`. "The paper" is Shan (arXiv:1403.5610), whose windowed method turns a
spectrum into points of the speed distribution f1.
"""

import dataclasses
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

from jaxdm.errors import InputError, warn
from jaxdm.estimators.binning import Binning
from jaxdm.inference.analysis import Analysis
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.parameters.models import model_parameters
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.summaries.comparison import Models
from jaxdm.io.analyses import catalog
from jaxdm.io.analyses.ensembles import names_an_ensemble
from jaxdm.io.analyses.methods import METHOD_SETTINGS, MethodSettings, Uses, priors_apart_from_halo
from jaxdm.quantities.checks import one_of, positive
from jaxdm.studies import paper as paper_conventions


@dataclasses.dataclass(frozen=True)
class Settings:
    """All of an analysis but its data. A field that is None was not given, and has its default.

    Attributes:
        folder, interaction_folder: where a relative path in `model` or in `interaction` starts.
        method: "windows", "events" or "halo-independent".
        model: the names of the halo models.
        priors: the user's priors and fixed values, by parameter.
        paper: whether the defaults are the paper's conventions.
        mass: the WIMP mass in GeV, if it is known.
        v_max: the speed in km/s at which the paper's halos end.
        bins: the number of bins in energy.
        cells: the number of intervals of true energy in which a likelihood computes the spectrum.
        first_bin, window: the first bin's width in keV, and the most bins that give one point.
        normalization: "range" normalizes a model over the measured speeds, and "none" does not.
        full_covariance: whether the fit uses the correlations of the points.
        mass_cuts: how the highest energies are chosen for the two targets that measure the mass:
            "follow" or "paper", as in `reconstruct_mass`.
        mass_error: how the error of a measured mass enters the fit. "fitted" makes it a nuisance
            parameter, and "diagonal" widens each point's error.
        subtract_background: whether the windowed method subtracts the expected background.
        speeds, ranges: the speeds at which the halo-independent method gives intervals, and the
            edges of the ranges in which it weighs f1, in km/s.
        toys: the number of simulated experiments that calibrate the halo-independent method.
        steps: the least number of steps in the staircase that this method fits to eta, the halo's
            mean inverse speed.
        limit: the options in a file's [limit] section.
        interaction, interaction_parameters: the interactions' names, and their fixed values.
    """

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
        """An object that interprets these settings for the chosen `method`.

        It knows which settings that method takes and whether it needs a halo model, and it makes
        the `Analysis`. An unknown method is refused.
        """
        method = one_of(self.method, METHOD_SETTINGS, "method")
        return METHOD_SETTINGS[method](self)

    @property
    def model_names(self) -> Sequence[str]:
        """The names of the given models, or else of the default one if the method needs a model."""
        if self.model:
            return self.model
        return [catalog.DEFAULT_MODEL] if self.of_method.needs_model else []

    def check(self, is_mass_measured: bool) -> None:
        """Refuse a setting that would have no effect, and say what it applies to.

        `is_mass_measured` says that the WIMP mass is found from the data, and is not given.
        """
        self.of_method.check_priors()
        applies_only_to = {}
        if not is_mass_measured:
            applies_only_to = {"mass_cuts": "a measured mass", "mass_error": "a measured mass"}
        # In reverse, so that a setting of several other methods is credited to the first of them.
        for method in reversed(METHOD_SETTINGS.values()):
            for name in method.special_settings:
                if name not in self.of_method.special_settings:
                    applies_only_to[name] = method.title
        for name, purpose in applies_only_to.items():
            if getattr(self, name) is not None:
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{name} ({flag}) applies only to {purpose}")

    def check_v_max(self, models: Models) -> None:
        """Refuse `v_max` if no model has it among its priors, which hold fixed values too."""
        if self.v_max is None:
            return
        if not any("v_max" in priors for _, priors, *_ in models.values()):
            raise InputError("v_max (--vmax) has no effect: the model has no such parameter")

    def binning(self) -> Binning:
        """Give the bins and windows of the windowed method."""
        return Binning(self.bins, self.first_bin, self.window)

    def chosen_mass_cuts(self) -> str:
        """Give `mass_cuts`, or its default: the paper's cuts, or ones that follow the mass."""
        if self.mass_cuts:
            return self.mass_cuts
        return paper_conventions.MASS_CUTS if self.paper else "follow"

    def chosen_subtraction(self) -> bool | None:
        """Say whether to subtract a background. None does not subtract, but warns if there is one.

        The paper ignores a background on purpose, so with its conventions the default is False.
        """
        if self.paper and self.subtract_background is None:
            return False
        return self.subtract_background

    def analysis(self, data: Sequence[DataSet], uses: Uses) -> Analysis:
        """Check these settings, and make their analysis of some measured data sets.

        `uses` says for each data set what the windowed method measures with it: "f1", "mass", both,
        or None for the default.
        """
        mass = None if self.mass is None else positive(self.mass, "the WIMP mass")
        self.check(is_mass_measured=mass is None)
        return self.of_method.analysis(data, uses, mass)


def with_overrides(settings: Settings, overrides: Mapping[str, Any]) -> Settings:
    """Give the settings with each of the `overrides` that is not None in place of its field.

    Priors and the interaction's values are replaced one by one. What an override makes obsolete is
    dropped: a prior for the mass by a known mass, an interaction's values by another interaction,
    and a halo model with its priors by an ensemble, or by a method that needs none.
    """
    changes = {name: value for name, value in overrides.items() if value is not None}

    kept_priors = settings.priors
    if "mass" in changes:
        kept_priors = {name: prior for name, prior in kept_priors.items() if name != "mass"}
    new_method = METHOD_SETTINGS.get(changes.get("method", ""))
    drops_model = new_method is not None and not new_method.needs_model and "model" not in changes
    if drops_model and settings.model and settings.of_method.needs_model:
        warn(f"the file's model is set aside; --model {settings.model[0]} would test it")
        kept_priors = priors_apart_from_halo(kept_priors)
        changes["model"] = None
    if settings.model and "model" in changes and _are_ensembles(changes["model"]):
        kept_priors = _without_priors_of_models(kept_priors, settings)
    changes["priors"] = {**kept_priors, **changes.get("priors", {})}

    kept_values = {} if "interaction" in changes else settings.interaction_parameters
    changes["interaction_parameters"] = {**kept_values, **changes.get("interaction_parameters", {})}
    return dataclasses.replace(settings, **changes)


def _are_ensembles(names: Sequence[str] | None) -> bool:
    """Tell whether there are models of these names, and all are learned from ensembles."""
    return bool(names) and all(map(names_an_ensemble, names or ()))


def formula_parameters(settings: Settings) -> set[str]:
    """Name the parameters of the `settings`' models, apart from any that are learned."""
    formulas = [name for name in settings.model or () if not names_an_ensemble(name)]
    models = [catalog.find_model(name, settings.folder) for name in formulas]
    return {parameter for model in models for parameter in model_parameters(model)}


def _without_priors_of_models(priors: Priors, settings: Settings) -> Priors:
    """Drop, with a warning, the priors of the formulas that the `settings` name as their models."""
    theirs = formula_parameters(settings)
    dropped = [name for name in priors if name.rpartition(".")[2] in theirs]
    if dropped:
        warn(f"the file's model is set aside, with its {', '.join(dropped)}")
    return {name: prior for name, prior in priors.items() if name not in dropped}
