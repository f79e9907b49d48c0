"""The set-up of an event-level fit: all that is known of it before it has events.

`make_fit_setup` checks a user's detectors, halo model and priors against each other, and gives a
`FitSetup`. From that and the events, `observing.py` makes the likelihood. It needs a table for
each detector: the response, integrated over cells of true recoil energy. The set-up says how fine
the tables are and which shortcuts a search may take, so a fit that needs more care is simply run
again with a changed copy of it.

A search starts on the coarse likelihood, a cheap approximation that counts the events in a few
groups of neighbouring energies. A halo has cells too: the intervals of speed in its integrals.
"""

import dataclasses
from collections.abc import Collection, Iterable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_checks import check_detector_models
from jaxdm.inference.likelihoods.detector_model import (
    WIMP_PRIORS,
    DetectorLike,
    DetectorModel,
    make_detector_models,
    parameters_beside_halo,
)
from jaxdm.inference.likelihoods.interaction_model import InteractionLike
from jaxdm.inference.likelihoods.rate_model import default_cells, signal_windows
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.models import Model, model_parameters, with_default_priors
from jaxdm.inference.parameters.priors import Gaussian, Priors
from jaxdm.inference.parameters.setup import make_space
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.rates.accuracy import MANY_DAYS, USUAL_GROUPS, Accuracy, usual_days
from jaxdm.physics.rates.interaction_checks import check_interaction
from jaxdm.quantities.checks import whole_number

# The number of groups in the coarse likelihood: for a halo with at most `_FEW_GROUPS` cells of
# speed, for any other halo, and for a posterior that may have several peaks.
_FEW_GROUPS, _MORE_GROUPS, _MANY_GROUPS = 16, 32, 64
_LEAST_CELLS = 32  # that a user may ask for
# Even the full likelihood counts a very long list of events in narrow groups. If the user chose the
# cells, there are at least so many of those groups for each.
_GROUPS_PER_CELL = 32

_signal_windows = compiled(signal_windows)


