"""The first step of a limit: from what it assumes to the set-up of its fits.

A limit uses the same `FitSetup` as a fit, with the WIMP's mass and rate fixed. Every parameter that
is still free is a nuisance parameter. Each detector's response is tabulated at a number of true
energies, the cells of its table. A fit checks afterwards that its tables were fine enough. A limit
does not, so it starts with finer ones.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError, warn
from jaxdm.events.counts import Counts
from jaxdm.events.events import Events
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.fit_setup import FitSetup, fit_setup_for, make_fit_setup
from jaxdm.inference.likelihoods.interaction_model import make_interaction_model
from jaxdm.inference.parameters.models import Model, with_default_priors
from jaxdm.inference.parameters.priors import CustomPrior, LogFlat, Prior, Priors
from jaxdm.limits.nuisances import has_uncertain_response
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.interactions.interaction import Interaction

Experiments: TypeAlias = Sequence[DataSet] | Sequence[Detector | Callable[..., Detector]]
"""Data sets for an observed limit, or detectors and functions that give one for a sensitivity."""

InteractionChoice: TypeAlias = Interaction | Callable[..., Interaction] | None
"""An interaction, a class or a function that gives one, or None for the spin-independent one."""

_CELLS = 512  # the true energies in a detector's table, by default
_CELLS_IF_UNCERTAIN = 256  # the same for an uncertain response, which each evaluation makes anew
# A halo with arrays of free parameters is interpolated, with so many nodes in each of its own
# intervals of speed. That is twice as many as in a fit.
_HALO_INTERPOLATION = 4


class Hypothesis(NamedTuple):
    """What a limit assumes, as its caller gave it. The density is in GeV/cm^3."""

    halo: Model
    density: Scalar
    interaction: InteractionChoice
    priors: Priors | None


class LimitSetup(NamedTuple):
    """Some experiments under one hypothesis.

    Attributes:
        hypothesis: what was assumed.
        fit_setup: the detectors' models and the nuisance parameters. Its signal is that at the
            reference coupling: one zeptobarn, or the interaction's own strength.
        observations: what each data set recorded. A detector alone has an empty observation.
    """

    hypothesis: Hypothesis
    fit_setup: FitSetup
    observations: tuple[Observation, ...]

    @property
    def detectors(self) -> list[Detector]:
        """Each experiment's detector. One given as a function is at the middle of its priors."""
        return [model.detector for model in self.fit_setup.detector_models]

    @property
    def has_background(self) -> bool:
        """Whether any detector has a background model, on which the default statistic depends."""
        return any(model.backgrounds for model in self.fit_setup.detector_models)


def limit_setup(
    experiments: Experiments,
    hypothesis: Hypothesis,
    lightest_mass: Scalar,
    cells: int | None,
    bins: int | None = None,
) -> LimitSetup:
    """Check a hypothesis, and set the experiments up under it.

    Args:
        experiments: the data sets or the detectors.
        hypothesis: what the limit assumes.
        lightest_mass: in GeV. The set-up has this mass, which each signal replaces by its own.
        cells: the true energies in each detector's table, or None for the default.
        bins: the bins in which the likelihood counts each list of events, or None for none.
    """
    halo, interaction = hypothesis.halo, hypothesis.interaction
    priors = _priors_with_fixed_wimp(hypothesis, lightest_mass)
    data_sets = [experiment for experiment in experiments if isinstance(experiment, DataSet)]
    if data_sets:
        fit_setup, observations = fit_setup_for(
            data_sets,
            halo,
            priors,
            cells=cells,
            bins=bins,
            need_free=False,
            interaction=interaction,
        )
    else:
        detectors = [detector for detector in experiments if not isinstance(detector, DataSet)]
        fit_setup = make_fit_setup(
            detectors,
            halo,
            priors,
            cells=cells,
            bins=bins,
            need_free=False,
            interaction=interaction,
        )
        fit_setup = as_formulas(fit_setup)  # traces any user's functions as they are now
        observations = tuple(no_events(model.detector) for model in fit_setup.detector_models)

    if cells is None:
        fit_setup = fit_setup.with_cells(_default_cells(fit_setup))
    if fit_setup.space.halo_arrays:
        fit_setup = fit_setup.interpolating(parts=_HALO_INTERPOLATION)
    return LimitSetup(hypothesis, fit_setup.for_unchecked_use(), observations)


def _default_cells(fit_setup: FitSetup) -> list[int]:
    """Give the number of true energies in each detector's table."""
    return [
        _CELLS_IF_UNCERTAIN if has_uncertain_response(model, fit_setup.space) else _CELLS
        for model in fit_setup.detector_models
    ]


def _priors_with_fixed_wimp(hypothesis: Hypothesis, mass: Scalar) -> Priors:
    """Check the priors, and add fixed values for the mass, the density and the coupling.

    A value or a prior that the user gave for the density, or a value for the strength, wins.
    """
    priors = with_default_priors(hypothesis.halo, hypothesis.priors)
    _check_priors(priors)
    density = hypothesis.density
    if "density" in priors and not is_traced(density) and density != LOCAL_DENSITY:
        warn(
            "the density among the priors takes the place of the one that is given beside them, "
            "or that an ensemble's member has"
        )

    interaction_model = make_interaction_model(hypothesis.interaction, priors)
    fixed = {"mass": mass, "density": density}
    if not interaction_model.has_strength:
        fixed["cross_section"] = ZEPTOBARN
    elif not is_traced(interaction_model.strength) and interaction_model.strength == 0:
        raise InputError("a limit scales the interaction's strength, so that cannot be zero")
    elif "strength" in interaction_model.names:
        fixed["strength"] = interaction_model.strength
    return {**fixed, **priors}


def _check_priors(priors: Priors) -> None:
    """Refuse a prior for what a limit sets itself, and any that is neither flat nor Gaussian."""
    for name, prior in priors.items():
        if name in ("mass", "cross_section") or (name == "strength" and isinstance(prior, Prior)):
            raise InputError(
                f"a limit scans the mass and bounds the rate: leave out the prior for {name}"
            )
        if isinstance(prior, LogFlat | CustomPrior):
            raise InputError(f"a limit takes a flat or a Gaussian prior for {name}")


def no_events(detector: Detector) -> Observation:
    """Make an empty observation, to stand in where a set-up needs no observed events.

    It is an empty list of events or, if the detector has bins of its own, zero counts in them.
    """
    if detector._own_bins is None:
        return Events(np.empty(0))
    return Counts(np.zeros(len(detector._own_bins)))
