"""From detectors, a model and priors to all that an event-level fit is before it has events."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxdm.backend.compiling import compiled
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import (
    WIMP_PRIORS,
    DetectorModel,
    check_detector_models,
    make_detector_models,
    parameters_beside_halo,
)
from jaxdm.inference.likelihoods.rate_model import (
    default_cells,
    signal_windows,
)
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.models import Model, model_parameters, with_default_priors
from jaxdm.inference.parameters.priors import Gaussian, Priors
from jaxdm.inference.parameters.setup import make_space
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.rates.accuracy import MANY_DAYS, USUAL_GROUPS, Accuracy, usual_days
from jaxdm.physics.rates.interaction_checks import check_interaction
from jaxdm.quantities.checks import whole

_FEW_GROUPS, _MORE_GROUPS, _MANY_GROUPS = 16, 32, 64  # of the sketch

_signal_windows = compiled(signal_windows)


class FitSetup(eqx.Module):
    """All that an event-level fit is before it has events.

    Each instrument has one of the `accuracies`. If the user `chose_cells`, those are not raised.
    If it `merges_isotopes`, a search's sketch and second derivatives give an element one speed.
    """

    detector_models: tuple[DetectorModel, ...]
    space: ParameterSpace
    accuracies: tuple[Accuracy, ...]
    chose_cells: bool = eqx.field(static=True)
    has_closed_halo: bool = eqx.field(static=True)
    merges_isotopes: bool = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    bins: int | None = eqx.field(static=True)

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(accuracy.cells for accuracy in self.accuracies)

    @property
    def settings_in_use(self) -> list[str]:
        """The settings of an `Accuracy` on which this likelihood depends."""
        settings = ["cells"]
        if any(each.modulated or each.detector.live is not None for each in self.detector_models):
            settings.append("days")
        if not self.has_closed_halo:
            settings.append("halo")
        return settings

    def boosted_velocities(self) -> int:
        """The most velocities at which one evaluation needs the halo, for one data set."""
        if not self.space.has_free_halo:  # the tables then keep its integrals over directions
            return 0
        halo, has_days = self.space.central_halo(), "days" in self.settings_in_use
        return max(
            halo._refined(accuracy.halo)._boost_size * (accuracy.days if has_days else 1)
            for accuracy in self.accuracies
        )

    def finer(self, *settings: str) -> "FitSetup":
        """With a step up in these settings of each `Accuracy`."""
        accuracies = tuple(accuracy.finer(*settings) for accuracy in self.accuracies)
        return dataclasses.replace(self, accuracies=accuracies)

    def focused(self, points: np.ndarray) -> "FitSetup":
        """With cells that crowd where the signal lies at these `points` of the unit cube."""

        def with_focus(detector_model: DetectorModel) -> DetectorModel:
            plain = dataclasses.replace(detector_model, focus=None)
            return dataclasses.replace(plain, focus=_signal_windows(plain, self.space, points))

        return dataclasses.replace(
            self, detector_models=tuple(map(with_focus, self.detector_models))
        )

    def with_cells(self, cells: Sequence[int]) -> "FitSetup":
        pairs = zip(self.accuracies, cells, strict=True)
        accuracies = tuple(dataclasses.replace(accuracy, cells=size) for accuracy, size in pairs)
        return dataclasses.replace(self, accuracies=accuracies)

    def freeing(self, names: Collection[str]) -> "FitSetup":
        """Without the free parameters that are not among these `names`. None is correlated."""
        return dataclasses.replace(self, space=self.space.with_only(names))

    def for_unchecked_use(self) -> "FitSetup":
        """With so many sample days that no signal needs more."""
        accuracies = tuple(dataclasses.replace(each, days=MANY_DAYS) for each in self.accuracies)
        return dataclasses.replace(self, accuracies=accuracies)

    def interpolating(self, parts: int) -> "FitSetup":
        """For a halo with many parameters, whose shape is then evaluated only at fixed nodes."""
        accuracies = [dataclasses.replace(each, interpolation=parts) for each in self.accuracies]
        return dataclasses.replace(self, accuracies=tuple(accuracies))

    def with_isotopes_apart(self) -> "FitSetup":
        """For a search that went astray, as when only the lightest isotopes see a signal."""
        return dataclasses.replace(self, merges_isotopes=False)

    def with_several_peaks(self) -> "FitSetup":
        """For a search that does not trust the posterior to have one peak."""
        space = dataclasses.replace(self.space, has_one_peak=False)
        return dataclasses.replace(self, space=space, groups=_MANY_GROUPS)

    @property
    def has_search_shortcuts(self) -> bool:
        return self.merges_isotopes or self.space.has_one_peak

    def without_search_shortcuts(self) -> "FitSetup":
        """For a search that failed, or ended below another point."""
        return self.with_several_peaks().with_isotopes_apart()


def make_fit_setup(
    detectors: Sequence[Any],
    model: Model,
    priors: Priors,
    defaults: Priors | None = None,
    *,
    bins: int | None = None,
    cells: int | None = None,
    need_free: bool = True,
    interaction: Any = None,
) -> FitSetup:
    """`defaults` replace the likelihood's own default priors."""
    priors = with_default_priors(model, priors)
    detector_models = make_detector_models(detectors, priors, model_parameters(model), interaction)
    interaction_model = detector_models[0].interaction_model
    defaults = {**WIMP_PRIORS, **(defaults or {}), **interaction_model.default_priors(priors)}
    space = _space_of(detector_models, model, priors, defaults, need_free)
    check_interaction(interaction_model.central, [each.detector for each in detector_models])
    check_detector_models(detector_models, space)
    detector_models = tuple(each.settled(space.shapes) for each in detector_models)
    halo = space.central_halo()
    given = cells if cells is None else whole(cells, "cells", least=32)
    groups = USUAL_GROUPS if given is None else max(32 * given, USUAL_GROUPS)
    accuracies = (
        Accuracy(given or default_cells(detector_model, halo), usual_days(halo), groups=groups)
        for detector_model in detector_models
    )
    fit_setup = FitSetup(
        detector_models,
        space,
        tuple(accuracies),
        chose_cells=given is not None,
        has_closed_halo=halo._is_closed,
        merges_isotopes=any(each.detector.target._has_isotopes for each in detector_models),
        groups=_FEW_GROUPS if halo.cells <= _FEW_GROUPS else _MORE_GROUPS,
        bins=bins if bins is None else whole(bins, "bins"),
    )
    if space.halo_arrays:
        fit_setup = fit_setup.interpolating(parts=2)
    if space.has_one_peak and all(each.gives_one_peak(space.shapes) for each in detector_models):
        return fit_setup
    return fit_setup.with_several_peaks()