class FitSetup(eqx.Module):
    """An event-level fit before it has events: its detectors, its parameters and its accuracy.

    Attributes:
        detector_models: one for each data set.
        space: the parameters with their priors, and the halo model.
        accuracies: how finely each data set's table is computed.
        user_chose_cells: whether the user set the number of cells, which is then never raised.
        has_closed_halo: whether the halo's eta has a closed form, and so no integral to refine.
        merges_isotopes: whether the coarse likelihood and the second derivatives of the rates may
            give all isotopes of an element the same v_min.
        groups: the number of groups in which the coarse likelihood counts a list of events.
        bins: the number of bins in which the user wants each list of events counted, if any.
    """

    detector_models: tuple[DetectorModel, ...]
    space: ParameterSpace
    accuracies: tuple[Accuracy, ...]
    user_chose_cells: bool = eqx.field(static=True)
    has_closed_halo: bool = eqx.field(static=True)
    merges_isotopes: bool = eqx.field(static=True)
    groups: int = eqx.field(static=True)
    bins: int | None = eqx.field(static=True)

    @property
    def cells(self) -> tuple[int, ...]:
        """The number of cells of true recoil energy in each data set's table."""
        return tuple(accuracy.cells for accuracy in self.accuracies)

    @property
    def settings_in_use(self) -> list[str]:
        """The names of the settings of `Accuracy` that matter to this fit.

        "cells" always does. "days", the number of days of the year on which rates are computed,
        does if a rate depends on the date. "halo", the detail of the halo's integrals, does unless
        eta has a closed form.
        """
        settings = ["cells"]
        if any(
            model.modulated or model.detector.live is not None for model in self.detector_models
        ):
            settings.append("days")
        if not self.has_closed_halo:
            settings.append("halo")
        return settings

    def boosted_velocities(self) -> int:
        """Count the most velocities at which one evaluation needs the halo, for one data set.

        A halo that is given in Galactic velocities needs them for the Galilean boost to the
        laboratory, and the integral over directions there. Other halos need none. The count
        measures the cost of an evaluation, and limits how far a fit refines its accuracy.
        """
        if not self.space.has_free_halo:  # the tables then keep those integrals
            return 0
        halo, has_days = self.space.central_halo(), "days" in self.settings_in_use
        return max(
            halo._refined(accuracy.halo)._boost_size * (accuracy.days if has_days else 1)
            for accuracy in self.accuracies
        )

    def with_only_free(self, names: Collection[str]) -> "FitSetup":
        """Drop the free parameters that are not among these `names`. None may be correlated."""
        return dataclasses.replace(self, space=self.space.with_only(names))

    # Copies with other tables.

    def finer(self, *settings: str) -> "FitSetup":
        """Refine every table by one step in these `settings`, named as in `settings_in_use`."""
        return self._with_accuracies(accuracy.finer(*settings) for accuracy in self.accuracies)

    def with_cells(self, cells: Sequence[int]) -> "FitSetup":
        """Give each data set's table another number of cells."""
        return self._with_accuracies(
            dataclasses.replace(accuracy, cells=count)
            for accuracy, count in zip(self.accuracies, cells, strict=True)
        )

    def for_unchecked_use(self) -> "FitSetup":
        """Compute rates on enough days of the year for any signal, so that they need no check."""
        return self._with_accuracies(
            dataclasses.replace(accuracy, days=MANY_DAYS) for accuracy in self.accuracies
        )

    def interpolating(self, parts: int) -> "FitSetup":
        """Interpolate the halo's eta between fixed speeds, with `parts` to each cell of speed.

        This suits a halo with many parameters, whose shape is then evaluated only at those speeds.
        """
        return self._with_accuracies(
            dataclasses.replace(accuracy, interpolation=parts) for accuracy in self.accuracies
        )

    def focused(self, points: Float[np.ndarray, "points axes"]) -> "FitSetup":
        """Crowd the tables' cells at the recoil energies that the signal has at these `points`.

        Each coordinate of a point runs from 0 to 1 across the range of a free number's prior.
        """
        models = []
        for model in self.detector_models:
            unfocused = dataclasses.replace(model, focus=None)
            windows = _signal_windows(unfocused, self.space, points)
            models.append(dataclasses.replace(unfocused, focus=windows))
        return dataclasses.replace(self, detector_models=tuple(models))

    def _with_accuracies(self, accuracies: Iterable[Accuracy]) -> "FitSetup":
        """Give a copy with these `accuracies`, one for each data set."""
        return dataclasses.replace(self, accuracies=tuple(accuracies))

    # Copies with a more careful search.

    @property
    def has_search_shortcuts(self) -> bool:
        """Whether a search merges isotopes, or trusts the posterior to have one peak."""
        return self.merges_isotopes or self.space.has_one_peak

    def with_isotopes_apart(self) -> "FitSetup":
        """Stop merging isotopes, which misleads a search if only the lightest ones see a signal."""
        return dataclasses.replace(self, merges_isotopes=False)

    def with_several_peaks(self) -> "FitSetup":
        """Stop trusting the posterior to have one peak, and search it with more groups."""
        space = dataclasses.replace(self.space, has_one_peak=False)
        return dataclasses.replace(self, space=space, groups=_MANY_GROUPS)

    def without_search_shortcuts(self) -> "FitSetup":
        """Drop both shortcuts, after a search that failed or ended below another point."""
        return self.with_several_peaks().with_isotopes_apart()


