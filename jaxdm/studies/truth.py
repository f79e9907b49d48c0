"""The true values that a study holds its fits against, for their bias and their coverage.

A fitted parameter is matched to its truth by name. The numbers of an array go by their labels,
such as heights[0].
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxdm.backend.tracing import is_float
from jaxdm.errors import warn
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.constants import ZEPTOBARN, Zeptobarn
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions.spin_independent import SpinIndependent
from jaxdm.quantities.checks import one_of
from jaxdm.quantities.labels import labelled
from jaxdm.studies.plans import Plan

if TYPE_CHECKING:
    from jaxdm.studies.study import Study

_ROUNDING = 1e-6  # the relative error with which a truth on a prior's bound is still inside


def true_values(study: "Study", plan: Plan, space: ParameterSpace) -> dict[str, float]:
    """Give every true value that is known, in the user's units. The study's `truth` prevails.

    The `plan` is the study's method of fitting. It knows the true values of the parameters that it
    adds, such as a background's mean number of events. `space` has the parameters of the fits.
    """
    truth = plan.true_values() | _of_halo(study.halo)
    truth["mass"] = study.wimp_mass
    truth |= _of_interaction(study)
    # A background with a stated uncertainty is simulated with its nominal events: those that it
    # has when all the detector's parameters are at their defaults.
    for name in space.shapes:
        if nominal_key(name) in space.fixed:
            truth[name] = float(space.fixed[nominal_key(name)])
    truth["density"] = study.density
    return truth | labelled(study.truth or {})


def _of_halo(halo: Halo) -> dict[str, float]:
    """Give the floats in the simulated halo's fields by name, as its parameters' true values.

    If it has the speeds v0 and ve, their difference dv = ve - v0 is added, which is a parameter of
    the model `shifted_dv`.
    """
    truth = _floats_in(
        {field.name: getattr(halo, field.name) for field in dataclasses.fields(halo)}
    )
    if "v0" in truth and "ve" in truth:
        truth["dv"] = truth["ve"] - truth["v0"]
    return truth


def _of_interaction(study: "Study") -> dict[str, float]:
    """Give the cross section and the interaction's numbers, if the fit assumes the true kind.

    If it assumes another kind, its cross section and its couplings have no true values.
    """
    true = study.interaction or SpinIndependent()
    assumed = study._fitted_interaction or SpinIndependent()  # an interaction, or a class
    if type(true) not in (assumed, type(assumed)):
        return {}
    cross_section = study.cross_section
    if isinstance(cross_section, Zeptobarn):
        cross_section = ZEPTOBARN * cast(float, cross_section.value)
    return {"cross_section": cross_section} | _floats_in(vars(true) | true._parameters())


def _floats_in(fields: Mapping[str, Any]) -> dict[str, float]:
    """Keep the floats and the arrays of floats among some fields, with a label for each number."""
    return labelled({name: value for name, value in fields.items() if is_float(value)})


def check_truth(study: "Study", plan: Plan, space: ParameterSpace) -> None:
    """Refuse a `truth` for what is not fitted, and warn of a true value that no fit can reach."""
    # In the space's coordinates, each prior's range is [0, 1]. `unmixed` drops any correlations,
    # so two opposite corners give the ends of every range in the parameter's own unit.
    lowest_and_highest_corner = np.outer([0, 1], np.ones(space.size))
    ranges = dict(space.unmixed.physical(lowest_and_highest_corner))
    for name in labelled(study.truth or {}):
        one_of(name, dict.fromkeys(["mass", *ranges]), "parameter in truth:")
    ranges |= plan.searched_ranges()
    for name, value in true_values(study, plan, space).items():
        low, high = ranges.get(name, (value, value))
        if not low - _ROUNDING * abs(low) <= value <= high + _ROUNDING * abs(high):
            warn(f"the true {name}, {value:g}, is outside the searched {low:g} to {high:g}")
