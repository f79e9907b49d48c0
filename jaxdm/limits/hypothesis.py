"""The design of a limit: a fit's, with the mass and the rate fixed and all else an uncertainty."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import OldNumbers, Scalar
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError, warn
from jaxdm.events.counts import Counts
from jaxdm.events.events import Events
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.data_sets import DataSet
from jaxdm.inference.likelihoods.detector_model import EFFICIENCY_SCALE, DetectorModel
from jaxdm.inference.likelihoods.fit_setup import FitSetup, fit_setup_for, make_fit_setup
from jaxdm.inference.likelihoods.interaction_model import make_interaction_model
from jaxdm.inference.likelihoods.rate_model import corners_of
from jaxdm.inference.parameters.models import Model, with_default_priors
from jaxdm.inference.parameters.priors import CustomPrior, LogFlat, Prior, Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN
from jaxdm.physics.detectors.detector import Detector
from jaxdm.quantities.parameter import Role

_CELLS, _CELLS_IF_MOVING = 512, 256
_TRIAL_STEPS = (-2.0, -1.0, 1.0, 2.0)


class Hypothesis(NamedTuple):
    """What a limit assumes, as its caller gave it. The density is in GeV/cm^3."""

    halo: Model
    density: Scalar
    interaction: Any
    priors: Priors | None


def limit_setup(
    sets: Sequence[DataSet] | Sequence[Detector | Callable[..., Detector]],
    hypothesis: Hypothesis,
    lightest: Scalar,
    cells: int | None,
    bins: int | None = None,
) -> tuple[FitSetup, tuple[Observation, ...]]:
    """The design and what each data set recorded. A detector alone has recorded nothing.

    The signal is that at one zeptobarn, or at the interaction's own strength.
    """
    priors = _with_wimp(hypothesis, lightest)
    options = {"cells": cells, "bins": bins, "need_free": False}
    options["interaction"] = hypothesis.interaction
    data = [each for each in sets if isinstance(each, DataSet)]
    if data:
        fit_setup, observations = fit_setup_for(data, hypothesis.halo, priors, **options)
    else:
        fit_setup = as_formulas(make_fit_setup(sets, hypothesis.halo, priors, **options))  # type: ignore[arg-type]
        observations = tuple(no_events(each.detector) for each in fit_setup.detector_models)
    if cells is None:
        is_moving = [
            moves(detector_model, fit_setup.space) for detector_model in fit_setup.detector_models
        ]
        fit_setup = fit_setup.with_cells(
            [_CELLS_IF_MOVING if each else _CELLS for each in is_moving]
        )
    if fit_setup.space.halo_arrays:  # twice a fit's nodes, since nothing checks them
        fit_setup = fit_setup.interpolating(parts=4)
    return fit_setup.for_unchecked_use(), observations


def _with_wimp(hypothesis: Hypothesis, lightest: Scalar) -> Priors:
    """The checked priors, with values for the mass, the density and the rate."""
    given = with_default_priors(hypothesis.halo, hypothesis.priors)
    for name, prior in given.items():
        if name in ("mass", "cross_section") or (name == "strength" and isinstance(prior, Prior)):
            raise InputError(
                f"a limit scans the mass and bounds the rate: leave out the prior for {name}"
            )
        if isinstance(prior, LogFlat | CustomPrior):
            raise InputError(f"a limit takes a flat or a Gaussian prior for {name}")
    if (
        "density" in given
        and not is_traced(hypothesis.density)
        and hypothesis.density != LOCAL_DENSITY
    ):
        warn("the density among the priors takes the place of the one that is given beside them")
    interaction_model = make_interaction_model(hypothesis.interaction, given)
    wimp = {"mass": lightest, "density": hypothesis.density}
    if not interaction_model.has_strength:
        wimp["cross_section"] = ZEPTOBARN
    elif not is_traced(interaction_model.strength) and interaction_model.strength == 0:
        raise InputError("a limit scales the interaction's strength, so that cannot be zero")
    elif "strength" in interaction_model.names:
        wimp["strength"] = interaction_model.strength
    return wimp | given


def no_events(detector: Detector) -> Observation:
    """An empty observation of the kind that this detector makes."""
    if detector._own_bins is None:
        return Events(np.empty(0))
    return Counts(np.zeros(len(detector._own_bins)))


def moves(detector_model: DetectorModel, space: ParameterSpace) -> bool:
    """Whether an uncertainty changes its response, which is then made anew in each evaluation."""
    return bool(space.axes_of(detector_model.shaping).any())


def at_mass(space: ParameterSpace, mass: OldNumbers) -> ParameterSpace:
    """The same uncertainties for another WIMP mass in GeV."""
    return dataclasses.replace(space, fixed=space.fixed | {"mass": mass})


def shape_axes(space: ParameterSpace) -> np.ndarray:
    """Which uncertain numbers do more than multiply the signal or a background."""
    return ~space.axes_with(Role.AMPLITUDE)


def efficiency_axes(space: ParameterSpace) -> np.ndarray:
    """Which uncertain numbers multiply the signal."""
    named = [name for name in space.shapes if name.startswith(EFFICIENCY_SCALE)]
    return space.axes_of(named) & ~shape_axes(space)


def background_axes(space: ParameterSpace) -> np.ndarray:
    """Which uncertain numbers are a background's events."""
    return ~shape_axes(space) & ~efficiency_axes(space)


def centres(space: ParameterSpace) -> OldNumbers:
    """On the unit cube: each Gaussian's mean, or the middle of a flat range."""
    arrays = jnp if is_traced(space.axes) else np
    return arrays.where(space.widths > 0, arrays.clip(space.centres, 0, 1), 0.5)


def typical_steps(space: ParameterSpace) -> OldNumbers:
    """On the unit cube: each Gaussian's sigma, or a quarter of a flat range."""
    arrays = jnp if is_traced(space.axes) else np
    return arrays.where(space.widths > 0, arrays.minimum(space.widths, 0.5), 0.25)


def trial_shifts(space: ParameterSpace) -> OldNumbers:
    """Rows of moves from which a search starts: none, and then a few along each single shape.

    The numbers of an array are left out, since each of them does little.
    """
    singles = space.axes_of([name for name, shape in space.shapes.items() if not shape])
    axes = np.eye(space.size)[singles & shape_axes(space)]
    in_steps = np.vstack([np.zeros((1, space.size)), *(size * axes for size in _TRIAL_STEPS)])
    return in_steps * typical_steps(space)[None]


def spanning_points(space: ParameterSpace) -> OldNumbers:
    """The `centres`, and then points whose recoil energies span all that the priors allow."""
    arrays = jnp if is_traced(space.axes) else np
    points = arrays.clip(centres(space)[None] + trial_shifts(space), 0, 1)
    if not shape_axes(space).any():
        return points
    corners = corners_of(space.size, np.flatnonzero(shape_axes(space)).tolist())
    return arrays.vstack([points, corners])