def make_fit_setup(
    detectors: Sequence[DetectorLike],
    model: Model,
    priors: Priors,
    defaults: Priors | None = None,
    *,
    bins: int | None = None,
    cells: int | None = None,
    need_free: bool = True,
    interaction: InteractionLike | None = None,
) -> FitSetup:
    """Check a user's detectors, halo model and priors, and make the set-up of their fit.

    `defaults` replace the `WIMP_PRIORS`, and hold where neither the user, the model nor the
    interaction gives a prior. Unless `need_free`, all parameters may be fixed. The other arguments
    are those of `Posterior`.
    """
    priors = with_default_priors(model, priors)
    detector_models = make_detector_models(detectors, priors, model_parameters(model), interaction)
    interaction_model = detector_models[0].interaction_model
    defaults = {**WIMP_PRIORS, **(defaults or {}), **interaction_model.default_priors(priors)}
    space = _make_fit_space(detector_models, model, priors, defaults, need_free)
    central_detectors = [detector_model.detector for detector_model in detector_models]
    check_interaction(interaction_model.central, central_detectors)
    check_detector_models(detector_models, space)
    detector_models = tuple(
        detector_model.without_idle_function(space.shapes) for detector_model in detector_models
    )

    halo = space.central_halo()
    if cells is not None:
        cells = whole_number(cells, "cells", least=_LEAST_CELLS)
    fit_setup = FitSetup(
        detector_models=detector_models,
        space=space,
        accuracies=tuple(
            _first_accuracy(detector_model, halo, cells) for detector_model in detector_models
        ),
        user_chose_cells=cells is not None,
        has_closed_halo=halo._is_closed,
        merges_isotopes=any(detector.target._has_isotopes for detector in central_detectors),
        groups=_FEW_GROUPS if halo.cells <= _FEW_GROUPS else _MORE_GROUPS,
        bins=None if bins is None else whole_number(bins, "bins"),
    )
    if space.halo_arrays:
        fit_setup = fit_setup.interpolating(parts=2)
    has_one_peak = space.has_one_peak and all(
        detector_model.gives_one_peak(space.shapes) for detector_model in detector_models
    )
    return fit_setup if has_one_peak else fit_setup.with_several_peaks()


def _first_accuracy(detector_model: DetectorModel, halo: Halo, cells: int | None) -> Accuracy:
    """Choose the accuracy with which a table starts, given any `cells` that the user asked for."""
    if cells is None:
        cells, groups = default_cells(detector_model, halo), USUAL_GROUPS
    else:
        groups = max(_GROUPS_PER_CELL * cells, USUAL_GROUPS)
    return Accuracy(cells=cells, days=usual_days(halo), groups=groups)


def _make_fit_space(
    detector_models: Sequence[DetectorModel],
    model: Model,
    priors: Priors,
    defaults: Priors,
    need_free: bool,
) -> ParameterSpace:
    """Make the space of all parameters: the halo's, the WIMP's and the detectors'.

    A background that states its uncertainty gets a Gaussian prior, unless the user gave it another.
    Its expected events may be traced, which a prior's numbers cannot be. That prior is therefore
    made around 1, and then multiplied by the expected events. Those are also kept among the fixed
    values, since the background's rate is scaled by its parameter over that number.
    """
    relative_priors = {
        name: Gaussian(1.0, uncertainty)
        for detector_model in detector_models
        for name, uncertainty in detector_model.uncertainties.items()
        if name not in priors
    }
    others = parameters_beside_halo(detector_models)
    space = make_space(model, priors, others, {**defaults, **relative_priors}, need_free)
    for detector_model in detector_models:
        for name, events in detector_model.nominal_events().items():
            space = dataclasses.replace(space, fixed=space.fixed | {nominal_key(name): events})
            if name in relative_priors:
                space = space.stretched(name, events)
    return space


def fit_setup_for(
    data: Sequence[DataSet],
    model: Model,
    priors: Priors,
    *,
    bins: int | None = None,
    cells: int | None = None,
    need_free: bool = True,
    interaction: InteractionLike | None = None,
) -> tuple[FitSetup, tuple[Observation, ...]]:
    """Make the set-up for measured data, and check each observation against its detector.

    The other arguments are those of `make_fit_setup`. The users' functions in the set-up are
    traced here, so it no longer follows the variables that they read.
    """
    detectors = [data_set.detector for data_set in data]
    fit_setup = make_fit_setup(
        detectors,
        model,
        priors,
        bins=bins,
        cells=cells,
        need_free=need_free,
        interaction=interaction,
    )
    if bins is not None and not any(data_set.events._can_be_binned for data_set in data):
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
    if any(detector_model.modulated for detector_model in detector_models):
        fit_setup = fit_setup.with_several_peaks()
    return as_formulas(fit_setup), tuple(observations)