def _space_of(
    detector_models: Sequence[DetectorModel],
    model: Model,
    priors: Priors,
    defaults: Priors,
    need_free: bool,
) -> ParameterSpace:
    """A background that states its uncertainty gets a Gaussian prior, unless it has another.

    Its expected events may be traced, so that prior is made around 1 and then stretched.
    """
    relative = {
        name: Gaussian(1.0, uncertainty)
        for detector_model in detector_models
        for name, uncertainty in detector_model.uncertainties.items()
        if name not in priors
    }
    others = parameters_beside_halo(detector_models)
    space = make_space(model, priors, others, {**defaults, **relative}, need_free)
    for detector_model in detector_models:
        for name, nominal in detector_model.nominal_events().items():
            space = dataclasses.replace(space, fixed=space.fixed | {nominal_key(name): nominal})
            if name in relative:
                space = space.stretched(name, nominal)
    return space


def fit_setup_for(
    data: Sequence[DataSet], model: Model, priors: Priors, **options: Any
) -> tuple[FitSetup, tuple[Observation, ...]]:
    """`make_fit_setup` for measured data, and the observations as their detectors have them."""
    fit_setup = make_fit_setup([each.detector for each in data], model, priors, **options)
    if fit_setup.bins is not None and not any(each.events._can_be_binned for each in data):
        raise InputError("bins has no effect: a histogram keeps its own")
    detector_models, observations = [], []
    for data_set, detector_model in zip(data, fit_setup.detector_models, strict=True):
        observation = data_set.events
        if callable(data_set.detector):  # only now is there a detector to check it against
            observation = observation._checked(detector_model.detector)
        observations.append(observation)
        detector_models.append(
            dataclasses.replace(detector_model, modulated=observation._is_modulation)
        )
    fit_setup = dataclasses.replace(fit_setup, detector_models=tuple(detector_models))
    if any(each.modulated for each in detector_models):
        fit_setup = fit_setup.with_several_peaks()
    return as_formulas(fit_setup), tuple(observations)
